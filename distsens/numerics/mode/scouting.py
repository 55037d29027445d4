"""Looks for other modes of a costly density, by climbs that are cheaper than Newton's."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from distsens.numerics.mode.lbfgs import climb
from distsens.numerics.mode.trust_region import Mode

Densities: TypeAlias = Callable[[np.ndarray], np.ndarray]

FAR_BELOW = 50.0  # in log density
LEAST_GAIN = 0.002
NUDGE = 1e-3  # in sds of the known mode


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
    images = images[np.argsort(drops)]
    high = int(np.sum(drops < FAR_BELOW))
    for number, start in enumerate([*images[:high], *starts, *images[high:]]):
        if number >= high + 2 and spent > budget:
            return
        point, drop = _climb_from(counted, known, start)
        if drop < FAR_BELOW:
            yield point


def _climb_from(log_densities: Densities, known: Mode, start: np.ndarray) -> tuple[np.ndarray, float]:
    """The end of a climb, and how far its log density is below the known mode's.

    It runs in coordinates that make the known mode standard normal. The drop is infinite if it came back there.
    """
    size = len(start)
    spread = known.factor.correlate(np.eye(size))

    def differenced(position: np.ndarray) -> tuple[float, np.ndarray]:
        values = log_densities(known.point + (position + NUDGE * np.eye(size + 1, size, -1)) @ spread)
        return values[0], (values[1:] - values[0]) / NUDGE

    def is_back(position: np.ndarray) -> bool:
        return bool(position @ position < 1)

    # A long first move could leap over another mode, and land on the known one's slope.
    position = np.linalg.solve(spread.T, start - known.point)
    end, _ = climb(differenced, position, least_gain=LEAST_GAIN, stop=is_back, first_move=1.0)
    return known.point + end.position @ spread, np.inf if is_back(end.position) else known.log_density - end.log_density
