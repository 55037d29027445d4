"""Predictions at new rows: one a row, or averaged or summed by groups with weights, which is poststratification."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, listed, quoted
from distsens.inputs.columns import Columns
from distsens.inputs.needs import column_names, label_names
from distsens.inputs.readers.table import Table
from distsens.inputs.sources import Source, read_table
from distsens.latent.forms.kinds import KINDS
from distsens.models.serial_errors import with_occasions
from distsens.models.terms.areas import AreaTerm
from distsens.models.terms.series import SeriesTerm
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.memory import check_fits
from distsens.numerics.draws import interval_ends, summary_of
from distsens.posterior.posterior import Posterior, posterior_of, posterior_on
from distsens.posterior.questions.estimability import (
    WHY,
    Answers,
    answers,
    blanked,
    gaps_of,
    is_estimable,
    summed_gaps,
    with_marks,
)
from distsens.posterior.questions.expectations import (
    CATEGORY,
    FITTED,
    NEW,
    RESPONSE,
    Expectations,
    Piece,
    cut_off_note,
    heavy_tail_note,
    moved,
    units_by_term,
)
from distsens.posterior.questions.groups import as_names, grouped, named, shares_within, with_categories
from distsens.posterior.questions.predictors import Predictors
from distsens.runs.estimates.quantities import Quantities, as_lists, marked
from distsens.runs.results.result import Run, is_sharded, made_elsewhere, with_verdict
from distsens.runs.shards.stored import reopened

MOST_DRAWS = 4000  # all those of a small fit, so that predictions go with its table of draws


class Predictions:
    """Those of a run at the rows of `source`. `by` and `weights` are for `by_group`."""

    @jax_settings()
    def __init__(
        self, run: Run, source: Any, units: str | Mapping[str, str], seed: int, by: Any = None, weights: Any = None
    ) -> None:
        if made_elsewhere(run):
            raise InputError("These draws were made elsewhere, so there is no model to predict from. Predict there.")
        if reason := KINDS[run.info["job"]["model"]["kind"]].why_no_prediction:
            raise InputError(reason)
        self.run, self._by, self._weights = run, as_names(by), weights
        if is_sharded(run):
            source = _readable_twice(source)
            posterior = posterior_on(run, reopened(run).named_in(source), seed, MOST_DRAWS)
        else:
            posterior = posterior_of(run, seed, MOST_DRAWS)
        self.posterior = posterior
        by_term, self._notes = units_by_term(posterior, units), list[str]()
        if self._by or weights is not None or set(by_term) - {FITTED}:
            source, self._table = _read(posterior, source, by_term, self._by, weights)
            self._notes = self._table.notes
        self.points = posterior.points_with_gaps(source)
        if set(by_term) <= {FITTED}:  # otherwise each row is in a unit of its own, and so in no series
            self.points = replace(self.points, design=with_occasions(self.points.design, posterior.job.model))
        self._categories = self.points.design.categories
        self._expectations = Expectations(posterior, self.points, by_term, CATEGORY if self._categories else RESPONSE)

    @jax_settings()
    def by_row(self, width: float, *, with_draws: bool) -> tuple[pa.Table, list[str]]:
        """The table, and notes for the user."""
        if with_draws:
            count = len(self.points.design.response) * len(self.posterior.draws) * (len(self._categories) or 1)
            check_fits(32 * count, "A table with the draws of every row", "Use fewer rows, or average them with `by`.")
        batches = [self._batch(piece, width, with_draws) for piece in self._expectations.pieces()]
        table, notes = pa.Table.from_batches(batches).sort_by("row"), self.notes()
        table, notes = self._with_blanks(table, notes)
        if (se := self.points.design.added.se) is not None and not se.any():
            notes.append("The new rows have no standard errors, so their outcomes are those of exact measurements.")
        return marked(table, self.run, self.posterior.rows) if with_draws else table, with_verdict(self.run, notes)

    @jax_settings()
    def by_group(self, *, total: bool) -> Answers:
        rows = self._rows()
        columns = {name: self._labels(name, rows) for name in self._by}
        groups, labels = grouped(len(rows), columns)
        check_fits(64 * len(labels) * len(self.posterior.draws), "A prediction for each group", "Use fewer groups.")
        weights = self._row_weights(rows)
        if not total or not weights.any():
            weights = shares_within(weights, groups, labels)
        sums, labels = (
            self._expectations.sums([(self.points, weights)], groups),
            with_categories(labels, self._categories),
        )
        names = [named("total" if total else "mean", label) for label in labels]
        columns_of_labels = {key: [label[key] for label in labels] for key in labels[0]}
        values = sums.reshape(len(names), -1).T
        asked = Quantities(self.run, names, values, self.posterior.rows, columns_of_labels, self.notes())
        gaps = summed_gaps(gaps_of(self._expectations, self.points), weights, groups)
        return answers(asked, is_estimable(gaps).repeat(len(self._categories) or 1))

    def notes(self) -> list[str]:
        points, units = self.points, self._expectations.units
        unseen, named_units = np.zeros(len(points.design.response), bool), {}
        for grouping, fitted, choice in zip(points.groupings, points.fitted_units, units, strict=True):
            is_new = (fitted[grouping.units.codes] < 0) & ~self._names_no_unit(grouping.name)
            if choice == FITTED and is_new.any():
                unseen |= is_new
                named_units[grouping.name] = listed(
                    np.take(grouping.units.levels, np.unique(grouping.units.codes[is_new])), 3
                )
        notes = [*self._notes, *points.design.columns.notes, *self._expectations.notes]
        if named_units:
            new, shown = len(np.unique(points.design.columns.rows[unseen])), map(" ".join, named_units.items())
            terms = [term for term in self.posterior.terms if term.group.name in named_units]
            given = ", given any fitted times of their series" * any(isinstance(term, SeriesTerm) for term in terms)
            notes.append(
                f"{new:,} of the {len(self._rows()):,} rows are in units that the fit never saw, whose effects are "
                f"drawn from the population{given}: {'; '.join(shown)}."
            )
        for name, is_missing in points.design.missing_units.items():
            notes.append(
                f"{len(np.unique(points.design.columns.rows[is_missing])):,} of the {len(self._rows()):,} rows name no "
                f"unit of {quoted(name)}. They get the population's prediction, with its effects at zero."
            )
        return notes + cut_off_note(self.posterior) + heavy_tail_note(self.posterior, bool(named_units) or NEW in units)

    def _names_no_unit(self, *groupings: str) -> np.ndarray:
        """Whether each row of the design lacks its unit of any of these groupings."""
        design = self.points.design
        missing = [rows for name, rows in design.missing_units.items() if name in groupings]
        return np.any([np.zeros(len(design.response), bool), *missing], axis=0)

    def _with_blanks(self, table: pa.Table, notes: list[str]) -> tuple[pa.Table, list[str]]:
        """The rows that are not estimable lose their figures. A gap in the dispersion may cost only the outcome's."""
        positions = np.searchsorted(self._rows() + 1, table["row"].to_numpy())
        has_mean, has_outcome = (
            ~gaps_of(self._expectations, self.points, of_outcomes=flag)[positions].any(axis=1) for flag in (False, True)
        )
        if has_outcome.all():
            return table, notes
        figures = table.column_names[table.column_names.index("mean") :]
        table = blanked(table, [name for name in figures if not name.startswith("outcome_")], has_mean)
        table = blanked(table, [name for name in figures if name.startswith("outcome_")], has_outcome)
        rows = np.unique(table["row"].to_numpy()[~has_outcome])
        what = "the spread of a new outcome" if has_mean.all() else "the prediction"
        note = (
            f"In {len(rows):,} of the {len(self._rows()):,} rows, of which the first is row {rows[0]}, {what} is not "
            f"estimable, and is left blank: {WHY}."
        )
        return with_marks(table, has_mean), [*notes, note]

    def _rows(self) -> np.ndarray:
        """Those of the user's table that are predicted."""
        return np.unique(self.points.design.columns.rows)

    def _batch(self, piece: Piece, width: float, with_draws: bool) -> pa.RecordBatch:
        """A response with categories gets a row for each, on its chance and on whether a new response falls in it."""
        expectations, points, categories = self._expectations, self.points, self._categories
        block, mean = expectations.block(points, piece), expectations.expected(points, piece)[1]
        if directions := expectations.directions(points, piece, block):  # each outcome is that of another new unit
            shape = len(directions), 1, len(piece.observations), len(self.posterior.draws)
            block = moved(block, directions, piece.stream.child("units").generator().standard_normal(shape))
        places, outcome = block.places, block.outcome()
        if categories and len(places) == 1:
            places = places.repeat(len(categories), axis=0)
            scores = np.array(points.design.scores or range(1, len(categories) + 1))
            outcome = 1.0 * (outcome == scores[:, None, None])
        mean, outcome = mean.reshape(-1, mean.shape[-1]), outcome[places >= 0]
        columns: dict[str, Any] = {"row": block.design.columns.rows[places[places >= 0]] + 1}
        if categories:
            columns["category"] = np.repeat(categories, places.shape[1])
        known = block.known & (set(expectations.units) <= {FITTED})
        known &= ~self._names_no_unit(*points.design.missing_units)[block.places[0]]
        columns |= {"known_unit": np.broadcast_to(known, places.shape)[places >= 0]} | summary_of(mean.T, width)
        levels = {"q05": 0.05, "q95": 0.95} | interval_ends(width)
        ends = np.quantile(np.sort(outcome), list(levels.values()), axis=1, method="inverted_cdf")
        columns["outcome_sd"] = outcome.std(axis=1, ddof=1)
        columns |= {f"outcome_{name}": end for name, end in zip(levels, ends, strict=True)}
        if with_draws:
            columns |= {"draws": as_lists(mean), "outcome_draws": as_lists(outcome)}
        return pa.record_batch(columns)

    def _complete(self, name: str, rows: np.ndarray) -> Columns:
        """One column of the user's table, at these rows."""
        column = Columns(replace(self._table, columns={name: self._table.columns[name].take(rows)}), may_lack=[name])
        if len(gaps := np.flatnonzero(column.complete_rows()[name].is_null())):
            raise InputError(f"In {self._table.place(int(rows[gaps[0]]))}, {quoted(name)} is missing. Fill it in.")
        return column

    def _labels(self, name: str, rows: np.ndarray) -> tuple[list[Any], np.ndarray]:
        """The column's distinct values, as numbers if it has that type; and which of them each row has."""
        factor, array = self._complete(name, rows).factor(name), self._table.columns[name]
        if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
            return array.take(rows[np.unique(factor.codes, return_index=True)[1]]).to_pylist(), factor.codes
        return list(factor.levels), factor.codes

    def _row_weights(self, rows: np.ndarray) -> np.ndarray:
        if self._weights is None:
            return np.ones(len(rows))
        if isinstance(self._weights, str):
            weights = self._complete(self._weights, rows).numbers(self._weights)
        else:
            count = len(next(iter(self._table.columns.values())))
            try:
                weights = np.asarray(self._weights, float).reshape(count)[rows]
            except (TypeError, ValueError):
                raise InputError(f"Give `weights` as a column's name, or as {count:,} numbers, one a row.") from None
        if len(bad := np.flatnonzero(~((weights >= 0) & np.isfinite(weights)))):
            raise InputError(
                f"In {self._table.place(int(rows[bad[0]]))}, the weight is {weights[bad[0]]:g}. Weights must be "
                "finite, and not negative."
            )
        return weights


