"""A sweep of the user's own: alone, with Metropolis steps, and with the mistakes that people make."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import distsens
from distsens import InputError
from tests.catalogue import CASES
from tests.helpers import ROOT, assert_matches_exact, derivatives

pytestmark = pytest.mark.filterwarnings("ignore:With no log_density")
REGRESSION = (ROOT / "jobs/own_sweep.py").read_text()
DATA = CASES["own sweep"].data({"coef": [1, 2], "precision": 4.0}, 32, np.random.default_rng(0))
COUNTS = np.array([5, 1, 5, 14, 3, 19, 1, 1, 4, 22])
# Gamma rates under a gamma whose shape has no conjugate step, so the rates' shapes change along the chain.
PUMPS = """
import jax.numpy as jnp
from jax.scipy import stats

columns = ["y"]
parameters = {"shape": {"kind": "positive", "prior": {"dist": "gamma", "shape": 2, "rate": 1}}}

def sweep(p, priors, rows, draw):
    rates = draw.gamma(p["shape"] + rows["y"], 1.2)

    def log_density(log_shape):
        shape = jnp.exp(log_shape)
        return stats.gamma.logpdf(rates, shape, scale=5).sum() + priors["shape"].log_density(shape) + log_shape

    return {"shape": jnp.exp(draw.metropolis(log_density, jnp.log(p["shape"]), 0.5))}
"""
SIGN = """
parameters = {"theta": {"prior": {"dist": "normal", "mean": 0.5, "sd": 2}}}

def sweep(p, priors, rows, draw):
    return {"theta": draw.truncated_normal(priors["theta"].mean, priors["theta"].sd, lower=0)}
"""


def run(tmp_path, source, data=None, **more):
    (tmp_path / "model.py").write_text(source)
    return distsens.run({"model": {"kind": "python", "file": tmp_path / "model.py"}} | more, data=data, workers=0)


def test_a_sweep_alone_gets_burn_in_and_exact_derivatives(tmp_path):
    def moments(mean, sd):
        law = stats.truncnorm(-mean / sd, np.inf, mean, sd)
        return np.array([law.mean(), law.std(), *law.ppf([0.05, 0.5, 0.95])])

    result = run(tmp_path, SIGN, sensitivity={"methods": ["pathwise", "score"]}, sampler={"draws": 5000})
    assert (result.verdict, result.method, result.info["diagnostics"]["gibbs"]["burn_in"]) == ("ok", "gibbs", 0)
    assert_matches_exact(result, {"theta": moments(0.5, 2)[:2]})
    for name, step in {"theta.mean": np.array([1e-4, 0]), "theta.sd": np.array([0, 1e-4])}.items():
        slopes = (moments(*np.add([0.5, 2], step)) - moments(*np.subtract([0.5, 2], step))) / 2e-4
        for statistic, slope in zip(["mean", "sd", "q05", "q50", "q95"], slopes, strict=True):
            for method in ("pathwise", "score"):
                row = derivatives(result, method, statistic)["theta", name]
                assert abs(row["derivative"] - slope) < 4.5 * row["se"], row


@pytest.mark.integration
def test_metropolis_within_gibbs_with_shapes_that_change(tmp_path):
    result = run(tmp_path, PUMPS, {"y": COUNTS})
    grid = np.linspace(0.01, 10, 2000)
    weights = softmax(stats.nbinom.logpmf(COUNTS[:, None], grid, 1 / 6).sum(axis=0) + stats.gamma.logpdf(grid, 2))
    assert result.verdict == "ok" and len(derivatives(result, "score")) == 2
    assert_matches_exact(result, {"shape": (weights @ grid, np.sqrt(weights @ grid**2 - (weights @ grid) ** 2))})
    with pytest.raises(InputError, match=r'cannot pass through a Metropolis step.*Use "score"'):
        run(tmp_path, PUMPS, {"y": COUNTS}, sensitivity={"methods": ["pathwise"]})


@pytest.mark.integration
@pytest.mark.parametrize(("method", "message"), [("auto", "two samplers disagree"), ("gibbs", "gradient statistic R")])
def test_a_wrong_conditional_is_caught_by_the_density(tmp_path, method, message):
    with pytest.warns(UserWarning, match=message):
        run(tmp_path, REGRESSION.replace(".mean), cov)", ".mean), cov / 3)"), DATA, sampler={"method": method})


@pytest.mark.validate
def test_a_jump_written_by_hand_is_caught_by_the_score(tmp_path):
    jumps = SIGN.replace("draw.truncated_normal(", "draw.normal(").replace(", lower=0)", ").round()")
    with pytest.warns(UserWarning, match="Pathwise and score derivatives differ"):
        run(tmp_path, jumps, sensitivity={"methods": ["pathwise"]})


@pytest.mark.validate
def test_a_start_that_never_dies_out_is_reported(tmp_path):
    chaotic = SIGN.replace('"theta"].mean,', '"theta"].mean + 9 * jnp.sin(3 * p["theta"]),').replace(
        ", lower=0", ", -99"
    )
    with pytest.warns(UserWarning, match="still move with the starting values"):
        run(tmp_path, "import jax.numpy as jnp\n" + chaotic)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('priors["precision"].rate', "0.5", "never reads 'precision.rate'"),
        ('priors["coef"].cov', 'priors["coef"].sd', r"line \d+ .* has no sd; it has 'mean', 'cov'"),
        ('"coef": coef, ', "", "a new value for each of 'coef', 'precision'"),
        ("draw.gamma(shape, rate)", "draw.gamma(shape, rate, 2)", r"the shape \(2,\)"),
        ("draw.gamma(shape, rate)", "-draw.gamma(shape, rate)", "a value that its kind cannot have"),
        ("draw.gamma(shape, rate)", "jax.vmap(draw.gamma)(shape[None])[0]", "every pass would get the same noise"),
        ("def sweep(p, priors, rows, draw)", "def sweep(p, rows, draw)", "must define sweep"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, "import jax\n" + REGRESSION.replace(old, new), DATA)


@pytest.mark.validate
def test_a_sweep_alone_starts_widely_enough_to_see_two_modes(tmp_path):
    source = SIGN.replace('"sd": 2', '"sd": 30').replace("parameters =", 'columns = ["y"]\nparameters =')
    source = source[: source.index("    return")] + (
        '    weights, prior = draw.gamma(2.5, (4 + (rows["y"] - p["theta"]) ** 2) / 2), priors["theta"]\n'
        "    precision = weights.sum() + prior.sd**-2\n"
        '    mean = (weights @ rows["y"] + prior.mean / prior.sd**2) / precision\n'
        '    return {"theta": draw.normal(mean, precision**-0.5)}\n'
    )
    y = np.repeat([0, 12], [20, 23]) + np.random.default_rng(0).normal(0, 0.5, 43)
    with pytest.warns(UserWarning, match="R-hat"):
        assert run(tmp_path, source, {"y": y}).verdict == "failed"


@pytest.mark.validate
def test_a_sweep_that_is_only_displaced_is_caught_by_the_density(tmp_path):
    source = SIGN.replace("truncated_normal(", "normal(1 + ").replace(", lower=0", "")
    with pytest.warns(UserWarning, match=r"The mean gradient is -0\.[45]"):
        run(tmp_path, source + "def log_density(p):\n    return 0 * p['theta']\n", sampler={"method": "gibbs"})
