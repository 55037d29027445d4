"""What the workers run. Each task is a pure function that returns an Arrow batch."""

from typing import Any

import jax
import numpy as np
import pyarrow as pa

from distsens.diagnostics.quadrature import SETTLED_EVIDENCE
from distsens.engine.tasks import to_batch
from distsens.numerics import rules
from distsens.numerics.streams import Stream
from distsens.protocols import GibbsModel, Model, QuadratureModel, UnitModel, effect_count, unit_prior
from distsens.sampling import gibbs, nuts, threshold, units
from distsens.sampling.proposals import Proposal
from distsens.sampling.targets import Target, log_densities_at
from distsens.sensitivity import bump, pathwise
from distsens.sensitivity.accumulate import batch_means


def pilot(model: Model, proposal: Proposal, stream: Stream, batches: int) -> pa.RecordBatch:
    return to_batch(threshold.pilot(jax.device_put(model), proposal, stream, batches)._asdict())


def accept(
    model: Model, proposal: Proposal, stream: Stream, thresholds: np.ndarray, patience: np.ndarray
) -> pa.RecordBatch:
    return to_batch(threshold.accept(jax.device_put(model), proposal, stream, thresholds, patience)._asdict())


def chain(model: GibbsModel, chain: gibbs.Chain) -> pa.RecordBatch:
    return to_batch({"parameters": gibbs.run_chain(jax.device_put(model), chain)})


def chain_derivatives(
    model: GibbsModel, chain: gibbs.Chain, method: str, chosen: np.ndarray, centre: np.ndarray
) -> pa.RecordBatch:
    model = jax.device_put(model).with_priors(model.priors)  # the priors stay in NumPy, for their scales
    if method == "pathwise":
        blocks = pathwise.differentiate(model, chain, chosen)
    else:
        blocks = bump.differentiate(model, chain, chosen, common=method == "bump")
    return to_batch(batch_means(blocks, chain, centre)._asdict())


def log_ratios(model: QuadratureModel, target: Target, points: np.ndarray, climb: bool) -> pa.RecordBatch:
    """Of the density under each finer rule to that under the one before: (points, rules).

    One rule finer; or with `climb`, as many as it takes to settle.
    """
    level, ratios = int(model.level), []
    coarse = log_densities_at(model, target, points)
    while level < rules.finest_level(model.dimensions):
        level += 1
        fine = log_densities_at(model.refined(level), target, points)
        ratios.append(fine - coarse)
        coarse = fine
        if not (climb and (len(ratios) < 2 or abs(ratios[-1].mean()) > SETTLED_EVIDENCE)):
            break
    return to_batch({"log_ratio": np.column_stack(ratios)})


def nuts_warm_up(model: Model, setting: nuts.Setting, start: np.ndarray, stream: Stream) -> pa.RecordBatch:
    return _one_row(nuts.warm_up(jax.device_put(model), setting, start, stream)._asdict())


def nuts_sample(
    model: Model, setting: nuts.Setting, state: nuts.State, stream: Stream, length: int, stride: int
) -> pa.RecordBatch:
    """Keeps the effects of one transition in `stride`, or none if that is zero."""
    on_device, name = jax.device_put(model), unit_prior(model)
    parameters, diverged, kept = [], [], []
    scores: list[Any] = []
    mean, squares = np.zeros((2, 2, effect_count(model)))
    for number in range(length):
        state, outcome = nuts.transition(on_device, setting, state, stream.child(number))
        parameters.append(outcome.parameters)
        diverged.append(int(outcome.diverged))
        gap = np.stack([outcome.effects, outcome.totals]) - mean
        mean, squares = mean + gap / (number + 1), squares + gap**2 * number / (number + 1)
        if stride and not number % stride:
            kept.append(outcome.effects)
        scores.append(_summed_scores(model, outcome.effects.reshape(model.groups[0].units, -1)[:, -1]) if name else [])
    found = {
        "parameters": parameters,
        "diverged": diverged,
        "effects": np.reshape(kept, (len(kept), effect_count(model))),
    }
    return _one_row(
        state._asdict() | found | {"unit_scores": scores, "effect_mean": mean, "effect_variance": squares / length}
    )


def effect_moments(model: UnitModel, draws: np.ndarray, number: int) -> pa.RecordBatch:
    found, error = units.settled_moments(model, draws, number)
    return to_batch(found._asdict() | {"error": np.full(len(found.unit), error)})


def effect_draws(model: UnitModel, draws: np.ndarray, number: int, stream: Stream) -> pa.RecordBatch:
    return to_batch(dict(zip(("unit", "value"), units.effect_draws(model, draws, number, stream), strict=True)))


def unit_scores(model: UnitModel, draws: np.ndarray, number: int, stream: Stream) -> pa.RecordBatch:
    _, effects = units.effect_draws(model, draws, number, stream)
    return _one_row({"scores": [_summed_scores(model, last) for last in effects[:, -1].T]})


def _summed_scores(model: Model, last_effects: np.ndarray) -> np.ndarray:
    return model.priors[unit_prior(model) or ""].score(np.exp(last_effects)).sum(axis=0)


def _one_row(arrays: dict[str, Any]) -> pa.RecordBatch:
    return to_batch({name: np.asarray(array)[None] for name, array in arrays.items()})
