"""Predictions at new rows. Known units are drawn again from their conditional posterior, so none need be kept."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import logsumexp

from distsens.data.design import Design, build_design
from distsens.errors import InputError
from distsens.job.reader import read_job
from distsens.models.families import Gamma, Poisson
from distsens.models.registry import build_problem
from distsens.models.responses import check_trials, family_of
from distsens.numerics.compiled import enable_cache
from distsens.numerics.streams import Stream
from distsens.parameters import Values
from distsens.protocols import Group, Model, QuadratureModel, UnitModel, unit_prior
from distsens.results import schemas
from distsens.results.result import Result
from distsens.sampling.units import effect_draws

MOST_DRAWS = 2000
CELLS_A_BLOCK = 4e6


def predict(result: Result, source: Any, seed: int) -> tuple[pa.Table, list[str]]:
    """The table, and notes for the user."""
    if result.method == "external":
        raise InputError("These draws were made elsewhere, so there is no model to predict from. Predict there.")
    job = read_job(result.info["job"], seed=seed)
    if job.model.kind == "disease_map":
        raise InputError("A disease map has no new areas. Read each area's relative risk from risks.parquet.")
    if job.model.kind == "python":
        raise InputError(
            "A Python model has a density but no rule for drawing new data, so it cannot predict. "
            "Set keep_unit_draws = true, and predict from the draws."
        )
    if job.model.kind == "state_space":
        raise InputError(
            "A state-space model forecasts as it fits: add rows for the new times with an empty response, run it "
            "again, and read their states from states.parquet."
        )
    enable_cache()
    problem = build_problem(job, result.data)
    model, stream, family = problem.model, Stream(job.seed).child("predict"), family_of(job.model)
    design = build_design(source, job.model, problem.data)
    check_trials(design)
    draws = np.column_stack([result.draws[name] for name in model.layout.columns])
    rows = np.arange(0, len(draws), math.ceil(len(draws) / MOST_DRAWS))
    stored = None
    if len(model.groups) > 1:
        rows = result.effects["row"].to_numpy()
        stored = result.effects["values"].combine_chunks().flatten().to_numpy().reshape(len(rows), -1).T
    draws, rng = draws[rows], stream.generator()
    values = model.layout.read(draws)
    if job.model.kind == "iv":  # the first equation, as if its columns had been set from outside
        values["precision"] = 1 / values["cov"][:, 0, 0]

    known, effects, start = np.ones(len(design.response), dtype=bool), [], 0
    for group, grouping, labels, cov in zip(
        model.groups, design.groupings, problem.unit_labels, model.covariances or (), strict=True
    ):
        fitted = {label: position for position, label in enumerate(labels)}
        units = np.array([fitted.get(label, -1) for label in grouping.units.levels])
        own = np.empty((len(units), len(group.terms), len(draws)))
        own[units < 0] = _new_effects(model, group, values[cov], int(np.sum(units < 0)), rng)
        if stored is None:
            _fill_known(own, model, draws, units, stream)
        else:
            stop = start + group.units * len(group.terms)
            own[units >= 0], start = stored[start:stop].reshape(group.units, -1, len(draws))[units[units >= 0]], stop
        known &= units[grouping.units.codes] >= 0
        effects.append(own)

    parts = []
    for block in _blocks(design, len(draws)):
        eta, size = _linear_predictor(design, block, values, effects), design.trials[block, None]
        if design.tasks is None:
            dispersion = values.get(family.dispersion or "", np.ones(len(draws)))[None]
            if unit_prior(model):
                dispersion = np.exp(effects[0][design.units.codes[block], -1])
            mean, outcome = np.asarray(family.mean(eta, size, dispersion)), family.draw(eta, size, dispersion, rng)
        else:
            tasks = np.split(eta, np.flatnonzero(np.diff(design.tasks.codes[block])) + 1)
            mean = np.vstack([np.exp(task - logsumexp(task, axis=0)) for task in tasks])
            outcome = 1.0 * (rng.random(mean.shape) < mean)
        parts.append(_summarise(design.columns.rows[block] + 1, known[block], mean, outcome))
    notes = design.columns.notes
    if not known.all() and isinstance(family, Poisson | Gamma):
        notes.append("For a new unit under a log link, means and sds are unstable: rely on the quantiles.")
    return pa.concat_tables(parts).sort_by("row"), notes


def _new_effects(model: Model, group: Group, cov: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    effects = np.einsum("dij,ujd->uid", np.linalg.cholesky(cov), rng.standard_normal((count, cov.shape[-1], len(cov))))
    if name := unit_prior(model):
        shapes = model.priors[name].draw((count, 1, len(cov)), rng)  # type: ignore[attr-defined]
        effects = np.concatenate([effects, np.log(np.maximum(shapes, 1e-300))], axis=1)
    return effects


def _fill_known(effects: np.ndarray, model: Model, draws: np.ndarray, units: np.ndarray, stream: Stream) -> None:
    assert isinstance(model, UnitModel)
    if isinstance(model, QuadratureModel) and np.any(units >= 0):
        model = model.anchored(model.layout.read(draws[0]))
    position = np.full(model.groups[0].units + 1, -1)  # the spare entry serves padding
    position[units[units >= 0]] = np.flatnonzero(units >= 0)
    for number in range(model.chunk_count):
        if np.any(position[model.chunk(number)[0]] >= 0):
            members, drawn = effect_draws(model, draws, number, stream.child(number))
            wanted = position[members] >= 0
            effects[position[members][wanted]] = drawn[wanted]


def _blocks(design: Design, draws: int) -> Iterator[np.ndarray]:
    """Rows, a bounded number at a time. Those of a task stay together and adjacent."""
    sets = design.tasks.codes if design.tasks else np.arange(len(design.response))
    order = np.argsort(sets, kind="stable")
    block = np.searchsorted(sets[order], sets[order]) * draws // CELLS_A_BLOCK
    yield from np.split(order, np.flatnonzero(np.diff(block)) + 1)


def _linear_predictor(design: Design, rows: np.ndarray, values: Values, effects: list[np.ndarray]) -> np.ndarray:
    eta = design.offset[rows, None] + design.fixed.values[rows] @ values["coef"].T
    for grouping, own in zip(design.groupings, effects, strict=True):
        for term, column in enumerate(grouping.varying.values[rows].T):
            eta += column[:, None] * own[grouping.units.codes[rows], term]
    return eta


def _summarise(rows: np.ndarray, known: np.ndarray, mean: np.ndarray, outcome: np.ndarray) -> pa.Table:
    quantiles = np.quantile(mean, [0.05, 0.5, 0.95], axis=1)
    outcomes = np.quantile(1.0 * outcome, [0.05, 0.95], axis=1, method="inverted_cdf")
    columns = [
        rows,
        known,
        mean.mean(axis=1),
        mean.std(axis=1, ddof=1),
        *quantiles,
        outcome.std(axis=1, ddof=1),
        *outcomes,
    ]
    return pa.table(columns, schema=schemas.PREDICTIONS)
