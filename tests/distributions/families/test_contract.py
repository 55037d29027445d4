"""One contract for every family, against SciPy."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from distsens.distributions.families import FAMILIES, PREFIXES, family_named, split_name
from distsens.distributions.families.base import Observed
from distsens.distributions.families.known_errors import KnownErrors
from distsens.distributions.families.numerics.digits import factorial_rest
from distsens.distributions.families.numerics.links import softplus
from distsens.distributions.families.wrappers.censored import Censored
from distsens.distributions.families.wrappers.truncated import truncated
from distsens.numerics.backend.compiled import kernel

SHAPE, SIGMA, ZERO, CUTPOINTS = 4.0, 0.5, 0.3, np.array([-1.0, 0.2, 1.5])
LINKED = {"precision": -2 * np.log(SIGMA), "shape": np.log(SHAPE), "zero": special.logit(ZERO), "cutpoint": CUTPOINTS}
DF, PHI, POWER, CUTOFFS, BASELINE = 6.0, 0.8, 1.4, np.array([-1.5, 2.0]), np.array([0.4, -0.3])
LINKED |= {"df": np.log(DF), "phi": np.log(PHI), "power": special.logit(POWER - 1)}
LINKED |= {"cutoff": CUTOFFS, "baseline": BASELINE}
KNOTS = tuple(np.log([0.25, 0.8, 2, 5]))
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


class Mixed(NamedTuple):
    """A density between two ends, and chances of some single values. All else follows by quadrature."""

    density: Callable
    ends: list  # with any corners between them
    atoms: dict

    def logpdf(self, y):
        return np.log([self.atoms.get(one) or self.density(one) for one in y])

    def expect(self, function, up_to=np.inf):
        pieces = pairwise(np.unique(np.minimum(self.ends, max(up_to, self.ends[0]))))
        total = sum(integrate.quad(lambda y: function(y) * self.density(y), *piece)[0] for piece in pieces)
        return total + sum(function(y) * chance for y, chance in self.atoms.items() if y <= up_to)

    def cdf(self, y):
        return np.array([self.expect(lambda _: 1, one) for one in y])

    def mean(self):
        return self.expect(lambda y: y)

    def var(self):
        return self.expect(lambda y: y**2) - self.mean() ** 2


def tweedie(eta):
    rate, scale = np.exp(eta * (2 - POWER)) / PHI / (2 - POWER), PHI * (POWER - 1) * np.exp(eta * (POWER - 1))
    chances, shapes = stats.poisson.pmf(np.arange(1, 60), rate), np.arange(1, 60) * (2 - POWER) / (POWER - 1)

    def density(y):
        return chances @ np.exp((shapes - 1) * np.log(y / scale) - y / scale - special.gammaln(shapes)) / scale

    return Mixed(density, [0, 1, 80], {0.0: np.exp(-rate)})


def ordered_beta(eta):
    zero, one = special.expit(CUTOFFS[0] - eta), special.expit(eta - CUTOFFS[1])
    a, b = two_parameters(special.expit(eta))
    share = (1 - zero - one) / special.beta(a, b)
    return Mixed(lambda y: share * y ** (a - 1) * (1 - y) ** (b - 1), [0, 1], {0.0: zero, 1.0: one})


class Survival(NamedTuple):
    """The hazard is integrated by the trapezoid rule. Times are cut off at the last knot, which is 5."""

    eta: np.ndarray

    def hazard(self, y):
        family = family_of("cox")
        return np.exp(np.interp(np.log(y), family._grid, family._columns @ BASELINE))

    def sf(self, y):
        times = np.linspace(1e-12, 5, 50_001)
        total = np.interp(y, times, integrate.cumulative_trapezoid(self.hazard(times), times, initial=0))
        return np.exp(-np.exp(self.eta) * total)

    def cdf(self, y):
        return np.where(y > 5 - 1e-9, 1, 1 - self.sf(y))

    def logpdf(self, y):
        return self.eta + np.log(self.hazard(y) * self.sf(y))

    def mean(self, power=1):
        times = np.linspace(0, 5, 50_001)
        return integrate.trapezoid(power * times ** (power - 1) * self.sf(times), times)

    def var(self):
        return self.mean(2) - self.mean() ** 2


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
    "student": lambda eta: stats.t(DF, eta, SIGMA),
    "cox": Survival,
    "tweedie": tweedie,
    "ordered_beta": ordered_beta,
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
for case, peer in {
    "gaussian log": lambda eta: stats.norm(np.exp(eta), SIGMA),
    "student_t inverse": lambda eta: stats.t(5, 1 / eta, SIGMA),
    "gamma inverse": lambda eta: PEERS["gamma"](-np.log(eta)),
    "gamma identity": lambda eta: PEERS["gamma"](np.log(eta)),
    "poisson identity": stats.poisson,
    "hurdle_negbinomial sqrt": lambda eta: PEERS["hurdle_negbinomial"](2 * np.log(eta)),
    "binomial log": lambda eta: stats.binom(5, np.exp(eta)),
    "binomial identity": lambda eta: stats.binom(5, eta),
}.items():
    PEERS[case] = peer
# Under these links only some predictors give a mean that the family can have.
ETA_BY_LINK = dict.fromkeys(["inverse", "identity", "sqrt"], np.array([0.2, 0.5, 0.9])) | {"log": -np.exp(ETA)}
AMONG_ALTERNATIVES = ("choice", "categorical")
CENSORABLE = [name for name in FAMILIES if "censored" in family_named(name).keys]


def slow_if_beta(cases):
    """Those families take longest to compile."""
    return [pytest.param(case, marks=pytest.mark.integration) if "beta" in case else case for case in cases]


def family_of(case):
    name, _, link = case.partition(" ")
    family = family_named(name, {"link": link or None}).suited_to(np.array([4.0]), np.array([5]))
    return replace(family, knots=KNOTS) if family.has_baseline else family


def observed(family, y, size=5.0, **more):
    size = np.full(np.shape(y), size if "trials" in family.keys else 1.0)
    return Observed(family.stored(np.asarray(y, float)), size, **more)


def log_density(family, eta, seen, linked=LINKED):
    varying = kernel(lambda eta, seen, linked: family.kernel(eta, seen, linked) + family.normaliser(seen, linked))
    return varying(eta, seen, linked) + family.constants(seen)


def own(family):
    """The parameters, less the vectors of other families."""
    names = [parameter.block.name for parameter in family.parameters] + ["cutpoint"] * family.has_cutpoints
    return {name: value for name, value in LINKED.items() if name in names or not np.ndim(value)}


def responses(family):
    """As a column, to go with `ETA` as a row."""
    y = np.array([0, 0.2, 0.9, 1, 3, 4])
    y = y[family.allows(y, 5 if "trials" in family.keys else 1 if family.binary else 0)]
    return (np.arange(1.0, 5) if family.has_cutpoints else y)[None, :, None]


def test_numpy_sums_the_tweedie_series_for_few_amounts_and_for_many():
    y, power = np.geomspace(1e-4, 300, 60)[:, None], np.array([1.005, 1.02, 1.3, 1.7, 1.98])
    numbers, shape = np.arange(1.0, 3000)[:, None, None], (2 - power) / (power - 1)
    terms = stats.poisson.logpmf(numbers, 1 / (2 - power)) + stats.gamma.logpdf(y, numbers * shape, scale=power - 1)
    family, linked = family_of("tweedie"), {"phi": 0.0, "power": special.logit(power - 1)}
    ours = family.kernel(0.0, observed(family, y), linked) + family.normaliser(observed(family, y), linked)
    np.testing.assert_allclose(ours, special.logsumexp(terms, axis=0), atol=1e-6, rtol=0)


@pytest.mark.parametrize("case", ["poisson identity", "binomial log", "binomial identity"])
def test_numpy_rounds_off_the_edge_of_a_link_as_a_kernel_does(case):
    family, distances = family_of(case), np.geomspace(1e-7, 0.5, 40)
    eta, seen = np.append(-distances, distances)[None, None], observed(family, responses(family))
    np.testing.assert_allclose(family.kernel(eta, seen, {}), kernel(family.kernel)(eta, seen, {}), atol=1e-11)


def test_every_family_and_prefix_has_a_case():
    prefixes, names = zip(*(split_name(case.split()[0]) for case in [*PEERS, *AMONG_ALTERNATIVES]), strict=True)
    assert set(names) == set(FAMILIES) and set(prefixes) == {"", *PREFIXES}


@pytest.mark.parametrize("case", slow_if_beta(PEERS))
def test_density_moments_draws_and_cumulative_chances(case):
    family, predictors = family_of(case), ETA_BY_LINK.get(case.partition(" ")[2], ETA)
    peers = [PEERS[case](eta) for eta in predictors]
    y, eta = responses(family), predictors[None, None]
    seen = observed(family, y)

    def expected(method, at):
        return np.stack([getattr(peer, method)(at[0, :, 0]) for peer in peers], axis=-1)[None]

    on_numpy = family.kernel(eta, seen, LINKED) + family.normaliser(seen, LINKED) + family.constants(seen)
    for ours in (log_density(family, eta, seen), on_numpy):
        np.testing.assert_allclose(ours, expected("logpmf" if family.discrete else "logpdf", y))
    for found, at in zip(family.cumulative(eta, seen, LINKED), (y - 1e-13, y), strict=True):
        np.testing.assert_allclose(found, expected("cdf", at), atol=1e-10)

    unseen, count = Observed(None, seen.size[:, :1]), 20_000
    moments = kernel(lambda *rows: [family.mean(*rows), family.variance(*rows) + 0 * rows[0]])(eta, unseen, LINKED)
    drawn = family.draw(np.repeat(eta, count, axis=1), unseen, own(family), np.random.default_rng(0))[0]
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


def within(peer, lowest, highest, family):
    if family.discrete:
        counts = np.arange(max(lowest, 0), min(highest, 200) + 1)
        return listed(counts, peer.pmf(counts))
    mass = peer.sf(lowest) - peer.sf(highest)
    return Mixed(lambda y: peer.pdf(y) / mass, [max(lowest, peer.support()[0]), 3, highest], {})


@pytest.mark.parametrize(
    ("name", "lowest", "highest"),
    [
        ("gaussian", 3, np.inf),
        *(
            pytest.param(name, *bounds, marks=pytest.mark.integration if bounds == (1, 4) else pytest.mark.validate)
            for name in FAMILIES
            if family_named(name).takes_bounds and not family_named(name).has_baseline
            for bounds in [(1, 4), (1, np.inf), (-np.inf, 3)]
        ),
    ],
)
def test_truncation(name, lowest, highest):
    family, eta, count = (
        truncated(family_of(name), (lowest, highest) if lowest > 0 else None),
        np.array([[[0.2, 1.3]]]),
        2000,
    )
    with np.errstate(divide="ignore"):
        bounds = {
            "lowest": family.stored(np.full((1, 1, 1), lowest)),
            "highest": family.stored(np.full((1, 1, 1), highest)),
        }
    seen = observed(family, np.full((1, 1, 1), 3.0), **bounds)
    linked = own(family)
    drawn = family.draw(np.repeat(eta, count, axis=1), seen, linked, np.random.default_rng(0))[0]
    assert lowest <= drawn.min() and drawn.max() <= highest
    figures = [
        log_density(family, eta, seen),
        *(f(eta, seen, linked) for f in (family.cdf, family.mean, family.variance)),
    ]
    for predictor, draws, ours in zip(eta.ravel(), drawn.T, np.reshape(figures, (4, -1)).T, strict=True):
        peer = within(PEERS[name](predictor), lowest, highest, family)
        density = peer.logpmf([3]) if family.discrete else peer.logpdf([3])
        np.testing.assert_allclose(ours, [*density, *peer.cdf([3]), peer.mean(), peer.var()], rtol=1e-5, atol=1e-8)
        cuts = np.quantile(draws, [0.2, 0.6, 0.9], method="lower")
        assert np.abs((draws[:, None] <= cuts).mean(axis=0) - peer.cdf(cuts)).max() < 2.3 / np.sqrt(count)


def test_a_late_entry_is_survived():
    base, peer, eta = family_of("cox"), Survival(0.2), np.full((1, 1), 0.2)
    family = Censored("log", truncated(base, None))
    seen = observed(family, [[3.0, 3.0]], side=np.array([[0, 1]]), lowest=base.stored(np.ones((1, 2))))
    expected = np.array([peer.logpdf(3), np.log(peer.sf(3))]) - np.log(peer.sf(1))
    np.testing.assert_allclose(log_density(family, eta, seen)[0], expected, rtol=1e-6)
    times = np.linspace(1, 5, 5001)
    mean = 1 + integrate.trapezoid(peer.sf(times), times) / peer.sf(1)
    np.testing.assert_allclose(family.mean(eta, seen, LINKED), mean, rtol=1e-3)
    drawn = family.draw(np.full((5000, 2), 0.2), seen, LINKED, np.random.default_rng(0))
    assert drawn.min() >= 1 and abs(drawn.mean() - mean) < 4.5 * drawn.std() / 100


def test_the_tweedie_series_holds_for_few_amounts_and_for_many():
    family, numbers = family_named("tweedie"), np.arange(1, 40_000)[:, None]
    for power, rate in product([1.02, 1.3, 1.7, 1.97], [0.05, 3, 10, 17, 40, 300, 1e4]):
        shape, phi = (2 - power) / (power - 1), 1 / (rate * (2 - power))
        y = np.exp(np.array([-2, -0.5, 0, 1]) / np.sqrt(1 + rate))
        amounts, chances = stats.gamma(numbers * shape, scale=phi * (power - 1)), stats.poisson.logpmf(numbers, rate)
        given = np.zeros(1), observed(family, y), {"phi": np.log(phi), "power": special.logit(power - 1)}
        expected = special.logsumexp(chances + amounts.logpdf(y), axis=0)
        np.testing.assert_allclose(family.kernel(*given) + family.normaliser(*given[1:]), expected, atol=1e-5, rtol=0)
        np.testing.assert_allclose(family.cdf(*given), np.exp(-rate) + np.exp(chances).T[0] @ amounts.cdf(y), atol=1e-5)


def test_a_mean_beyond_its_range_stays_at_the_edge():
    for case, eta, edge in [("poisson identity", -0.01, 0), ("binomial log", 0.01, 5), ("binomial identity", 1.01, 5)]:
        family = family_of(case)
        assert family.mean(np.array([eta, 1e3 * eta]), observed(family, [1, 1]), {}) == pytest.approx(
            [edge] * 2, abs=1e-9
        )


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
