"""Looks for other modes of a costly density, by climbs that are cheaper than Newton's."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from distsens.numerics.mode.lbfgs import Point, climb
from distsens.numerics.mode.trust_region import Mode

Densities: TypeAlias = Callable[[np.ndarray], np.ndarray]
WithGradients: TypeAlias = Callable[[np.ndarray], Sequence[np.ndarray]]

FAR_BELOW = 50.0  # in log density
LEAST_GAIN = 0.002
NUDGE = 1e-3  # in sds of the known mode
NEARLY_NORMAL = 0.25  # the share by which a density and its gradient may differ from those of the normal approximation


def scout(
    log_densities: Densities,
    known: Mode,
    starts: np.ndarray,
    images: np.ndarray,
    budget: float,
    with_gradients: WithGradients | None = None,
) -> Iterator[np.ndarray]:
    """Climbs from several points, and yields each end that is away from the known mode and not far below it.

    `images` are copies of the known mode under the model's symmetries. Those with a high density, and two more
    points, are always climbed from. The rest are tried until the density has been evaluated `budget` times.
    Unless `with_gradients` is given, the gradients are differenced.
    """
    spent = 0
    size = len(known.point)
    spread = known.factor.correlate(np.eye(size))

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        """In coordinates that make the known mode standard normal, and its log density zero."""
        nonlocal spent
        spent += size + 1
        if with_gradients:
            (value,), (gradient,) = with_gradients(known.point + position[None] @ spread)
            return value - known.log_density, spread @ gradient
        values = log_densities(known.point + (position + NUDGE * np.eye(size + 1, size, -1)) @ spread)
        return values[0] - known.log_density, (values[1:] - values[0]) / NUDGE

    drops = np.nan_to_num(known.log_density - log_densities(images), nan=np.inf) if len(images) else np.zeros(0)
    images = images[np.argsort(drops)]
    high = int(np.sum(drops < FAR_BELOW))
    for number, start in enumerate([*images[:high], *starts, *images[high:]]):
        if number >= high + 2 and spent > budget:
            return
        # A long first move could leap over another mode, and land on the known one's slope.
        position = np.linalg.solve(spread.T, start - known.point)
        end, _ = climb(objective, position, least_gain=LEAST_GAIN, stop=_is_back, first_move=1.0)
        if end.log_density > -FAR_BELOW and not _is_back(end):
            yield known.point + end.position @ spread


def _is_back(point: Point) -> bool:
    """Whether it is at the known mode, or on a slope that is still that of its normal approximation."""
    square = point.position @ point.position
    is_as_low = abs(2 * point.log_density + square) < NEARLY_NORMAL * square
    is_as_steep = np.sum((point.gradient + point.position) ** 2) < NEARLY_NORMAL**2 * square
    return bool(square < 1 or (is_as_low and is_as_steep))
