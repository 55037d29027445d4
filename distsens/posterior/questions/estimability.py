"""Marks the quantities that depend on the coefficient of a dropped column, and so have no estimate.

A quantity is a weighted sum of the responses of some rows. If the response is linear in the predictor, the rows' gaps
may cancel in that sum, as they do in a contrast. If it is not, any row with a gap spoils the sum.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import listed
from distsens.inputs.design import Design, Grouping
from distsens.models.terms.base import MEAN
from distsens.numerics.draws import WIDTH
from distsens.posterior.posterior import Points
from distsens.posterior.questions.expectations import TYPICAL, Expectations
from distsens.runs.estimates.quantities import Quantities, as_lists

CANCELLED = 1e-10  # of the sum of the gaps' sizes
WHY = "the fitted rows lack a combination of values that it needs, such as an empty cell"


def gaps_of(expectations: Expectations, points: Points, *, of_outcomes: bool = False) -> np.ndarray:
    """The gaps of the rows that `Expectations.expected` gives, as (rows, dropped columns). NaN cannot cancel.

    New outcomes depend on every predictor, and an expected response perhaps only on some.
    """
    design, terms = points.design, expectations.posterior.fitted.regression.terms
    typical = {term.group.name for term, units in zip(terms, expectations.units, strict=True) if units == TYPICAL}
    assert design.fixed.gaps is not None
    gaps, is_spoilt = design.fixed.gaps, np.zeros(len(design.response), bool)
    for key, part in ({MEAN: design} | design.further).items():
        groupings: tuple[Grouping, ...] = part.groupings + (points.groupings if key == MEAN else ())
        matrices = [grouping.varying for grouping in groupings if grouping.name not in typical]
        for matrix in matrices if key == MEAN else [part.fixed, *matrices]:
            if matrix.gaps is not None and matrix.gaps.any() and (of_outcomes or expectations.depends_on(key)):
                is_spoilt |= matrix.gaps.any(axis=1)
    if gaps.any() and (design.tasks or not expectations.is_linear):
        is_spoilt |= gaps.any(axis=1)
    return _by_response(design, np.where(is_spoilt[:, None], np.nan, gaps))


def _by_response(design: Design, gaps: np.ndarray) -> np.ndarray:
    """One alternative spoils its whole task. With categories, a task is one row of the user's table."""
    if design.tasks is None:
        return gaps
    is_spoilt = np.bincount(design.tasks.codes, gaps.any(axis=1)) > 0
    spoilt_rows = is_spoilt if design.categories else is_spoilt[design.tasks.codes]
    return np.where(spoilt_rows[:, None], np.nan, np.zeros(gaps.shape[1]))


def summed_gaps(gaps: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each group's weighted sums of the gaps and of their sizes, as (groups, 2, dropped columns)."""
    rows = np.flatnonzero(gaps.any(axis=1) & (weights != 0))
    weighted, sums = weights[rows, None] * gaps[rows], np.zeros((groups.max() + 1, 2, gaps.shape[1]))
    np.add.at(sums, groups[rows], np.stack([weighted, np.abs(weighted)], axis=1))
    return sums


def gaps_of_difference(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The summed gaps subtract, and their sizes add."""
    return second + first * np.array([[-1], [1]])


def is_estimable(sums: np.ndarray) -> np.ndarray:
    return np.all(np.abs(sums[..., 0, :]) <= CANCELLED * sums[..., 1, :], axis=-1)


@dataclass(frozen=True, kw_only=True)
class Answers(Quantities):
    """The quantities that are estimable. Their table also has a row, with no figures, for each of the others."""

    asked: Quantities  # all of them, with NaN for the draws of the others
    estimable: np.ndarray

    @property
    def estimates(self) -> Quantities:
        return replace(self.asked, names=self.names, values=self.values, labels=self.labels)

    def table(self, width: float = WIDTH, *, with_draws: bool = False) -> pa.Table:
        if self.estimable.all():
            return self.asked.table(width, with_draws=with_draws)
        # A constant has no sensitivity to work out, so zeros hold the places of the rows that are blanked.
        table = replace(self.asked, values=np.where(self.estimable, self.asked.values, 0)).table(
            width, with_draws=with_draws
        )
        figures = [name for name in table.column_names[1 + len(self.labels) :] if name != "averaged_over"]
        return with_marks(blanked(table, figures, self.estimable), self.estimable)


def answers(asked: Quantities, estimable: np.ndarray, advice: str = "") -> Answers:
    kept, notes = np.flatnonzero(estimable).tolist(), asked.notes
    if not estimable.all():
        names = listed(np.compress(~estimable, asked.names).tolist(), 3)
        notes = [*notes, f"Not estimable, and so left blank: {names}. For each, {WHY}. {advice}".strip()]
        asked = replace(asked, values=np.where(estimable, asked.values, np.nan), notes=notes)
    labels: dict[str, Any] = {key: [column[position] for position in kept] for key, column in asked.labels.items()}
    names_kept, values = [asked.names[position] for position in kept], asked.values[:, kept]
    return Answers(
        asked.run,
        names_kept,
        values,
        asked.rows,
        labels,
        notes,
        asked=asked,
        estimable=estimable,
        against=asked.against,
    )


def blanked(table: pa.Table, names: list[str], estimable: np.ndarray) -> pa.Table:
    """These columns are null in the rows that are not estimable. Lists of draws are NaN, which any file can hold."""
    for name in names:
        column = table[name].combine_chunks()
        if pa.types.is_fixed_size_list(column.type):
            column = as_lists(np.where(estimable[:, None], column.flatten().to_numpy().reshape(len(table), -1), np.nan))
        else:
            column = column.take(pa.array(np.arange(len(table)), mask=~estimable))
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def with_marks(table: pa.Table, estimable: np.ndarray) -> pa.Table:
    return table.append_column("estimable", pa.array(estimable))
