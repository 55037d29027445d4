"""What the whitened chain does for a mixture: between trajectories, it draws the shape again given the households.

Trajectories leave the shape alone, because each chain has its components in another order, and so no one frame would
suit them all.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr

from distsens.core.protocols import Model
from distsens.diagnostics.mixtures import POINTS
from distsens.numerics import symmetric
from distsens.numerics.compiled import Array, kernel
from distsens.priors import mixture
from distsens.terms.base import SHARED
from distsens.terms.tastes import TasteTerm

ROUNDS, STEPS = 2, 6
STEP_SIZES = (0.08, 0.45)  # each trajectory's is drawn from between these, so that none needs tuning


def redrawn_shape(model: Model, parameters: np.ndarray, effects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each round draws the households' components, and then moves the shape by a Hamiltonian trajectory."""
    term = cast(TasteTerm, model.terms[0])
    noise = (
        rng.gumbel(size=(ROUNDS, term.components, term.group.units)),
        rng.standard_normal((ROUNDS, term.group.shared)),
    )
    steps, log_chances = rng.uniform(*STEP_SIZES, ROUNDS), np.log(rng.uniform(size=ROUNDS))
    covariance = term.covariance(model.layout.read(parameters))
    return np.asarray(_redrawn(term, covariance, effects, (*noise, steps, log_chances)))


@kernel
def shape_features(model: Model, parameters: Array, effects: Array) -> Array:
    """For each draw, the share of the population whose effect is below each of `POINTS`, in its sds."""
    term = cast(TasteTerm, model.terms[0])

    def of_draw(row: Array, effects: Array) -> Array:
        values = model.layout.read(row) | {SHARED: effects[-term.group.shared :]}
        parts, points = term.parts(values), jnp.sqrt(jnp.diag(term.covariance(values)))[:, None] * POINTS[None]
        below = ndtr((points[None] - parts.means[..., None]) / jnp.linalg.norm(parts.spreads, axis=-1, keepdims=True))
        return jnp.tensordot(jnp.exp(parts.log_weights), below, 1).ravel()

    return jax.vmap(of_draw)(parameters, effects)


@kernel
def _redrawn(term: TasteTerm, covariance: Array, effects: Array, noise: tuple[Array, ...]) -> Array:
    households, numbers = jnp.split(effects, [term.group.units * term.width])
    identity = jnp.eye(term.width)
    standard = (
        households.reshape(-1, term.width) @ solve_triangular(jnp.linalg.cholesky(covariance), identity, lower=True).T
    )

    def one_round(numbers: Array, noise: tuple[Array, ...]) -> tuple[Array, None]:
        gumbels, momentum, step, log_chance = noise
        parts = mixture.components_of(numbers, term.width).moved(identity)
        members = jax.nn.one_hot(jnp.argmax(parts.log_densities(standard) + gumbels, axis=0), term.components).T
        counts = members.sum(axis=1)
        centres = members @ standard / jnp.maximum(counts, 1)[:, None]
        gaps = members[..., None] * (standard[None] - centres[:, None])
        scatters = gaps.mT @ gaps
        scaled = _well_scaled(counts, scatters)

        def log_density(move: Array) -> Array:
            moved = numbers + scaled(move)
            parts = mixture.components_of(moved, term.width).moved(identity)
            distances = jnp.sum(((centres - parts.means)[:, None] @ parts.roots) ** 2, axis=(1, 2))
            within = jnp.sum(parts.roots * (scatters @ parts.roots))
            return (
                counts @ (parts.log_weights + parts.log_dets - distances / 2) - within / 2 + term.log_shape_prior(moved)
            )

        def leap(carried: tuple[Array, Array], kick: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            move, momentum = carried
            height, slope = jax.value_and_grad(log_density)(move)
            momentum += kick * slope
            return (move + step * momentum, momentum), (move, height)

        kicks = step * np.array([0.5, *[1.0] * (STEPS - 1), 0.5])
        (_, last), (moves, heights) = jax.lax.scan(leap, (jnp.zeros_like(numbers), momentum), kicks)
        gain = heights[-1] - heights[0] - (last @ last - momentum @ momentum) / 2
        return jnp.where(log_chance < gain, numbers + scaled(moves[-1]), numbers), None

    return jax.lax.scan(one_round, numbers, noise)[0]


def _well_scaled(counts: Array, scatters: Array) -> Callable[[Array], Array]:
    """A linear map from standard normals to changes of the numbers. It follows from the members alone."""
    width = scatters.shape[-1]
    df, identity = mixture.degrees_of_freedom(width), jnp.eye(width)
    pooled = (scatters.sum(axis=0) + identity) / (counts.sum() + 1)
    covariances = (scatters + (df - width - 1) * pooled[None]) / (counts + df - width - 1)[:, None, None]
    roots, spreads = jnp.linalg.cholesky(jnp.linalg.inv(covariances)), jnp.linalg.cholesky(covariances)

    def scaled(move: Array) -> Array:
        of_weights, of_means, of_roots = jnp.split(move.reshape(len(counts), -1), [1, 1 + width], axis=1)
        entries = jnp.tril(symmetric.unpack(of_roots)) * (1 - (1 - 0.5**0.5) * identity)[None]
        entries = jnp.tril(roots @ entries, -1) + identity[None] * entries
        return jnp.hstack(
            [
                of_weights / jnp.sqrt(counts + mixture.CONCENTRATION)[:, None],
                jnp.einsum("kij,kj->ki", spreads, of_means) / jnp.sqrt(counts + 2)[:, None],
                symmetric.pack(entries.mT) / jnp.sqrt(counts + df)[:, None],
            ]
        ).ravel()

    return scaled
