"""A regression: a family and its terms. Here are the one linear predictor and the one pointwise likelihood.

Arrays of rows have the axes (alternatives, observations), with one alternative unless the response is a choice.
A last axis may follow them: the units of a chunk in quadrature, or the draws in a question put to a fit.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from distsens.data.design import Design, Grouping
from distsens.families.base import Family, Linked, Observed
from distsens.numerics.compiled import Array, pytree, static
from distsens.numerics.vectorised import vectorised_sum
from distsens.parameters import Values
from distsens.terms.base import Term


class Rows(NamedTuple):
    """Some rows of a design, as arrays."""

    seen: Observed
    weights: Array | None  # of each observation, and zero for padding; None if all are one
    offset: Array
    fixed: Array  # with the columns on an axis before the others
    varying: tuple[Array, ...]  # likewise, for each term

    def population_part(self, coef: Array) -> Array:
        """The linear predictor without effects. `coef` is a vector, or has the draws on a last axis."""
        if coef.ndim > 1:
            return self.offset + np.tensordot(self.fixed[..., 0], coef.reshape(len(coef), -1), (0, 0))
        # As a plain matrix product, because the gradient of `tensordot` copies the columns.
        return self.offset + (coef @ self.fixed.reshape(len(coef), -1)).reshape(self.fixed.shape[1:])

    def with_effects(self, eta: Array, effects: Sequence[Sequence[Array]]) -> Array:
        """The linear predictor. `effects` has, for each term and each of its columns, that of every row's unit."""
        for columns, of_term in zip(self.varying, effects, strict=True):
            eta = eta + sum(column * effect for column, effect in zip(columns, of_term, strict=False))
        return eta

    def total(self, terms: Array) -> Array:
        """The weighted sum over observations. Terms that are the same for all of them need not be repeated."""
        if jnp.ndim(terms) and terms.shape[1] > 1:
            return vectorised_sum(terms if self.weights is None else self.weights * terms, (0, 1))
        count = self.offset.shape[1] if self.weights is None else vectorised_sum(self.weights, (0, 1))
        return count * (terms[0, 0] if jnp.ndim(terms) else terms)


class Distribution(NamedTuple):
    """That of some rows' responses: the arguments of their family's methods."""

    eta: Array
    seen: Observed
    linked: Linked


@pytree
class Regression:
    family: Family = static()
    terms: tuple[Term, ...]

    def linked(self, values: Values, effects: Sequence[Sequence[Array]]) -> Linked:
        """The family's other parameters: the population's, or those of each row's unit."""
        parameters = [(parameter.block.name, parameter.link) for parameter in self.family.parameters]
        found = {name: link(values[name]) for name, link in parameters if name in values}
        for term, of_term in zip(self.terms, effects, strict=False):
            found |= zip(term.linked, of_term[len(of_term) - len(term.linked) :], strict=True)
        return found

    def distribution(self, values: Values, rows: Rows, effects: Sequence[Sequence[Array]]) -> Distribution:
        eta = rows.with_effects(rows.population_part(values["coef"]), effects)
        return Distribution(eta, rows.seen, self.linked(values, effects))

    def pointwise(self, distribution: Distribution) -> Array:
        """Each observation's log likelihood, less the family's constants."""
        return self.family.kernel(*distribution) + self.family.normaliser(distribution.seen, distribution.linked)

    def log_likelihood(self, rows: Rows, distribution: Distribution) -> Array:
        """The weighted sum of `pointwise`, with the normaliser worked out only as often as it varies."""
        normaliser = self.family.normaliser(distribution.seen, distribution.linked)
        return rows.total(self.family.kernel(*distribution)) + rows.total(normaliser)

    def rows(self, design: Design, groupings: Sequence[Grouping], places: np.ndarray) -> Rows:
        """The arrays for these rows of the design. `groupings` are those of the terms, and −1 marks padding."""
        # An observation that is padding repeats a real response, so that its density can be computed like any other.
        real = places[:1] >= 0
        example = places.reshape(len(places), -1)[:, [np.argmax(real)]].reshape(-1, *[1] * (places.ndim - 1))
        shown = np.where(real, places, example)
        with np.errstate(divide="ignore"):  # rows to predict have a response of zero
            seen = Observed(self.family.stored(_at(design.response, shown)), _at(design.trials, shown))
        varying = tuple(_at(grouping.varying.values.T, places) for grouping in groupings)
        weights = None if real.all() else 1.0 * real
        return Rows(seen, weights, _at(design.offset, places), _at(design.fixed.values.T, places), varying)


def observation_places(design: Design) -> np.ndarray:
    """The rows as (alternatives, observations), with −1 where a task has fewer alternatives than the largest."""
    if design.tasks is None:
        return np.arange(len(design.response))[None]
    sizes = np.bincount(design.tasks.codes)
    position = np.arange(sizes.max())[:, None]
    rows = np.argsort(design.tasks.codes, kind="stable").take(np.cumsum(sizes) - sizes + position, mode="clip")
    return np.where(position < sizes, rows, -1)


def _at(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`values` has one row of the table on each step of its last axis. Padding gets zero."""
    return np.where(places >= 0, values[..., places], 0.0)
