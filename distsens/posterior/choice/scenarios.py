"""A user's table of products, read against the attributes and levels of the study."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsens.errors import InputError, listed, quoted, suggestion
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.sources import read_table
from distsens.inputs.surveys.answers import NONE
from distsens.inputs.surveys.tables import Assembled, first_rows, read_whole
from distsens.posterior.choice.study import Attributes, Study
from distsens.posterior.questions.groups import Settings, named

PRODUCT = "product"


@dataclass(frozen=True)
class Scenario:
    attributes: Attributes
    markets: np.ndarray  # each product's, numbered from zero
    labels: list[Settings]  # each product's name, after those of its market
    is_named: bool  # otherwise a product's name is its row
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return [named(label[PRODUCT], {k: v for k, v in label.items() if k != PRODUCT}) for label in self.labels]

    def rows_of(self, product: Any) -> np.ndarray:
        names = [label[PRODUCT] for label in self.labels]
        if not (rows := np.array(names) == str(product)).any():
            raise InputError(f"There is no product {quoted(product)}. {suggestion(str(product), names)}")
        return rows

    def with_values(self, name: str, values: np.ndarray) -> "Scenario":
        return replace(self, attributes=self.attributes | {name: values})


def read_scenario(study: Study, source: Any, *, with_none: bool, name: str = "the products") -> Scenario:
    factors = [column for column in study.predictors.names if study.predictors.column(column).is_factor]
    table = read_whole(source, name, [PRODUCT, *study.key_columns, *factors])
    optional = filter(table.has, [*study.usual, *study.covariates])
    attributes = {column: np.full(len(table), value) for column, value in study.usual.items()}
    attributes |= {
        column: _values(study, table, column) for column in [*study.attributes, *study.circumstances, *optional]
    }
    keys = list(filter(table.has, study.key_columns)) if table.has(study.task_columns[-1]) else []
    is_named = table.has(PRODUCT)
    columns = {key: _labels(table, key) for key in [*keys, *[PRODUCT] * is_named]}
    columns.setdefault(PRODUCT, [str(row + 1) for row in range(len(table))])
    labels = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    notes = list(table.notes)
    if study.design.groupings and any(map(table.has, study.household_columns)):
        notes.append("Shares are over all households, whichever the products name. For one household, use `predict`.")
    scenario = Scenario(attributes, table.keys(keys) if keys else np.zeros(len(table), int), labels, is_named, notes)
    if with_none:
        scenario = _with_none(study, scenario)
    elif study.is_none.any() and not is_none(study, scenario.attributes).any():
        notes.append("The study had a none option and these products have none, so the shares are among buyers.")
    if len(alone := np.flatnonzero(np.bincount(scenario.markets)[scenario.markets] == 1)):
        raise InputError(f"The product in {table.place(alone[0])} is alone in its market. Add what it competes with.")
    return scenario


def is_none(study: Study, attributes: Attributes) -> np.ndarray:
    if NONE in study.usual:
        return attributes[NONE] == 1
    return np.all([attributes[name] == 0 for name in study.attributes], axis=0) & study.is_none.any()


def beyond_the_study(study: Study, attributes: Attributes) -> list[str]:
    """A note on numbers that lie outside those that were shown."""
    offered = ~is_none(study, attributes)
    ranges = {name: study.values(name)[~study.is_none] for name in study.attributes}
    outside = [
        name
        for name, shown in ranges.items()
        if np.any(offered & ((attributes[name] < shown.min()) | (attributes[name] > shown.max())))
    ]
    return [f"Some values of {listed(outside)} lie outside those in the study, so they are extrapolated."] * bool(
        outside
    )


def _values(study: Study, table: Assembled, name: str) -> np.ndarray:
    fitted, labels = study.predictors.column(name).values, _labels(table, name)
    if not isinstance(fitted, Factor):
        values = Columns(read_table(table, [name]), may_lack=[name]).numbers_or_days(name)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise InputError(f"In {table.place(bad[0])}, {table.describe(bad[0], [name])}. Give a finite number.")
        return values
    if len(bad := np.flatnonzero((codes := fitted.positions(labels)) < 0)):
        raise InputError(
            f"In {table.place(bad[0])}, {table.describe(bad[0], [name])}, a level that the study lacked. "
            f"{suggestion(labels[bad[0]], fitted.levels)}"
        )
    return codes


def _labels(table: Assembled, name: str) -> list[str]:
    factor = table.labels_in(name)
    if len(blank := np.flatnonzero(factor.codes < 0)):
        raise InputError(f"In {table.place(blank[0])}, {quoted(name)} is blank. Give every product a value.")
    return [factor.levels[code] for code in factor.codes]


def _with_none(study: Study, scenario: Scenario) -> Scenario:
    """A last row for each market, with the attributes that the none option had in the fit."""
    if not study.is_none.any():
        raise InputError("This study had no none option, so it cannot say who would buy nothing. Leave that out.")
    if is_none(study, scenario.attributes).any():
        raise InputError("The products have a row for none already. Remove it, or do not ask for another.")
    first, example = first_rows(scenario.markets), int(np.argmax(study.is_none))
    attributes = {
        name: np.append(
            values, study.values(name)[[example] * len(first)] if name in (*study.attributes, NONE) else values[first]
        )
        for name, values in scenario.attributes.items()
    }
    labels = [*scenario.labels, *(scenario.labels[row] | {PRODUCT: NONE} for row in first)]
    return replace(
        scenario, attributes=attributes, markets=np.append(scenario.markets, scenario.markets[first]), labels=labels
    )
