"""What is latent, as a plan: the moments of unit effects or of states, and unit draws streamed on request."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsens.distributions.parameters import Vector, in_support
from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, one_row, to_batch
from distsens.files import whole_file
from distsens.latent import moments
from distsens.latent.forms.mapped import relative_risks
from distsens.latent.sources import integrated_effects
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.protocols import (
    SeriesModel,
    can_redraw_effects,
    effect_count,
    has_independent_units,
    summed_unit_scores,
    unit_prior,
)
from distsens.numerics.checks.verdict import Check
from distsens.numerics.cubature import moves_like
from distsens.numerics.draws import Draws, Effects, affordable_effect_draws, summary_of
from distsens.numerics.streams import Stream
from distsens.runs.results import schemas
from distsens.runs.results.tables import long_table
from distsens.runs.shards.unit_tables import chain_tables, unit_table
from distsens.samplers.base import Context, Outcome
from distsens.samplers.diagnostics.quadrature import check_unit_moments

BATCHES_A_WAVE = 4
MOST_EFFECT_DRAWS = 1000
MANY_UNITS = 2000  # so that what is unknown of a variance near zero is a negligible part of a unit's sd
EFFECTS_A_WRITE = 1000
MOMENTS = ("mean", "sd", "total_mean", "total_sd")


@dataclass(frozen=True)
class UnitOutcome:
    tables: dict[str, pa.Table]
    scores: np.ndarray | None = None  # of the prior of the units' dispersions, summed: (draws, hyperparameters)
    checks: tuple[Check, ...] = ()


def latent_plan(context: Context, outcome: Outcome, draws_file: Path | None) -> Plan[UnitOutcome]:
    """From the sampler's effects if it drew any, and else from each unit's posterior given the population draws."""
    model = context.model
    problem = context.problem
    draws = outcome.draws
    if outcome.effects and model.integrator.is_sharded:
        return UnitOutcome(chain_tables(model, outcome))
    if outcome.effects:
        return _from_draws(context, draws, outcome.effects, draws_file)
    # Long chains are thinned: they are long because neighbouring draws are alike.
    kept = np.arange(0, len(draws.values), math.ceil(len(draws.values) / max(4000, context.job.sampler.draws)))
    if isinstance(model, SeriesModel):
        work = [Task("units", _state_moments, (context.shared_model, draws.values[kept]))]
        states = gather((yield Stage("Smoothed states", work)))
        return UnitOutcome({"states": long_table({"state": problem.states, "time": problem.times}, states, "states")})
    if model.integrator.is_sharded:
        parts, error = unit_table(model, _averaged_over(model, outcome, kept))
        checks = (check_unit_moments(error),) if model.integrator.dimensions else ()
        return UnitOutcome({"units": parts}, checks=checks)
    if not can_redraw_effects(model):
        return UnitOutcome({})
    return (yield from _from_integrator(context, outcome, kept, draws_file))


def _averaged_over(model: Model, outcome: Outcome, kept: np.ndarray) -> np.ndarray:
    """The population parameters over which the units' moments are averaged.

    Where a polynomial could stand for the likelihood, the moments are as smooth, and a few points stand for the draws.
    """
    if "emulator" not in outcome.diagnostics:
        return outcome.draws.values[kept]
    blocks = [block for block in model.layout.blocks if block.columns]
    mean = outcome.draws.values.mean(axis=0)
    moves = moves_like(outcome.draws.values)

    def is_allowed(move: np.ndarray) -> bool:
        values = model.layout.read(mean + np.outer([1, -1], move))
        return all(in_support(block, values[block.name]) for block in blocks)

    bounded = np.r_[tuple(model.layout.positions(block.name) for block in blocks if type(block) is not Vector)]
    for move in moves:
        while not is_allowed(move):
            if model.groups[0].units < MANY_UNITS:
                return outcome.draws.values[kept]
            move[bounded] *= 0.8
    return mean + np.vstack([moves, -moves])


def _from_integrator(
    context: Context, outcome: Outcome, kept: np.ndarray, draws_file: Path | None
) -> Plan[UnitOutcome]:
    model = context.model
    draws = outcome.draws
    source = integrated_effects(model)
    labels = _labels(context.problem)
    shared = context.shared_model, Shared(draws.values[kept])
    arguments = [(*shared, places, context.stream("units")) for places in source.batches(len(kept))]
    of_moments = context.shared_model, Shared(_averaged_over(model, outcome, kept))
    for_moments = [Task("units", _effect_moments, (*of_moments, chunk)) for chunk in range(source.chunk_count)]
    for_scores = [Task("units", _unit_scores, of_batch) for of_batch in arguments] if unit_prior(model) else []
    results = yield Stage("Unit effects", for_moments + for_scores)
    by_effect = gather(results[: len(for_moments)])
    order = np.argsort(by_effect["place"])
    tables = {"units": pa.table(labels | {name: by_effect[name][order] for name in MOMENTS}, schemas.UNITS)}
    scores = gather(results[len(for_moments) :])["scores"].sum(axis=0) if for_scores else None
    if draws_file:
        starts = range(0, len(arguments), BATCHES_A_WAVE)
        with _draws_writer(draws_file, labels, draws, kept) as write:
            for number, start in enumerate(starts):
                wave = [Task("units", _effect_draws, batch) for batch in arguments[start : start + BATCHES_A_WAVE]]
                for result in (yield Stage("Unit draws", wave, (number, len(starts)))):
                    drawn = gather([result])
                    write(drawn["place"], drawn["value"])
    if context.keeps_effects and has_independent_units(model):
        tables["effects"] = yield from _kept_effects(context, model, draws)
    error = by_effect["error"].max() if np.isfinite(by_effect["sd"]).all() else np.inf
    return UnitOutcome(tables, scores, (check_unit_moments(error),) if model.integrator.dimensions else ())


def _kept_effects(context: Context, model: Model, draws: Draws) -> Plan[pa.Table]:
    count = min(MOST_EFFECT_DRAWS, affordable_effect_draws(effect_count(model)))
    rows = np.arange(0, len(draws.values), max(1, len(draws.values) // count))
    shared = context.shared_model, Shared(draws.values[rows])
    work = [
        Task("units", _effect_draws, (*shared, places, context.stream("units")))
        for places in integrated_effects(model).batches(len(rows))
    ]
    drawn = gather((yield Stage("Unit draws", work)))
    values = drawn["value"][np.argsort(drawn["place"])].T
    return pa.table([rows, list(values.copy())], schema=schemas.EFFECTS)


def _from_draws(context: Context, draws: Draws, effects: Effects, draws_file: Path | None) -> UnitOutcome:
    model, problem = context.model, context.problem
    labels = _labels(problem)
    count = len(labels["unit"])  # the numbers that units share are left out
    if draws_file:
        with _draws_writer(draws_file, labels, draws, effects.rows) as write:
            write(np.arange(count), effects.values.T[:count])
    tables = {"units": pa.table(labels | dict(zip(MOMENTS, effects.moments[:, :count], strict=True)), schemas.UNITS)}
    if model.integrator.proposes_effects:
        risks = np.asarray(relative_risks(model, draws.values[effects.rows], effects.values))
        numbers = summary_of(risks) | {"above_one": np.heaviside(risks - 1, 0).mean(axis=0)}
        numbers = {name: numbers[name] for name in schemas.RISKS.names[1:]}
        tables["risks"] = long_table({"area": problem.unit_labels[0]}, numbers, "risks")
    return UnitOutcome(tables, effects.unit_scores if unit_prior(model) else None)


def _labels(problem: Problem) -> dict[str, pa.Array]:
    """One row an effect, in the order of the flat vector."""
    parts: dict[str, list[pa.Array]] = {name: [pa.array([], pa.string())] for name in ("group", "unit", "term")}
    for group, labels in zip(problem.model.groups, problem.unit_labels, strict=True):
        unit, term = np.divmod(np.arange(group.units * len(group.terms)), len(group.terms))
        parts["group"].append(pa.repeat(group.name, len(unit)))
        parts["unit"].append(pa.array(labels).take(unit))
        parts["term"].append(pa.array(group.terms).take(term))
    return {name: pa.concat_arrays(arrays) for name, arrays in parts.items()}


@contextmanager
def _draws_writer(
    path: Path, labels: dict[str, pa.Array], draws: Draws, kept: np.ndarray
) -> Iterator[Callable[[np.ndarray, np.ndarray], None]]:
    """Gives a function of some effects' positions and of their values, with the kept draws on the last axis."""
    chain, draw = np.divmod(kept, draws.by_chain.shape[1])

    def write(effects: np.ndarray, values: np.ndarray) -> None:
        for start in range(0, len(effects), EFFECTS_A_WRITE):
            some = effects[start : start + EFFECTS_A_WRITE]
            columns = {name: column.take(np.repeat(some, len(kept))) for name, column in labels.items()}
            columns |= {"chain": np.tile(chain, len(some)), "draw": np.tile(draw, len(some))}
            columns["value"] = values.reshape(len(effects), -1)[start : start + EFFECTS_A_WRITE].ravel()
            writer.write_table(pa.table(columns, schemas.UNIT_DRAWS))

    with whole_file(path, replace=True) as file, pq.ParquetWriter(file, schemas.UNIT_DRAWS) as writer:
        yield write


def _effect_moments(model: Model, draws: np.ndarray, chunk: int) -> pa.RecordBatch:
    places, values, error = integrated_effects(model).moments(draws, chunk)
    return to_batch({"place": places, "error": np.full(len(places), error)} | dict(zip(MOMENTS, values, strict=True)))


def _effect_draws(model: Model, draws: np.ndarray, places: np.ndarray, stream: Stream) -> pa.RecordBatch:
    return to_batch({"place": places, "value": integrated_effects(model).draw(places, draws, stream)})


def _unit_scores(model: Model, draws: np.ndarray, places: np.ndarray, stream: Stream) -> pa.RecordBatch:
    last_places = places.reshape(-1, len(model.groups[0].terms))[:, -1]
    effects = integrated_effects(model).draw(last_places, draws, stream)
    return one_row({"scores": [summed_unit_scores(model, of_draw) for of_draw in effects.T]})


def _state_moments(model: Model, draws: np.ndarray) -> pa.RecordBatch:
    return to_batch(dict(zip(("mean", "sd"), moments.state_moments(model, draws), strict=True)))
