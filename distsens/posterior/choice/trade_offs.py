"""What each attribute is worth to the households: part-worths, importances and willingness to pay."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, listed, quoted
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior.choice.audience import Audience, Who
from distsens.posterior.choice.hits import judged
from distsens.posterior.choice.study import Products, Study
from distsens.posterior.questions.groups import as_names, named, shown
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.results.result import Run, with_verdict

MOST_NUMBERS, MOST_COMBINATIONS, DRAWS_FOR_MEDIANS = 21, 200, 2000

Groups = Mapping[str, Sequence[str]] | None  # attributes that are made of several columns, such as dummies for brands


class Attribute(NamedTuple):
    name: str
    levels: list[str]
    rows: np.ndarray  # of its levels among the products that were built
    span: float | None  # of a number, from its least value to its greatest


class Worths:
    """Every level of each attribute, in a product that otherwise has first levels and average numbers."""

    def __init__(self, study: Study, groups: Groups) -> None:
        self.study, self.attributes = study, list[Attribute]()
        offered = {name: study.values(name)[~study.is_none] for name in [*study.attributes, *study.circumstances]}
        has_levels = {name: study.predictors.column(name).has_levels for name in offered}
        base = {name: values.min() if has_levels[name] else values.mean() for name, values in offered.items()}
        self.base: dict[str, Any] = base
        settings: list[dict[str, Any]] = []
        for name, columns in _grouped(study, groups).items():
            values = np.unique(np.column_stack([offered[column] for column in columns]), axis=0)
            span = float(np.ptp(values)) if len(columns) == 1 and not has_levels[columns[0]] else None
            if span is not None and len(values) > MOST_NUMBERS:
                values = np.linspace(values[0], values[-1], MOST_NUMBERS)
            if len(columns) > 1 and len(values) > MOST_COMBINATIONS:
                raise InputError(f"The columns of {quoted(name)} have {len(values):,} combinations. Group fewer.")
            if len(values) < 2:  # such as a constant for all products but none
                continue
            values = values[::-1] if len(columns) > 1 and values[0].any() else values  # so the first dummy leads
            levels = [dict(zip(columns, row, strict=True)) for row in values]
            rows = len(settings) + np.arange(len(levels))
            self.attributes.append(Attribute(name, [self._label(level) for level in levels], rows, span))
            settings += levels
            self.base = self.base | (levels[0] if len(columns) > 1 else {})
        if not self.attributes:
            raise InputError("No attribute differs among the products of this study, so none has a worth.")
        self.built = study.products(
            {
                name: np.array([level.get(name, usual) for level in settings]).astype(offered[name].dtype)
                for name, usual in self.base.items()
            }
        )

    def contrasts(self, weights: np.ndarray) -> Products:
        """Each row of the weights sums the products that were built."""
        return self.built.combined(lambda matrix: weights @ matrix)

    def weights(self, attribute: Attribute, *, centred: bool) -> tuple[list[str | None], np.ndarray]:
        """For a number, its slope over the range shown. Otherwise each level less their mean, or less the first."""
        by_level = np.eye(self.built.fixed.shape[1])[attribute.rows]
        if attribute.span is not None:
            return [None], (by_level[-1:] - by_level[:1]) / attribute.span
        if centred and attribute.levels != ["0", "1"]:
            return list(attribute.levels), by_level - by_level.mean(axis=0)
        return list(attribute.levels[1:]), by_level[1:] - by_level[:1]

    @property
    def notes(self) -> list[str]:
        design = self.study.design
        terms = [term.split(":") for term in (*design.fixed.terms, *design.varying.terms)]
        of_products = [v.name for v in self.study.predictors.variables if set(v.columns) & set(self.base)]
        if not any(sum(part.startswith(tuple(of_products)) for part in term) > 1 for term in terms):
            return []
        return ["Attributes interact, so each is judged with the others at their first levels and average numbers."]

    def _label(self, level: Mapping[str, Any]) -> str:
        columns = {name: self.study.predictors.column(name) for name in level}
        values = {n: c.distinct[0][int(level[n])] if c.is_factor else float(level[n]) for n, c in columns.items()}
        if len(values) == 1:
            return shown(*values.values())
        if all(column.has_levels and not column.is_factor for column in columns.values()):
            return " and ".join(name for name, value in values.items() if value) or "other"
        return named("", values)


@jax_settings()
def importances(run: Run, who: Who, groups: Groups, seed: int, study: Study | None = None) -> Quantities:
    """Each household's range of utility over an attribute, as a share of all its ranges; averaged."""
    audience = Audience(study := study or Study(run, seed), who)
    worths = Worths(study, groups)

    def shares_of_range(households: np.ndarray, effects: np.ndarray) -> np.ndarray:
        utilities = study.utilities(worths.built, households, effects)
        ranges = np.stack([np.ptp(utilities[:, attribute.rows], axis=1) for attribute in worths.attributes], axis=1)
        return ranges / np.maximum(ranges.sum(axis=1, keepdims=True), 1e-300)

    names = [attribute.name for attribute in worths.attributes]
    values, titles = audience.mean(shares_of_range, len(names)), [f"importance of {name}" for name in names]
    return audience.quantities(values, titles, [{"attribute": name} for name in names], worths.notes)


