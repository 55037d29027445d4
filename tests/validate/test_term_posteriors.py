"""Counts with each kind of term, against NumPyro."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import distsens
from distsens.models.terms.bases import bends, spline_at
from distsens.models.terms.smooths import KNOTS
from tests import peers
from tests.models.terms.examples import curves, lattice, memberships, on_a_basis, related, series

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore:Areas of the map with no rows")]
HALF_NORMAL = {"dist": "half_normal", "scale": 1}


def along(columns):
    return columns @ numpyro.sample("standard", dist.Normal().expand([columns.shape[1]]))


def root_of(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])


def assert_agrees(data, model, priors, effects):
    """`effects` gives those of the rows, and has a site for each of the `priors`."""
    counts, x = np.random.default_rng(0).poisson(np.exp(data["y"] / 2)), data["x"].to_numpy()

    def in_numpyro():
        coef = numpyro.sample("coef", dist.Normal(0, 2).expand([2]))
        numpyro.sample("y", dist.Poisson(jnp.exp(coef[0] + coef[1] * x + effects())), obs=counts)

    job = {"model": model | {"family": "poisson"}, "priors": {"coef": peers.PRIORS["coef"]} | priors}
    result = distsens.run(job, data=data.assign(y=counts), workers=0)
    peers.assert_agrees(result, peers.sample(in_numpyro, draws=2000, warmup=500), ["coef", *priors])


def test_a_series():
    data, model, _ = series(14, 5, repeats=2)
    unit, time = data["unit"].factorize()[0], data["time"].to_numpy() - 2001

    def effects():
        sd = numpyro.sample("ar1_sd", dist.HalfNormal(1))
        rho = numpyro.deterministic("ar1_cor", 2 * numpyro.sample("share", dist.Beta(3, 2)) - 1)
        path, *shocks = numpyro.sample("standard", dist.Normal().expand([5, 14]))
        paths = [path] + [path := rho * path + jnp.sqrt(1 - rho**2) * shock for shock in shocks]
        return sd * jnp.stack(paths)[time, unit]

    assert_agrees(data, model, {"ar1_sd": HALF_NORMAL, "ar1_cor": {"dist": "beta", "a": 3, "b": 2}}, effects)


def test_related_units(tmp_path):
    data, model, covariance = related(tmp_path)
    root, priors = root_of(covariance(1.0)), {"cov_species_A": {"dist": "inverse_wishart", "df": 8, "scale": 3}}
    assert_agrees(data, model, priors, lambda: numpyro.sample(*priors, dist.InverseGamma(4, 1.5)) ** 0.5 * along(root))


def test_areas(tmp_path):
    data, model, covariance = lattice(tmp_path)
    root, priors = root_of(covariance(1.0)), {"spatial_sigma": HALF_NORMAL}
    assert_agrees(data, model, priors, lambda: numpyro.sample(*priors, dist.HalfNormal(1)) * along(root))


def test_a_smooth():
    data = curves(300).query("f == 'a'").eval("x = x - 13")
    x, priors = data["x"].to_numpy(), {"sd_s(x)": HALF_NORMAL}
    knots = np.quantile(x, np.linspace(0, 1, KNOTS))
    basis, model = spline_at(x, knots, bends(x, knots)), {"formula": "y ~ s(x)"}
    assert_agrees(data, model, priors, lambda: numpyro.sample(*priors, dist.HalfNormal(1)) * along(basis))


def test_rows_in_several_units():
    data, model, covariance = memberships()
    root, priors = root_of(covariance(1.0)), {"cov_mm": {"dist": "inverse_wishart", "df": 8, "scale": 3}}
    assert_agrees(data, model, priors, lambda: numpyro.sample(*priors, dist.InverseGamma(4, 1.5)) ** 0.5 * along(root))


def test_a_process():
    """NumPyro has the exact process, and we have its waves."""
    data, model, _ = on_a_basis("gp(t)", 40)
    squares = (data["t"].to_numpy()[:, None] - data["t"].to_numpy()) ** 2
    priors = {"sd_gp(t)": HALF_NORMAL, "lscale_gp(t)": {"dist": "log_normal", "meanlog": -1, "sdlog": 0.3}}

    def effects():
        sd = numpyro.sample("sd_gp(t)", dist.HalfNormal(1))
        length = numpyro.sample("lscale_gp(t)", dist.LogNormal(-1, 0.3))
        return sd * along(jnp.linalg.cholesky(jnp.exp(-squares / length**2 / 2) + 1e-6 * np.eye(len(squares))))

    assert_agrees(data, model, priors, effects)


def test_a_cycle():
    data, model, covariance = on_a_basis("s(t, bs = 'cc')")
    root = root_of(covariance(1.0))
    assert_agrees(
        data, model, {"sd_s(t)": HALF_NORMAL}, lambda: numpyro.sample("sd_s(t)", dist.HalfNormal(1)) * along(root)
    )
