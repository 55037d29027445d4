"""The whole Jacobian, on a regression whose error variance is held fixed, so that all of it has a closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import distsens
from distsens import InputError
from distsens.numerics.draws import Draws
from distsens.samplers.gibbs.accumulate import feature_sums
from distsens.sensitivity.statistics import differentiate, statistics_of
from tests.catalogue import CASES
from tests.helpers import by_name, derivatives

DATA = CASES["gaussian"].data({"coef": [1, -1]}, 8, np.random.default_rng(0))
X = np.column_stack([np.ones(8), DATA["x"]])
PRIORS = {"coef": {"dist": "normal", "mean": 0.5, "sd": 0.6}, "precision": {"dist": "gamma", "shape": 1e6, "rate": 1e6}}
INPUTS = ["coef.mean[Intercept]", "coef.mean[x]", "coef.sd[Intercept]", "coef.sd[x]", "coef.cov[Intercept,x]"]
AT = np.array([0.5, 0.5, 0.6, 0.6, 0])
STATISTICS = ["mean", "sd", "q05", "q50", "q95"]


def exact(inputs):
    prior = np.linalg.inv([[inputs[2] ** 2, inputs[4]], [inputs[4], inputs[3] ** 2]])
    cov = np.linalg.inv(X.T @ X + prior)
    mean = cov @ (X.T @ DATA["y"] + prior @ inputs[:2])
    rows = {"coef[Intercept]": [1, 0], "coef[x]": [0, 1], "prediction[1]": [1, 3], "both[1]": [1, -1]}
    found = {name: stats.norm(mean @ row, np.sqrt(row @ cov @ row)) for name, row in rows.items()}
    found["ratio"] = stats.lognorm(np.sqrt(cov[1, 1]), scale=np.exp(mean[1]))
    return {name: np.array([law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])]) for name, law in found.items()}


@pytest.fixture(scope="module")
def result():
    methods = ["score", "pathwise", "bump_independent"]
    return distsens.fit(
        DATA,
        "y ~ x",
        priors=PRIORS,
        sampler={"method": "gibbs"},
        sensitivity={"methods": methods, "predict": [{"x": 3}], "draw_jacobians": 4000},
        derived={"ratio": "exp(coef[x])", "both": lambda p: jnp.array([p["coef"].sum(), p["coef"][0] - p["coef[x]"]])},
        draws=4000,
        workers=0,
    )


@pytest.mark.integration
@pytest.mark.parametrize("method", ["score", "pathwise", "bump_independent"])
def test_every_statistic_of_every_output(result, method):
    assert result.verdict == "ok"
    for name, step in zip(INPUTS, 1e-5 * np.eye(5), strict=True):
        higher, lower = exact(AT + step), exact(AT - step)
        for number, statistic in enumerate(STATISTICS):
            found = derivatives(result, method, statistic)
            for output in higher:
                row, slope = found[output, name], (higher[output][number] - lower[output][number]) / 2e-5
                # The variance is held to one part in a thousand, and not exactly.
                assert abs(row["derivative"] - slope) < 4.5 * row["se"] + 1e-5, row


@pytest.mark.integration
def test_derived_values_are_summarised(result):
    for name, row in by_name(result.derived).items():
        assert name == "both[0]" or abs(row["mean"] - exact(AT)[name][0]) < 4 * row["mcse"]
    assert result.info["job"]["derived"] == {"ratio": "exp(coef[x])", "both": "a Python function"}


@pytest.mark.integration
def test_norms_and_the_effect_of_one_percent(result):
    rows = derivatives(result, "pathwise")
    mean = by_name(result.summary)["coef[x]"]["mean"]
    norms = {r["inputs"]: r for r in result.norms.to_pylist() if [*r.values()][:3] == ["pathwise", "coef[x]", "mean"]}
    slopes = [(exact(AT + step)["coef[x]"][0] - exact(AT - step)["coef[x]"][0]) / 2e-5 for step in 1e-5 * np.eye(5)]
    assert abs(norms["hyperparameters"]["norm"] - np.linalg.norm(slopes)) < 4 * norms["hyperparameters"]["se"]
    assert norms["hyperparameters"]["relative"] == pytest.approx(norms["hyperparameters"]["norm"] / abs(mean))
    assert norms["starting_values"]["norm"] == abs(rows["coef[x]", "start.sigma"]["derivative"])
    for name, size in {"coef.mean[x]": mean, "coef.sd[x]": 0.6, "coef.cov[Intercept,x]": 0}.items():
        assert rows["ratio", name]["one_percent"] == pytest.approx(rows["ratio", name]["derivative"] * size / 100)


@pytest.mark.integration
def test_jacobians_of_single_draws_are_those_of_the_stored_draws(result):
    single = result.draw_jacobians.to_pandas().query("parameter == 'coef[x]' and hyperparameter == 'coef.sd[x]'")
    np.testing.assert_allclose(single["value"], result.draws["coef[x]"], rtol=1e-9)
    assert single["derivative"].mean() == pytest.approx(
        derivatives(result, "pathwise")["coef[x]", "coef.sd[x]"]["derivative"]
    )


def test_an_sd_is_differentiated_on_the_sweeps_that_were_summed():
    """Each sweep moves by 1 in the first input, and by itself in the second. The kept draws are other ones."""
    kept, sweeps = np.random.default_rng(0).normal(size=(2, 10, 50, 1))
    draws = Draws(kept, np.array([500.0]))
    sums = [
        feature_sums(statistics_of(draws), chain, np.stack([np.ones_like(chain), chain], axis=1)) for chain in sweeps
    ]
    changes, corrections = (np.array(part)[:, 0] / 50 for part in zip(*sums, strict=True))
    np.testing.assert_allclose(differentiate(changes, corrections, draws, 2).value[1], [0, sweeps.std()], atol=1e-12)


@pytest.mark.integration
def test_the_chance_of_a_rare_event_has_no_pathwise_derivative():
    limit = exact(AT)["coef[x]"] @ [1, 2.2, 0, 0, 0]
    derived = {"excess": lambda p: jnp.maximum(p["coef[x]"] - limit, 0), "event": lambda p: p["coef[x]"] > limit}
    result = distsens.fit(DATA, "y ~ x", priors=PRIORS, sensitivity={"methods": ["pathwise"]}, derived=derived)
    assert result.verdict == "doubtful" and "event changes only by jumps." in str(result.info["checks"])


@pytest.mark.integration
def test_independent_bumps_keep_a_vague_rate_positive():
    data = {"y": 0.005 * np.random.default_rng(0).normal(size=50)}
    priors = {"coef": {"dist": "flat"}, "precision": {"dist": "gamma", "shape": 0.001, "rate": 0.001}}
    result = distsens.fit(data, "y ~ 1", priors=priors, sensitivity={"methods": ["pathwise", "bump_independent"]})
    path, bump = (derivatives(result, method)["sigma", "precision.rate"] for method in ("pathwise", "bump_independent"))
    # Sigma goes as the root of (rate + 0.0006), whose central difference over ± 0.0005 is 1.3% too steep.
    assert abs(1.013 * path["derivative"] - bump["derivative"]) < 4.5 * np.hypot(path["se"], bump["se"])


@pytest.mark.integration
def test_asking_for_derivatives_leaves_the_trace_of_the_burn_in_as_it_was():
    """The trace is then padded, so that it can share their kernel."""
    options = {"sampler": {"method": "gibbs"}, "draws": 200, "workers": 0}
    plain, padded = (
        distsens.fit(DATA, "y ~ x", sensitivity={"methods": methods}, **options).burn_in.to_pandas()
        for methods in ([], ["pathwise"])
    )
    assert plain["average"].iloc[0] > 0
    np.testing.assert_allclose(padded, plain, rtol=1e-9, atol=1e-12)


def test_burn_in_follows_the_rate_at_which_a_start_is_forgotten(tmp_path):
    """In a bivariate normal with correlation ρ, a sweep keeps ρ² of a change in its start."""
    (tmp_path / "model.py").write_text(
        'parameters = {"a": {"prior": "own"}, "b": {"prior": "own"}}\n'
        "def sweep(p, priors, rows, draw):\n"
        '    a = draw.normal(0.95 * p["b"], 0.0975**0.5)\n'
        '    return {"a": a, "b": draw.normal(0.95 * a, 0.0975**0.5)}\n'
    )
    job = {"model": {"kind": "python", "file": tmp_path / "model.py"}, "sampler": {"start": {"b": 1000}}}
    result = distsens.run(job, workers=0)
    trace, warmup = result.burn_in.to_pandas(), result.info["diagnostics"]["gibbs"]["warmup"]
    np.testing.assert_allclose(trace["largest"], 0.95 ** (2 * trace["sweep"] - 1))
    np.testing.assert_allclose(trace["average"], trace["largest"] * 1.95 / 4)
    assert result.verdict == "ok" and 1e-4 < 1000 * 0.95 ** (2 * warmup) < 1e-2
    row = by_name(result.summary)["b"]
    assert row["inefficiency"] == pytest.approx((1 + 0.9025) / (1 - 0.9025), rel=0.3) and row["rhat"] < 1.01


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"derived": {"a": "coef[z] + 1"}}, r"'a': 'coef\[z\]' is not a parameter. Did you mean 'coef\[x\]'"),
        ({"derived": {"a": "coef[x] > 0"}}, "smooth functions"),
        ({"derived": {"a": "__import__(sigma)"}}, "cannot call '__import__'"),
        ({"derived": {"sigma": "2 * sigma"}}, "name of something else"),
        ({"derived": {"a": lambda p: p["beta"]}}, r"test_jacobians.py, line \d+ .*KeyError"),
        ({"sensitivity": {"predict": [{"z": 1}]}}, "predict has no such column"),
        ({"sensitivity": {"draw_jacobians": 5}}, 'needs "pathwise"'),
        ({"sampler": {"start": {"precision": -1}}}, "not a valid positive value"),
        ({"sampler": {"start": {"coeff": 1}}}, "Did you mean 'coef'"),
    ],
)
def test_bad_requests_are_named(more, message):
    with pytest.raises(InputError, match=message):
        distsens.fit(DATA, "y ~ x", **more)
