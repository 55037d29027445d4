"""Looks for other modes of a costly density, by climbs that are cheaper than Newton's."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize

from distsens.mode.trust_region import Mode

Densities: TypeAlias = Callable[[np.ndarray], np.ndarray]

FAR_BELOW = 50.0  # in log density


def scout(
    log_densities: Densities, known: Mode, starts: np.ndarray, images: np.ndarray, budget: float
) -> Iterator[np.ndarray]:
    """The ends of the climbs that reach another high place.

    Images of the known mode that are high already, and two more starts, are always followed. The rest are
    followed until `budget` densities have been spent.
    """
    spent = 0

    def counted(points: np.ndarray) -> np.ndarray:
        nonlocal spent
        spent += len(points)
        return log_densities(points)

    drops = np.nan_to_num(known.log_density - counted(images), nan=np.inf) if len(images) else np.zeros(0)
    images, high = images[np.argsort(drops)], int(np.sum(drops < FAR_BELOW))
    for number, start in enumerate([*images[:high], *starts, *images[high:]]):
        if number >= high + 2 and spent > budget:
            return
        point, drop = _climb(counted, known, start)
        if drop < FAR_BELOW:
            yield point


@np.errstate(all="ignore")
def _climb(log_densities: Densities, known: Mode, start: np.ndarray) -> tuple[np.ndarray, float]:
    """A cheap climb by L-BFGS. Gives where it ends, and how far below the known mode: infinitely, if it came home."""
    size = len(start)
    spread = known.factor.correlate(np.eye(size))

    def value_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
        values = known.log_density - log_densities(
            known.point + (position + 1e-3 * np.eye(size + 1, size, -1)) @ spread
        )
        return (values[0], (values[1:] - values[0]) / 1e-3) if np.isfinite(values).all() else (1e15, np.zeros(size))

    def stop_when_home(position: np.ndarray) -> None:
        if position @ position < 1:
            raise StopIteration

    options = {"maxfun": 40, "maxcor": 20, "gtol": 0.05}
    position = np.linalg.solve(spread.T, start - known.point)
    found = minimize(
        value_and_gradient, position, jac=True, method="L-BFGS-B", callback=stop_when_home, options=options
    )
    return known.point + found.x @ spread, np.inf if found.x @ found.x < 1 else float(found.fun)
