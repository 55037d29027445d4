"""A regression: a family and its terms. Here are the one linear predictor and the one pointwise likelihood.

Arrays of rows have the axes (alternatives, observations), with one alternative unless the response is a choice.
A last axis may follow them: the units of a chunk in quadrature, or the draws in a question put to a fit.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from distsens.distributions.families.base import Family, Linked, Observed
from distsens.distributions.families.ordinal import CUTPOINT
from distsens.distributions.families.wrappers.serial import PREVIOUS, STEPS
from distsens.distributions.parameters import Values
from distsens.inputs.design import Design, Grouping
from distsens.inputs.surveys.constraints import Total, multiples
from distsens.models.terms.base import MEAN, Term
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.backend.vectorised import vectorised_sum


class Rows(NamedTuple):
    """Some rows of a design, as arrays."""

    seen: Observed
    weights: Array | None  # of each observation, and zero for padding; None if all are one
    offset: Array
    fixed: Array  # with the columns on an axis before the others
    varying: tuple[Array, ...]  # likewise, for each term
    further: Mapping[str, "Rows"] = {}  # the columns of the named predictors, such as zero, by their names
    covariates: tuple[Array, ...] = ()  # for each constrained effect, what multiplies each coefficient in its log

    @property
    def predictors(self) -> dict[str, "Rows"]:
        """The columns of every predictor, by its key."""
        return {MEAN: self, **self.further}

    def population_part(self, coef: Array) -> Array:
        """The linear predictor without effects. `coef` is a vector, or has the draws on a last axis."""
        if coef.ndim > 1:
            return self.offset + xp.tensordot(self.fixed[..., 0], coef.reshape(len(coef), coef.shape[-1]), (0, 0))
        # As a plain matrix product, because the gradient of `tensordot` copies the columns.
        return self.offset + (coef @ self.fixed.reshape(len(coef), self.offset.size)).reshape(self.offset.shape)

    def with_effects(self, eta: Array, effects: Sequence[Sequence[Array]]) -> Array:
        """The linear predictor. `effects` has, for each term and each of its columns, that of every row's unit."""
        for columns, of_term in zip(self.varying, effects, strict=True):
            for column, effect in zip(columns, of_term, strict=False):
                eta = eta if effect is None else eta + column * effect
        return eta

    def total(self, terms: Array) -> Array:
        """The weighted sum over observations. Terms that are the same for all of them need not be repeated."""
        if _varies_by_row(terms):
            return vectorised_sum(terms if self.weights is None else self.weights * terms, (0, 1))
        count = self.offset.shape[1] if self.weights is None else vectorised_sum(self.weights, (0, 1))
        return count * _of_any_row(terms)


class Distribution(NamedTuple):
    """The distribution of some rows' responses: the arguments of their family's methods."""

    eta: Array
    seen: Observed
    linked: Linked

    @property
    def named(self) -> dict[str, Array]:
        """The main predictor under `MEAN`, beside the family's other parameters."""
        return {MEAN: self.eta} | self.linked

    @classmethod
    def of(cls, named: dict[str, Array], seen: Observed) -> "Distribution":
        return cls(named[MEAN], seen, {name: value for name, value in named.items() if name != MEAN})


