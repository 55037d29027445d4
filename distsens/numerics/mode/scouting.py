"""Looks for other modes of a costly density, by climbs that are cheaper than Newton's."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from distsens.numerics.mode.lbfgs import LogDensityAndGradient, Point, climb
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
    coarse: WithGradients | None = None,
) -> Iterator[np.ndarray]:
    """Climbs from several points, and yields each end that is away from the known mode and not far below it.

    `images` are copies of the known mode under the model's symmetries. Those with a high density, and two more
    points, are always climbed from. The rest are tried until the density has been evaluated `budget` times.
    Unless `with_gradients` is given, the gradients are differenced. A `coarse` stand-in for it is climbed first, and
    spares the real climb if it leads back to the known mode.
    """
    spent = 0
    size = len(known.point)
    spread = known.factor.correlate(np.eye(size))

    def objective(position: np.ndarray) -> tuple[float, np.ndarray]:
        """In coordinates that make the known mode standard normal, and its log density zero."""
        nonlocal spent
        spent += size + 1
        if with_gradients:
            return _standardised(with_gradients, known.point, spread, known.log_density, position)
        values = log_densities(known.point + (position + NUDGE * np.eye(size + 1, size, -1)) @ spread)
        return values[0] - known.log_density, (values[1:] - values[0]) / NUDGE

    if coarse:  # whose own mode is one Newton step away
        height, shift = _standardised(coarse, known.point, spread, 0.0, np.zeros(size))
        rough = partial(_standardised, coarse, known.point + shift @ spread, spread, height + shift @ shift / 2)
    drops = np.nan_to_num(known.log_density - log_densities(images), nan=np.inf) if len(images) else np.zeros(0)
    images = images[np.argsort(drops)]
    high = int(np.sum(drops < FAR_BELOW))
    for number, start in enumerate([*images[:high], *starts, *images[high:]]):
        if number >= high + 2 and spent > budget:
            return
        position = np.linalg.solve(spread.T, start - known.point)
        if coarse and _is_back(_end(rough, position - shift)):
            continue
        end = _end(objective, position)
        if end.log_density > -FAR_BELOW and not _is_back(end):
            yield known.point + end.position @ spread


def _standardised(
    with_gradients: WithGradients, centre: np.ndarray, spread: np.ndarray, height: float, position: np.ndarray
) -> tuple[float, np.ndarray]:
    (value,), (gradient,) = with_gradients(centre + position[None] @ spread)
    return value - height, spread @ gradient


def _end(objective: LogDensityAndGradient, start: np.ndarray) -> Point:
    """A long first move could leap over another mode, and land on the known one's slope."""
    return climb(objective, start, least_gain=LEAST_GAIN, stop=_is_back, first_move=1.0)[0]


def _is_back(point: Point) -> bool:
    """Whether it is at the known mode, or on a slope that is still that of its normal approximation."""
    square = point.position @ point.position
    is_as_low = abs(2 * point.log_density + square) < NEARLY_NORMAL * square
    is_as_steep = np.sum((point.gradient + point.position) ** 2) < NEARLY_NORMAL**2 * square
    return bool(square < 1 or (is_as_low and is_as_steep))
