"""Whole fits of the wider families: against NumPyro, glmmTMB, clmm and exact posteriors."""

import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import distsens
from tests import peers
from tests.helpers import assert_matches_exact, by_name, shared

pytestmark = pytest.mark.validate

UNIT = np.repeat(np.arange(24), 3 + np.arange(24) * 3 % 11)
X, TRIALS = np.random.default_rng(0).normal(size=len(UNIT)), 3 + np.arange(len(UNIT)) % 6
WEIGHTS = 0.5 * (1 + np.arange(len(UNIT)) % 3)
NORMAL = {"dist": "normal", "mean": 0, "sd": 2}
PRIORS = dict.fromkeys(["coef", "zero", "dispersion", "cutpoint"], NORMAL)
PRIORS |= dict.fromkeys(["cov", "zero_cov", "dispersion_cov"], peers.PRIORS["cov"])
PRIORS |= dict.fromkeys(["shape", "precision"], peers.DISPERSION_PRIOR)


class Hurdle:
    def __init__(self, base, logit):
        self.base, self.logit = base, logit

    def log_prob(self, y):
        above = self.base.log_prob(jnp.where(y > 0, y, 1 if self.base.is_discrete else 0.5))
        above -= jnp.log(-jnp.expm1(self.base.log_prob(0))) if self.base.is_discrete else 0
        return jnp.where(y > 0, above, self.logit) - jax.nn.softplus(self.logit)

    def sample(self, key):
        return self.base.sample(key) * (np.arange(len(UNIT)) % 4 > 0)


def line(name, *, units=False):
    coef = numpyro.sample(name, dist.Normal(0, 2).expand([2]))
    effects = peers.effects("cov" if name == "coef" else f"{name}_cov", 24, 1, 7, 1.5)[UNIT, 0] if units else 0
    return coef[0] + coef[1] * X + effects


def mean():
    return jnp.exp(line("coef", units=True))


def shape(name="shape"):
    return numpyro.sample(name, dist.Gamma(4, 1))


def sigma():
    return numpyro.deterministic("sigma", shape("precision") ** -0.5)


def beta():
    chance, precision = jax.nn.sigmoid(line("coef", units=True)), shape()
    return chance * precision, (1 - chance) * precision


def gamma():
    power = shape()
    return dist.Gamma(power, power / mean())


def weibull():
    power = shape()
    return dist.Weibull(mean() / jnp.exp(jax.lax.lgamma(1 + 1 / power)), power)


def linear_negative_binomial():
    rate = shape()
    return dist.GammaPoisson(mean() * rate, rate)


