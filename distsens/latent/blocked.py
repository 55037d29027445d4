"""The integrator of Gaussian rows with any normal terms: one block elimination takes out all effects exactly."""

from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.elimination import CrossProducts, Elimination, squared_errors
from distsens.latent.ordering import SERIES
from distsens.latent.series_factor import Steps
from distsens.latent.whitening.blocks import split
from distsens.models.conjugate import coefficients, contrast_of, draw_covariance, draw_precision
from distsens.models.integrator import Integrator
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.models.regression import Rows
from distsens.models.terms.structures import Series
from distsens.models.terms.units import UnitTerm
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import pytree, static
from distsens.numerics.lazy_jax import jnp
from distsens.numerics.linalg import solve_lower
from distsens.numerics.noise import Draw


@pytree
class EffectMap:
    """The effects in one part of a term's prior are basis · positions · scale′, where the positions are eliminated."""

    term: int = static()
    scale: Array
    basis: Array | None  # None unless the units are tied by a fixed structure

    def effects(self, positions: Array, power: int = 1) -> Array:
        """The effects as (..., units, columns). With a power of 2, independent positions' variances give theirs."""
        positions = positions.reshape(*positions.shape[:-2], -1, len(self.scale)) @ self.scale.T**power
        return positions if self.basis is None else jnp.einsum("ur,...rk->...uk", self.basis**power, positions)


@pytree
class BlockElimination(Integrator):
    """The products are of whitened columns: coef = origin + basis · position, and effects have `maps`."""

    products: CrossProducts
    maps: tuple[EffectMap, ...]  # for each part of each term's prior
    total_weight: Array  # of the rows
    greatest_precision: Array
    slowness: str | None = static()
    has_only_unit_terms: bool = static()

    draws_jointly: ClassVar[bool] = True
    differentiable: ClassVar[bool] = False  # it could be, but differences take less time than compiling a Hessian

    @property
    def linear(self) -> tuple[str, ...]:
        return ("coef",)

    @property
    def work(self) -> int:
        order = self.products.order
        return order.work(len(self.products.last) - order.size(order.dense))

    @property
    def obstacle(self) -> str | None:
        return self.slowness

    @property
    def can_sweep(self) -> bool:
        return self.has_only_unit_terms

    def collapsed(self, model: Model, values: Values, normals: Array) -> tuple[Array, Values]:
        eliminated = self._eliminated(model, values)
        coef = coefficients(model, values, eliminated.squares, normals)
        misfit = coef.contrast @ eliminated.squares @ coef.contrast
        log_likelihood = (self.total_weight * jnp.log(self._precision(values)) - eliminated.log_det - misfit) / 2
        log_density = model.constant + log_likelihood + log_prior(model, values | {"coef": coef.mean}) + coef.log_volume
        return log_density, values | {"coef": coef.draw}

    def effect_draw(self, model: Model, values: Values, chunk: None, noise: Array) -> Array:
        positions = self._eliminated(model, values).effects(
            contrast_of(model, values), split(noise, self.products.order.shapes)
        )
        return self._flat(self._effects(positions))

    def effect_moments(self, model: Model, values: Values, chunk: None) -> tuple[Array, Array]:
        means, weights, variances = self._moments(model, values)
        pairs = zip(weights, variances, strict=True)
        return self._flat(means), self._flat([jnp.sum(weight**2, axis=0) + variance for weight, variance in pairs])

    def left_out(self, model: Model, values: Values, rows: Rows, codes: Sequence[Array]) -> Array:
        """The log density of each unweighted row given all the others, with the effects integrated out."""
        means, weights, variances = self._moments(model, values)
        varying = [column[0] for columns in rows.varying for column in columns]

        def at_rows(by_part: list[Array]) -> list[Array]:
            parts = zip(self.maps, by_part, strict=True)
            return [column[..., codes[one.term]] for one, part in parts for column in jnp.moveaxis(part, -1, 0)]

        variance = jnp.sum(
            sum(z[None] * weight for z, weight in zip(varying, at_rows(weights), strict=True)) ** 2, axis=0
        )
        variance += sum(z**2 * part for z, part in zip(varying, at_rows(variances), strict=True))
        fitted = rows.population_part(values["coef"])[0] + sum(
            z * mean for z, mean in zip(varying, at_rows(means), strict=True)
        )
        precision = self._precision(values)
        unexplained = jnp.maximum(1 - precision * variance, np.finfo(float).eps)  # one less the row's leverage
        squares = precision * (rows.seen.y[0] - fitted) ** 2 / unexplained
        return (jnp.log(precision * unexplained / (2 * np.pi)) - squares) / 2

    def sweep(self, model: Model, values: Values, draw: Draw) -> Values:
        """The coefficients and the effects of all terms are one block, so the chain does not crawl along their sums."""
        eliminated = self._eliminated(model, values)
        values = values | {
            "coef": coefficients(model, values, eliminated.squares, draw.normal(size=model.completion_size)).draw
        }
        contrast = contrast_of(model, values)
        positions = eliminated.effects(contrast, [draw.normal(size=shape) for shape in self.products.order.shapes])
        for term, effects in zip(cast(tuple[UnitTerm, ...], model.terms), self._effects(positions), strict=True):
            for name, span in term.spans.items():
                scatter = effects[:, span].T @ effects[:, span]
                values[name] = draw_covariance(model.priors[name], values[name], len(effects), scatter, draw)
        misfit = squared_errors(self.products, contrast, positions)
        return values | {"precision": draw_precision(model.priors["precision"], self.total_weight, misfit, draw)}

    def _precision(self, values: Values) -> Array:
        return jnp.minimum(values["precision"], self.greatest_precision)

    def _eliminated(self, model: Model, values: Values) -> Elimination:
        order = self.products.order
        roots: list[Array] = []
        for position, (structure, covariance) in enumerate(part for term in model.terms for part in term.prior(values)):
            root: Array = solve_lower(self.maps[position].scale, jnp.linalg.cholesky(covariance))
            if isinstance(structure, Series) and order.finest == SERIES and position == order.nested[0]:
                slopes, sds = structure.steps()
                root = Steps(slopes, root[0, 0] * sds)
            elif isinstance(structure, Series):
                root = root[0, 0] * structure.from_standard(jnp.eye(structure.set_size))[0]
            roots.append(root)
        return Elimination(self.products, self._precision(values), roots)

    def _moments(self, model: Model, values: Values) -> tuple[list[Array], list[Array], list[Array]]:
        """By part, the effects' conditional means, and the weights and variances of their `Spread`."""
        eliminated = self._eliminated(model, values)
        zeros = [jnp.zeros(shape) for shape in self.products.order.shapes]
        means = self._effects(eliminated.effects(contrast_of(model, values), zeros))
        spread = eliminated.spread()
        variances = [jnp.zeros(mean.shape) for mean in means]
        for part, variance in spread.variances.items():
            variances[part] = self.maps[part].effects(variance, power=2)
        return means, self._effects(spread.weights), variances

    def _effects(self, positions: list[Array]) -> list[Array]:
        return [one.effects(part) for one, part in zip(self.maps, positions, strict=True)]

    def _flat(self, by_part: list[Array]) -> Array:
        by_term: list[list[Array]] = [[] for _ in range(self.maps[-1].term + 1)]
        for one, effects in zip(self.maps, by_part, strict=True):
            by_term[one.term].append(effects)
        return jnp.concatenate([jnp.hstack(parts).ravel() for parts in by_term])