@pytree
class Regression:
    family: Family = static()
    terms: tuple[Term, ...]
    logs: tuple[Total, ...] = static(default=())  # the first term's constrained effects

    def linked(self, values: Values, effects: Sequence[Sequence[Array]] = ()) -> Linked:
        """The family's other parameters that have no formula: the population's, or those of each row's unit."""
        parameters = [(parameter.block.name, parameter.link) for parameter in self.family.parameters]
        linked = {name: link(values[name]) for name, link in parameters if name in values}
        if self.family.has_cutpoints and values:
            linked[CUTPOINT] = values[CUTPOINT]
        linked |= {name: values[name] for name in self.family.matrices if name in values}
        for term, of_term in zip(self.terms, effects, strict=False):
            linked |= zip(term.linked, of_term[len(of_term) - len(term.linked) :], strict=True)
        return linked

    def distribution(self, values: Values, rows: Rows, effects: Sequence[Sequence[Array]]) -> Distribution:
        linear = self.with_effects(self.without_effects(values, rows), rows, effects)
        return linear._replace(eta=linear.eta + self.curved_part(values, rows, effects)) if self.logs else linear

    def log_totals(self, values: Values, rows: Rows, effects: Sequence[Sequence[Array]]) -> list[Array]:
        """The log of each constrained effect, in each observation."""
        return [
            effects[0][total.effect]
            + sum(times * values["coef"][column] for column, times in zip(total.coefs, of, strict=True))
            for total, of in zip(self.logs, rows.covariates, strict=True)
        ]

    def curved_part(self, values: Values, rows: Rows, effects: Sequence[Sequence[Array]]) -> Array:
        """What constraints add to the linear predictor, which has their columns times their logs."""
        pairs = zip(self.logs, self.log_totals(values, rows, effects), strict=True)
        return sum(rows.varying[0][total.effect] * (xp.exp(log) - log) for total, log in pairs)

    def predicted(self, key: str, predictor: Array) -> dict[str, Array]:
        """What the predictor under this key stands for: `MEAN`, or one of the family's other parameters."""
        return {MEAN: predictor} if key == MEAN else self.family.predicted(key, predictor)

    def without_effects(self, values: Values, rows: Rows) -> Distribution:
        """The rows' distribution if every effect were zero."""
        named = self.linked(values)
        for key, columns in rows.predictors.items():
            named |= self.predicted(key, columns.population_part(values["coef" if key in (MEAN, PREVIOUS) else key]))
        return Distribution.of(named, rows.seen)

    def with_effects(self, without: Distribution, rows: Rows, effects: Sequence[Sequence[Array]]) -> Distribution:
        """Adds the effects to every predictor that they enter."""
        named = without.named
        for key, columns in rows.predictors.items():
            entering = [term.effects_in(key, of_term) for term, of_term in zip(self.terms, effects, strict=True)]
            if key == MEAN or key in self.family.joint_predictors:
                named[key] = columns.with_effects(named[key], entering)
            elif any(map(len, columns.varying)):
                added = self.predicted(key, columns.with_effects(0.0, entering))
                named |= {name: named[name] + part for name, part in added.items()}
        return Distribution.of(named | self.linked({}, effects), rows.seen)

    def effect_columns(self, rows: Rows, position: int) -> dict[str, Array]:
        """The Jacobian of the predictors in one term's effects, each as (effects, alternatives, observations, ...).

        It has `MEAN`, and the family's parameters that the term moves. A constrained effect counts as its log.
        """
        term = self.terms[position]
        columns: dict[str, Array] = {}
        for key, predictor in rows.predictors.items():
            if len(varying := predictor.varying[position]):
                columns |= self.predicted(key, varying)
        width = len(term.group.terms)
        padding = [(0, len(term.linked))] + [(0, 0)] * rows.offset.ndim
        columns = {name: np.pad(of_name, padding) for name, of_name in columns.items()}
        for effect, name in enumerate(term.linked, width - len(term.linked)):
            columns[name] = np.multiply.outer(np.arange(width) == effect, np.ones(rows.offset[:1].shape))
        return columns

    def pointwise(self, distribution: Distribution) -> Array:
        """Each observation's log likelihood, less the family's constants."""
        return self.family.kernel(*distribution) + self.family.normaliser(distribution.seen, distribution.linked)

    def log_likelihood(self, rows: Rows, distribution: Distribution) -> Array:
        """The weighted sum of `pointwise`, with the normaliser worked out only as often as it varies."""
        normaliser = self.family.normaliser(distribution.seen, distribution.linked)
        return self.summed_kernel(rows, distribution) + rows.total(normaliser)

    def summed_kernel(self, rows: Rows, distribution: Distribution) -> Array:
        factor, terms = self.family.factored_kernel(*distribution)
        return rows.total(factor * terms) if _varies_by_row(factor) else _of_any_row(factor) * rows.total(terms)

    def rows(self, design: Design, groupings: Sequence[Grouping], places: np.ndarray) -> Rows:
        """The arrays for these rows of the design. `groupings` are those of the terms, and −1 marks padding."""
        real = places[:1] >= 0
        weights = (
            (None if real.all() else 1.0 * real) if design.weights is None else _in_places(design.weights, places[:1])
        )
        further = {
            key: _columns(part, [grouping.further.get(key) for grouping in groupings], places)
            for key, part in design.further.items()
        }
        varying = [grouping.varying.values for grouping in groupings]
        if (previous := design.added.previous) is not None:
            further[PREVIOUS] = _columns(design, varying, np.where(places >= 0, previous[places], -1))
        rows = _columns(design, varying, places)
        return self.with_covariates(rows._replace(seen=self.seen(design, places), weights=weights, further=further))

    def with_covariates(self, rows: Rows) -> Rows:
        covariates = (multiples(rows.fixed[list(total.coefs)], rows.varying[0][total.effect]) for total in self.logs)
        return rows._replace(covariates=tuple(covariates))

    def seen(self, design: Design, places: np.ndarray) -> Observed:
        shown, added = _padded_with_an_example(places), design.added
        columns = design.response, design.trials, added.se, added.side, added.upper, added.lowest, added.highest
        seen = Observed(*(None if values is None else _in_places(values, shown) for values in columns))
        inputs: dict[str, Array] = {name: _in_places(values, shown) for name, values in design.inputs.items()}
        if added.steps is not None:
            inputs |= {
                PREVIOUS: _in_places(design.response[added.previous], shown),
                STEPS: _in_places(added.steps, shown),
            }
        for name, family in self.family.responses.items():
            inputs[name] = Regression(family, ()).seen(design.further[name], places)
        seen = seen._replace(inputs=inputs or None)
        with np.errstate(divide="ignore"):  # rows to predict have a response of zero
            given = {name: getattr(seen, name) for name in ("y", "upper", "lowest", "highest")}
            return seen._replace(**{name: self.family.stored(y) for name, y in given.items() if y is not None})

    def constant(self, design: Design) -> float:
        """The part of the log likelihood that no parameter enters."""
        places = observation_places(design)
        constants = self.family.constants(self.seen(design, places))
        return float(np.sum(constants if design.weights is None else design.weights[places[:1]] * constants))


