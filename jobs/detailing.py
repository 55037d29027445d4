"""Physicians write more prescriptions when visited, and are visited more when they write more."""

import jax.numpy as jnp
from jax.scipy import stats
from jax.scipy.special import gammaln

traits = ["generalphys", "specialist", "mean_samples"]
columns = ["scripts", "detailing", *traits]
effects = ["Intercept", "detailing"]
terms = effects + [name for trait in traits for name in (trait, f"detailing:{trait}")]
parameters = {
    "coef": {"terms": terms, "prior": {"dist": "normal", "sd": 10}},
    "cov": {"kind": "covariance", "terms": effects, "prior": {"dist": "inverse_wishart", "df": 5, "scale": 1}},
    "gamma": {"size": 3, "prior": {"dist": "normal", "sd": 10}},
    "shape": {"kind": "positive", "prior": {"dist": "gamma", "shape": 1, "rate": 0.1}},
}


def unit_log_density(effect, p, rows):
    scripts, visits, shape = rows["scripts"], rows["detailing"], p["shape"]
    log_odds = effect[0] + effect[1] * visits - jnp.log(shape)
    ways = gammaln(scripts + shape) - gammaln(shape) - gammaln(scripts + 1)
    of_scripts = ways.sum() + jnp.sum(scripts * log_odds - (scripts + shape) * jnp.log(1 + jnp.exp(log_odds)))
    log_rate = p["gamma"] @ jnp.append(1, effect)
    of_visits = visits.sum() * log_rate - len(visits) * jnp.exp(log_rate) - gammaln(visits + 1).sum()
    expected = jnp.array([1, *(rows[trait][0] for trait in traits)]) @ p["coef"].reshape(4, 2)
    return of_scripts + of_visits + stats.multivariate_normal.logpdf(effect, expected, p["cov"])
