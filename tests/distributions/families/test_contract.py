"""One contract for every family, against SciPy."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import special, stats

from distsens.distributions.families import FAMILIES, PREFIXES, family_named, split_name
from distsens.distributions.families.base import Observed
from distsens.distributions.families.known_errors import KnownErrors
from distsens.distributions.families.numerics.digits import factorial_rest
from distsens.distributions.families.numerics.links import softplus
from distsens.distributions.families.wrappers.censored import Censored
from distsens.numerics.compiled import kernel

SHAPE, SIGMA, ZERO, CUTPOINTS = 4.0, 0.5, 0.3, np.array([-1.0, 0.2, 1.5])
LINKED = {"precision": -2 * np.log(SIGMA), "shape": np.log(SHAPE), "zero": special.logit(ZERO), "cutpoint": CUTPOINTS}
ETA = np.array([-1, 0.2, 1.3])
CHANCE = {"logit": special.expit, "probit": special.ndtr, "cloglog": stats.gumbel_l.cdf}


def listed(values, chances):
    return stats.rv_discrete(values=(values, chances / chances.sum()))


def with_zeros(peer, *, hurdle):
    counts = np.arange(400)
    chances = peer.pmf(counts) * ((counts > 0) / peer.sf(0) if hurdle else 1)
    return listed(counts, (1 - ZERO) * chances + ZERO * (counts == 0))


class Clumped(NamedTuple):
    """A continuous distribution above zero, with a share of it moved to zero."""

    rest: object
    share: float
    weight: float  # of the continuous part

    def logpdf(self, y):
        return np.where(y == 0, np.log(self.share), np.log(self.weight) + self.rest.logpdf(np.where(y == 0, 0.5, y)))

    def cdf(self, y):
        return np.where(y < 0, 0, 1 - self.weight * self.rest.sf(y))

    def mean(self):
        return self.weight * self.rest.expect(lambda y: y, lb=0)

    def var(self):
        return self.weight * self.rest.expect(lambda y: y**2, lb=0) - self.mean() ** 2


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def two_parameters(mean):
    return SHAPE * mean, SHAPE * (1 - mean)


def ordinal(link):
    return lambda eta: listed([1, 2, 3, 4], np.diff(CHANCE[link](CUTPOINTS - eta), prepend=0, append=1))


# By a family's name and any link: SciPy's distribution, given the linear predictor.
PEERS = {
    "gaussian": lambda eta: stats.norm(eta, SIGMA),
    "student_t": lambda eta: stats.t(5, eta, SIGMA),
    "tobit": lambda eta: Clumped(stats.norm(eta, SIGMA), special.ndtr(-eta / SIGMA), 1),
    "lognormal": lambda eta: stats.lognorm(SIGMA, scale=np.exp(eta)),
    "gamma": lambda eta: stats.gamma(SHAPE, scale=np.exp(eta) / SHAPE),
    "weibull": lambda eta: stats.weibull_min(SHAPE, scale=np.exp(eta) / special.gamma(1 + 1 / SHAPE)),
    "beta": lambda eta: stats.beta(*two_parameters(special.expit(eta))),
    "bernoulli": lambda eta: stats.bernoulli(special.expit(eta)),
    "binomial": lambda eta: stats.binom(5, special.expit(eta)),
    "binomial probit": lambda eta: stats.binom(5, special.ndtr(eta)),
    "binomial cloglog": lambda eta: stats.binom(5, CHANCE["cloglog"](eta)),
    "beta_binomial": lambda eta: stats.betabinom(5, *two_parameters(special.expit(eta))),
    "poisson": lambda eta: stats.poisson(np.exp(eta)),
    "negbinomial": lambda eta: negative_binomial(np.exp(eta), SHAPE),
    "negbinomial1": lambda eta: negative_binomial(np.exp(eta), SHAPE * np.exp(eta)),
    "ordinal": ordinal("logit"),
    "ordinal probit": ordinal("probit"),
    "ordinal cloglog": ordinal("cloglog"),
    "truncated_poisson": lambda eta: listed(np.arange(1, 99), PEERS["poisson"](eta).pmf(np.arange(1, 99))),
}
for name in ("poisson", "negbinomial", "binomial", "beta_binomial"):
    PEERS[f"zero_inflated_{name}"] = lambda eta, name=name: with_zeros(PEERS[name](eta), hurdle=False)
for name in ("poisson", "negbinomial", "negbinomial1"):
    PEERS[f"hurdle_{name}"] = lambda eta, name=name: with_zeros(PEERS[name](eta), hurdle=True)
for name in ("hurdle_gamma", "hurdle_lognormal", "zero_inflated_beta"):
    PEERS[name] = lambda eta, name=name: Clumped(PEERS[split_name(name)[1]](eta), ZERO, 1 - ZERO)
AMONG_ALTERNATIVES = ("choice", "categorical")
CENSORABLE = [name for name in FAMILIES if "censored" in family_named(name).keys]


def slow_if_beta(cases):
    """Those families take longest to compile."""
    return [pytest.param(case, marks=pytest.mark.integration) if "beta" in case else case for case in cases]


def family_of(case):
    name, _, link = case.partition(" ")
    return family_named(name, {"link": link or None}).suited_to(np.array([4]), np.array([5]))


def observed(family, y, size=5.0, **more):
    size = np.full(np.shape(y), size if "trials" in family.keys else 1.0)
    return Observed(family.stored(np.asarray(y, float)), size, **more)


def log_density(family, eta, seen, linked=LINKED):
    varying = kernel(lambda eta, seen, linked: family.kernel(eta, seen, linked) + family.normaliser(seen, linked))
    return varying(eta, seen, linked) + family.constants(seen)


def responses(family):
    """As a column, to go with `ETA` as a row."""
    y = np.array([0, 0.2, 0.9, 1, 3, 4])
    y = y[family.allows(y, 5 if "trials" in family.keys else 1 if family.binary else 0)]
    return (np.arange(1.0, 5) if family.has_cutpoints else y)[None, :, None]


def test_every_family_and_prefix_has_a_case():
    prefixes, names = zip(*(split_name(case.split()[0]) for case in [*PEERS, *AMONG_ALTERNATIVES]), strict=True)
    assert set(names) == set(FAMILIES) and set(prefixes) == {"", *PREFIXES}


@pytest.mark.parametrize("case", slow_if_beta(PEERS))
def test_density_moments_draws_and_cumulative_chances(case):
    family, peers = family_of(case), [PEERS[case](eta) for eta in ETA]
    y, eta = responses(family), ETA[None, None]
    seen = observed(family, y)

    def expected(method, at):
        return np.stack([getattr(peer, method)(at[0, :, 0]) for peer in peers], axis=-1)[None]

    np.testing.assert_allclose(log_density(family, eta, seen), expected("logpmf" if family.discrete else "logpdf", y))
    for found, at in zip(family.cumulative(eta, seen, LINKED), (y - 1e-13, y), strict=True):
        np.testing.assert_allclose(found, expected("cdf", at), atol=1e-10)

    unseen, count = Observed(None, seen.size[:, :1]), 20_000
    moments = kernel(lambda *rows: [family.mean(*rows), family.variance(*rows) + 0 * rows[0]])(eta, unseen, LINKED)
    drawn = family.draw(np.repeat(eta, count, axis=1), unseen, LINKED, np.random.default_rng(0))[0]
    for peer, mean, variance, draws in zip(peers, *np.reshape(moments, (2, -1)), drawn.T, strict=True):
        assert (mean, variance) == pytest.approx((peer.mean(), peer.var()), rel=1e-6)
        assert abs(draws.mean() - mean) < 4.5 * np.sqrt(variance / count)
        cuts = np.quantile(draws, np.linspace(0.02, 0.98, 25), method="lower")
        assert np.abs((draws[:, None] <= cuts).mean(axis=0) - peer.cdf(cuts)).max() < 2.3 / np.sqrt(count)


def assert_smooth_far_out(family, seen, reach):
    """Quadrature needs two derivatives in the predictor, and a chain needs one in each parameter."""
    eta = np.array([-reach, -8.0, 0, 8, reach])[None, None]

    def total(eta, linked):
        return (family.kernel(eta, seen, linked) + family.normaliser(seen, linked)).sum()

    derivatives = kernel(
        lambda *at: jax.jvp(jax.value_and_grad(total, (0, 1)), at, jax.tree.map(lambda a: 1 + 0 * a, at))
    )
    for shift in (-6, 0, 6 if reach > 20 else 0.5):
        found = derivatives(eta, {name: value + shift for name, value in LINKED.items()})
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)), shift


@pytest.mark.validate
@pytest.mark.parametrize("case", PEERS)
def test_derivatives_are_finite_far_into_the_tails(case):
    family = family_of(case)
    assert_smooth_far_out(family, observed(family, responses(family)), 20 if case == "weibull" else 60)


@pytest.mark.parametrize("name", AMONG_ALTERNATIVES)
def test_families_with_alternatives(name):
    family, eta = family_named(name), np.array([[-1, 0.2, 300], [0.5, 2, 0], [0, -1, -300]])
    seen, chances = Observed(np.eye(3), np.ones((3, 3))), special.softmax(eta, axis=0)
    np.testing.assert_allclose(log_density(family, eta, seen)[0], np.diag(special.log_softmax(eta, axis=0)))
    np.testing.assert_allclose(kernel(family.mean)(eta, seen, {}), chances)
    np.testing.assert_allclose(kernel(family.variance)(eta, seen, {}), chances * (1 - chances))
    below, at_most = family.cumulative(eta, seen, {})
    np.testing.assert_allclose([below[0], at_most[0]], [np.triu(chances, k).sum(axis=0) for k in (1, 0)])
    drawn = family.draw(np.repeat(eta[..., None], 20_000, 2), Observed(None, 1), {}, np.random.default_rng(0))
    assert np.all(np.abs(drawn.mean(axis=2) - chances) < 4.5 * np.sqrt(0.25 / 20_000))
    assert np.isfinite(kernel(jax.grad(lambda eta: family.kernel(eta, seen, {}).sum()))(eta)).all()


def censored_rows(family):
    y, upper = np.array([[0.3, 0.3, 0.9, 0.2, 0.9], [0.3, 0.3, 0.9, 0.4, 0.95]])[:, None, :, None]
    side = np.array([0, -1, 1, 2, 2])[None, :, None]
    return y, upper, observed(family, y, side=side, upper=family.stored(upper))


@pytest.mark.parametrize("name", slow_if_beta(CENSORABLE))
def test_censoring(name):
    family = Censored(family_of(name).link, family_of(name))
    (y, upper, seen), peer = censored_rows(family), PEERS[name](ETA)
    below = np.where(seen.side == -1, 0, peer.cdf(y))
    at_most = np.where(seen.side == 1, 1, peer.cdf(upper))
    between = np.where(below < 0.5, at_most - below, peer.sf(y) - np.where(seen.side == 1, 0, peer.sf(upper)))
    expected = np.where(seen.side == 0, peer.logpdf(y), np.log(np.where(seen.side == 0, 1, between)))
    np.testing.assert_allclose(log_density(family, ETA[None, None], seen), expected, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(family.cumulative(ETA[None, None], seen, LINKED), [below, at_most], atol=1e-12)


@pytest.mark.validate
@pytest.mark.parametrize("name", CENSORABLE)
def test_censored_derivatives_are_finite_far_into_the_tails(name):
    family = Censored(family_of(name).link, family_of(name))
    assert_smooth_far_out(family, censored_rows(family)[2], 20 if name == "weibull" else 40)


@pytest.mark.integration
def test_integrated_tails_hold_for_small_and_large_shapes():
    shape, level = np.array([0.1, 0.5, 3, 100, 1e6])[:, None], np.array([1e-12, 1e-3, 0.3, 0.5, 0.7, 0.999, 1 - 1e-9])
    for name, eta, peer in [
        ("gamma", 0.0, stats.gamma(shape, scale=1 / shape)),
        ("beta", special.logit(0.25), stats.beta((shape + 1) / 4, 3 * (shape + 1) / 4)),
    ]:
        family, y = family_named(name), np.minimum(peer.ppf(level), 1 - 1e-6 if name == "beta" else np.inf)
        linked = {"shape": np.log(shape + (name == "beta"))}
        tails = kernel(family.log_tails)(eta, observed(family, y), linked)
        np.testing.assert_allclose(tails, [peer.logcdf(y), peer.logsf(y)], atol=1e-6)


def test_integrated_tails_hold_for_a_shape_near_zero():
    """That is a beta whose mean is near zero, as it is for a group whose rows are all below a limit of detection."""
    small = np.array([1e-5, 1e-4, 1e-3, 1e-2])[:, None]
    y = small * np.array([1e-3, 0.1, 0.49, 0.51, 10])
    for name, eta, shape, peer in [
        ("gamma", np.log(small / 2), small, stats.gamma(small, scale=0.5)),
        ("beta", special.logit(small / 2), np.full((4, 1), 2.0), stats.beta(small, 2 - small)),
    ]:
        family = family_named(name)
        tails = kernel(family.log_tails)(eta, observed(family, y), {"shape": np.log(shape)})
        np.testing.assert_allclose(tails, [peer.logcdf(y), peer.logsf(y)], atol=0.01)


def test_known_errors_replace_sigma_or_add_to_it():
    y, se = np.array([[0.5, 3]]), np.array([[0.2, 2]])
    for keeps_sigma, sd in [(False, se), (True, np.hypot(se, SIGMA))]:
        family = KnownErrors("identity", family_named("gaussian"), keeps_sigma)
        seen, eta = observed(family, y, se=se), np.ones((1, 2))
        np.testing.assert_allclose(log_density(family, eta, seen), stats.norm.logpdf(y, 1, sd))
        np.testing.assert_allclose(family.variance(eta, seen, LINKED), sd**2)
        np.testing.assert_allclose(family.cumulative(eta, seen, LINKED)[1], stats.norm.cdf(y, 1, sd))
        assert len(family.parameters) == keeps_sigma


def test_a_beta_binomials_cumulative_chance_for_many_trials():
    family, y = family_named("beta_binomial"), np.array([[10.0, 400, 1500, 2000]])
    found = family.cdf(np.array([[0.3]]), observed(family, y, 2000.0), LINKED)
    np.testing.assert_allclose(found, stats.betabinom.cdf(y, 2000, *two_parameters(special.expit(0.3))), atol=1e-6)


@pytest.mark.parametrize("name", slow_if_beta(["poisson", "negbinomial", "negbinomial1", "binomial", "beta_binomial"]))
def test_counts_keep_their_digits(name):
    """The chances of neighbouring counts have a simple ratio. The plain formulas miss it by 1e-6."""
    y, size, eta = np.array([[1e9, 1e9 + 1, 0, 3]]), 4e9, np.log(1 / 3 if "binomial" in name.split("_") else 1e9) + 1e-5
    family, odds = family_named(name).suited_to(y, np.array([size])), np.exp(eta)
    a, b = two_parameters(special.expit(eta))
    ratio = {
        "poisson": odds,
        "negbinomial": (1e9 + SHAPE) * odds / (odds + SHAPE),
        "negbinomial1": (1e9 + SHAPE * odds) / (1 + SHAPE),
        "binomial": 3e9 * odds,
        "beta_binomial": 3e9 * (1e9 + a) / (3e9 - 1 + b),
    }[name] / (1e9 + 1)
    found = log_density(family, np.full((1, 4), eta), observed(family, y, size))[0]
    assert found[1] - found[0] == pytest.approx(np.log(ratio), abs=1e-9)
    small = np.array([[0.0, 1, 3, 5]])
    found = log_density(family, np.full((1, 4), 0.2), observed(family, small))
    np.testing.assert_allclose(found, PEERS[name](0.2).logpmf(small))


def test_the_rest_of_a_factorial_and_its_derivatives():
    x = np.array([1e-6, 0.3, 5, 7.99, 8, 40, 1e3])
    slope = jax.grad(factorial_rest)
    found = kernel(jax.vmap(lambda x: [factorial_rest(x), slope(x), jax.grad(slope)(x)]))(x)
    expected = (
        special.gammaln(x + 1) - x * np.log(x) + x,
        special.psi(x + 1) - np.log(x),
        special.zeta(2, x + 1) - 1 / x,
    )
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


def test_extreme_arguments():
    x = np.array([-800, -30, -1e-9, 0, 0.5, 30, 800])
    np.testing.assert_allclose(softplus(x), np.logaddexp(x, 0), rtol=1e-15)
    assert float(jax.grad(jax.grad(softplus))(0.0)) == 0.25
    y, eta, family = np.array([[0.0, 3, 40]]), np.array([[0.5, 1, 3]]), family_named("negbinomial")
    for shape in (9e3, 2e4, 1e25):
        found = log_density(family, eta, observed(family, y), {"shape": np.log(shape)})
        peer = negative_binomial(np.exp(eta), shape) if shape < 1e9 else stats.poisson(np.exp(eta))
        assert float(found.sum()) == pytest.approx(peer.logpmf(y).sum(), rel=1e-9)
    for case, expected in [("bernoulli probit", special.log_ndtr(-40)), ("bernoulli cloglog", -40)]:
        found = log_density(family_of(case), np.array([[-40.0, 40]]), observed(family, np.ones((1, 2))))
        assert float(found.sum()) == pytest.approx(expected, rel=1e-12)
