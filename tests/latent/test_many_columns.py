"""The density and the draws of a model with many columns, against dense algebra on its rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.gaussian.many_columns import ManyColumns
from distsens.models.protocols import log_prior
from tests.distributions.families.test_regressions import problem_of

rng = np.random.default_rng(0)
ROWS = 150
DATA = pd.DataFrame({"level": np.arange(ROWS) % 25, "unit": rng.integers(6, size=ROWS), "x": rng.normal(3, 2, ROWS)})
DATA["between"] = DATA["unit"] % 2
DATA["y"] = rng.normal(DATA["level"] / 5 + DATA["unit"] + DATA["x"])
FIXED = "y ~ factor(level) + x + between"


@pytest.mark.parametrize("units", ["", "+ (1 | unit)", "+ (1 + x | unit)"])
def test_the_density_and_the_draws_are_those_of_dense_algebra(units):
    problem = problem_of(DATA, FIXED + units)
    model = problem.model
    assert isinstance(model.integrator, ManyColumns)
    columns = problem.fitted.design.fixed.values
    size = columns.shape[1]
    point = model.guesses[0] | {"precision": 3 * model.guesses[0]["precision"]}
    rows_cov = np.eye(ROWS) / point["precision"]
    if units:
        varying = problem.fitted.groupings[0].varying.values
        rows_cov += np.equal.outer(*[DATA["unit"].to_numpy()] * 2) * (varying @ point["cov"] @ varying.T)
    prior = model.priors["coef"]
    root = prior.whiten(np.eye(size))
    prior_cov = linalg.inv(root.T @ root)
    marginal = stats.multivariate_normal(columns @ prior.mean, rows_cov + columns @ prior_cov @ columns.T)
    cov = linalg.inv(root.T @ root + columns.T @ linalg.solve(rows_cov, columns))
    mean = prior.mean + cov @ columns.T @ linalg.solve(rows_cov, DATA["y"] - columns @ prior.mean)
    of_variances = log_prior(model, point) - prior.log_density(point["coef"])

    batch = {name: np.repeat(np.asarray(value)[None], size + 1, axis=0) for name, value in point.items()}
    log_densities, values = model.collapsed(batch, np.eye(size + 1, size, -1))
    np.testing.assert_allclose(log_densities, marginal.logpdf(DATA["y"]) + of_variances, atol=1e-7)
    np.testing.assert_allclose(values["coef"][0], mean, atol=1e-8)
    moves = values["coef"][1:] - values["coef"][0]
    np.testing.assert_allclose(moves.T @ moves, cov, atol=1e-8)


@pytest.mark.parametrize("coef", [{"dist": "flat"}, {"dist": "normal", "sd": 1e8}])
def test_a_prior_too_wide_to_keep_the_digits_is_left_to_the_plain_form(coef):
    job = read_job({"model": {"formula": FIXED + "+ (1 | unit)"}, "priors": {"coef": coef}})
    assert not isinstance(build_problem(job, DATA).model.integrator, ManyColumns)
