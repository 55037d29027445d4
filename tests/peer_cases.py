"""Curves, survival, further families, links and terms on 300 rows, each with the same model written in NumPyro.

`tests/validate/test_peer_cases.py` holds each fit to NumPyro's draws, and `benchmarks/against_numpyro.py` times both.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import special

from tests import peers
from tests.distributions.families.test_questions import table
from tests.helpers import model_of
from tests.models.terms.examples import memberships, on_a_basis, problem_of

UNITS, ROWS_A_UNIT = 30, 10
DATA = table(UNITS, ROWS_A_UNIT)
X, UNIT = DATA["x"].to_numpy(), DATA["unit"].to_numpy()
HERD = UNIT // 5
NORMAL, COV, GAMMA = peers.PRIORS["coef"], peers.PRIORS["cov"], peers.DISPERSION_PRIOR
BETA = {"dist": "beta", "a": 3, "b": 3}
HALF_NORMAL = {"dist": "half_normal", "scale": 1}


class Case(NamedTuple):
    job: dict
    data: pd.DataFrame
    in_numpyro: Callable[[], None]
    blocks: list[str]  # NumPyro's sites, in the order of our summary


def sigma(rate=1):
    return numpyro.deterministic("sigma", numpyro.sample("precision", dist.Gamma(4, rate)) ** -0.5)


def coefficients(name="coef", count=2):
    return numpyro.sample(name, dist.Normal(0, 2).expand([count]))


def intercepts(name, units, scale=COV["scale"]):
    """The rows' effects, not centred, under an inverse Wishart of one column."""
    variance = numpyro.sample(name, dist.InverseGamma(COV["df"] / 2, scale / 2))
    return jnp.sqrt(variance) * numpyro.sample(f"{name}_standard", dist.Normal().expand([units.max() + 1]))[units]


def cox(eta, y):
    """The splines are ours. The hazard is integrated by the midpoint rule, on a grid that has every time."""
    family = model_of(DATA, "time | cens(lost) ~ x", family="cox", df=3).regression.family.base
    grid = np.union1d(y, np.geomspace(y.min() / 2, y.max(), 100))
    baseline = coefficients("baseline", 3)

    def log_hazard(times):
        columns = [np.interp(np.log(times), family._grid, column) for column in family._columns.T]
        return np.column_stack(columns) @ baseline

    widths = np.diff(grid, prepend=0)
    totals = jnp.cumsum(widths * jnp.exp(log_hazard(grid - widths / 2)))[np.searchsorted(grid, y)]
    return (eta + log_hazard(y)) * ~DATA["lost"].to_numpy() - jnp.exp(eta) * totals


def tweedie(eta, y):
    phi = numpyro.sample("phi", dist.Gamma(4, 1))
    power = numpyro.deterministic("power", 1 + numpyro.sample("share", dist.Beta(3, 3)))
    rate, numbers = jnp.exp((2 - power) * eta) / (phi * (2 - power)), np.arange(1, 26)[:, None]
    amounts = dist.Gamma(numbers * (2 - power) / (power - 1), jnp.exp((1 - power) * eta) / (phi * (power - 1)))
    terms = dist.Poisson(rate).log_prob(numbers) + amounts.log_prob(np.where(y > 0, y, 1))
    return jnp.where(y > 0, jax.nn.logsumexp(terms, axis=0), -rate)