def points_last(values: Values, axes: int) -> Values:
    """A batch of values in the shape that goes with rows of so many axes, whose last is a spare one for the batch."""
    spare = (..., *[None] * (axes - 1), slice(None))
    return {name: np.moveaxis(value, 0, -1)[spare] for name, value in values.items()}


def _varies_by_row(array: Array) -> bool:
    return np.ndim(array) > 0 and array.shape[1] > 1


def _of_any_row(array: Array) -> Array:
    return array[0, 0] if np.ndim(array) else array


def _columns(design: Design, varying: Sequence[np.ndarray | None], places: np.ndarray) -> Rows:
    """Those of one predictor, with no response. A term that does not enter it has none."""
    of_terms = tuple(() if values is None else _in_places(values.T, places) for values in varying)
    shown = _padded_with_an_example(places)
    return Rows(
        Observed(None, None), None, _in_places(design.offset, shown), _in_places(design.fixed.values.T, shown), of_terms
    )


def _padded_with_an_example(places: np.ndarray) -> np.ndarray:
    """Padding repeats a real observation's response and fixed part, so that its density is as finite as that one's."""
    real = places[:1] >= 0
    example = places.reshape(len(places), -1)[:, [np.argmax(real)]].reshape(-1, *[1] * (places.ndim - 1))
    return np.where(real, places, example)


def observation_places(design: Design) -> np.ndarray:
    """The rows as (alternatives, observations), with −1 where a task has fewer alternatives than the largest."""
    if design.tasks is None:
        return np.arange(len(design.response))[None]
    sizes = np.bincount(design.tasks.codes)
    position = np.arange(sizes.max())[:, None]
    rows = np.argsort(design.tasks.codes, kind="stable").take(np.cumsum(sizes) - sizes + position, mode="clip")
    return np.where(position < sizes, rows, -1)


def _in_places(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values` has one row of the table on each step of its last axis. Padding gets zero."""
    taken = np.asarray(values[..., places], float)
    taken[..., places < 0] = 0
    return taken
