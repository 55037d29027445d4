"""The Gaussian regression, with or without units.

    y = X coef + Z effect[unit] + error,   effect ~ N(0, cov),   error ~ N(0, 1/precision)

Given cov and the precision everything is jointly normal, with a block-arrow precision matrix. Eliminating the
units and then the coefficients gives the collapsed density; substituting back draws them.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.factor.units import UnitFactor
from distsens.latent.gaussian.interweaving import RootRegression, root_regression
from distsens.models.conjugate import coefficients, contrast_of, draw_covariance, draw_precision, misfit
from distsens.models.integrator import SLIGHT_WORK, Integrator, Piece
from distsens.models.model import Model, sum_over_chunks
from distsens.models.protocols import log_prior
from distsens.models.terms.units import UnitTerm, log_normal_effects
from distsens.numerics import small
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import batch_first, in_slices, pytree, static, with_spare_axes
from distsens.numerics.linalg import cholesky
from distsens.numerics.noise import Draw
from distsens.numerics.streams import standard_normals


class UnitShape(NamedTuple):
    """Units are held in equal chunks, the last one padded, so that memory and compile time are bounded."""

    units: int
    width: int  # effects a unit
    chunks: int
    chunk_size: int


@pytree
class ReducedUnits(Integrator):
    """The data are `UnitSummaries` in chunks, for the coordinates coef = origin + basis · position."""

    unit_shape: UnitShape = static()
    rows: float = static()  # their total weight
    varying: Array  # (chunks, width, width, chunk size)
    columns: Array  # (chunks, width, terms + 1, chunk size)
    within: Array
    interweaves: bool = static()  # whether its sweep has the step for a variance near zero

    has_chunks: ClassVar[bool] = True
    differentiable: ClassVar[bool] = True
    allows_flat_variances: ClassVar[bool] = True

    @property
    def linear(self) -> tuple[str, ...]:
        return ("coef",)

    @property
    def can_sweep(self) -> bool:
        return True

    @property
    def work(self) -> int:
        return self.varying.size + self.columns.size + self.within.size

    @property
    def is_slight(self) -> bool:
        return self.varying.size + self.columns.size < SLIGHT_WORK

    @property
    def chunk_count(self) -> int:
        return self.unit_shape.chunks

    @property
    def chunk_units(self) -> list[np.ndarray]:
        return list(self.pieces()[0].units.reshape(self.chunk_count, -1))

    def chunk(self, number: int) -> tuple[np.ndarray, tuple[Array, Array]]:
        units = number * self.unit_shape.chunk_size + np.arange(self.unit_shape.chunk_size)
        data = np.asarray(self.varying)[number], np.asarray(self.columns)[number]
        return np.where(units < self.unit_shape.units, units, -1), data

    def pieces(self) -> list[Piece]:
        units = np.arange(self.chunk_count * self.unit_shape.chunk_size)
        return [Piece(np.where(units < self.unit_shape.units, units, -1), (self.varying, self.columns))]

    def holding(self, piece: Piece | None) -> Self:
        if piece is None:
            return replace(self, varying=self.varying[:0], columns=self.columns[:0])
        shape = self.unit_shape._replace(units=len(piece.units))
        return replace(self, unit_shape=shape, varying=piece.arrays[0], columns=piece.arrays[1])

    def in_parts(self, most: float) -> list[Self]:
        slices = in_slices((self.varying, self.columns), most)
        return [replace(self, varying=varying, columns=columns) for varying, columns in slices]

    def from_sums(self, model: Model, values: Values, sums: Array, normals: Array) -> tuple[Array, Values]:
        precision = values["precision"]
        between = sums[..., :-1].reshape(*sums.shape[:-1], *self.within.shape)
        squares = xp.asarray(precision)[..., None, None] * (between + self.within.T @ self.within)
        coef = coefficients(model, values, squares, normals)
        squared_errors = misfit(between, coef.contrast) + xp.sum((coef.contrast @ self.within.T) ** 2, axis=-1)
        log_det = sums[..., -1]
        log_likelihood = model.constant + (self.rows * xp.log(precision) - log_det - precision * squared_errors) / 2
        log_density = log_likelihood + log_prior(model, values | {"coef": coef.mean}) + coef.log_volume
        return log_density, values | {"coef": coef.draw}

    def joint(self, model: Model, values: Values, effects: Array) -> Array:
        units, width, chunks, chunk_size = self.unit_shape
        contrast = contrast_of(model, values)
        squared_errors = jnp.sum((self.within @ contrast) ** 2)
        total = model.constant + log_prior(model, values)
        if units:
            effects = effects.reshape(units, width)
            padded = jnp.pad(effects, [(0, chunks * chunk_size - units), (0, 0)]).reshape(chunks, chunk_size, width)
            fitted = jax.vmap(small.matvec)(self.varying, padded.mT)
            squared_errors += jnp.sum((jnp.einsum("ckpu,p->cku", self.columns, contrast) - fitted) ** 2)
            total += log_normal_effects(_term(model).covariance(values), effects.T).sum()
        return total + (self.rows * jnp.log(values["precision"]) - values["precision"] * squared_errors) / 2

    def effect_moments(self, model: Model, values: Values, chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        cov_root = cholesky(_term(model).covariance(values))
        normals = np.zeros(chunk[0].shape[1:] + cov_root.shape[:-2])
        mean, _, factor = self._draw_effects(model, values, cov_root, *chunk, normals)
        return batch_first(mean), batch_first(factor.variances())

    def effect_draw(self, model: Model, values: Values, chunk: tuple[Array, Array], noise: Array) -> Array:
        cov_root = cholesky(_term(model).covariance(values))
        normals = standard_normals(noise, chunk[0].shape[1:] + cov_root.shape[:-2])
        return batch_first(self._draw_effects(model, values, cov_root, *chunk, normals)[0])

    def sweep(self, model: Model, values: Values, draw: Draw) -> Values:
        """Coefficients and effects are one block, so the chain does not crawl along their sum."""
        _, values = self.collapsed(model, values, draw.normal(size=len(model.guesses[0]["coef"])))
        squared_errors = jnp.sum((self.within @ contrast_of(model, values)) ** 2)
        if model.groups:
            units, width, chunks, chunk_size = self.unit_shape
            roots = root_regression(model.priors, values, list(_term(model).spans), draw) if self.interweaves else None
            normals = draw.normal(size=(chunks, width + (roots.spare if roots else 0), chunk_size))
            scatter, squares = self._sweep_units(model, values, normals, roots)
            if roots:
                cov, scatter, squares = roots.drawn(scatter, squares, values["precision"], draw)
                values |= _term(model).values_of(cov)
            squared_errors += squares
            for name, span in _term(model).spans.items():
                values[name] = draw_covariance(model.priors[name], values[name], units, scatter[span, span], draw)
        return values | {
            "precision": draw_precision(model.priors["precision"], values["precision"], self.rows, squared_errors, draw)
        }

    def unit_sums(self, model: Model, values: Values, *, differentiated: bool = False) -> Array:
        """Σ columns′ V⁻¹ columns and Σ log det V, for V the covariance of a unit's rows over that of the errors."""
        batch = np.shape(values["precision"])
        zeros = (np if batch else jnp).zeros((*batch, self.within.size + 1))
        if not model.groups:
            return zeros
        root = xp.sqrt(values["precision"])[..., None, None] * cholesky(_term(model).covariance(values))
        root = small.shared(root)

        def of_chunk(chunk: Array) -> Array:
            varying, columns = with_spare_axes(chunk, len(batch))
            if (batch or not differentiated) and small.suits_products(columns):
                squares, log_det = small.normal_sums_by_products(varying, root[:, :, 0], chunk[1])
            else:
                loadings = small.matmul(varying, root)
                relative = small.identity_like(loadings) + small.matmul(loadings, small.transpose(loadings))
                squares, log_det = small.normal_sums(relative, columns)
            return xp.concatenate([squares.reshape(*batch, -1), log_det[..., None]], axis=-1)

        return sum_over_chunks(of_chunk, (self.varying, self.columns), zeros)

    def _draw_effects(
        self, model: Model, values: Values, cov_root: Array, varying: Array, columns: Array, normals: Array
    ) -> tuple[Array, Array, UnitFactor]:
        """One chunk's effects, the residuals that they leave, and their factor.

        Any batch of points is on their last axis.
        """
        residuals = xp.tensordot(columns, contrast_of(model, values).T, (1, 0))
        varying = with_spare_axes(varying, cov_root.ndim - 2)
        axes = small.shared(cov_root)
        loadings = small.matmul(varying, axes)  # multiplied first, so that a near-singular covariance loses no digits
        of_rows = values["precision"] * small.matmul(small.transpose(loadings), loadings)
        factor = UnitFactor(small.identity_like(of_rows) + of_rows, axes)
        effects = factor.draw(values["precision"] * small.matvec(small.transpose(varying), residuals), normals)
        return effects, residuals - small.matvec(varying, effects), factor

    def _sweep_units(
        self, model: Model, values: Values, normals: Array, roots: RootRegression | None
    ) -> tuple[Array, Array]:
        """Draws every unit's effects, and keeps only their scatter and the squared residuals. For `roots` it
        keeps that regression's sums instead."""
        units, width, chunks, chunk_size = self.unit_shape
        cov_root = jnp.linalg.cholesky(_term(model).covariance(values))
        real = jnp.arange(chunks * chunk_size).reshape(chunks, 1, chunk_size) < units
        normals = real * normals  # padding has no data, so no effect

        def add_chunk(sums: Array, chunk: Array) -> tuple[Array, None]:
            varying, columns, normals = chunk
            effects, residuals, _ = self._draw_effects(model, values, cov_root, varying, columns, normals[:width])
            if roots:
                scatter, squares = roots.sums(varying, effects, residuals, normals[width:])
            else:
                scatter, squares = effects @ effects.T, jnp.sum(residuals**2)
            return (sums[0] + scatter, sums[1] + squares), None

        zeros = jnp.zeros((normals.shape[1],) * 2), jnp.zeros((len(roots.entries[0]) + 1,) * 2 if roots else ())
        return jax.lax.scan(add_chunk, zeros, (self.varying, self.columns, normals))[0]


def _term(model: Model) -> UnitTerm:
    return cast(UnitTerm, model.terms[0])