def _readable_twice(source: Any) -> Any:
    if isinstance(source, Source):
        return replace(source, data=_readable_twice(source.data))
    return source.read_all() if isinstance(source, pa.RecordBatchReader) else source


def _read(posterior: Posterior, source: Any, units: list[str], by: list[str], weights: Any) -> tuple[pa.Table, Table]:
    """The rows as the model needs them, and as they were read. A grouping whose units do not matter needs no column."""
    assert posterior.problem.data
    predictors = Predictors(posterior.job.model, posterior.problem.data)
    spec = posterior.job.model
    written = {term.name: [label.name for label in term.labels] for term in posterior.fitted.design.structured}
    of_terms = [
        (":".join(["", *written.get(term.group.name, [term.group.name]), ""]), choice)
        for term, choice in zip(posterior.terms, units, strict=True)
    ]
    unused = []
    for variable in predictors.groupings:
        choices = {choice for name, choice in of_terms if f":{variable.name}:" in name}
        if choices and FITTED not in choices and not spec.task:  # a task is named within its unit
            unused.append(variable.name)
    maps = [
        (term.column, choice) for term, choice in zip(posterior.terms, units, strict=True) if isinstance(term, AreaTerm)
    ]
    areas = [column for column, choice in maps if choice == FITTED]
    groupings = [variable for variable in predictors.groupings if variable.name not in unused]
    needed = list(dict.fromkeys([*column_names([*predictors.variables, *groupings]), *areas]))
    asked = dict.fromkeys(by, "`by` names") | ({weights: "`weights` names"} if isinstance(weights, str) else {})
    labels = label_names([*predictors.variables, *groupings], groupings) | (set(by) - set(needed))
    labels |= set(areas) - set(predictors.names)
    try:
        table = read_table(source, list(dict.fromkeys([*needed, *asked])) or None, labels=labels)
    except InputError as error:
        text = str(error)
        for name in asked.keys() - needed:
            text = text.replace(f"The model uses {quoted(name)}", f"{asked[name]} {quoted(name)}")
        raise InputError(text) from None
    if not table.columns:
        raise InputError("The new data have no column, and so no rows. Give any column, with a value a prediction.")
    first = np.zeros(len(next(iter(table.columns.values()))), int)
    stand_ins = {
        name: predictors.table[name].take(first) for name in [*column_names(predictors.groupings), *dict(maps)]
    }
    return pa.table(stand_ins | {name: table.columns[name] for name in needed} or table.columns), table
