"""The shape of a mixture of normals, apart from its mean and covariance, and the prior for that shape.

The prior is that of Rossi, Allenby and McCulloch, "Bayesian Statistics and Marketing": Dirichlet weights, inverse
Wishart covariances, and normal means. Their common centre and scale matrix are integrated out, which leaves a prior
that no linear change of the effects alters. The mixture's mean and covariance are then free to have the usual priors.
"""

from typing import NamedTuple

import numpy as np
import scipy

from distsens.distributions.priors.normal import LOG_2PI
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.linalg import solve_lower, solve_upper

CONCENTRATION = 4.0  # of the weights
MEAN_PRECISION = 0.5  # of a component's mean, relative to that of its members


def degrees_of_freedom(width: int) -> float:
    """A component's covariance is drawn towards the others' as if by `width + 3` households."""
    return 2.0 * width + 4


def component_size(width: int) -> int:
    """Its numbers are the log of a weight, a mean, and a Cholesky factor of its precision with a log diagonal."""
    return 1 + width + width * (width + 1) // 2


class Components(NamedTuple):
    log_weights: Array
    means: Array  # (components, effects)
    roots: Array  # each times its transpose is a precision
    log_dets: Array  # of the roots
    spreads: Array  # each times its transpose is a covariance

    def moments(self) -> tuple[Array, Array]:
        """The mean of the whole mixture, and the Cholesky factor of its covariance."""
        weights = jnp.exp(self.log_weights)
        gaps = self.means - (mean := weights @ self.means)[None]
        covariances = self.spreads @ self.spreads.mT + gaps[:, :, None] * gaps[:, None]
        return mean, jnp.linalg.cholesky(jnp.tensordot(weights, covariances, 1))

    def moved(self, factor: Array) -> "Components":
        """The mixture that results from taking off its mean, and giving its covariance this Cholesky factor."""
        mean, root = self.moments()
        forward = solve_upper(root.mT, factor.T).T
        backward = solve_upper(factor.mT, root.T)
        log_dets = self.log_dets - jnp.log(jnp.diag(forward)).sum()
        means = (self.means - mean[None]) @ forward.T
        return Components(self.log_weights, means, backward @ self.roots, log_dets, forward @ self.spreads)

    def log_densities(self, points: Array) -> Array:
        """Each component's weight times its density, as (components, points)."""
        squares = jnp.sum(((points[None] - self.means[:, None]) @ self.roots) ** 2, axis=-1)
        return (self.log_weights + self.log_dets)[:, None] - (squares + points.shape[1] * LOG_2PI) / 2


def components_of(numbers: Array, width: int) -> Components:
    """All zeros are components that are all standard normal."""
    numbers = numbers.reshape(-1, component_size(width))
    entries, identity = symmetric.unpack(numbers[:, 1 + width :]), jnp.eye(width)[None]
    log_diagonals = jnp.diagonal(entries, axis1=1, axis2=2)
    roots = jnp.tril(entries, -1) + jnp.exp(log_diagonals)[:, None] * identity
    spreads = solve_lower(roots, jnp.broadcast_to(identity, roots.shape)).mT
    log_weights = jax.nn.log_softmax(numbers[:, 0])
    return Components(log_weights, numbers[:, 1 : 1 + width], roots, log_diagonals.sum(axis=1), spreads)


def log_prior(numbers: Array, width: int, pinning: float) -> Array:
    """Up to a constant. The numbers also have a mean and a covariance, which the model discards. Those are held near
    zero and the identity, as if by `pinning` observations, and that leaves the shape's prior as it is."""
    parts, df = components_of(numbers, width), degrees_of_freedom(width)
    log_gammas = numbers.reshape(len(parts.means), -1)[:, 0]
    total = CONCENTRATION * jnp.sum(log_gammas - jnp.exp(log_gammas))
    total += jnp.log(jnp.diagonal(parts.roots, axis1=1, axis2=2)).sum(axis=0) @ (df + 1 - np.arange(width))
    precisions = parts.roots @ parts.roots.mT
    pulls, summed = jnp.einsum("kij,kj->ki", precisions, parts.means), jnp.linalg.cholesky(precisions.sum(axis=0))
    common = solve_lower(summed, pulls.sum(axis=0))
    total -= (len(precisions) * df + 1) * jnp.log(jnp.diag(summed)).sum()
    total -= MEAN_PRECISION / 2 * (jnp.sum(pulls * parts.means) - common @ common)
    mean, root = parts.moments()
    return total - pinning * ((jnp.sum(root**2) + mean @ mean) / 2 - jnp.log(jnp.diag(root)).sum())


def draw(count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """The numbers of one shape from the prior. It is turned at random, so that no axis is special."""
    gammas, df = rng.gamma(CONCENTRATION, 1 / CONCENTRATION, count), degrees_of_freedom(width)
    covariances = scipy.stats.invwishart.rvs(df, np.eye(width), count, random_state=rng).reshape(count, width, width)
    means = (np.linalg.cholesky(covariances / MEAN_PRECISION) @ rng.standard_normal((count, width, 1)))[..., 0]
    means -= gammas @ means / gammas.sum()
    whole = np.tensordot(gammas / gammas.sum(), covariances + means[:, :, None] * means[:, None], 1)
    turn, triangle = np.linalg.qr(rng.standard_normal((width, width)))
    forward = turn * np.sign(np.diag(triangle)) @ np.linalg.inv(np.linalg.cholesky(whole))
    roots = np.linalg.cholesky(np.linalg.inv(forward @ covariances @ forward.T))
    diagonal = np.arange(width)
    roots[:, diagonal, diagonal] = np.log(roots[:, diagonal, diagonal])
    return np.column_stack([np.log(gammas), means @ forward.T, symmetric.pack(roots.mT)]).ravel()
