import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy import special

from distsens.numerics.backend.compiled import QUICK_TO_COMPILE, QUICK_TO_RUN, known_options
from distsens.numerics.backend.vectorised import log, log1p, log_gamma, vectorised

WIDE = np.concatenate([np.geomspace(1e-300, 1e300, 4001), np.linspace(0.01, 12, 4001), 1 + np.geomspace(1e-15, 1, 99)])
EDGES = np.array([0, -0.0, -1, -2, np.inf, -np.inf, np.nan])
either_way = pytest.mark.parametrize("options", [QUICK_TO_COMPILE, QUICK_TO_RUN], ids=["plain", "vectorised"])


@either_way
@np.errstate(all="ignore")
def test_logs_are_right_to_rounding(options):
    for ours, theirs, x in [
        (log, np.log, np.append(WIDE, EDGES)),
        (log1p, np.log1p, np.concatenate([WIDE, -WIDE, EDGES])),
    ]:
        np.testing.assert_allclose(jax.jit(ours, compiler_options=known_options(options))(x), theirs(x), rtol=1e-15)
    x = np.append(WIDE, [0, np.inf, np.nan])
    found = jax.jit(log_gamma, compiler_options=known_options(options))(x)
    np.testing.assert_allclose(found, special.gammaln(x), rtol=2e-15, atol=2e-14)
    x = WIDE[(WIDE > 1e-100) & (WIDE < 1e100)]
    for order, derivative in enumerate([jax.grad(log_gamma), jax.grad(jax.grad(log_gamma))]):
        slopes = jax.jit(jax.vmap(derivative), compiler_options=known_options(options))(x)
        np.testing.assert_allclose(slopes, special.polygamma(order, x), rtol=1e-12, atol=1e-14 * (not order))


@pytest.mark.integration
@either_way
@pytest.mark.parametrize("shift", [0.5, -3.5])
def test_a_users_density_keeps_its_value_and_derivatives(options, shift):
    rows = np.random.default_rng(0).gamma(2, size=(5, 3, 4))

    def density(x):
        terms = stats.t.logpdf(rows, x[0] + 3, x[1]) + jax.scipy.special.gammaln(rows * x[1] + shift)
        looped = jax.lax.fori_loop(0, 2, lambda _, total: jnp.log(total + 2), x[0])
        counted = jnp.sum(rows > 1) + jnp.log(rows.astype(jnp.float32)[0, 0, 0]) + jnp.sum(rows[:0])
        return jnp.logaddexp(terms.sum((0, 2)), 0).sum() + terms.sum(1)[2, 1] + looped + counted

    for order in (lambda f: f, jax.grad, jax.hessian):
        ours = jax.jit(order(vectorised(density)), compiler_options=known_options(options))
        np.testing.assert_allclose(ours(x := np.array([0.3, 1.2])), order(density)(x), rtol=1e-11)


def test_the_log_of_a_density_that_underflows_is_cancelled_wherever_xla_would_cancel_it():
    def density(x):
        return jnp.log(stats.norm.pdf(x)).sum()

    far = np.array([49.0])
    assert jax.jit(vectorised(density))(far) == pytest.approx(jax.jit(density)(far))
