"""A regression's Gibbs sweep, written by hand: section 3.1 of Jacobi, Joshi and Zhu."""

import jax.numpy as jnp
from jax.scipy import stats

columns = ["lwage", "educ"]
parameters = {
    "coef": {"terms": ["Intercept", "educ"], "prior": {"dist": "normal", "mean": 0, "cov": 100}},
    "precision": {"kind": "positive", "prior": {"dist": "gamma", "shape": 2.5, "rate": 0.5}},
}


def design(rows):
    return jnp.column_stack([jnp.ones_like(rows["educ"]), rows["educ"]])


def sweep(p, priors, rows, draw):
    x, y, prior_precision = design(rows), rows["lwage"], jnp.linalg.inv(priors["coef"].cov)
    cov = jnp.linalg.inv(p["precision"] * x.T @ x + prior_precision)
    coef = draw.multivariate_normal(cov @ (p["precision"] * y @ x + prior_precision @ priors["coef"].mean), cov)
    shape, rate = priors["precision"].shape + len(y) / 2, priors["precision"].rate + jnp.sum((y - x @ coef) ** 2) / 2
    return {"coef": coef, "precision": draw.gamma(shape, rate)}


def log_density(p, rows):
    """Optional. With it, another sampler checks the sweep."""
    return stats.norm.logpdf(rows["lwage"], design(rows) @ p["coef"], p["precision"] ** -0.5).sum()
