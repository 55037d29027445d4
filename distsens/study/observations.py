"""The rows that a run was fitted to: their log likelihoods and replicates, given each draw and its unit effects."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from distsens.data.columns import Columns
from distsens.data.design import Design, Grouping, Matrix, build_design, design_on, plain_formula
from distsens.data.sources import read_table
from distsens.errors import InputError
from distsens.numerics.memory import check_fits
from distsens.protocols import effect_count
from distsens.results.result import Result
from distsens.study.fitted import Block, Fitted, rebuilt

REPLICATES, MOST_ROWS = 30, 50_000
WHY_NOT = {
    "python": "a Python model gives a density for whole units, and no rule for drawing data",
    "state_space": "the rows of a series are not independent, and its states are integrated out",
    None: "the draws were made elsewhere, without their model",
}


class Pointwise(NamedTuple):
    name: str
    draws: np.ndarray  # their rows in the table of draws
    observed: np.ndarray
    log_likelihood: np.ndarray  # (draws, observations)


class Replicates(NamedTuple):
    name: str
    observed: np.ndarray
    population: np.ndarray  # each row's linear predictor without unit effects
    outcomes: np.ndarray  # (rows, replicates)


def why_not(result: Result) -> str | None:
    return WHY_NOT.get(result.info["job"].get("model", {}).get("kind"))


def pointwise(result: Result, seed: int) -> Pointwise:
    """An observation is a row, or a task of a choice, whose outcome is the position of the row that was chosen."""
    fitted, design = _rebuilt(result, seed, None, "pointwise log likelihood")
    count, effects = len(fitted.draws), effect_count(fitted.problem.model)
    check_fits(8 * count * (2 * len(design.response) + effects), "The pointwise log likelihood", "Use fewer draws.")
    sets = design.observations
    observed, found = np.zeros(sets.max() + 1), np.zeros((count, sets.max() + 1))
    for block, of_first_stage in _blocks(fitted, design, fitted.stream.generator(), None):
        y, places = design.response[block.rows], sets[block.rows]
        if block.task_starts is None:
            own = fitted.family.pointwise(block.eta, y[:, None], block.size, block.dispersion)
            observed[places], found[:, places] = y, (own + of_first_stage).T
        else:
            observed[places[y > 0]] = np.flatnonzero(y) - block.task_starts
            found[:, places[y > 0]] = block.eta[y > 0].T
    return Pointwise(design.response_name, fitted.rows, observed, found)


def replicates(result: Result) -> Replicates:
    fitted, design = _rebuilt(result, 1, REPLICATES, "posterior predictive check")
    rng, sets = fitted.stream.generator(), design.observations
    chosen = (rng.random(sets.max() + 1) < MOST_ROWS / len(sets))[sets]
    parts = [(block.rows, fitted.outcome(block, rng)) for block, _ in _blocks(fitted, design, rng, chosen)]
    rows, outcomes = map(np.concatenate, zip(*parts, strict=True))
    population = design.offset[rows] + design.fixed.values[rows] @ fitted.values["coef"].mean(axis=0)
    return Replicates(design.response_name, design.response[rows], population, 1.0 * outcomes)


def _rebuilt(result: Result, seed: int, most_draws: int | None, wanted: str) -> tuple[Fitted, Design]:
    if reason := why_not(result):
        raise InputError(f"This run has no {wanted}: {reason}.")
    fitted = rebuilt(result, seed, most_draws)
    spec, data = fitted.job.model, fitted.problem.data
    assert data
    if spec.kind == "iv":
        return fitted, design_on(data, plain_formula(spec.formula or "", "iv"))
    if spec.kind != "disease_map":
        return fitted, build_design(result.data, spec)
    counted = Columns(read_table(result.data, None, labels=result.data.column_names))
    design, (group,) = design_on(counted, plain_formula(spec.formula or "", spec.kind)), fitted.problem.model.groups
    ones = Matrix(np.ones((len(counted.rows), len(group.terms))), group.terms)
    return fitted, replace(design, groupings=(Grouping(group.name, ones, counted.factor(group.name)),))


def _blocks(
    fitted: Fitted, design: Design, rng: np.random.Generator, chosen: np.ndarray | None
) -> Iterator[tuple[Block, np.ndarray | float]]:
    """With two equations, a block is of the first given the second, and comes with the second's log likelihood."""
    if fitted.job.model.kind != "iv":
        yield from ((block, 0.0) for block in fitted.blocks(design, rng, chosen))
        return
    first, values = design_on(design.columns, plain_formula(fitted.job.model.first_stage or "", "iv")), fitted.values
    cov = values["cov"]
    slope = cov[:, 0, 1] / cov[:, 1, 1]
    for block in fitted.blocks(design, rng, chosen):
        expected = first.offset[block.rows, None] + first.fixed.values[block.rows] @ values["first_stage"].T
        error = first.response[block.rows, None] - expected
        given = block._replace(
            eta=block.eta + slope * error, dispersion=1 / (cov[:, 0, 0] - slope * cov[:, 0, 1])[None]
        )
        yield given, stats.norm.logpdf(error, 0, np.sqrt(cov[:, 1, 1]))