def ordinal(cdf):
    eta = numpyro.sample("coef", dist.Normal(0, 2).expand([1]))[0] * X + peers.effects("cov", 24, 1, 7, 1.5)[UNIT, 0]
    cutpoints = numpyro.sample("cutpoint", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
    numpyro.factor("prior", dist.Normal(0, 2).log_prob(cutpoints).sum())
    return dist.Categorical(jnp.diff(cdf(cutpoints - eta[:, None]), prepend=0.0, append=1.0), validate_args=False)


def categorical():
    coef = numpyro.sample("coef", dist.Normal(0, 2).expand([4]))
    utility = coef[::2] + coef[1::2] * X[:, None] + peers.effects("cov", 24, 2, 7, 1.5)[UNIT]
    return dist.Categorical(logits=jnp.pad(utility, [(0, 0), (1, 0)]))


# The keys of [model], the same distribution of the rows in NumPyro, and the blocks that follow coef and cov.
MODELS = {
    "ordinal": ({}, lambda: ordinal(jax.nn.sigmoid), ["cutpoint"]),
    "cumulative(probit)": ({}, lambda: ordinal(jax.scipy.special.ndtr), ["cutpoint"]),
    "categorical": ({}, categorical, []),
    "beta": ({}, lambda: dist.Beta(*beta()), ["shape"]),
    "beta_binomial": ({"trials": "n"}, lambda: dist.BetaBinomial(*beta(), TRIALS), ["shape"]),
    "bernoulli(cloglog)": ({}, lambda: dist.Bernoulli(-jnp.expm1(-mean()), validate_args=False), []),
    "negbinomial1": ({}, linear_negative_binomial, ["shape"]),
    "weibull": ({"censored": "c"}, weibull, ["shape"]),
    "lognormal": ({"censored": "c"}, lambda: dist.LogNormal(jnp.log(mean()), sigma()), ["sigma"]),
    "zero_inflated_negbinomial": (
        {"zero": "~ x"},
        lambda: dist.ZeroInflatedNegativeBinomial2(mean(), shape(), gate_logits=line("zero")),
        ["shape", "zero"],
    ),
    "hurdle_poisson": (
        {"zero": "~ x + (1 | unit)", "weights": "w"},
        lambda: Hurdle(dist.Poisson(mean()), line("zero", units=True)),
        ["zero_cov", "zero"],
    ),
    "zero_inflated_poisson": (
        {"zero": "~ x"},
        lambda: dist.ZeroInflatedDistribution(dist.Poisson(mean()), gate_logits=line("zero")),
        ["zero"],
    ),
    "hurdle_negbinomial": (
        {"zero": "~ x"},
        lambda: Hurdle(dist.NegativeBinomial2(mean(), shape()), line("zero")),
        ["shape", "zero"],
    ),
    "hurdle_gamma": ({"zero": "~ x"}, lambda: Hurdle(gamma(), line("zero")), ["shape", "zero"]),
    "hurdle_lognormal": (
        {"zero": "~ x"},
        lambda: Hurdle(dist.LogNormal(jnp.log(mean()), sigma()), line("zero")),
        ["sigma", "zero"],
    ),
    "zero_inflated_beta": ({"zero": "~ x"}, lambda: Hurdle(dist.Beta(*beta()), line("zero")), ["shape", "zero"]),
    "gaussian": (
        {"dispersion": "~ x + (1 | unit)", "weights": "w"},
        lambda: dist.Normal(line("coef", units=True), jnp.exp(line("dispersion", units=True))),
        ["dispersion_cov", "dispersion"],
    ),
}
TRUTH = {
    "shape": 4.0,
    "zero": np.array([-1, 0.3]),
    "dispersion": np.array([0, 0.3]),
    "cutpoint": np.array([-1.0, 0, 1]),
}


@pytest.mark.parametrize("family", MODELS)
def test_against_numpyro(family):
    keys, rows, blocks = MODELS[family]
    width = 1 if "cutpoint" in blocks else 4 if family == "categorical" else 2
    truth = TRUTH | {"coef": np.resize([0.6, -0.4], width)}
    with jax.numpy_rank_promotion("allow"):
        y = np.array(numpyro.handlers.seed(numpyro.handlers.substitute(rows, truth), 0)().sample(jax.random.key(1)))
    side = (y > 3) * 1 - (y < 0.7)
    y = np.clip(y, 0.7, 3) if "censored" in keys else y

    def model():
        terms = (law := rows()).log_prob(y)
        if "censored" in keys:
            below = jnp.clip(law.cdf(y), 1e-300, 1 - 1e-15)
            terms = jnp.select([side < 0, side > 0], [jnp.log(below), jnp.log1p(-below)], terms)
        numpyro.factor("y", jnp.sum(terms * (WEIGHTS if "weights" in keys else 1)))

    peer = peers.sample(model, draws=2000, warmup=500)
    data = {"y": y, "x": X, "unit": UNIT, "n": TRIALS, "w": WEIGHTS, "c": side}
    priors = {name: prior for name, prior in PRIORS.items() if name in peer}
    # The further formulas and the weights go through the chains too, which see the rows in another form.
    for method in ["auto", *["whitened"] * ("weights" in keys)]:
        options = {"family": family, "priors": priors, "sampler": {"method": method}, "workers": 0}
        result = distsens.fit(data, "y ~ x + (1 | unit)", **options, **keys)
        assert method != "auto" or result.method == "threshold"
        peers.assert_agrees(result, peer, ["coef", "cov", *blocks])


IN_R = {
    "salamanders": (
        "library(glmmTMB)\n"
        "fit <- glmmTMB(count ~ spp + mined + (1 | site), data, family = nbinom2, ziformula = ~mined)\n"
        "found <- do.call(rbind, coef(summary(fit))[1:2])",
        {"formula": "count ~ spp + mined + (1 | site)", "family": "nbinom2", "zero": "~ mined"},
    ),
    "wine": (
        "found <- coef(summary(ordinal::clmm(ordered(rating) ~ temp + contact + (1 | judge), data = data, nAGQ = 10)))",
        {"formula": "rating ~ temp + contact + (1 | judge)", "family": "ordinal"},
    ),
    "aggression": (
        "found <- coef(summary(ordinal::clmm(ordered(resp) ~ scale(Anger) + situ + (1 | id), data = data, nAGQ = 7)))",
        {
            "formula": 'factor(resp, levels = c("no", "perhaps", "yes")) ~ scale(Anger) + situ + (1 | id)',
            "family": "ordinal",
        },
    ),
}


@pytest.mark.parametrize("name", IN_R)
def test_real_data_against_maximum_likelihood(name):
    """A median and a maximum differ by a skew that is small beside the standard error, where the data say enough."""
    if not shutil.which("Rscript"):
        pytest.skip("R is absent")
    code, keys = IN_R[name]
    path = shared(f"data/{name}.csv")
    script = f"data <- read.csv('{path}')\n{code}\ncat(t(found[, 1:2]))"
    output = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True).stdout
    result = distsens.fit(path, **keys, workers=0)
    rows = by_name(result.summary)
    names = [name for block in ("cutpoint[", "coef[", "zero[") for name in rows if name.startswith(block)]
    assert result.verdict == "ok"
    for parameter, (estimate, se) in zip(names, np.array(output.split(), float).reshape(-1, 2), strict=True):
        print(f"{parameter}: {rows[parameter]['q50']:.3f} ± {rows[parameter]['sd']:.3f}; R {estimate:.3f} ± {se:.3f}")
        assert abs(rows[parameter]["q50"] - estimate) < 0.5 * se, parameter
        assert se > 1 or rows[parameter]["sd"] == pytest.approx(se, rel=0.3), parameter


