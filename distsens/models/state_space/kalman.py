"""The Kalman filter for one series, with the smoother and backward sampling that follow from it.

    y[t] = loading · state[t] + error,   state[t] = transition state[t − 1] + innovation

Time is the last axis. Time 0 comes before the first observation.
"""

from typing import NamedTuple

from distsens.numerics import small
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp


class System(NamedTuple):
    transition: Array
    loading: Array
    innovation_sds: Array
    error_variance: Array
    start_sd: float  # of each state at time 0


class Filtered(NamedTuple):
    """The filter's results for several columns. It is linear, so they give those for any combination."""

    means: Array  # (states, columns, times)
    covs: Array
    innovations: Array  # standardised, and zero where nothing was observed: (times, columns)
    log_det: Array


def kalman_filter(system: System, columns: Array, observed: Array) -> Filtered:
    transition, loading, size = system.transition, system.loading, len(system.loading)

    def step(before: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        row, seen = now
        mean, cov = small.matmul(transition, before[0]), _moved(transition, before[1]) + jnp.diag(innovation_variances)
        reach = small.matvec(cov, loading)
        variance = jnp.sum(reach * loading) + system.error_variance
        gain, surprise = seen * reach / variance, row - small.matvec(mean.T, loading)
        # Joseph's form stays positive definite when the errors are tiny.
        cov = _moved(jnp.eye(size) - jnp.outer(gain, loading), cov) + system.error_variance * jnp.outer(gain, gain)
        mean = mean + jnp.outer(gain, surprise)
        return (mean, cov), (mean, cov, surprise, variance)

    innovation_variances = system.innovation_sds**2
    start = jnp.zeros((size, columns.shape[1])), system.start_sd**2 * jnp.eye(size)
    means, covs, surprises, variances = jax.lax.scan(step, start, (columns, observed))[1]
    innovations = (observed / jnp.sqrt(variances))[:, None] * surprises
    return Filtered(jnp.moveaxis(means, 0, -1), jnp.moveaxis(covs, 0, -1), innovations, observed @ jnp.log(variances))


class _Backward(NamedTuple):
    """Given the next state, one is base + gain · next + rest · its filtering error + gain · an innovation."""

    base: Array
    gain: Array
    rest: Array
    covs: Array


def sample_states(system: System, filtered: Filtered, contrast: Array, normals: Array) -> Array:
    """Draws the states from time 0 on, for a `contrast` of the columns. `normals` are (2, states, times + 1)."""
    back, root = _backward(system, filtered, contrast), small.cholesky(filtered.covs)
    # root · z, as covs · root′⁻¹ z
    errors = small.matvec(filtered.covs, root.solve_transposed(normals[0, :, None, 1:])[:, 0])
    errors = jnp.hstack([system.start_sd * normals[0, :, :1], errors])
    noise = small.matvec(back.rest, errors) + small.matvec(back.gain, system.innovation_sds[:, None] * normals[1])
    return _run_back(small.matvec, back.gain, back.base + noise)


def smooth_states(system: System, filtered: Filtered, contrast: Array) -> tuple[Array, Array]:
    """The states' means and variances given all the data, from time 0 on."""
    back = _backward(system, filtered, contrast)
    given_next = _moved(back.rest, back.covs) + _moved(back.gain, jnp.diag(system.innovation_sds**2)[..., None])
    return _run_back(small.matvec, back.gain, back.base), jnp.diagonal(_run_back(_moved, back.gain, given_next)).T


def _backward(system: System, filtered: Filtered, contrast: Array) -> _Backward:
    identity, transition = small.identity(len(system.loading)), system.transition[..., None]
    means = jnp.pad(jnp.einsum("sct,c->st", filtered.means, contrast), [(0, 0), (1, 0)])
    covs = jnp.concatenate([system.start_sd**2 * identity, filtered.covs], axis=-1)
    ahead = _moved(transition, covs) + jnp.diag(system.innovation_sds**2)[..., None]
    gain = small.matmul(small.matmul(covs, small.transpose(transition)), small.inverse_and_log_det(ahead)[0])
    gain = gain.at[..., -1].set(0.0)  # the last state has no next
    rest = identity - small.matmul(gain, transition)
    return _Backward(small.matvec(rest, means), gain, rest, covs)


def _run_back(carry_back: Array, gains: Array, additions: Array) -> Array:
    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        now = inputs[1] + carry_back(inputs[0], later)
        return now, now

    by_time = jnp.moveaxis(gains, -1, 0), jnp.moveaxis(additions, -1, 0)
    return jnp.moveaxis(jax.lax.scan(step, jnp.zeros(additions.shape[:-1]), by_time, reverse=True)[1], 0, -1)


def _moved(matrix: Array, cov: Array) -> Array:
    return small.matmul(small.matmul(matrix, cov), small.transpose(matrix))
