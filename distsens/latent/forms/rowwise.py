"""A regression as a plain sum over its rows, which any regression can be written as."""

from dataclasses import fields

from distsens.distributions.parameters import Values
from distsens.models.model import Model
from distsens.models.problem import Fitted
from distsens.models.protocols import log_prior, shared_count
from distsens.models.regression import Distribution, Regression, Rows, observation_places
from distsens.models.terms.base import SHARED
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import pytree


@pytree
class RowwiseRegression(Model):
    regression: Regression
    rows: Rows
    codes: tuple[Array, ...]  # for each term, the unit of each observation

    @property
    def work(self) -> int:
        return self.integrator.work or self.rows.fixed.size + 10 * self.rows.offset.size

    def distribution(self, values: Values, effects: Array) -> Distribution:
        return self.regression.distribution(values, self.rows, self.at_rows(effects))

    def curved_part(self, values: Values, effects: Array) -> Array:
        return self.regression.curved_part(values, self.rows, self.at_rows(effects))

    def at_rows(self, effects: Array) -> list[list[Array]]:
        by_term = zip(self.by_group(effects), self.codes, strict=True)
        return [[column[codes][None] for column in of_term.T] for of_term, codes in by_term]

    def joint(self, values: Values, effects: Array) -> Array:
        total = self.constant + log_prior(self, values)
        with_shared = values | {SHARED: effects[len(effects) - shared_count(self) :]}
        for term, of_term in zip(self.terms, self.by_group(effects), strict=True):
            total += term.log_density(with_shared, self.priors, of_term)
        return total + self.regression.log_likelihood(self.rows, self.distribution(values, effects))


def rowwise(model: Model, fitted: Fitted) -> RowwiseRegression:
    """The same regression as `model`, with no effect integrated out."""
    population = {field.name: getattr(model, field.name) for field in fields(Model) if field.name != "integrator"}
    places = observation_places(fitted.design)
    rows = fitted.regression.rows(fitted.design, fitted.groupings, places)
    codes = tuple(grouping.units.codes[places[0]] for grouping in fitted.groupings)
    return RowwiseRegression(**population, rows=rows, codes=codes)
