"""Looks for other modes of a costly density, by climbs that are cheaper than Newton's."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
import scipy

from distsens.mode.trust_region import Mode

Densities: TypeAlias = Callable[[np.ndarray], np.ndarray]

FAR_BELOW = 50.0  # in log density


def scout(
    log_densities: Densities, known: Mode, starts: np.ndarray, images: np.ndarray, budget: float
) -> Iterator[np.ndarray]:
    """Climbs from several points, and yields each end that is away from the known mode and not far below it.

    `images` are copies of the known mode under the model's symmetries. Those with a high density, and two more
    points, are always climbed from. The rest are tried until the density has been evaluated `budget` times.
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
    """Climbs by L-BFGS. Returns the end point, and how far its log density is below the known mode's.

    That drop is infinite if the climb came back to the known mode.
    """
    size = len(start)
    spread = known.factor.correlate(np.eye(size))

    def value_and_gradient(position: np.ndarray) -> tuple[float, np.ndarray]:
        values = known.log_density - log_densities(
            known.point + (position + 1e-3 * np.eye(size + 1, size, -1)) @ spread
        )
        return (values[0], (values[1:] - values[0]) / 1e-3) if np.isfinite(values).all() else (1e15, np.zeros(size))

    def stop_at_known_mode(position: np.ndarray) -> None:
        if position @ position < 1:
            raise StopIteration

    options = {"maxfun": 40, "maxcor": 20, "gtol": 0.05}
    position = np.linalg.solve(spread.T, start - known.point)
    found = scipy.optimize.minimize(
        value_and_gradient, position, jac=True, method="L-BFGS-B", callback=stop_at_known_mode, options=options
    )
    return known.point + found.x @ spread, np.inf if found.x @ found.x < 1 else float(found.fun)
