"""How well a choice model predicts tasks, held out or fitted: the hit rate and the root likelihood."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns
from distsens.inputs.needs import fitted_formula
from distsens.inputs.sources import Source, read_table
from distsens.inputs.surveys.study import long_table
from distsens.inputs.surveys.tables import read_whole
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior.choice.study import Study
from distsens.posterior.posterior import Points
from distsens.posterior.questions.groups import shares_within
from distsens.runs.results.result import Run, with_verdict

MOST_DRAWS = 2000


class Judged(NamedTuple):
    overall: pa.Table
    households: pa.Table
    notes: list[str]


@jax_settings()
def hit_rate(run: Run, source: Source | None, seed: int) -> Judged:
    hits = judged(Study(run, seed, MOST_DRAWS), source)
    return hits._replace(notes=with_verdict(run, hits.notes))


def judged(study: Study, source: Source | None) -> Judged:
    """Each task is predicted by its chances averaged over the draws. Without a source they are the fitted tasks."""
    posterior = study.posterior
    if source is None:
        points, response, weights = posterior.fitted_points(), study.design.response, study.design.weights
        notes = ["These are the tasks that were fitted, which flatter the model. Give held-out ones to judge it."]
    else:
        points = posterior.new_points(long := long_table(source, posterior.job.data, posterior.job.model))
        response, notes = _answers(study, long, points), points.design.columns.notes
        weights = _weights(study, long, points)
    is_shown = points.places >= 0
    chosen = np.where(is_shown, response[points.places], 0)
    answered = np.flatnonzero(~np.isnan(chosen).any(axis=0))
    if not len(answered):
        raise InputError("None of these tasks has an answer, so there is nothing to judge. For chances, use `predict`.")
    if blank := chosen.shape[1] - len(answered):
        notes.append(f"Left out {blank:,} of the tasks for want of an answer.")
    chances, known = np.zeros(chosen.shape), np.ones(chosen.shape[1], bool)
    for part in posterior.parts(points, answered):
        for block in posterior.blocks(points, part):
            chances[:, block.observations], known[block.observations] = block.mean().mean(axis=2), block.known
    if new := np.count_nonzero(~known):
        notes.append(
            f"{new:,} of the tasks are of households that the fit never saw, who are drawn from the population."
        )
    chosen, chances = chosen[:, answered], chances[:, answered]
    likeliest = chances >= chances.max(axis=0) * (1 - 1e-12)  # a tie counts in part
    hits = (likeliest * chosen).sum(axis=0) / likeliest.sum(axis=0)
    logs, sizes = np.log(np.maximum((chances * chosen).sum(axis=0), 1e-300)), is_shown[:, answered].sum(axis=0)
    units = points.design.units if points.groupings else points.design.tasks
    assert units
    present, households = np.unique(units.codes[points.places[0, answered]], return_inverse=True)
    weights = np.ones(len(answered)) if weights is None else weights[points.places[0, answered]]
    together = np.zeros(len(answered), int)
    shares = shares_within(weights, together, [{}])
    overall = _figures(together, shares, hits, logs, sizes)
    overall["hit_rate_se"] = [_error(hits, shares, households)]
    overall["root_likelihood_se"] = [_error(logs, shares, households) * overall["root_likelihood"][0]]
    # A household without weight still has figures of its own.
    within = np.where(np.bincount(households, weights)[households] > 0, weights, 1)
    name = points.groupings[0].name if points.groupings else "task"
    labels = {name + "_" * (name in overall): [units.levels[code] for code in present]}
    return Judged(pa.table(overall), pa.table(labels | _figures(households, within, hits, logs, sizes)), notes)


def _figures(
    groups: np.ndarray, weights: np.ndarray, hits: np.ndarray, logs: np.ndarray, sizes: np.ndarray
) -> dict[str, Any]:
    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, weights * values) / np.bincount(groups, weights)

    return {
        "tasks": np.bincount(groups),
        "hit_rate": mean(hits),
        "root_likelihood": np.exp(mean(logs)),
        "chance": mean(1 / sizes),
    }


def _error(values: np.ndarray, shares: np.ndarray, households: np.ndarray) -> float:
    """Of a weighted mean over tasks, of which one household's need not be independent."""
    sums = np.bincount(households, shares * (values - shares @ values))
    return float(np.sqrt(sums @ sums * len(sums) / (len(sums) - 1))) if len(sums) > 1 else np.nan


def _weights(study: Study, source: Any, points: Points) -> np.ndarray | None:
    """Those of new tasks' rows: from their own column if they have it, or else their households' in the fit."""
    if study.weight is None:
        return None
    table, data = read_whole(source, "the tasks"), points.design.columns
    if all(map(table.has, study.weight.columns)):
        given, weights = Columns(table.only(study.weight.columns)), np.full(len(table), np.nan)
        weights[given.rows] = study.weight.numbers(given)
        weights = weights[data.rows]
    else:
        units = points.design.units
        fitted = study.households.positions(units.levels)[units.codes] if points.groupings else -1
        weights = np.broadcast_to(np.append(study.weights, np.nan)[fitted], len(data.rows))
    if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
        raise InputError(
            f"The fit has weights, so {data.place(bad[0])} needs one too. Give it {quoted(study.weight.name)}, zero "
            "or more."
        )
    return weights


def _answers(study: Study, source: Any, points: Points) -> np.ndarray:
    """The response in the rows of new tasks, with NaN where it is blank."""
    variable, data = (
        fitted_formula(study.posterior.job.model, study.design.columns.fitted).response,
        points.design.columns,
    )
    table = read_table(source, variable.columns)
    given, response = Columns(table), np.full(len(table.columns[variable.columns[0]]), np.nan)
    response[given.rows] = variable.numbers(given)
    response, tasks = response[data.rows], points.design.observations
    if data.dropped:  # a task may have lost its chosen alternative
        response[np.bincount(tasks, response)[tasks] == 0] = np.nan
    totals = np.bincount(tasks, response)[tasks]
    if len(bad := np.flatnonzero(~np.isnan(totals) & ((totals != 1) | ~np.isin(response, [0, 1])))):
        raise InputError(
            f"The task of {data.place(bad[0])} must have {quoted(variable.name)} equal to 1 in exactly one row, and 0 "
            "in the others. Correct it."
        )
    return response
