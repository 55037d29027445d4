"""Quantile residuals: where each response falls in the distribution that the model gives it, as a normal score.

At one draw of the parameters and unit effects they are independent standard normals if the model is right. So the
checks work on each of some draws, and need no allowance for what was fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from distsens.errors import InputError
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.memory import check_fits
from distsens.posterior import observations
from distsens.posterior.posterior import Posterior, sampled_posterior, shard_posteriors, with_draws
from distsens.posterior.questions.groups import shown
from distsens.posterior.questions.predictors import Predictors
from distsens.runs.results.result import Run, is_sharded
from distsens.runs.shards.stored import numbered

SMALLEST_TAIL = 1e-15
A_ROW = 80  # bytes of the table, with its copies
FITTED_VALUES = "the fitted values"
BINS, FEWEST_IN_A_BIN, MOST_LEVELS = 8, 12, 50


@dataclass(frozen=True)
class Axis:
    """Something that residuals are laid out along."""

    name: str
    values: np.ndarray  # numbers, or positions among the levels
    levels: tuple[str, ...] = ()

    @cached_property
    def bins(self) -> np.ndarray:
        """The levels, or bands of about equal numbers of rows."""
        values = self.values
        if not self.levels and len(np.unique(values)) > BINS:
            count = int(np.clip(len(values) // FEWEST_IN_A_BIN, 1, BINS))
            values = np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
        return np.unique(values, return_inverse=True)[1]


@dataclass(frozen=True)
class Residuals:
    posterior: Posterior
    rows: np.ndarray  # of the run's data; for a choice, the first of each task
    observed: np.ndarray
    fitted: np.ndarray  # the posterior mean of the expected response, with the unit's effects
    overall: np.ndarray  # from each row's distribution averaged over the draws
    by_draw: np.ndarray  # (draws, rows)
    zero_chances: np.ndarray | None  # (draws, rows), for counts
    axes: list[Axis]
    in_files: Callable[[int], str] | None = None  # for a sharded run, which has no data of its own, a row's place

    @property
    def table(self) -> pa.Table:
        return pa.table({"row": self.rows + 1, "fitted": self.fitted, "residual": self.overall})

    def place(self, index: int) -> str:
        """Where a user finds the row of this residual."""
        row = self.rows[index]
        return self.in_files(row) if self.in_files else f"row {row + 1:,} of the run's data"


@jax_settings()
def residuals(run: Run, seed: int, most_rows: int | None = None, whole: Posterior | None = None) -> Residuals:
    """Of more than `most_rows` rows a random sample is taken, as it is of a sharded run's units.

    `whole` saves building the model again.
    """
    if reason := observations.why_not(run):
        raise InputError(f"This run has no residuals: {reason}.")
    posterior = _thinned(whole or sampled_posterior(run, seed, observations.REPLICATES), observations.REPLICATES)
    points, design, family = posterior.fitted_points(), posterior.fitted.design, posterior.fitted.regression.family
    if design.weights is not None and np.any(design.weights != 1):
        raise InputError("This run has no residuals: a weighted row is not one observation. Fit the single rows.")
    rng, count = posterior.stream.child("residuals").generator(), points.places.shape[1]
    wanted = np.sort(rng.choice(count, min(count, most_rows or count), replace=False))
    are_counts = family.discrete and not design.categories and design.response.max() > 1
    fitted, overall = np.empty((2, len(wanted)))
    by_draw, zero_chances = np.empty((2, len(posterior.draws), len(wanted)))
    for block in (block for part in posterior.parts(points, wanted) for block in posterior.blocks(points, part)):
        columns = np.searchsorted(wanted, block.observations)
        below, at_most = np.broadcast_arrays(*block.cumulative())
        by_draw[:, columns] = _score(below, at_most, rng).T
        overall[columns] = _score(below.mean(axis=1), at_most.mean(axis=1), rng)
        # For one of several alternatives it is the chance of the one that was seen.
        fitted[columns] = (at_most - below if design.tasks else block.mean()[0]).mean(axis=1)
        if are_counts:
            seen = block.distribution.seen
            zeros = block.distribution._replace(seen=seen._replace(y=np.zeros_like(seen.y)))
            zero_chances[:, columns] = replace(block, distribution=zeros).cumulative()[1].T
    places, data = points.places[0, wanted], posterior.problem.data
    assert data
    rows = np.searchsorted(data.rows, design.columns.rows[places])
    axes = _axes(posterior, places, rows)
    return Residuals(
        posterior,
        rows,
        design.reported_response[places],
        fitted,
        overall,
        by_draw,
        zero_chances if are_counts else None,
        axes,
        data.place if is_sharded(run) else None,
    )


@jax_settings()
def table_of_shards(run: Run, seed: int) -> pa.Table:
    """The `table` of all a sharded run's rows."""
    check_fits(A_ROW * run.info["data"]["rows"], "The table of residuals", "The report has the checks without it.")
    tables = []
    for posterior in shard_posteriors(run, seed, observations.REPLICATES):
        scores = residuals(run, seed, whole=posterior)
        assert posterior.problem.data
        tables.append(scores.table.set_column(0, "row", [posterior.problem.data.positions[scores.rows]]))
    return numbered(pa.concat_tables(tables), run)


def _score(below: np.ndarray, at_most: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A response that has a chance of its own, such as a count, is placed at random within that."""
    return ndtri(np.clip(below + rng.random(below.shape) * (at_most - below), SMALLEST_TAIL, 1 - SMALLEST_TAIL))


def _axes(posterior: Posterior, places: np.ndarray, rows: np.ndarray) -> list[Axis]:
    """The fitted values leave out the unit effects, which were fitted to these very rows and so go with them."""
    data = posterior.problem.data
    assert data
    population = posterior.population_predictor(places)
    axes, predictors = [Axis(FITTED_VALUES, population)], Predictors(posterior.job.model, data)
    for column in map(predictors.column, predictors.explanatory):
        if not column.has_levels:
            axes.append(Axis(column.name, column.numbers[rows]))
        elif len(column.distinct[0]) <= MOST_LEVELS:
            axes.append(Axis(column.name, column.distinct[1][rows], tuple(map(shown, column.distinct[0]))))
    return [axis for axis in axes if axis.bins.any()]


def _thinned(posterior: Posterior, most: int) -> Posterior:
    return with_draws(posterior, slice(None, None, -(-len(posterior.draws) // most)))