def moments(log_density, **grids):
    weights = special.softmax(log_density)
    means = {name: np.sum(weights * grid) for name, grid in grids.items()}
    return {name: (means[name], np.sqrt(np.sum(weights * (grid - means[name]) ** 2))) for name, grid in grids.items()}


def test_a_meta_analysis_against_its_exact_posterior():
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.8, 12)
    y = rng.normal(0.4, np.hypot(se, 0.3))
    priors = {"coef": NORMAL, "cov": {"dist": "inverse_wishart", "df": 9, "scale": 0.7}}
    data = {"y": y, "s": se, "study": np.arange(12)}
    result = distsens.fit(data, "y | se(s) ~ 1 + (1 | study)", priors=priors, workers=0)
    centre, logs = np.meshgrid(np.linspace(-2, 3, 400), np.linspace(-7, 3, 400))
    variance = np.exp(logs)
    log_density = stats.norm.logpdf(y, centre[..., None], np.sqrt(variance[..., None] + se**2)).sum(axis=-1)
    log_density += stats.norm.logpdf(centre, 0, 2) + stats.invgamma.logpdf(variance, 4.5, scale=0.35) + logs
    assert result.verdict == "ok"
    assert_matches_exact(
        result, moments(log_density, **{"coef[Intercept]": centre, "cov[Intercept,Intercept]": variance})
    )
    assert abs(result.log_evidence - special.logsumexp(log_density) - np.log(50 / 399**2)) < 4 * result.log_evidence_se


def test_a_category_with_one_row_against_its_exact_posterior():
    result = distsens.fit({"y": [1] * 30 + [2] + [3] * 20}, "y ~ 1", family="ordinal", workers=0)
    first, logs = np.meshgrid(np.linspace(-2, 3, 400), np.linspace(-12, 2, 400))
    second = first + np.exp(logs)
    low, high = special.expit(first), special.expit(second)
    log_density = 30 * np.log(low) + np.log(high - low) + 20 * np.log1p(-high) + logs
    log_density += stats.norm.logpdf([first, second], 0, 5).sum(axis=0) + np.log(2)
    assert result.verdict == "ok"
    assert_matches_exact(result, moments(log_density, **{"cutpoint[1]": first, "cutpoint[2]": second}))
    assert abs(result.log_evidence - special.logsumexp(log_density) - np.log(70 / 399**2)) < 4 * result.log_evidence_se


