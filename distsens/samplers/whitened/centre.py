"""Finds the middle of the posterior, where chains start, and any other mode that its starting points lead to.

The mode of the joint density is no use: it has the variances at zero. With z the whitened effects, θ the population's
coordinates and e a few fixed vectors of random signs, what is maximised is the mean of

    [log p(z + e, θ) + log p(z − e, θ)] / 2.

For normal effects that is the marginal log density of θ, up to a constant: e′He estimates the trace of their Hessian
H, as in Hutchinson (1989). The whitening depends on where the search is, so it goes in rounds, each in a fresh frame.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distsens.distributions.parameters import Values
from distsens.errors import RunError
from distsens.models.charts import centred_at
from distsens.models.protocols import effect_count
from distsens.numerics import symmetric
from distsens.numerics.mode.lbfgs import climb
from distsens.numerics.mode.multistart import modes_from
from distsens.samplers.diagnostics.modes import prior_conflicts
from distsens.samplers.whitened.correction import no_correction
from distsens.samplers.whitened.frame import Average, Frame, Shaper, Target
from distsens.samplers.whitened.kernel import Dynamics, States
from distsens.samplers.whitened.metric import Metric, unit_metric

FEWEST_ROUNDS, MOST_ROUNDS = 3, 15
LEAST_GAIN = 0.02
LARGEST_CHEAP_HESSIAN, PROBES = 40, 15
WIDEST_LOG_SD, LONGEST_MOVE = 1.0, 2.0  # in a coordinate that is a log
SAME_MODE, CONFLICT = 2.0, 2.5  # in sds
CHEAP_SEARCH = 3e6  # numbers read by a gradient


@dataclass(frozen=True)
class Centre:
    frame: Frame
    values: Values
    log_density: float  # roughly, the marginal one of the population's coordinates
    slack: float  # the largest sd that the whitening is known to leave
    converged: bool

    @property
    def log_mass(self) -> float:
        return self.log_density + self.frame.metric.log_volume

    def covers(self, other: "Centre") -> bool:
        return self.is_near(other.values)

    def is_near(self, values: Values) -> bool:
        return bool(np.abs(self.frame.coordinates.locate(values) / self.frame.metric.sds).max() < SAME_MODE)


def find_centres(shaper: Shaper, starts: list[Values], rng: np.random.Generator) -> list[Centre]:
    """The modes, the heaviest first. A costly search tries other starts only if a prior is at odds with the data."""
    target = shaper.target
    model = shaper.target.model
    search = partial(_search, shaper, _offsets(target, rng), rng)
    waiting = list(starts)
    first = None
    while waiting and not first:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            first = search(waiting.pop(0), [])
    if not first:
        raise RunError("The log density or its gradient is not finite where the chains start. Rescale the data.")
    is_cheap = target.work <= CHEAP_SEARCH and len(model.layout.columns) <= LARGEST_CHEAP_HESSIAN
    if not (is_cheap or max(prior_conflicts(model, first.values).values(), default=0) > CONFLICT):
        return [first]
    return modes_from(first, waiting + model.images(first.values), search)


def _offsets(target: Target, rng: np.random.Generator) -> np.ndarray:
    """Vectors of signs, and then their opposites: as many as fill the lanes of one call."""
    signs = rng.choice([-1.0, 1.0], (max(1, target.lanes // 2), sum(target.counts)))
    return np.pad(np.vstack([signs, -signs]), [(0, 0), (0, len(target.model.layout.columns))])


def _search(
    shaper: Shaper, offsets: np.ndarray, rng: np.random.Generator, values: Values, known: Sequence[Centre]
) -> Centre | None:
    """The centre above these values. There is none if the search comes to a known one, or meets an infinite density."""
    target = shaper.target
    model = shaper.target.model
    whitened, plain = target.counts
    of_plain = slice(whitened, whitened + plain)
    size = len(model.layout.columns)
    average = Average(np.zeros(size), values, np.zeros(effect_count(model)), {})
    plain_centre, plain_sds = np.zeros(plain), np.full(plain, 0.3)
    correction = no_correction(whitened) if target.needs_correction else None
    gains: list[float] = []
    # With many parameters a search never rests, as each new frame turns the offset. It comes within a draw's distance.
    tolerance = 0.5 + size / 10 + size**2 / 80
    while not any(centre.is_near(average.values) for centre in known):
        converged = len(gains) >= FEWEST_ROUNDS and gains[-1] < tolerance
        is_last = converged or len(gains) == MOST_ROUNDS
        coordinates = centred_at(model, average.values)
        shape, slack = shaper.shape(coordinates, average, anchored=True)
        frame = Frame(coordinates, unit_metric(size), shape, plain_centre, plain_sds, np.zeros(size + 1), correction)
        # Far from the centre the curvature may be much too small, and a whole sd would be a long way.
        reach = 1.0 if gains else 0.3
        objective = _Objective(Dynamics(target, frame), reach * offsets)
        origin = np.zeros(objective.dynamics.size)
        log_density, gradient = objective(origin)
        if not np.isfinite(log_density + gradient.sum()):
            return None
        metric = _metric_from_curvature(objective, frame, rng, dense=is_last or size <= LARGEST_CHEAP_HESSIAN)
        frame = replace(frame, metric=metric)
        if is_last:
            return Centre(frame, average.values, log_density + np.log(plain_sds).sum(), slack, converged)

        objective = _Objective(Dynamics(target, frame), reach * offsets)
        end, gain = _climb_in(frame, objective)
        gains.append(gain)
        around = objective.around(end)
        values = model.layout.read(around.parameters.mean(axis=0))
        average = Average(average.point, values, around.effects.mean(axis=0), objective.dynamics.curvature(around))
        stiffness = np.abs(np.mean(around.gradient * offsets, axis=0))[of_plain] / reach
        plain_centre = plain_centre + plain_sds * end[of_plain]
        plain_sds = plain_sds / np.sqrt(np.clip(stiffness, 0.25, 1e4))
    return None


@dataclass(frozen=True)
class _Objective:
    dynamics: Dynamics
    offsets: np.ndarray

    def around(self, position: np.ndarray) -> States:
        return self.dynamics.states_at(position + self.offsets)

    def __call__(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        states = self.around(position)
        with np.errstate(all="ignore"):
            return float(states.log_density.mean()), states.gradient.mean(axis=0)


def _metric_from_curvature(objective: _Objective, frame: Frame, rng: np.random.Generator, *, dense: bool) -> Metric:
    """A metric from differences of the gradient in the population's coordinates, with those of the effects held."""
    unit = frame.metric
    size = len(unit.centre)
    start = objective.offsets[0]
    lanes = objective.dynamics.target.lanes

    def changes(directions: np.ndarray) -> np.ndarray:
        moves = np.vstack([np.zeros(size), 1e-5 * directions])
        teams = (
            np.pad(team, [(0, 0), (len(start) - size, 0)]) for team in np.split(moves, range(lanes, len(moves), lanes))
        )
        gradients = np.vstack([objective.dynamics.states_at(start + team).gradient[:, -size:] for team in teams])
        return np.nan_to_num((gradients[0] - gradients[1:]) / 1e-5, posinf=0, neginf=0)

    floor = np.where(np.isfinite(frame.coordinates.safe_reach), WIDEST_LOG_SD**-2, 1e-12)
    if unit.root is None or not dense:
        probes = rng.choice([-1.0, 1.0], (PROBES, size))
        return replace(unit, sds=(np.sqrt(np.mean(changes(probes) ** 2, axis=0)) + floor) ** -0.5)
    hessian = changes(np.eye(size))
    scales = (np.abs(np.diag(hessian)) + floor) ** -0.5
    curvature = symmetric.clipped((hessian + hessian.T) / 2 * np.outer(scales, scales), lambda _: 1e-7)
    covariance = np.linalg.inv(curvature + np.diag(floor * scales**2))
    sds = np.sqrt(np.diag(covariance))
    return replace(unit, sds=scales * sds, root=np.linalg.cholesky(covariance / np.outer(sds, sds)))


def _climb_in(frame: Frame, objective: _Objective) -> tuple[np.ndarray, float]:
    """Climbs from the frame's origin, until a log has moved so far that the frame is out of date."""
    metric = frame.metric
    is_log = np.isfinite(frame.coordinates.safe_reach)

    def longest(move: np.ndarray) -> float:
        move = move[-len(is_log) :]
        move = metric.sds * (move if metric.root is None else metric.root @ move)
        return LONGEST_MOVE / np.abs(move[is_log]).max(initial=1e-12)

    origin = np.zeros(objective.dynamics.size)
    end, gain = climb(
        objective, origin, least_gain=LEAST_GAIN, longest=longest, stop=lambda end: longest(end.position) < 1
    )
    return end.position, gain
