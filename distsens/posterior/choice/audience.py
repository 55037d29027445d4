"""The households that a figure is taken over: fitted or new, with their weights and segments."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.columns import Columns
from distsens.inputs.needs import column_names
from distsens.inputs.sources import read_table
from distsens.inputs.surveys.tables import Assembled, household_rows, read_whole
from distsens.models.terms.tastes import from_components
from distsens.numerics.backend.memory import check_fits
from distsens.posterior.choice.study import Study
from distsens.posterior.questions.groups import Settings, as_names, grouped, named, shares_within
from distsens.runs.estimates.quantities import Quantities

NEW_A_SEGMENT, MOST_NEW_SEGMENTS = 2048, 30
CELLS_A_BATCH = 1e6
GOLDEN_RATIO = (1 + 5**0.5) / 2

# From some households and their effects to an array of (households, quantities, draws).
OfHouseholds = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Who:
    """As a user says it."""

    units: str = "fitted"
    by: Any = None
    weights: str | None = None  # a column; by default the households have the weights of the fit
    households: Any = None  # a table with further columns for `by` and `weights`


class Audience:
    """A member is a fitted household; or a new one, with a fitted one's covariates and effects from the population.

    Under survey weights the population is not the fitted distribution of effects. There the fitted households stand for
    it, with weights that are resampled at each draw by Rubin's Bayesian bootstrap.
    """

    def __init__(self, study: Study, who: Who) -> None:
        if who.units not in ("fitted", "new"):
            raise InputError(f"units cannot be {quoted(who.units)}. {suggestion(str(who.units), ['fitted', 'new'])}")
        self.study = study
        is_resampled = who.units == "new" and study.has_survey_weights
        self.are_new = who.units == "new" and bool(study.design.groupings) and not is_resampled
        self._described = _Descriptions(study, who)
        segments, self.labels = grouped(len(study.example_rows), self._described.segments(as_names(who.by)))
        given = self._described.weights(who.weights)
        weights = shares_within(given, segments, self.labels)
        if self.are_new and len(self.labels) > MOST_NEW_SEGMENTS:
            raise InputError(
                f"New households can have {MOST_NEW_SEGMENTS} segments, not {len(self.labels):,}. Merge some."
            )
        copies = np.ceil(NEW_A_SEGMENT * weights).astype(int) if self.are_new else np.ones(len(weights), int)
        order = np.argsort(segments, kind="stable") if self.are_new else np.arange(len(weights))
        self.members = order.repeat(copies[order])
        self.segments, self.weights = segments[self.members], weights[self.members] / copies[self.members]
        self.household_weights = given[self.members] / copies[self.members]  # comparable across segments
        self._factors = self._bootstrap() if is_resampled else None

    def mean(self, function: OfHouseholds, count: int) -> np.ndarray:
        """(segments, quantities, draws), of `count` quantities."""
        shape = len(self.labels), count, len(self.study.posterior.draws)
        check_fits(48 * np.prod(shape, dtype=float), "These figures", "Ask for fewer products or segments.")
        total = np.zeros(shape)
        for members, effects in self._batches(count):
            present, rows = np.unique(self.segments[members], return_inverse=True)
            summing = scipy.sparse.csr_array((self.weights[members], (rows, np.arange(len(members)))))
            values = function(self.members[members], effects)
            if self._factors is not None:
                values = values * self._factors[members, None]
            total[present] += (summing @ values.reshape(len(members), -1)).reshape(-1, *shape[1:])
        return total

    def median(self, function: OfHouseholds, count: int) -> np.ndarray:
        """Likewise. Where the weights balance between two members, it is halfway between them."""
        shape = count, len(self.study.posterior.draws), len(self.members)
        check_fits(8 * np.prod(shape, dtype=float), "The medians", "Ask for fewer attributes or segments.")
        values, medians = np.empty(shape), np.empty((len(self.labels), *shape[:2]))
        for members, effects in self._batches(count):
            values[..., members] = function(self.members[members], effects).transpose(1, 2, 0)
        for segment in range(len(self.labels)):
            members = np.flatnonzero((self.segments == segment) & (self.weights > 0))
            weights = self.weights[members] * (1 if self._factors is None else self._factors[members].T)
            medians[segment] = [_weighted_median(of_quantity[:, members], weights) for of_quantity in values]
        return medians

    def quantities(self, values: np.ndarray, titles: list[str], labels: list[Settings], notes: list[str]) -> Quantities:
        """From (segments, quantities, draws). Each quantity has a title, and labels for the table."""
        names = [named(title, segment) for segment in self.labels for title in titles]
        apart = [{key + "_" * (key in labels[0]): value for key, value in segment.items()} for segment in self.labels]
        rows = [segment | label for segment in apart for label in labels]
        columns = {key: [row[key] for row in rows] for key in rows[0]}
        draws = values.reshape(len(names), -1).T
        return Quantities(self.study.run, names, draws, self.study.posterior.rows, columns, notes)

    def _bootstrap(self) -> np.ndarray:
        """What multiplies each member's weight at each draw. A segment's weights still sum to one."""
        posterior = self.study.posterior
        shape = len(self.members), len(posterior.draws)
        check_fits(24 * np.prod(shape, dtype=float), "New households", "Ask for the fitted ones.")
        factors = posterior.stream.child("bootstrap").generator().exponential(size=shape)
        summing = scipy.sparse.csr_array((self.weights, (self.segments, np.arange(len(self.members)))))
        return factors / (summing @ factors)[self.segments]

    def _batches(self, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        size = max(1, int(CELLS_A_BATCH / count / len(self.study.posterior.draws)))
        for members, effects in self._new_effects() if self.are_new else self.study.fitted_effects():
            for start in range(0, len(members), size):
                yield members[start : start + size], effects[start : start + size]

    def _new_effects(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Evenly spread normal points, which add far less noise to an average than random ones. They are turned at
        random for each draw, so that what error is left shows in the spread of the draws and not as a bias."""
        posterior, by_term = self.study.posterior, self.study.components
        rng, draws = posterior.stream.child("new households").generator(), len(posterior.draws)
        ends = np.cumsum([means.shape[-1] for _, means, _ in by_term])
        rotations, triangles = np.linalg.qr(rng.standard_normal((draws, ends[-1], ends[-1])))
        rotations *= np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None]
        points = scipy.stats.qmc.MultivariateNormalQMC(np.zeros(ends[-1]), seed=rng)
        normals, shifts = points.random(1 << (len(self.members) - 1).bit_length()), rng.random(draws)
        for members in np.array_split(np.arange(len(self.members)), 1 + len(self.members) // 256):
            parts = zip(
                by_term, np.split(np.tensordot(normals[members], rotations.T, 1), ends[:-1], axis=1), strict=True
            )
            uniforms = (GOLDEN_RATIO * members[:, None] + shifts) % 1  # as evenly spread over a mixture's components
            yield members, np.hstack([from_components(components, part, uniforms) for components, part in parts])


class _Descriptions:
    """Columns with a value for each fitted household: from the user's table of them, or else from the fitted rows."""

    def __init__(self, study: Study, who: Who) -> None:
        self.study, self.table = study, None
        if who.households is not None:
            if not (who.by or who.weights):
                raise InputError("A table of households serves for weights or segments. Name a column of it for one.")
            self.table = read_whole(who.households, "the households", study.household_columns)
            data = study.design.columns
            origin = read_table(data.complete_rows(), study.household_columns, "the fitted data")
            fitted = Assembled(origin.name, origin.columns, origins=((origin, np.arange(len(data.rows))),))
            rows = household_rows(self.table, fitted.take(study.example_rows), study.household_columns)
            self.table = self.table.take(rows)

    def segments(self, names: list[str]) -> dict[str, tuple[list[Any], np.ndarray]]:
        factors = {name: self._columns(name).factor(name) for name in names}
        return {name: (list(factor.levels), factor.codes) for name, factor in factors.items()}

    def weights(self, name: str | None) -> np.ndarray:
        if name is None:
            return self.study.weights
        if not isinstance(name, str):
            raise InputError("The weights are named by a column. Put them in a table of households, and give its name.")
        is_given = self.table is not None and self.table.has(name)
        if not is_given and self.study.weight and name == self.study.weight.name:
            return self.study.weights
        weights = (data := self._columns(name)).numbers(name)
        if len(bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))):
            raise InputError(f"In {data.place(bad[0])}, the weight is {weights[bad[0]]:g}. Give zero or more.")
        return weights

    def _columns(self, name: str) -> Columns:
        study = self.study
        if self.table is not None and self.table.has(name):
            if len(blank := np.flatnonzero(self.table.labels_in(name).codes < 0)):
                raise InputError(f"In {self.table.place(blank[0])}, {quoted(name)} is blank. Give every household one.")
            return Columns(read_table(self.table, [name]))
        if name not in (known := [*study.household_columns, *study.covariates, *self._of_weights()]):
            known += list(self.table.columns) if self.table is not None else []
            raise InputError(
                f"{quoted(name)} is not a column with one value a household. {suggestion(name, known)} Other columns "
                "can come from a table of households."
            )
        return Columns(read_table(study.predictors.table.take(study.example_rows), [name], "the households"))

    def _of_weights(self) -> list[str]:
        """The columns that the fit's weights were made of, if each has one value a household."""
        study = self.study
        of_household = study.example_rows[study.households.codes]
        columns = {name: study.predictors.table[name] for name in column_names([study.weight])}
        return [name for name, column in columns.items() if column.equals(column.take(of_household))]


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each row. The weights sum to one, and may differ from row to row."""
    if np.ptp(weights) == 0:
        return np.median(values, axis=1)
    order, rows = np.argsort(values, axis=1), np.arange(len(values))
    below = np.cumsum(np.take_along_axis(np.atleast_2d(weights), order, axis=1), axis=1)
    return np.mean(
        [values[rows, order[rows, np.argmax(below > 0.5 + slack, axis=1)]] for slack in (-1e-9, 1e-9)], axis=0
    )