def ordered_beta(eta, y):
    shape, mean = numpyro.sample("shape", dist.Gamma(4, 1)), jax.nn.sigmoid(eta)
    cutoffs = numpyro.sample("cutoff", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    numpyro.factor("prior", dist.Normal(0, 2).log_prob(cutoffs).sum())
    kind = dist.OrderedLogistic(eta, cutoffs).log_prob(1 * (y > 0) + (y == 1))
    is_inside = (y > 0) & (y < 1)
    return kind + is_inside * dist.Beta(shape * mean, shape * (1 - mean)).log_prob(np.where(is_inside, y, 0.5))


def student(eta, y):
    scale = sigma()
    return dist.StudentT(numpyro.sample("df", dist.Gamma(4, 1)), eta, scale).log_prob(y)


def truncated(eta, y):
    return dist.TruncatedNormal(eta, sigma(), low=0).log_prob(y)


def serial(eta, y):
    scale, lags = sigma(), np.abs(np.subtract.outer(*[np.arange(ROWS_A_UNIT)] * 2))
    correlation = numpyro.deterministic("ar_cor", 2 * numpyro.sample("share", dist.Beta(3, 3)) - 1)
    powers = jnp.cumprod(jnp.append(1.0, jnp.full(ROWS_A_UNIT - 1, correlation)))
    return dist.MultivariateNormal(eta.reshape(UNITS, -1), scale**2 * powers[lags]).log_prob(y.reshape(UNITS, -1))


def of_family(start, keys, priors, log_density, groupings=("unit",)):
    """`start` is the formula's left side and any further term, and `priors` are those of the family's parameters."""
    data = DATA.assign(herd=HERD)
    covariances = ["cov"] if len(groupings) == 1 else [f"cov_{name}" for name in groupings]

    def in_numpyro():
        coef = coefficients()
        effects = sum(map(intercepts, covariances, data[list(groupings)].to_numpy().T))
        numpyro.factor("y", jnp.sum(log_density(coef[0] + coef[1] * X + effects, data[start.split()[0]].to_numpy())))

    formula = f"{start} x" + "".join(f" + (1 | {name})" for name in groupings)
    job = {"model": {"formula": formula} | keys, "priors": peers.PRIORS | priors}
    return Case(job, data, in_numpyro, ["coef", *covariances, *(name.replace("precision", "sigma") for name in priors)])


MEANS = {"identity": lambda eta: eta, "log": jnp.exp, "inverse": jnp.reciprocal, "sqrt": jnp.square}
RESPONSES = {
    "gaussian": lambda mean, scale: dist.Normal(mean, scale),
    "gamma": lambda mean, shape: dist.Gamma(shape, shape / jnp.maximum(mean, 1e-9)),
    "poisson": lambda mean, _: dist.Poisson(jnp.maximum(mean, 1e-9)),
    "bernoulli": lambda mean, _: dist.Bernoulli(jnp.clip(mean, 1e-9, 1 - 1e-9)),
}


def of_link(family, link, centre, spread):
    """The predictor is that of the other cases times `spread`, plus a `centre` that is well inside the link's range."""
    eta = centre + spread * (0.5 * X + np.random.default_rng(0).normal(0, 0.5, UNITS)[UNIT])
    y = np.array(RESPONSES[family](MEANS[link](eta), 0.5 if family == "gaussian" else 4.0).sample(jax.random.key(0)))
    others = {"gaussian": {"precision": GAMMA}, "gamma": {"shape": GAMMA}}.get(family, {})

    def in_numpyro():
        coef = numpyro.deterministic("coef", np.array([centre, 0]) + spread * coefficients("standard"))
        effects = intercepts("cov", UNIT, COV["scale"] * spread**2)
        other = sigma() if family == "gaussian" else numpyro.sample("shape", dist.Gamma(4, 1)) if others else None
        numpyro.sample("y", RESPONSES[family](MEANS[link](coef[0] + coef[1] * X + effects), other), obs=y)

    priors = {
        "coef": {"dist": "normal", "mean": {"Intercept": centre, "x": 0}, "sd": 2 * spread},
        "cov": COV | {"scale": COV["scale"] * spread**2},
    }
    job = {"model": {"formula": "y ~ x + (1 | unit)", "family": family, "link": link}, "priors": priors | others}
    blocks = ["coef", "cov", *(name.replace("precision", "sigma") for name in others)]
    return Case(job, DATA.assign(y=y), in_numpyro, blocks)


def of_term(example, family, priors, sds):
    """`sds` samples the term's parameters, and gives the sd of the effect of each of its columns."""
    data = example.data
    if family == "poisson":
        data = data.assign(y=np.random.default_rng(0).poisson(np.exp(data["y"] / 2)))
    fitted = problem_of(data, **example.model).fitted
    fixed, (grouping,), (term,) = fitted.design.fixed.values, fitted.groupings, fitted.regression.terms
    columns = term.matrix.basis()[grouping.units.codes] if term.has_units else grouping.varying.values

    def in_numpyro():
        standard = numpyro.sample("standard", dist.Normal().expand([columns.shape[1]]))
        eta = fixed @ coefficients(count=fixed.shape[1]) + columns @ (sds(term) * standard)
        response = dist.Poisson(jnp.exp(eta)) if family == "poisson" else dist.Normal(eta, sigma())
        numpyro.sample("y", response, obs=data["y"].to_numpy())

    errors = {} if family == "poisson" else {"precision": GAMMA}
    job = {"model": example.model | {"family": family}, "priors": {"coef": NORMAL} | priors | errors}
    return Case(job, data, in_numpyro, ["coef", *priors, *["sigma"] * len(errors)])


def of_smooth(term, family="gaussian"):
    example = on_a_basis(term, len(UNIT))
    return of_term(example, family, {"sd_s": HALF_NORMAL}, lambda _: numpyro.sample("sd_s", dist.HalfNormal(1)))


def of_process(term, family="gaussian"):
    def sds(process):
        sd, length = numpyro.sample("sd_gp", dist.HalfNormal(1)), numpyro.sample("lscale_gp", dist.LogNormal(-1, 0.3))
        log_shares = jax.nn.log_softmax(-(length**2) * np.sum(process.basis.frequencies**2, axis=1) / 2)
        return sd * jnp.exp(log_shares / 2)

    priors = {"sd_gp": HALF_NORMAL, "lscale_gp": {"dist": "log_normal", "meanlog": -1, "sdlog": 0.3}}
    return of_term(on_a_basis(term, len(UNIT)), family, priors, sds)


def of_members(family="gaussian"):
    def sds(_):
        return jnp.sqrt(numpyro.sample("cov_mm", dist.InverseGamma(COV["df"] / 2, COV["scale"] / 2)))

    return of_term(memberships(UNITS, len(UNIT)), family, {"cov_mm": COV}, sds)


AGE = np.random.default_rng(0).uniform(-3, 3, len(UNIT))
CURVE = {"Asym": (5, 0.7), "xmid": (0, 0.5), "scal": (1.2, 0.2)}


def of_curve(nonlinear, covariances, effects):
    """`effects` samples those of the rows on Asym and on xmid."""
    rng = np.random.default_rng(1)
    heights = 5 + rng.normal(0, 0.5, UNITS)[UNIT] + rng.normal(0, 0.4, UNITS)[HERD]
    y = rng.normal(heights * special.expit((AGE - rng.normal(0, 0.3, UNITS)[UNIT]) / 1.2), 0.35)

    def in_numpyro():
        Asym, xmid, scal = (numpyro.sample(name, dist.Normal(*prior)) for name, prior in CURVE.items())
        on_height, on_middle = effects()
        mean = (Asym + on_height) * jax.nn.sigmoid((AGE - xmid - on_middle) / scal)
        numpyro.sample("y", dist.Normal(mean, sigma(0.5)), obs=y)

    priors = {name: {"dist": "normal", "mean": mean, "sd": sd} for name, (mean, sd) in CURVE.items()}
    priors |= dict.fromkeys(covariances, COV) | {"precision": GAMMA | {"rate": 0.5}}
    job = {"model": {"formula": "y ~ SSlogis(age, Asym, xmid, scal)", "nonlinear": nonlinear}, "priors": priors}
    return Case(job, DATA.assign(y=y, age=AGE, herd=HERD), in_numpyro, [*CURVE, *covariances, "sigma"])


def pairs_of_effects():
    return peers.effects("cov_p", UNITS, 2, COV["df"], COV["scale"])[UNIT].T


def bivariate():
    rng = np.random.default_rng(1)
    effects = rng.multivariate_normal([0, 0], [[0.4, 0.2], [0.2, 0.3]], UNITS)[UNIT]
    y = np.outer(X, [0.5, -1]) + effects + rng.multivariate_normal([1, 0], [[0.5, -0.2], [-0.2, 0.4]], len(UNIT))

    def in_numpyro():
        lines = jnp.stack([coef[0] + coef[1] * X for coef in map(coefficients, ("y1", "y2"))])
        root = peers.covariance_root("residual_cov", 2, COV["df"], COV["scale"])
        numpyro.sample("y", dist.MultivariateNormal((lines + pairs_of_effects()).T, root @ root.T), obs=y)

    priors = {"y1": NORMAL, "y2": NORMAL, "cov_p": COV, "residual_cov": COV}
    job = {"model": {"formula": "mvbind(y1, y2) ~ x + (1 | p | unit)"}, "priors": priors}
    return Case(job, DATA.assign(y1=y[:, 0], y2=y[:, 1]), in_numpyro, list(priors))


SERIAL = "serial ~ ar(gr = unit) +", {}, {"precision": GAMMA, "ar_cor": BETA}, serial
CASES = {
    "curve": partial(
        of_curve,
        {"Asym": "~ (1 | unit)", "xmid + scal": "~ 1"},
        ["Asym_cov"],
        lambda: (intercepts("Asym_cov", UNIT), 0),
    ),
    "curve, two effects": partial(
        of_curve, {"Asym + xmid": "~ (1 | p | unit)", "scal": "~ 1"}, ["cov_p"], pairs_of_effects
    ),
    "curve, nested": partial(
        of_curve,
        {"Asym": "~ (1 | herd) + (1 | unit)", "xmid + scal": "~ 1"},
        ["Asym_cov_herd", "Asym_cov_unit"],
        lambda: (intercepts("Asym_cov_herd", HERD) + intercepts("Asym_cov_unit", UNIT), 0),
    ),
    "two responses": bivariate,
    "cox": partial(of_family, "time | cens(lost) ~", {"family": "cox", "df": 3}, {"baseline": NORMAL}, cox),
    "tweedie": partial(of_family, "amount ~", {"family": "tweedie"}, {"phi": GAMMA, "power": BETA}, tweedie),
    "ordered_beta": partial(
        of_family, "share ~", {"family": "ordered_beta"}, {"shape": GAMMA, "cutoff": NORMAL}, ordered_beta
    ),
    "student": partial(of_family, "heavy ~", {"family": "student"}, {"precision": GAMMA, "df": GAMMA}, student),
    "trunc": partial(of_family, "above | trunc(lb = 0) ~", {}, {"precision": GAMMA}, truncated),
    "gaussian(log)": partial(of_link, "gaussian", "log", 1, 0.3),
    "gaussian(inverse)": partial(of_link, "gaussian", "inverse", 0.3, 0.05),
    "gamma(identity)": partial(of_link, "gamma", "identity", 4, 0.8),
    "gamma(inverse)": partial(of_link, "gamma", "inverse", 4, 0.8),
    "poisson(identity)": partial(of_link, "poisson", "identity", 8, 1.5),
    "poisson(sqrt)": partial(of_link, "poisson", "sqrt", 3, 0.5),
    "bernoulli(log)": partial(of_link, "bernoulli", "log", -1.3, 0.3),
    "bernoulli(identity)": partial(of_link, "bernoulli", "identity", 0.45, 0.1),
    "ar": partial(of_family, *SERIAL),
    "ar, nested": partial(of_family, *SERIAL, ("herd", "unit")),
    "cycle": partial(of_smooth, "s(t, bs = 'cc')"),
    "surface": partial(of_smooth, "s(t, u)"),
    "surface, counts": partial(of_smooth, "s(t, u)", "poisson"),
    "gp": partial(of_process, "gp(t)"),
    "gp, two columns": partial(of_process, "gp(t, u, k = 14)"),
    "mm": of_members,
    "mm, counts": partial(of_members, "poisson"),
}
