"""Limited-memory BFGS, for a log density whose Hessian would cost too much.

The direction is H g, where g is the gradient and H is built from the last few moves s and falls y in the gradient:

    H ← (I − s y′/y′s) H (I − y s′/y′s) + s s′/y′s

See Nocedal and Wright (2006), Numerical Optimization, algorithm 7.4. SciPy's version does not step back from where a
density is not finite, and cannot be told how far a move may go. These searches need both.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

MOST_STEPS, MOST_TRIES, MEMORY = 30, 30, 12
LEAST_RISE, STILL_STEEP = 1e-4, 0.9  # the constants of Wolfe's conditions

LogDensityAndGradient: TypeAlias = Callable[[np.ndarray], tuple[float, np.ndarray]]


class Point(NamedTuple):
    position: np.ndarray
    log_density: float
    gradient: np.ndarray


@np.errstate(all="ignore")
def climb(
    objective: LogDensityAndGradient,
    start: np.ndarray,
    *,
    least_gain: float,
    stop: Callable[[Point], bool] = lambda point: False,
    longest: Callable[[np.ndarray], float] = lambda direction: np.inf,
    first_move: float = np.inf,
) -> tuple[Point, float]:
    """Climbs until a step gains under `least_gain`, or `stop` says so. Returns the end, and the log density gained.

    `longest` gives the largest multiple of a direction that one step may take. The first try is the gradient itself,
    cut to the length `first_move`.
    """
    point = first = Point(start, *objective(start))
    history = deque[tuple[np.ndarray, np.ndarray]](maxlen=MEMORY)
    for _ in range(MOST_STEPS if _is_finite(point) and not stop(point) else 0):
        direction = _direction(point.gradient, history)
        step = 1.0 if history else min(1.0, first_move / np.linalg.norm(direction))
        if (higher := _line_search(objective, point, direction, step, longest(direction))) is None:
            break
        move = higher.position - point.position
        fall = point.gradient - higher.gradient
        if move @ fall > 0:
            history.append((move, fall))
        gain = higher.log_density - point.log_density
        point = higher
        if gain < least_gain or stop(point):
            break
    return point, point.log_density - first.log_density


def _is_finite(point: Point) -> bool:
    return bool(np.isfinite(point.log_density + point.gradient.sum()))


def _line_search(
    objective: LogDensityAndGradient, start: Point, direction: np.ndarray, step: float, longest: float
) -> Point | None:
    """Shortens a step that does not rise enough, and lengthens one at whose end the density is still as steep."""
    rate = direction @ start.gradient
    step = min(step, longest)
    best = None
    for _ in range(MOST_TRIES):
        position = start.position + step * direction
        trial = Point(position, *objective(position))
        if _is_finite(trial) and trial.log_density >= (best or start).log_density + LEAST_RISE * step * rate:
            best = trial
            if step >= longest or direction @ trial.gradient <= STILL_STEEP * rate:
                break
            step = min(4 * step, longest)
        elif best:
            break
        else:
            step = longest = step / 3
    return best


def _direction(gradient: np.ndarray, history: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """H g, by the two-loop recursion."""
    direction = gradient.copy()
    weights = []
    for move, fall in reversed(history):
        weights.append(move @ direction / (move @ fall))
        direction -= weights[-1] * fall
    if history:
        move, fall = history[-1]
        direction *= move @ fall / (fall @ fall)
    for (move, fall), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - fall @ direction / (move @ fall)) * move
    return direction
