"""Finds the middle of the posterior, where chains start, and any other mode that its starting points lead to.

The mode of the joint density is no use: it has the variances at zero. What is maximised is the density of whitened
coordinates, averaged over a fixed offset of one sd and its negative. For normal effects that is their marginal density.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from distsens.core.charts import centred_at
from distsens.core.protocols import effect_count
from distsens.diagnostics.modes import prior_conflicts
from distsens.errors import RunError
from distsens.parameters import Values
from distsens.samplers.whitened.frame import Average, Frame, Shaper
from distsens.samplers.whitened.kernel import Dynamics, State
from distsens.samplers.whitened.metric import Metric, unit_metric

MOST_ROUNDS, MOST_STEPS, MEMORY = 15, 25, 8
LARGEST_CHEAP_HESSIAN, PROBES = 40, 12
WIDEST_LOG_SD, LONGEST_MOVE = 1.0, 2.0  # in a coordinate that is a log
SAME_MODE, CONFLICT = 2.0, 2.5  # in sds
CHEAP_SEARCH = 3e6  # numbers read by a gradient


@dataclass(frozen=True)
class Centre:
    frame: Frame
    values: Values
    log_mass: float  # roughly, the log of the posterior's mass about it, times the evidence
    slack: float
    converged: bool

    def distance(self, values: Values) -> float:
        """In sds, along the coordinate that is farthest."""
        return float(np.abs(self.frame.coordinates.locate(values) / self.frame.metric.sds).max())


def find_centres(shaper: Shaper, starts: list[Values], rng: np.random.Generator) -> list[Centre]:
    """The heaviest first. A costly search tries other starts only if the first finds a prior at odds with the data."""
    target, found = shaper.target, list[Centre]()
    offset = rng.choice([-1.0, 1.0], sum(target.counts))
    cheap = target.work <= CHEAP_SEARCH and len(target.model.layout.columns) <= LARGEST_CHEAP_HESSIAN
    waiting = list(starts)
    while waiting:
        # Some starts are far-fetched on purpose, and the density may not be computable near one.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            centre = _find_centre(shaper, waiting.pop(0), offset, rng, found)
            if centre and not found:
                conflict = max(prior_conflicts(target.model, centre.values).values(), default=0) > CONFLICT
                waiting = waiting + target.model.images(centre.values) if cheap or conflict else []
            if centre and (centre.converged or not found):
                found.append(centre)
    if not found:
        raise RunError("The log density or its gradient is not finite where the chains start. Rescale the data.")
    return sorted(found, key=lambda centre: -centre.log_mass)


def _find_centre(
    shaper: Shaper, values: Values, offset: np.ndarray, rng: np.random.Generator, known: list[Centre]
) -> Centre | None:
    """None if the search comes to a known centre, or if the density is not finite at the start."""
    target = shaper.target
    model, (whitened, plain) = target.model, target.counts
    effects, curvature = np.zeros(effect_count(model)), dict[str, np.ndarray]()
    plain_centre, plain_sds = np.zeros(plain), np.full(plain, 0.3)
    settled, size = False, len(model.layout.columns)
    for number in range(MOST_ROUNDS + 1):
        if any(centre.distance(values) < SAME_MODE for centre in known):
            return None
        coordinates, last = centred_at(model, values), settled or number == MOST_ROUNDS
        shape, slack = shaper.shape(coordinates, Average(np.zeros(size), values, effects, curvature), anchored=True)
        frame = Frame(coordinates, unit_metric(size), shape, plain_centre, plain_sds)
        # Far from the centre the curvature may be much too small, and a whole sd would be a long way.
        reach = 1.0 if number else 0.3
        objective = _Objective(Dynamics(target, frame), reach * offset)
        height, slope = objective(np.zeros(objective.dynamics.size))
        if not np.isfinite(height + slope.sum()):
            return None
        metric = _metric_from_curvature(objective, frame, rng, dense=last or size <= LARGEST_CHEAP_HESSIAN)
        if last:
            log_mass = height + metric.log_volume + np.log(plain_sds).sum()
            return Centre(replace(frame, metric=metric), values, log_mass, slack, settled)
        objective = _Objective(Dynamics(target, replace(frame, metric=metric)), reach * offset)
        found, top = _climb(objective, _move_limit(frame, metric))
        # Wide units never come to rest, since each round's frame turns the offset. They come within a draw's distance.
        settled = number > 1 and top - height < 0.5 + size / 10 + size**2 / 80
        pair, middle = objective.pair(found), objective.dynamics.state_at(found)
        values, effects = model.layout.read(middle.parameters), middle.effects
        curvatures = [objective.dynamics.curvature(state) for state in pair]
        curvature = {name: (curvatures[0][name] + curvatures[1][name]) / 2 for name in curvatures[0]}
        stiffness = np.abs(pair[0].gradient - pair[1].gradient)[whitened : whitened + plain] / (2 * reach)
        plain_centre = plain_centre + plain_sds * found[whitened : whitened + plain]
        plain_sds = plain_sds / np.sqrt(np.clip(stiffness, 0.25, 1e4))
    raise AssertionError


@dataclass(frozen=True)
class _Objective:
    dynamics: Dynamics
    offset: np.ndarray

    def pair(self, position: np.ndarray) -> list[State]:
        offset = np.append(self.offset, np.zeros(len(position) - len(self.offset)))
        return [self.dynamics.state_at(position + sign * offset) for sign in (1, -1)]

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        first, second = self.pair(position)
        with np.errstate(all="ignore"):
            return float(first.log_density + second.log_density) / 2, (first.gradient + second.gradient) / 2


def _metric_from_curvature(objective: _Objective, frame: Frame, rng: np.random.Generator, *, dense: bool) -> Metric:
    """By differences of the gradient in the population's coordinates, with those of the effects held."""
    unit, size = frame.metric, len(frame.metric.centre)
    start = np.pad(objective.offset, (0, objective.dynamics.size - len(objective.offset)))
    base = objective.dynamics.state_at(start).gradient[-size:]

    def change(direction: np.ndarray) -> np.ndarray:
        moved = start + np.append(np.zeros(len(start) - size), 1e-5 * direction)
        return np.nan_to_num((base - objective.dynamics.state_at(moved).gradient[-size:]) / 1e-5, posinf=0, neginf=0)

    floor = np.where(np.isfinite(frame.coordinates.safe_reach), WIDEST_LOG_SD**-2, 1e-12)
    if unit.root is None or not dense:
        probes = rng.choice([-1.0, 1.0], (PROBES, size))
        return replace(unit, sds=(np.sqrt(np.mean([change(probe) ** 2 for probe in probes], axis=0)) + floor) ** -0.5)
    hessian = np.array([change(direction) for direction in np.eye(size)])
    scales = (np.abs(np.diag(hessian)) + floor) ** -0.5
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(scales, scales))
    covariance = np.linalg.inv((vectors * np.maximum(np.abs(values), 1e-7)) @ vectors.T + np.diag(floor * scales**2))
    sds = np.sqrt(np.diag(covariance))
    return replace(unit, sds=scales * sds, root=np.linalg.cholesky(covariance / np.outer(sds, sds)))


