"""Survival, amounts, shares, truncation, links and serial errors in a small hierarchy, against NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import distsens
from tests import peers
from tests.distributions.families.test_questions import table
from tests.helpers import model_of

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::UserWarning")]
DATA = table(16, 6)
X, UNIT = DATA["x"].to_numpy(), DATA["unit"].to_numpy()
GAMMA, NORMAL = peers.DISPERSION_PRIOR, peers.PRIORS["coef"]
BETA = {"dist": "beta", "a": 3, "b": 3}


def sigma():
    return numpyro.deterministic("sigma", numpyro.sample("precision", dist.Gamma(4, 1)) ** -0.5)


def cox(eta, y):
    """The splines are ours. The hazard is integrated by the midpoint rule."""
    family = model_of(DATA, "time | cens(lost) ~ x", family="cox", df=3).regression.family.base
    coefficients = numpyro.sample("baseline", dist.Normal(0, 2).expand([3]))
    shares = (np.arange(100) + 0.5) / 100

    def log_hazard(times):
        return np.stack([np.interp(np.log(times), family._grid, one) for one in family._columns.T], -1) @ coefficients

    total = y * jnp.mean(2 * shares * jnp.exp(log_hazard(y[:, None] * shares**2)), axis=1)
    return (eta + log_hazard(y)) * ~DATA["lost"].to_numpy() - jnp.exp(eta) * total


def tweedie(eta, y):
    phi = numpyro.sample("phi", dist.Gamma(4, 1))
    power = numpyro.deterministic("power", 1 + numpyro.sample("share", dist.Beta(3, 3)))
    rate, numbers = jnp.exp((2 - power) * eta) / (phi * (2 - power)), np.arange(1, 26)[:, None]
    amounts = dist.Gamma(numbers * (2 - power) / (power - 1), jnp.exp((1 - power) * eta) / (phi * (power - 1)))
    terms = dist.Poisson(rate).log_prob(numbers) + amounts.log_prob(np.where(y > 0, y, 1))
    return jnp.where(y > 0, jax.nn.logsumexp(terms, axis=0), -rate)


def ordered_beta(eta, y):
    shape, mean = numpyro.sample("shape", dist.Gamma(4, 1)), jax.nn.sigmoid(eta)
    cutoffs = numpyro.sample("cutoff", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    numpyro.factor("prior", dist.Normal(0, 2).log_prob(cutoffs).sum())
    kind = dist.OrderedLogistic(eta, cutoffs).log_prob(1 * (y > 0) + (y == 1))
    is_inside = (y > 0) & (y < 1)
    return kind + is_inside * dist.Beta(shape * mean, shape * (1 - mean)).log_prob(np.where(is_inside, y, 0.5))


def student(eta, y):
    scale = sigma()
    return dist.StudentT(numpyro.sample("df", dist.Gamma(4, 1)), eta, scale).log_prob(y)


def serial(eta, y):
    scale, lags = sigma(), np.abs(np.arange(6)[:, None] - np.arange(6))
    correlation = numpyro.deterministic("ar_cor", 2 * numpyro.sample("share", dist.Beta(3, 3)) - 1)
    powers = jnp.cumprod(jnp.append(1.0, jnp.full(5, correlation)))
    return dist.MultivariateNormal(eta.reshape(-1, 6), scale**2 * powers[lags]).log_prob(y.reshape(-1, 6))


# The formula's left side and further terms, the keys of [model], further priors, and the rows' log densities.
MODELS = {
    "cox": ("time | cens(lost) ~", {"family": "cox", "df": 3}, {"baseline": NORMAL}, cox),
    "tweedie": ("amount ~", {"family": "tweedie"}, {"phi": GAMMA, "power": BETA}, tweedie),
    "ordered_beta": ("share ~", {"family": "ordered_beta"}, {"shape": GAMMA, "cutoff": NORMAL}, ordered_beta),
    "student": ("heavy ~", {"family": "student"}, {"precision": GAMMA, "df": GAMMA}, student),
    "truncated": (
        "above | trunc(lb = 0) ~",
        {},
        {"precision": GAMMA},
        lambda eta, y: dist.TruncatedNormal(eta, sigma(), low=0).log_prob(y),
    ),
    "sqrt": (
        "count ~",
        {"family": "poisson", "link": "sqrt"},
        {},
        lambda eta, y: dist.Poisson(jax.nn.softplus(20 * eta) ** 2 / 400).log_prob(y),
    ),
    "serial": ("serial ~ ar(gr = unit) +", {}, {"precision": GAMMA, "ar_cor": BETA}, serial),
}


@pytest.mark.parametrize("name", MODELS)
def test_against_numpyro(name):
    start, keys, priors, log_density = MODELS[name]

    def model():
        coef = numpyro.sample("coef", dist.Normal(0, 2).expand([2]))
        eta = coef[0] + coef[1] * X + peers.effects("cov", 16, 1, 7, 1.5)[UNIT, 0]
        numpyro.factor("y", jnp.sum(log_density(eta, DATA[start.split()[0]].to_numpy())))

    result = distsens.fit(DATA, f"{start} x + (1 | unit)", **keys, priors=peers.PRIORS | priors, workers=0)
    assert result.method == "threshold"
    blocks = [name.replace("precision", "sigma") for name in priors]
    peers.assert_agrees(result, peers.sample(model, draws=1000, warmup=300), ["coef", "cov", *blocks])
