"""The response, the columns and the units of a regression's rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor, crossed
from distsens.inputs.formulas.columns.collinearity import Redundancy
from distsens.inputs.formulas.columns.empty_cells import estimable_matrix
from distsens.inputs.formulas.columns.matrices import Matrix
from distsens.inputs.formulas.columns.unit_checks import note_split_terms
from distsens.inputs.formulas.curves import Curve
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.left_side.additions import Added
from distsens.inputs.formulas.structured import Structured
from distsens.inputs.formulas.terms import UnitTerm
from distsens.inputs.surveys.constraints import Total

MAX_UNIT_COLUMNS = 100
ONE_UNIT_TERM = (
    "Constraints and mixtures need exactly one unit term, written with one bar, such as (brand + price | household), "
    "and no smooth. Change the formula."
)


@dataclass(frozen=True)
class Grouping:
    name: str
    varying: Matrix
    units: Factor
    further: dict[str, np.ndarray] = field(default_factory=dict)  # its columns in any further predictor that it enters
    label: str = ""  # groupings with the same one share a covariance


@dataclass(frozen=True)
class Design:
    response_name: str
    observed: str  # the response with whatever else says what was seen: its trials, or its tasks
    response: np.ndarray
    trials: np.ndarray  # one, unless the model counts successes
    offset: np.ndarray
    fixed: Matrix
    groupings: tuple[Grouping, ...]
    tasks: Factor | None  # the sets that one row is chosen from
    columns: Columns
    added: Added = field(default_factory=Added)
    categories: tuple[str, ...] = ()  # if they have no order, each row of the table is a task with a row for each
    further: dict[str, "Design"] = field(default_factory=dict)  # of the named predictors, such as zero
    structured: tuple[Structured, ...] = ()  # as they are written; the terms work out their columns
    logs: tuple[Total, ...] = ()  # the constrained effects of a choice, whose columns multiply exp(total)
    with_borrowed: "Design | None" = None  # for a shard, its design as it was read
    scores: tuple[float, ...] = ()  # what the user calls each ordered category, unless that is its position
    redundancy: Redundancy | None = None  # the fixed columns that were dropped when the model was built
    missing_units: dict[str, np.ndarray] = field(default_factory=dict)  # by grouping, the new rows that name no unit
    curve: Curve | None = None
    inputs: dict[str, np.ndarray] = field(default_factory=dict)  # the curve's, by their names in it

    @property
    def reported_response(self) -> np.ndarray:
        """The response on the user's scale. The likelihood knows ordered categories only by their positions."""
        return np.take(self.scores, self.response.astype(int) - 1) if self.scores else self.response

    @property
    def last_time(self) -> float:
        """The greatest response, or upper end of an interval."""
        return float(np.max(self.response if self.added.upper is None else self.added.upper))

    @property
    def weights(self) -> np.ndarray | None:
        """A row counts this many times."""
        return self.added.weights

    @property
    def total_weight(self) -> float:
        return len(self.response) if self.weights is None else float(self.weights.sum())

    def mean(self, values: np.ndarray) -> Any:
        """Returns the weighted mean over the rows."""
        return values.mean(axis=0) if self.weights is None else self.weights @ values / (self.total_weight or 1)

    @property
    def varying(self) -> Matrix:
        """The varying columns are those of the first grouping. There are none if it has no grouping."""
        return self.groupings[0].varying if self.groupings else Matrix(np.zeros((len(self.response), 0)), ())

    @property
    def units(self) -> Factor:
        return self.groupings[0].units if self.groupings else Factor(np.zeros(len(self.response), dtype=int), ())

    @property
    def observations(self) -> np.ndarray:
        """A row's observation is its task, or else the row itself."""
        return self.tasks.codes if self.tasks else np.arange(len(self.response))

    def repeated(self, grouping: Grouping) -> int:
        """The number of units that have more than one trial."""
        counts = self.trials if self.weights is None else self.trials * np.maximum(self.weights, 1)
        return int(np.sum(np.bincount(grouping.units.codes, counts) > 1))

    def without_borrowed(self) -> "Design":
        """Returns a shard's design, less the rows that it borrowed to code its columns."""
        columns = self.columns.without_borrowed()
        kept = slice(len(columns.rows))

        def own(factor: Factor) -> Factor:
            used, codes = np.unique(factor.codes[kept], return_inverse=True)
            return Factor(codes, tuple(map(factor.levels.__getitem__, used.tolist())))

        def cut(grouping: Grouping) -> Grouping:
            varying = replace(grouping.varying, values=grouping.varying.values[kept])
            return replace(grouping, varying=varying, units=own(grouping.units))

        added: dict[str, Any] = {key: row[kept] for key, row in vars(self.added).items() if isinstance(row, np.ndarray)}
        return replace(
            self,
            response=self.response[kept],
            trials=self.trials[kept],
            offset=self.offset[kept],
            fixed=replace(self.fixed, values=self.fixed.values[kept]),
            groupings=tuple(map(cut, self.groupings)),
            tasks=self.tasks and own(self.tasks),
            columns=columns,
            added=replace(self.added, **added),
            further={key: part.without_borrowed() for key, part in self.further.items()},
            with_borrowed=self,
        )


def joined_grouping(groupings: Sequence[Grouping]) -> Grouping:
    """Groupings that have the same units, as one."""
    if len(groupings) == 1:
        return groupings[0]
    terms = tuple(term for grouping in groupings for term in grouping.varying.terms)
    varying = Matrix(np.hstack([grouping.varying.values for grouping in groupings]), terms)
    return Grouping(groupings[0].name, varying, groupings[0].units)


def unit_factor(grouping: Sequence[Variable], data: Columns) -> tuple[str, Factor]:
    name, units = ":".join(variable.name for variable in grouping), crossed([v.factor(data) for v in grouping])
    if len(units.levels) < 2 and data.fitted is data:
        raise InputError(
            f"{quoted(name)} has only one unit, {quoted(units.levels[0])}. A hierarchy needs at least two: "
            "add data, or remove the unit term."
        )
    return name, units


def unit_groupings(unit: UnitTerm, data: Columns, task: Sequence[Variable]) -> list[Grouping]:
    name, units = unit_factor(unit.grouping, data)
    varying = estimable_matrix(unit.terms, data, MAX_UNIT_COLUMNS, task, only_zeros=not unit.correlated)
    if not varying.terms:
        example = "(price | unit) for a price effect" if task else "(1 | unit) for an intercept"
        raise InputError(f"Nothing varies in the unit term. Write {example} a unit.")
    if unit.correlated:
        return [Grouping(name, varying, units, label=unit.label)]
    if data.fitted is data:
        note_split_terms(unit, name, data)
    columns = (
        replace(varying, values=varying.values[:, [position]], terms=(term,))
        for position, term in enumerate(varying.terms)
    )
    return [Grouping(name, column, units) for column in columns]
