"""A regression as a plain sum over its rows, which any regression can be written as."""

from dataclasses import fields

import numpy as np

from distsens.distributions.parameters import Values
from distsens.models.integrator import SLIGHT_WORK
from distsens.models.model import Model
from distsens.models.problem import Fitted
from distsens.models.protocols import log_prior, shared_count
from distsens.models.regression import Distribution, Regression, Rows, observation_places, points_last
from distsens.models.terms.base import SHARED
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree, with_spare_axes


@pytree
class RowwiseRegression(Model):
    regression: Regression
    rows: Rows
    codes: tuple[Array, ...]  # for each term, the unit of each observation

    @property
    def work(self) -> int:
        return self.integrator.work or self.rows.fixed.size + 10 * self.rows.offset.size

    @property
    def is_slight(self) -> bool:
        return super().is_slight if self.terms else self.work < SLIGHT_WORK and not device.on_gpu()

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        if self.terms or np.ndim(normals) < 2:
            return super().collapsed(values, normals)
        rows = with_spare_axes(self.rows, 1)
        distribution = self.regression.distribution(points_last(values, rows.offset.ndim), rows, [])
        return self.constant + log_prior(self, values) + self.regression.log_likelihood(rows, distribution), values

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
            total = total + term.log_density(with_shared, self.priors, of_term)
        return total + self.regression.log_likelihood(self.rows, self.distribution(values, effects))


def rowwise(model: Model, fitted: Fitted) -> RowwiseRegression:
    """The same regression as `model`, with no effect integrated out."""
    population = {field.name: getattr(model, field.name) for field in fields(Model) if field.name != "integrator"}
    places = observation_places(fitted.design)
    rows = fitted.regression.rows(fitted.design, fitted.groupings, places)
    codes = tuple(grouping.units.codes[places[0]] for grouping in fitted.groupings)
    return RowwiseRegression(**population, rows=rows, codes=codes)