@jax_settings()
def willingness_to_pay(
    run: Run, price: str, who: Who, groups: Groups, seed: int, study: Study | None = None
) -> Quantities:
    """The median over households of a gain in utility, divided by what a unit of price takes away."""
    audience = Audience(study := study or Study(run, seed, DRAWS_FOR_MEDIANS), who)
    study.price(price)
    worths = Worths(study, groups)
    money = [attribute for attribute in worths.attributes if attribute.name == price]
    others = [attribute for attribute in worths.attributes if attribute.name != price]
    if not money or not others:
        raise InputError(
            f"Willingness to pay needs {quoted(price)} to vary by itself, and another attribute beside it."
        )
    titles, labels, weights = [], [], [worths.weights(money[0], centred=False)[1]]
    for attribute in others:
        levels, rows = worths.weights(attribute, centred=False)
        weights.append(rows)
        for level in levels:
            what = (
                f"a unit of {attribute.name}"
                if level is None
                else f"{attribute.name} {level} over {attribute.levels[0]}"
            )
            titles.append(f"willingness to pay for {what}")
            labels.append({"attribute": attribute.name, "level": level})
    contrasts, unmoved = worths.contrasts(np.vstack(weights)), np.zeros(len(study.example_rows))

    def ratios(households: np.ndarray, effects: np.ndarray) -> np.ndarray:
        gains = study.utilities(contrasts, households, effects)
        np.add.at(unmoved, households, np.mean(gains[:, 0] >= 0, axis=1))
        return gains[:, 1:] / -gains[:, :1]

    values, notes = audience.median(ratios, len(titles)), worths.notes
    of_members = unmoved[audience.members] / np.bincount(audience.members)[audience.members]
    if (share := np.average(of_members, weights=audience.household_weights)) > 0.05:
        notes.append(
            f"A higher {quoted(price)} does not put off about {share:.0%} of the households. Their ratios have the "
            "opposite sign, which tends to pull these medians towards zero."
        )
    return audience.quantities(values, titles, labels, notes)


@jax_settings()
def part_worths(run: Run, groups: Groups, seed: int) -> tuple[pa.Table, list[str]]:
    """Posterior means, with one row a household; and notes."""
    study = Study(run, seed)
    if not study.design.groupings:
        raise InputError("This model has no unit term, so its households do not differ. Read the run's summary.")
    worths, names, weights = Worths(study, groups), list[str](), []
    for attribute in worths.attributes:
        levels, rows = worths.weights(attribute, centred=True)
        names += [attribute.name if len(levels) == 1 else f"{attribute.name}[{level}]" for level in levels]
        weights.append(rows)
    built = [worths.contrasts(np.vstack(weights))]
    if study.is_none.any():
        row = int(np.argmax(study.is_none))
        pair = {name: np.array([usual, study.values(name)[row]]) for name, usual in (worths.base | study.usual).items()}
        built.append(study.products(pair).combined(lambda matrix: np.diff(matrix, axis=1)))
        names.append("none")
    means = np.empty((len(study.example_rows), len(names)))
    for households, effects in study.fitted_effects():
        means[households] = np.hstack(
            [study.utilities(products, households, effects).mean(axis=2) for products in built]
        )
    fit = judged(study, None).households
    table = pa.table([fit[0], *means.T, fit["root_likelihood"]], [fit.column_names[0], *names, "root_likelihood"])
    return table, with_verdict(run, worths.notes)


def _grouped(study: Study, groups: Groups) -> dict[str, list[str]]:
    """Each attribute's columns. A column in no group is an attribute by itself."""
    given = {str(name): as_names(columns) for name, columns in (groups or {}).items()}
    members = [study.attribute(column).name for columns in given.values() for column in columns]
    single = {name: [name] for name in study.attributes if name not in members}
    if bad := [name for name, columns in given.items() if name in single or not columns]:
        raise InputError(f"The attribute {quoted(bad[0])} needs some columns, and a name that no other column has.")
    if twice := [name for name in dict.fromkeys(members) if members.count(name) > 1]:
        raise InputError(f"{listed(twice)} cannot be part of two attributes. Keep each column in one.")
    return given | single
