"""The integrator of Gaussian rows with any normal terms: one block elimination takes out all effects exactly.

Its methods take one point in JAX, or on NumPy values that all have one leading axis of points.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, ClassVar, cast

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.factor.elimination import Elimination, squared_errors
from distsens.latent.factor.ordering import SERIES
from distsens.latent.factor.products import CrossProducts
from distsens.latent.factor.series import Steps
from distsens.models.conjugate import coefficients, contrast_of, draw_covariance, draw_precision, misfit
from distsens.models.integrator import Integrator
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.models.regression import Rows
from distsens.models.terms.smooths import SmoothTerm
from distsens.models.terms.structures import Series
from distsens.models.terms.units import UnitTerm
from distsens.numerics.backend.arrays import Array, in_jax, xp
from distsens.numerics.backend.trees import pytree, static, tree_map
from distsens.numerics.linalg import broadcast, cholesky
from distsens.numerics.noise import Draw

NUMBERS_IN_CACHE = 200_000  # of one array for a batch of points
# A compiled kernel is quicker than NumPy only where it goes unit by unit or time by time. It repays compiling past:
MOST_SLIGHT_READS = 150_000
MOST_SLIGHT_TIMES = 1000


@pytree
class EffectMap:
    """The effects in one part of a term's prior are basis · positions · scale′, where the positions are eliminated."""

    term: int = static()
    scale: Array
    inverse_scale: Array
    basis: Array | None  # None unless the units are tied by a fixed structure

    def effects(self, positions: Array, power: int = 1) -> Array:
        """The effects as (..., units, columns). With a power of 2, independent positions' variances give theirs."""
        positions = positions.reshape(*positions.shape[:-2], -1, len(self.scale))
        scale = self.scale.T**power
        positions = positions * scale[0, 0] if len(scale) == 1 else xp.tensordot(positions, scale, 1)
        return positions if self.basis is None else xp.tensordot(positions, self.basis**power, (-2, 1)).mT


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
        return self.products.work

    @property
    def is_slight(self) -> bool:
        order = self.products.order
        times = order.shapes[order.nested[0]][1] if order.finest == SERIES else 0
        return self.products.unit_reads <= MOST_SLIGHT_READS and times <= MOST_SLIGHT_TIMES

    @property
    def obstacle(self) -> str | None:
        return self.slowness

    @property
    def can_sweep(self) -> bool:
        return self.has_only_unit_terms

    def collapsed(self, model: Model, values: Values, normals: Array) -> tuple[Array, Values]:
        def factorised(values: Values) -> tuple[Array, Array]:
            eliminated = self._eliminated(model, values)
            return eliminated.squares, eliminated.log_det

        squares, log_det = in_batches(factorised, self.products.largest_array, values)
        coef = coefficients(model, values, squares, normals)
        log_precision = xp.log(self._precision(values))
        log_likelihood = (self.total_weight * log_precision - log_det - misfit(squares, coef.contrast)) / 2
        log_density = model.constant + log_likelihood + log_prior(model, values | {"coef": coef.mean}) + coef.log_volume
        return log_density, values | {"coef": coef.draw}

    def effect_draw(self, model: Model, values: Values, chunk: None, noise: Array) -> Array:
        """`noise` has a standard normal for each effect. A constrained structure leaves a few of them unused."""

        def drawn(values: Values, noise: Array) -> Array:
            order = self.products.order
            ends = np.cumsum([units * width for units, width in order.shapes])
            parts = xp.split(noise.reshape(-1, noise.shape[-1]), ends, axis=1)
            normals = [part.reshape(-1, 1, *shape) for part, shape in zip(parts, order.shapes, strict=False)]
            positions = self._eliminated(model, values).effects(self._contrast(model, values), normals)
            return self._flat(self._effects(positions))[:, 0]

        return in_batches(drawn, self.products.largest_array + noise.shape[-1], values, noise)

    def effect_moments(self, model: Model, values: Values, chunk: None) -> tuple[Array, Array]:
        def moments(values: Values) -> tuple[Array, Array]:
            means, weights, variances = self._moments(model, values)
            pairs = zip(weights, variances, strict=True)
            return self._flat(means), self._flat([(weight**2).sum(axis=1) + variance for weight, variance in pairs])

        return in_batches(moments, self._spread_size(sum(group.units for group in model.groups)), values)

    def left_out(self, model: Model, values: Values, rows: Rows, codes: Sequence[Array]) -> Array:
        """The log density of each unweighted row given all the others, with the effects integrated out."""
        left_out = partial(self._left_out, model, rows, codes)
        return in_batches(left_out, self._spread_size(len(codes[0])), values)

    def sweep(self, model: Model, values: Values, draw: Draw) -> Values:
        """The coefficients and the effects of all terms are one block, so the chain does not crawl along their sums."""
        eliminated = self._eliminated(model, values)
        coef = coefficients(model, values, eliminated.squares[0], draw.normal(size=model.completion_size))
        values = values | {"coef": coef.draw}
        contrast = self._contrast(model, values)
        normals = [draw.normal(size=shape)[None, None] for shape in self.products.order.shapes]
        positions = eliminated.effects(contrast, normals)
        for term, effects in zip(cast(tuple[UnitTerm, ...], model.terms), self._effects(positions), strict=True):
            for name, span in term.spans.items():
                scatter = effects[0, 0, :, span].T @ effects[0, 0, :, span]
                values[name] = draw_covariance(model.priors[name], values[name], term.group.units, scatter, draw)
        errors = squared_errors(self.products, contrast, positions)[0, 0]
        return values | {
            "precision": draw_precision(model.priors["precision"], values["precision"], self.total_weight, errors, draw)
        }

    def _contrast(self, model: Model, values: Values) -> Array:
        """The contrast that makes the residuals, as (points, one draw, columns)."""
        contrast = contrast_of(model, values)
        return contrast.reshape(-1, 1, contrast.shape[-1])

    def _precision(self, values: Values) -> Array:
        return xp.minimum(values["precision"], self.greatest_precision)

    def _eliminated(self, model: Model, values: Values) -> Elimination:
        """One point makes a batch of one."""
        order = self.products.order
        roots: list[Array] = []
        for position, (structure, covariance) in enumerate(part for term in model.terms for part in term.prior(values)):
            covariance = covariance.reshape(-1, *covariance.shape[-2:])
            if isinstance(model.terms[self.maps[position].term], SmoothTerm):  # whose many effects are independent
                roots.append(xp.sqrt(xp.diagonal(covariance, axis1=1, axis2=2))[..., None])
                continue
            root = self.maps[position].inverse_scale[None] @ cholesky(covariance)
            if isinstance(structure, Series):
                slopes, sds = (part.reshape(len(root), -1) for part in structure.steps())
                if order.finest == SERIES and position == order.nested[0]:
                    root = Steps(slopes, root[:, 0] * sds)
                else:
                    correlations = structure.matrix().reshape(len(root), -1, structure.set_size)
                    root = root * xp.tril(correlations) * sds[:, None]
            roots.append(root)
        return Elimination(self.products, self._precision(values).reshape(-1), roots)

    def _moments(self, model: Model, values: Values) -> tuple[list[Array], list[Array], list[Array]]:
        """By part, the effects' conditional means, and the weights and variances of their `Spread`."""
        eliminated = self._eliminated(model, values)
        zeros = [np.zeros((1, 1, *shape)) for shape in self.products.order.shapes]
        means = [mean[:, 0] for mean in self._effects(eliminated.effects(self._contrast(model, values), zeros))]
        spread = eliminated.spread()
        variances = [np.zeros((1, *mean.shape[1:])) for mean in means]
        for part, variance in spread.variances.items():
            variances[part] = self.maps[part].effects(variance, power=2)
        return means, self._effects(spread.weights), variances

    def _left_out(self, model: Model, rows: Rows, codes: Sequence[Array], values: Values) -> Array:
        means, weights, variances = self._moments(model, values)

        def in_rows(by_part: list[Array], power: int = 1) -> Array:
            parts = zip(self.maps, by_part, strict=True)
            effects = [
                xp.take(column, codes[effect_map.term], -1)
                for effect_map, part in parts
                for column in xp.moveaxis(part, -1, 0)
            ]
            varying = [column[0] for columns in rows.varying for column in columns]
            return sum(broadcast(z, effect) ** power * effect for z, effect in zip(varying, effects, strict=True))

        variance = (in_rows(weights) ** 2).sum(axis=1) + in_rows(variances, power=2)
        coef = values["coef"].reshape(len(variance), -1)
        residuals = rows.seen.y - rows.offset - coef @ rows.fixed[:, 0] - in_rows(means)
        precision = self._precision(values).reshape(-1, 1)
        unexplained = xp.maximum(1 - precision * variance, np.finfo(float).eps)  # one less the row's leverage
        return (xp.log(precision * unexplained / (2 * np.pi)) - precision * residuals**2 / unexplained) / 2

    def _spread_size(self, length: int) -> int:
        """About the size at one point of the largest array of a `Spread` over so many units or rows."""
        return self.products.largest_array + length * (1 + self.products.order.size(self.products.order.dense))

    def _effects(self, positions: list[Array]) -> list[Array]:
        return [effect_map.effects(part) for effect_map, part in zip(self.maps, positions, strict=True)]

    def _flat(self, by_part: list[Array]) -> Array:
        by_term: list[list[Array]] = [[] for _ in range(self.maps[-1].term + 1)]
        for effect_map, effects in zip(self.maps, by_part, strict=True):
            by_term[effect_map.term].append(effects)
        return xp.concatenate([xp.concatenate(parts, -1).reshape(*parts[0].shape[:-2], -1) for parts in by_term], -1)


def in_batches(function: Callable[..., Any], size: int, values: Values, *more: Array) -> Any:
    """Calls a function, whose results have an axis of points, on as many at once as keep arrays of this size in cache.

    The results for a single point lose that axis.
    """
    batch = np.shape(values["coef"])[:-1] if "coef" in values else np.shape(values["precision"])
    with np.errstate(all="ignore"):
        if not batch:
            return tree_map(itemgetter(0), function(values, *more))
        if in_jax(values):
            return function(values, *more)
        step = max(1, NUMBERS_IN_CACHE // size)
        cuts = (itemgetter(slice(start, start + step)) for start in range(0, batch[0], step))
        results = [function(*tree_map(cut, (values, *more))) for cut in cuts]
        if isinstance(results[0], tuple):
            return tuple(np.concatenate(parts) for parts in zip(*results, strict=True))
        return np.concatenate(results)