def test_counts_with_no_extra_zeros_against_their_exact_posterior():
    y = np.random.default_rng(0).poisson(1.5, 300)
    priors = {"coef": NORMAL, "zero": {"dist": "normal", "mean": -2, "sd": 2.5}}
    result = distsens.fit({"y": y}, "y ~ 1", family="zero_inflated_poisson", priors=priors, workers=0)
    centre, zero = np.meshgrid(np.linspace(0, 1, 300), np.linspace(-16, 1, 300))
    values, counts = np.unique(y, return_counts=True)
    extra = special.expit(zero)[..., None]
    chances = (1 - extra) * stats.poisson.pmf(values, np.exp(centre)[..., None]) + extra * (values == 0)
    log_density = np.log(chances) @ counts + stats.norm.logpdf(centre, 0, 2) + stats.norm.logpdf(zero, -2, 2.5)
    assert result.verdict == "ok"
    assert_matches_exact(result, moments(log_density, **{"coef[Intercept]": centre, "zero[Intercept]": zero}))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("rows", "level", "spread"), [(2, 2.5, 2.0), (3, 3.0, 1.0), (1, 1.5, 1.5)])
def test_units_with_two_modes_are_right_or_flagged(rows, level, spread):
    """A unit of zeros may have a low rate, or an ordinary one and extra zeros."""
    rng, unit = np.random.default_rng(0), np.arange(60).repeat(rows)
    y = rng.poisson(np.exp(rng.normal(level, spread, 60))[unit]) * (rng.random(len(unit)) > 0.3)
    priors = {"coef": {"dist": "normal", "mean": 0, "sd": 5}, "zero": NORMAL, "cov": peers.PRIORS["cov"]}
    data = {"y": y, "unit": unit}
    result = distsens.fit(data, "y ~ 1 + (1 | unit)", family="zero_inflated_poisson", priors=priors, workers=0)
    print(result.verdict, result.method, result.reasons)
    if result.verdict != "ok":
        return
    # Each unit is integrated on a fine grid of its log rate, and the three parameters on a coarse one.
    axes = [np.linspace(level - 2, level + 2, 35), np.linspace(-2, 2, 35) + 2 * np.log(spread), np.linspace(-8, 1, 60)]
    rates, extra = np.linspace(-12, 12, 2400), special.expit(axes[2])
    of_rates = stats.norm.pdf(rates, axes[0][:, None, None], np.exp(axes[1] / 2)[:, None])
    centre, logs, zero = np.meshgrid(*axes, indexing="ij")
    log_density = stats.norm.logpdf(centre, 0, 5) + stats.norm.logpdf(zero, 0, 2)
    log_density += stats.invgamma.logpdf(np.exp(logs), 3.5, scale=0.75) + logs
    of_rates = np.maximum(of_rates, 1e-100).reshape(-1, len(rates))  # products that underflow are slow
    for counts in y.reshape(60, rows, 1, 1):
        chances = (1 - extra) * stats.poisson.pmf(counts, np.exp(rates)[:, None]) + extra * (counts == 0)
        log_density += np.log(of_rates @ np.maximum(chances.prod(axis=0), 1e-100)).reshape(centre.shape)
    grids = {"coef[Intercept]": centre, "cov[Intercept,Intercept]": np.exp(logs), "zero[Intercept]": zero}
    assert_matches_exact(result, moments(log_density, **grids))


def test_counts_of_a_billion():
    """The rate's posterior is a gamma, but for a prior that is flat at this scale."""
    y = np.random.default_rng(0).poisson(1e9, 500)
    result = distsens.fit({"y": y}, "y ~ 1", family="poisson", workers=0)
    assert result.verdict == "ok"
    assert_matches_exact(result, {"coef[Intercept]": (special.digamma(y.sum()) - np.log(500), y.sum() ** -0.5)})
