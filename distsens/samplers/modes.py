"""Finds a model's modes, from which proposals are built and chains start."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
from scipy.special import softmax

from distsens.distributions.parameters import Values
from distsens.latent.moments import effect_moments
from distsens.latent.sums import has_gradients
from distsens.models.charts import centred_at
from distsens.models.model import Model
from distsens.models.protocols import collapsed_size, effect_count, has_independent_units
from distsens.models.terms.units import UnitTerm
from distsens.numerics import rules
from distsens.numerics.cubature import standard_points
from distsens.numerics.mode.differences import DifferencedObjective, GradientObjective, RoughObjective
from distsens.numerics.mode.multistart import distinct, modes_from
from distsens.numerics.mode.scouting import scout
from distsens.numerics.mode.trust_region import Mode, NotFinite, find_mode
from distsens.numerics.streams import Stream
from distsens.samplers.diagnostics.modes import prior_conflicts
from distsens.samplers.ladder import level_needed
from distsens.samplers.targets import (
    Collapsed,
    Evaluate,
    Joint,
    evaluate_all,
    is_differenced,
    is_large,
    objective,
    parameters_at,
)

OVERDISPERSION = 2.0
PROBES = 24
OFF_CENTRE = 0.15  # of a chart's safe reach
CONFLICT = 2.5  # in sds of a prior
SCOUTING_WORK = 5e8
COSTLY_WORK = 1e6
WORK_OF_A_CALL = 1e6
FIELD_SPREAD = 1.1  # of log weights; beyond it NUTS is faster


@dataclass(frozen=True)
class Modes:
    model: Model  # with its quadrature set for this posterior
    target: Collapsed
    peaks: list[Mode]  # the heaviest first
    centres: np.ndarray  # the reported parameters at each
    quadrature_settled: bool = True

    @property
    def centre(self) -> np.ndarray:
        return self.centres[0]

    @property
    def log_masses(self) -> np.ndarray:
        return np.array([mode.log_mass for mode in self.peaks])

    @property
    def shares(self) -> np.ndarray:
        """Each mode's share of the posterior, by Laplace's approximation."""
        return softmax(self.log_masses)

    def starts(self, count: int, stream: Stream) -> np.ndarray:
        """Reported parameters, spread wider than the posterior so that R-hat can see trouble."""
        normals = stream.child("integrated").generator().normal(0, OVERDISPERSION, (count, self.model.completion_size))
        return parameters_at(self.model, self.target, self.scatter(count, OVERDISPERSION, stream), normals)

    def scatter(self, count: int, width: float, stream: Stream) -> np.ndarray:
        """Points about every mode that matters, `width` times as far out as its normal approximation."""
        heavy = [mode for mode, share in zip(self.peaks, self.shares, strict=True) if share > 0.005]
        points = stream.generator().standard_normal((count, self.target.coordinates.size))
        # Where a log scale is nearly flat, the approximation would throw a point out of floating point.
        limits = self.target.coordinates.safe_reach
        for number, mode in enumerate(heavy[:count]):
            turns = slice(number, None, len(heavy))
            points[turns] = mode.point + np.clip(width * mode.factor.correlate(points[turns]), -limits, limits)
        return points


def collapsed_modes(model: Model, most_nodes: int = rules.MOST_NODES, evaluate: Evaluate = evaluate_all) -> Modes:
    """Searches from each of the model's starts, and from the images of the first mode."""
    if model.integrator.is_sharded and (on_shards := _from_first_shard(model, most_nodes, evaluate)):
        return on_shards
    first, *others = model.starts()
    modes = _from_sample(model, first, most_nodes, evaluate)
    modes = modes or _settled(_polished(model, [first], evaluate), most_nodes, evaluate)
    if not modes.quadrature_settled and most_nodes < rules.MOST_NODES:
        return modes  # the caller has another sampler
    model = modes.model
    target = modes.target
    known = modes.peaks[0]
    starts = _located(target, others)
    images = _located(target, model.images(model.layout.read(modes.centre)))
    candidates: Iterable[np.ndarray] = np.vstack([starts, images])
    if (model.integrator.dimensions and not _is_cheap(model)) or is_large(model):
        densities = _densities(model, target, evaluate)
        with_gradients = partial(evaluate, model, target, gradients=True) if has_gradients(model) else None
        coarse = partial(evaluate, model.refined(0), target, gradients=True) if model.integrator.level else None
        budget = SCOUTING_WORK / model.work
        candidates = scout(densities, known, starts, images, budget, with_gradients, with_gradients and coarse)
    peaks = modes_from(known, candidates, lambda start, modes: _search(model, target, start, evaluate, modes))
    if len(peaks) == 1 and peaks[0] is known:
        return modes
    others = [model.layout.read(row) for row in _centres(model, target, peaks, evaluate)]
    return _settled(_polished(model, others, evaluate), most_nodes, evaluate)


