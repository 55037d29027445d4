"""The Gaussian regression, with or without units.

    y = X coef + Z effect[unit] + error,   effect ~ N(0, cov),   error ~ N(0, 1/precision)

Given cov and the precision everything is jointly normal, with a block-arrow precision matrix. Eliminating the
units and then the coefficients gives the collapsed density; substituting back draws them.
"""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from distsens.models.population import Population, log_normal_effects
from distsens.numerics import small
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Values
from distsens.priors.normal import LOG_2PI
from distsens.protocols import Noise, log_prior
from distsens.sampling import variates


class UnitShape(NamedTuple):
    """Units are held in equal chunks, the last one padded, so that memory and compile time are bounded."""

    units: int
    width: int  # effects a unit
    chunks: int
    chunk_size: int


@pytree
class GaussianRegression(Population):
    """The data are `UnitSummaries` in chunks, for the coordinates coef = origin + basis · position."""

    unit_shape: UnitShape = static()
    rows: int = static()
    origin: Array
    varying: Array  # (chunks, width, width, chunk size)
    columns: Array  # (chunks, width, terms + 1, chunk size)
    within: Array

    integrated: ClassVar[tuple[str, ...]] = ("coef",)
    state: ClassVar[tuple[str, ...]] = ("cov", "precision")

    @property
    def basis(self) -> Array:
        return self.bases["coef"]

    @property
    def work(self) -> int:
        return self.varying.size + self.columns.size + self.within.size

    @property
    def chunk_count(self) -> int:
        return self.unit_shape.chunks

    def chunk(self, number: int) -> tuple[np.ndarray, tuple[Array, Array]]:
        units = number * self.unit_shape.chunk_size + np.arange(self.unit_shape.chunk_size)
        data = np.asarray(self.varying)[number], np.asarray(self.columns)[number]
        return np.where(units < self.unit_shape.units, units, -1), data

    def with_priors(self, priors: dict[str, Any]) -> Self:
        return replace(self, priors=priors)

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        precision, size = values["precision"], len(self.origin)
        between, log_det = self._eliminate_units(values)
        squares = between + precision * self.within.T @ self.within
        prior = self.priors["coef"]
        pseudo_rows = prior.whiten(jnp.column_stack([self.basis, prior.mean - self.origin]))
        squares += pseudo_rows.T @ pseudo_rows
        root = jnp.linalg.cholesky(squares[:size, :size])
        position = cho_solve((root, True), squares[:size, size])

        # Laplace's formula at the conditional mean of coef, which is exact here.
        contrast = jnp.append(-position, 1.0)
        misfit = contrast @ between @ contrast + precision * jnp.sum((self.within @ contrast) ** 2)
        log_likelihood = self.constant + (self.rows * jnp.log(precision) - log_det - misfit) / 2
        log_volume = size * LOG_2PI / 2 + jnp.log(jnp.diag(self.basis) / jnp.diag(root)).sum()
        at_mean = values | {"coef": self.origin + self.basis @ position}
        draw = at_mean["coef"] + self.basis @ solve_triangular(root, normals, lower=True, trans="T")
        return log_likelihood + log_prior(self, at_mean) + log_volume, values | {"coef": draw}

    def joint(self, values: Values, effects: Array) -> Array:
        units, width, chunks, chunk_size = self.unit_shape
        contrast = self._contrast(values)
        misfit = jnp.sum((self.within @ contrast) ** 2)
        total = self.constant + log_prior(self, values)
        if units:
            effects = effects.reshape(units, width)
            padded = jnp.pad(effects, [(0, chunks * chunk_size - units), (0, 0)]).reshape(chunks, chunk_size, width)
            fitted = jax.vmap(small.matvec)(self.varying, padded.mT)
            misfit += jnp.sum((jnp.einsum("ckpu,p->cku", self.columns, contrast) - fitted) ** 2)
            total += log_normal_effects(values["cov"], effects.T).sum()
        return total + (self.rows * jnp.log(values["precision"]) - values["precision"] * misfit) / 2

    def unit_moments(self, values: Values, chunk: tuple[Array, Array]) -> tuple[Array, Array]:
        cov_root = jnp.linalg.cholesky(values["cov"])
        mean, _, root = self._draw_effects(values, cov_root, *chunk, jnp.zeros(chunk[0].shape[1:]))
        return mean, sum(row**2 for row in root.solve(cov_root.T[..., None]))

    def unit_draw(self, values: Values, chunk: tuple[Array, Array], key: Array) -> Array:
        normals = jax.random.normal(key, chunk[0].shape[1:])
        return self._draw_effects(values, jnp.linalg.cholesky(values["cov"]), *chunk, normals)[0]

    @property
    def normal_count(self) -> int:
        _, width, chunks, chunk_size = self.unit_shape
        return len(self.origin) + width * (width + 1) // 2 + chunks * width * chunk_size

    def gamma_shapes(self) -> Array:
        units, width, _, _ = self.unit_shape
        for_cov = variates.wishart_shapes(self.priors["cov"].df + units, width) if units else jnp.zeros(0)
        return jnp.append(for_cov, self.priors["precision"].shape + self.rows / 2)

    def sweep(self, values: Values, noise: Noise) -> Values:
        """Coefficients and effects are one block, so the chain does not crawl along their sum."""
        width = self.unit_shape.width
        for_coef, for_cov, for_units = jnp.split(noise.normals, np.cumsum([len(self.origin), width * (width + 1) // 2]))
        _, values = self.collapsed(values, for_coef)
        misfit = jnp.sum((self.within @ self._contrast(values)) ** 2)
        if self.groups:
            scatter, unit_misfit = self._sweep_units(values, for_units)
            misfit += unit_misfit
            values["cov"] = variates.inverse_wishart(self.priors["cov"].scale + scatter, noise.gammas[:-1], for_cov)
        return values | {"precision": noise.gammas[-1] / (self.priors["precision"].rate + misfit / 2)}

    def _contrast(self, values: Values) -> Array:
        """The weights that turn the columns into residuals."""
        return jnp.append(-solve_triangular(self.basis, values["coef"] - self.origin), 1.0)

    def _eliminate_units(self, values: Values) -> tuple[Array, Array]:
        """Over units, Σ columns′ V⁻¹ columns and Σ log det(precision V), for V the covariance of their rows."""
        if not self.groups:
            return jnp.zeros_like(self.within), 0.0
        precision = values["precision"]
        scaled_root = jnp.sqrt(precision) * jnp.linalg.cholesky(values["cov"])

        @jax.checkpoint  # the gradient then holds one chunk at a time
        def add_chunk(sums: Array, chunk: Array) -> tuple[Array, None]:
            varying, columns = chunk
            loadings = small.matmul(varying, scaled_root[..., None])
            relative = small.identity(len(loadings)) + small.matmul(loadings, small.transpose(loadings))
            return jax.tree.map(jnp.add, sums, small.normal_sums(relative, columns)), None

        zeros = jnp.zeros_like(self.within), jnp.zeros(())
        (squares, log_det), _ = jax.lax.scan(add_chunk, zeros, (self.varying, self.columns))
        return precision * squares, log_det

    def _draw_effects(
        self, values: Values, cov_root: Array, varying: Array, columns: Array, normals: Array
    ) -> tuple[Array, Array, small.Root]:
        """One chunk's effects, the residuals that they leave, and the root of their whitened precision."""
        residuals = jnp.einsum("kpu,p->ku", columns, self._contrast(values))
        loadings = small.matmul(varying, cov_root[..., None])
        weighted = values["precision"] * small.transpose(loadings)
        root = small.cholesky(small.identity(len(cov_root)) + small.matmul(weighted, loadings))
        halfway = jnp.stack(root.solve(small.matvec(weighted, residuals)[:, None]))
        effects = cov_root @ root.solve_transposed(halfway + normals[:, None])[:, 0]
        return effects, residuals - small.matvec(varying, effects), root

    def _sweep_units(self, values: Values, normals: Array) -> tuple[Array, Array]:
        """Draws every unit's effects, and keeps only their scatter and the squared residuals."""
        units, width, chunks, chunk_size = self.unit_shape
        cov_root = jnp.linalg.cholesky(values["cov"])
        real = jnp.arange(chunks * chunk_size).reshape(chunks, 1, chunk_size) < units
        normals = real * normals.reshape(chunks, width, chunk_size)  # padding has no data, so no effect

        def add_chunk(sums: Array, chunk: Array) -> tuple[Array, None]:
            effects, residuals, _ = self._draw_effects(values, cov_root, *chunk)
            return (sums[0] + effects @ effects.T, sums[1] + jnp.sum(residuals**2)), None

        zeros = jnp.zeros((width, width)), jnp.zeros(())
        return jax.lax.scan(add_chunk, zeros, (self.varying, self.columns, normals))[0]
