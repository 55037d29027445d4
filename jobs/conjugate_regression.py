"""The regression of Table 3 in Braun and Damien, whose marginal likelihood has a closed form.

coef | variance ~ N(0, 5 variance I) and variance ~ inverse gamma(2, 1). `marginal_likelihood.py` runs it, and
sets COVARIATES.
"""

import os

import jax.numpy as jnp
from jax.scipy import stats

covariates = [f"x{number}" for number in range(int(os.environ.get("COVARIATES", "5")))]
columns = ["y", *covariates]
parameters = {
    "coef": {"terms": ["Intercept", *covariates], "prior": "own"},
    "precision": {"kind": "positive", "prior": {"dist": "gamma", "shape": 2, "rate": 1}},
}


def log_density(p, rows):
    sd = p["precision"] ** -0.5
    mean = p["coef"][0] + p["coef"][1:] @ jnp.stack([rows[name] for name in covariates])
    return stats.norm.logpdf(rows["y"], mean, sd).sum() + stats.norm.logpdf(p["coef"], 0, 5**0.5 * sd).sum()
