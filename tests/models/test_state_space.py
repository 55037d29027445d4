"""State-space models against statsmodels, and series as people give them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tsa.statespace.mlemodel import MLEModel

import distsens
from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.models.protocols import log_prior
from tests.helpers import by_name, shared

MEAN, SD = 1000.0, 300.0
FIXED = {
    "precision": 1 / 15099,
    "level_precision": 1 / 1469.1,
    "slope_precision": 1 / 4,
    "loading": 60,
    "persistence": 0.8,
}
# For each kind: the transition, loading and innovation variances, with the coefficients as further states.
SYSTEMS = {
    "local_level": ([[1]], [1], [1469.1], [MEAN], [SD**2]),
    "local_trend": ([[1, 1], [0, 1]], [1, 0], [1469.1, 4], [MEAN, 0], [SD**2, 100]),
    "autoregressive": ([[0.8, 0], [0, 1]], [60, 1], [1, 0], [0, MEAN], [9, SD**2]),
}


def job(states="local_level", time="year", **more):
    return {"model": {"kind": "state_space", "formula": "flow ~ 1", "states": states, "time": time}} | more


def peer(flow, states):
    transition, loading, variances, mean, start = (np.array(part, float) for part in SYSTEMS[states])
    model = MLEModel(flow, k_states=len(loading))
    model["transition"], model["design"], model["obs_cov"] = transition, loading[None], [[15099.0]]
    model["selection"], model["state_cov"] = np.eye(len(loading)), np.diag(variances)
    model.ssm.initialize_known(transition @ mean, transition @ np.diag(start) @ transition.T + np.diag(variances))
    return model.ssm.smooth()


def simulated():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"year": np.arange(1901, 1961), "flow": 1000 + rng.normal(0, 38, 60).cumsum() + rng.normal(0, 123, 60)}
    )


@pytest.mark.parametrize("states", SYSTEMS)
@pytest.mark.parametrize("source", ["nile", "with gaps"])
def test_likelihood_and_smoothed_states_match_statsmodels(states, source):
    data = pd.read_csv(shared("data/nile.csv")) if source == "nile" else simulated()
    if source != "nile":
        data.loc[[0, 20, 21, 22, 59], "flow"] = np.nan
    prior = {"dist": "normal", "mean": [MEAN, 0], "sd": [SD, 10]}
    prior = prior if states == "local_trend" else prior | {"mean": MEAN, "sd": SD}
    model = build_problem(read_job(job(states, priors={"coef": prior})), data).model
    values = {block.name: np.float64(FIXED[block.name]) for block in model.layout.blocks[1:]}
    theirs, size = peer(data["flow"].to_numpy(float), states), len(model.bases["coef"])
    # Points at ± √size along each axis have the exact mean and covariance of the coefficients.
    normals = np.sqrt(size) * np.vstack([np.eye(size), -np.eye(size)])
    log_densities, drawn = jax.jit(jax.vmap(model.collapsed, (None, 0)))(values, normals)
    np.testing.assert_allclose(log_densities - log_prior(model, values), theirs.llf, rtol=1e-10)
    means, variances = map(np.asarray, jax.jit(jax.vmap(model.state_moments))(drawn))
    count = len(model.states)
    np.testing.assert_allclose(means.mean(axis=0), theirs.smoothed_state[:count], rtol=1e-8, atol=1e-8)
    expected = np.diagonal(theirs.smoothed_state_cov).T[:count]
    np.testing.assert_allclose(variances.mean(axis=0) + means.var(axis=0), expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*no observation")
def test_a_run_gives_states_at_gaps_and_beyond_the_data():
    data = simulated().drop(index=30)
    data.loc[57:, "flow"] = np.nan
    held = {
        name: {"dist": "gamma", "shape": 1e6, "rate": 1e6 / FIXED[name]} for name in ("precision", "level_precision")
    }
    priors = held | {"coef": {"dist": "normal", "mean": MEAN, "sd": SD}}
    result = distsens.run(job(priors=priors), data=data.sample(frac=1, random_state=0), workers=0)
    theirs = peer(data.set_index("year")["flow"].reindex(range(1901, 1961)).to_numpy(), "local_level")
    assert result.verdict == "ok" and result.states["time"].to_pylist()[29:32] == ["1930", "1930+1", "1932"]
    assert abs(result.log_evidence - theirs.llf) < 4 * result.log_evidence_se
    sd, ess = np.sqrt(theirs.smoothed_state_cov[0, 0]), by_name(result.summary)["coef[Intercept]"]["ess"]
    assert np.all(np.abs(result.states["mean"] - theirs.smoothed_state[0]) < 4 * sd / np.sqrt(ess))
    assert np.all(np.abs(result.states["sd"] - sd) < 4 * sd / np.sqrt(2 * ess))


@pytest.mark.parametrize(
    "times",
    [
        ["2020-01-31", "2020-02-29", "2020-03-31", "2020-05-31", "2020-06-30"],
        ["2020-01-01", "2020-01-08", "2020-01-15", "2020-01-29", "2020-02-05"],
        ["2020-01-01", "2020-01-29", "2020-02-26", "2020-04-22", "2020-05-20"],
        [2020.0, 2020.083, 2020.167, 2020.333, 2020.417],
    ],
)
def test_a_skipped_period_is_a_missing_observation(times):
    problem = build_problem(read_job(job()), {"year": times, "flow": [1, 3, 2, 5, 4]})
    assert problem.model.observed.tolist() == [1, 1, 1, 0, 1, 1]


def test_a_long_gap_in_rounded_months_is_counted_in_twelfths():
    months = np.array([10, 11, 12, 13, 37, 38])
    problem = build_problem(read_job(job()), {"year": (2020 + months / 12).round(2), "flow": [1, 3, 2, 5, 4, 2]})
    assert np.flatnonzero(problem.model.observed).tolist() == (months - 10).tolist()


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"year": [1, 2, 2, 3, 4]}, "row 3, the time '2' comes a second time"),
        ({"year": [1, 2, 3.5, 5, 6]}, "not whole multiples"),
        ({"year": [202010, 202011, 202012, 202101, 202102]}, "seems to hold codes"),
        ({"year": [2020.2, 2020.3, 2020.4, 2021.1, 2021.2]}, "seems to hold codes"),
        ({"year": ["Jan", "Feb", "Mar", "Apr", "May"]}, "whose order is not known"),
        ({"flow": [2] * 5}, "fits 'flow' exactly"),
    ],
)
def test_what_is_not_a_series_is_refused(changed, message):
    with pytest.raises(InputError, match=message):
        distsens.run(job(), data={"year": [1, 2, 3, 4, 5], "flow": [1, 3, 2, 5, 4]} | changed)


def test_a_wandering_slope_does_not_inflate_the_default_priors():
    rng = np.random.default_rng(0)
    flow = rng.normal(size=3000).cumsum().cumsum() + rng.normal(size=3000)
    priors = build_problem(read_job(job("local_trend")), {"year": np.arange(3000), "flow": flow}).model.priors
    # Second differences have the variance 1 + 6, and the scale is the sd of errors that would explain all of it.
    for name in ("precision", "level_precision", "slope_precision"):
        assert priors[name].sd.scale == pytest.approx(np.sqrt(7 / 6), rel=0.1)


@pytest.mark.filterwarnings("ignore:The answer hangs")
@pytest.mark.parametrize("method", ["auto", "gibbs"])
@pytest.mark.parametrize("idle", ["level_sigma", "sigma"])
def test_either_sd_reaches_zero_by_default_as_quadrature_says(idle, method):
    noise = np.random.default_rng(0).normal(size=20)
    flow = noise.cumsum() if idle == "sigma" else noise
    stated = job(priors={"coef": {"dist": "normal", "mean": 0, "sd": 5}}, sampler={"method": method})
    result = distsens.run(stated, data={"year": np.arange(20), "flow": flow}, workers=0)

    prior = stats.t(4, scale=np.sqrt(np.mean(np.diff(flow) ** 2) / 2))
    grid = (np.arange(150) + 0.5) / 50
    sds = dict(zip(("sigma", "level_sigma"), np.meshgrid(grid, grid), strict=True))
    walk = np.minimum.outer(np.arange(1, 21), np.arange(1, 21))
    cov = 25 + np.multiply.outer(sds["sigma"] ** 2, np.eye(20)) + np.multiply.outer(sds["level_sigma"] ** 2, walk)
    misfit = np.linalg.solve(cov, flow[:, None])[..., 0] @ flow
    weights = (
        np.exp(-(np.linalg.slogdet(cov)[1] + misfit) / 2) * prior.pdf(sds["sigma"]) * prior.pdf(sds["level_sigma"])
    )
    for name, values in sds.items():
        row = by_name(result.summary)[name]
        assert abs(row["mean"] - np.average(values, weights=weights)) < 4 * row["sd"] / np.sqrt(row["ess"])
    row = by_name(result.summary)[idle]
    below = np.average(np.clip((row["q05"] - sds[idle]) * 50 + 0.5, 0, 1), weights=weights)
    assert abs(below - 0.05) < 4 * np.sqrt(0.05 * 0.95 / row["ess"])


@pytest.mark.validate
@pytest.mark.filterwarnings("ignore:The answer hangs")
def test_a_trend_under_the_defaults_is_the_same_by_chains_and_by_independent_draws():
    runs = [
        distsens.run(job("local_trend", sampler={"method": method}), data=simulated()[:15], workers=0)
        for method in ("threshold", "gibbs")
    ]
    for one, other in zip(*(run.summary.to_pylist() for run in runs), strict=True):
        assert abs(one["mean"] - other["mean"]) < 4 * np.hypot(one["mcse"], other["mcse"])