def joint_mode(model: Model, centre: np.ndarray) -> tuple[Joint, Mode]:
    """Starts at the collapsed mode. From zero effects the search would fall into the funnel at Σ = 0."""
    target = Joint(centred_at(model, model.layout.read(centre)))
    start = np.zeros(effect_count(model) + target.coordinates.size)
    if has_independent_units(model):
        effects = start[: effect_count(model)].reshape(model.groups[0].units, -1)
        for number in range(model.integrator.chunk_count):
            moments = effect_moments(model, centre[None], number)
            effects[moments.unit] = moments.mean
    return target, find_mode(objective(model, target), start)


def field_is_near_normal(model: Model) -> bool:
    """Whether the weights of a whole field vary little enough, at the best of the starts, to be worth tuning for."""
    target = Collapsed(centred_at(model, model.starts()[0], model.integrated))
    normals = Stream(0).generator().standard_normal((PROBES, model.completion_size))
    starts = _located(target, model.starts())
    points = np.repeat(starts, PROBES, axis=0)
    log_weights = evaluate_all(model, target, points, np.tile(normals, (len(starts), 1)))[0].reshape(-1, PROBES)
    return bool(max(log_weights, key=np.mean).std() < FIELD_SPREAD)


def _located(target: Collapsed, starts: list[Values]) -> np.ndarray:
    """The starts as points, without any whose covariance is singular."""
    points = []
    for values in starts:
        with suppress(np.linalg.LinAlgError):
            points.append(target.coordinates.locate(values))
    return np.reshape(points, (len(points), target.coordinates.size))


def _is_cheap(model: Model) -> bool:
    """Whether all the densities of a differenced Hessian cost little more than one call does."""
    return model.is_slight and collapsed_size(model) ** 2 * model.work < WORK_OF_A_CALL


def _densities(model: Model, target: Collapsed, evaluate: Evaluate) -> Callable[[np.ndarray], np.ndarray]:
    return lambda points: evaluate(model, target, points)[0]


def _centres(model: Model, target: Collapsed, peaks: list[Mode], evaluate: Evaluate) -> np.ndarray:
    return evaluate(model, target, np.array([mode.point for mode in peaks]))[1][:, : len(model.layout.columns)]


def _search(
    model: Model,
    target: Collapsed,
    start: np.ndarray,
    evaluate: Evaluate,
    known: Sequence[Mode] = (),
    spread: np.ndarray | None = None,
) -> Mode:
    if has_gradients(model):
        from_gradients = GradientObjective(partial(evaluate, model, target, gradients=True), start, spread=spread)
        return find_mode(from_gradients, start, known, max_iterations=80)
    if is_differenced(model):
        kind = RoughObjective if model.integrator.dimensions else DifferencedObjective
        differenced = kind(
            _densities(model, target, evaluate), start, eager=_is_cheap(model) or spread is not None, spread=spread
        )
        return find_mode(differenced, start, known, max_iterations=80)
    return find_mode(objective(model, target), start)