def _move_limit(frame: Frame, metric: Metric) -> Callable[[np.ndarray], float]:
    """Gives the largest multiple of a move, up to one, that changes no log by much."""
    logs = np.isfinite(frame.coordinates.safe_reach)

    def limit(move: np.ndarray) -> float:
        move = move[-len(logs) :]
        move = metric.sds * (move if metric.root is None else metric.root @ move)
        return LONGEST_MOVE / np.abs(move[logs]).max(initial=LONGEST_MOVE)

    return limit


def _climb(objective: _Objective, limit: Callable[[np.ndarray], float]) -> tuple[np.ndarray, float]:
    """Limited-memory BFGS from zero. It steps back from where the density is not finite, which SciPy's does not.

    It stops once it is far enough from the start for the coordinates to be out of date.
    """
    position = np.zeros(objective.dynamics.size)
    height, slope = objective(position)
    history: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(MOST_STEPS):
        direction = _quasi_newton(slope, history)
        step = limit(direction)
        for _ in range(30):
            new_height, new_slope = objective(position + step * direction)
            if np.isfinite(new_height + new_slope.sum()) and new_height >= height + 1e-4 * step * (direction @ slope):
                break
            step /= 3
        else:
            break
        if direction @ (slope - new_slope) > 0:
            history = [*history[1 - MEMORY :], (step * direction, slope - new_slope)]
        position, gain, height, slope = position + step * direction, new_height - height, new_height, new_slope
        if gain < 0.02 or limit(position) < 1:
            break
    return position, height


def _quasi_newton(slope: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    direction, weights = slope.copy(), []
    for move, change in reversed(history):
        weights.append(move @ direction / (move @ change))
        direction -= weights[-1] * change
    if history:
        direction *= history[-1][0] @ history[-1][1] / (history[-1][1] @ history[-1][1])
    for (move, change), weight in zip(history, reversed(weights), strict=True):
        direction += (weight - change @ direction / (move @ change)) * move
    return direction