def _polished(model: Model, starts: list[Values], evaluate: Evaluate) -> Modes:
    """The modes above these starts, in charts that are centred on the first."""
    model = model.anchored(starts[0])
    target = Collapsed(centred_at(model, starts[0], model.integrated))
    peaks = distinct([_search(model, target, target.coordinates.locate(values), evaluate) for values in starts])
    return Modes(model, target, peaks, _centres(model, target, peaks, evaluate))


def _from_sample(model: Model, start: Values, most_nodes: int, evaluate: Evaluate) -> Modes | None:
    """A sample of the units gives the level of the quadrature, and a start a few sds from the mode of them all.

    Draws check that level again on all the units. If anything goes amiss, the search is left to them too.
    """
    if not (sample := model.integrator.sampled()):
        return None
    with suppress(NotFinite, np.linalg.LinAlgError):
        rough = _settled(_polished(replace(model, integrator=sample), [start], evaluate), most_nodes, evaluate)
        if not (rough.quadrature_settled and rough.peaks[0].converged):
            return None
        start = model.layout.read(rough.centre)
        modes = _polished(model.refined(rough.model.integrator.level), [start], evaluate)
        coordinates = modes.target.coordinates
        if np.any(np.abs(modes.peaks[0].point - coordinates.locate(start)) > OFF_CENTRE * coordinates.safe_reach):
            modes = _settled(modes, most_nodes, evaluate)
        return modes if modes.peaks[0].converged else None
    return None


def _from_first_shard(model: Model, most_nodes: int, evaluate: Evaluate) -> Modes | None:
    """The whole search is made on one shard, which leaves a few waves of Newton's steps for them all.

    A shard cannot weigh two modes, so this is only for a likelihood and priors that give no reason to expect a second.
    """
    assert model.regression
    sample = model.integrator.sampled()
    if not sample or not model.regression.family.log_concave or cast(UnitTerm, model.terms[0]).moves_other_parameters:
        return None
    with suppress(NotFinite, np.linalg.LinAlgError):
        rough = collapsed_modes(replace(model, integrator=sample), most_nodes, evaluate)
        centre = model.layout.read(rough.centre)
        start, *rivals = rough.peaks
        has_conflict = max(prior_conflicts(model, centre).values(), default=0) > CONFLICT
        if rivals or has_conflict or not (start.converged and rough.quadrature_settled):
            return None
        model = model.refined(rough.model.integrator.level).anchored(centre)
        spread = start.factor.correlate(np.eye(len(start.point)))
        peak = _search(model, rough.target, start.point, evaluate, spread=spread)
        if peak.converged and np.all(
            np.abs(peak.point - start.point) < OFF_CENTRE * rough.target.coordinates.safe_reach
        ):
            return Modes(model, rough.target, [peak], _centres(model, rough.target, [peak], evaluate))
    return None


def _probes(modes: Modes) -> np.ndarray:
    """Points at which to compare rules. On large data their log ratio is nearly linear, so a few tell its sd."""
    if modes.model.work <= COSTLY_WORK or len(modes.peaks) > 1:
        return modes.scatter(PROBES, 1.0, Stream(0))
    limits = modes.target.coordinates.safe_reach
    moves = modes.peaks[0].factor.correlate(standard_points(len(limits)))
    return modes.peaks[0].point + np.clip(moves, -limits, limits)


def _settled(modes: Modes, most_nodes: int, evaluate: Evaluate) -> Modes:
    """Centres the charts on the mode, where they make the posterior most nearly normal, and raises the level of
    the quadrature until a finer one changes the shape of the posterior no more."""
    model = modes.model
    is_settled = False
    while True:
        modes = _polished(model, [model.layout.read(row) for row in modes.centres], evaluate)
        if not (model := modes.model).integrator.dimensions:
            return modes
        if is_settled and model.work > COSTLY_WORK:  # the last climb stands, and real draws will check it again
            return modes
        level, is_settled = level_needed(model, modes.target, _probes(modes), most_nodes, evaluate)
        if level == model.integrator.level or (not is_settled and most_nodes < rules.MOST_NODES):
            return replace(modes, quadrature_settled=is_settled)
        model = model.refined(level)
