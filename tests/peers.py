"""Small hierarchies of every kind, each with the same model written in NumPyro."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_uniform

from tests.helpers import by_name

PRIORS = {
    "coef": {"dist": "normal", "mean": 0, "sd": 2},
    "cov": {"dist": "inverse_wishart", "df": 7, "scale": 1.5},
}
DISPERSION_PRIOR = {"dist": "gamma", "shape": 4, "rate": 1}
FORMULA = "y ~ x + offset(o) + (x | unit)"
MODELS = {
    "bernoulli": {"family": "bernoulli"},
    "bernoulli probit": {"family": "bernoulli", "link": "probit"},
    "binomial": {"family": "binomial", "trials": "n"},
    "binomial probit": {"family": "binomial", "trials": "n", "link": "probit"},
    "poisson": {"family": "poisson"},
    "negbinomial": {"family": "negbinomial"},
    "negbinomial by unit": {"family": "negbinomial", "dispersion": "unit"},
    "gamma": {"family": "gamma"},
    "gamma by unit": {"family": "gamma", "dispersion": "unit"},
    "student_t": {"family": "student_t", "df": 8},
    "tobit": {"family": "tobit", "lower": 0},
}
DISPERSIONS = {"negbinomial": "shape", "gamma": "shape", "student_t": "precision", "tobit": "precision"}


def response(keys, eta, trials, shape):
    chance = jax.scipy.special.ndtr(eta) if keys.get("link") == "probit" else jax.nn.sigmoid(eta)
    return {
        "bernoulli": lambda: dist.Bernoulli(chance),
        "binomial": lambda: dist.Binomial(trials, chance),
        "poisson": lambda: dist.Poisson(jnp.exp(eta)),
        "negbinomial": lambda: dist.NegativeBinomial2(jnp.exp(eta), shape),
        "gamma": lambda: dist.Gamma(shape, shape / jnp.exp(eta)),
        "student_t": lambda: dist.StudentT(keys["df"], eta, shape**-0.5),
        "tobit": lambda: dist.Normal(eta, shape**-0.5),
    }[keys["family"]]()


def log_likelihood(keys, data, eta, shape):
    terms = response(keys, eta, data["n"], shape).log_prob(data["y"])
    if "lower" in keys:
        censored = jax.scipy.stats.norm.logcdf(keys["lower"], eta, shape**-0.5)
        terms = jnp.where(data["y"] > keys["lower"], terms, censored)
    return terms.sum()


def priors_of(keys):
    name = DISPERSIONS.get(keys["family"])
    return PRIORS | ({name: DISPERSION_PRIOR} if name else {})


def simulate(keys, units=24):
    """Units have 1 to 11 rows, so some span fewer dimensions than they have effects."""
    rng = np.random.default_rng(0)
    unit = rng.permutation(np.repeat(np.arange(units), 1 + np.arange(units) * 3 % 11))
    x, offset, trials = rng.normal(size=len(unit)), rng.normal(0, 0.2, len(unit)), rng.integers(0, 8, len(unit))
    totals = rng.normal([0.5, -0.5], 0.5, (units, 2))[unit]
    y = response(keys, offset + totals[:, 0] + totals[:, 1] * x, trials, 4.0).sample(jax.random.key(0))
    y = np.maximum(y, keys["lower"]) if "lower" in keys else np.array(y)
    return {"y": y, "x": x, "o": offset, "n": trials, "unit": unit}


def covariance_root(name, width, df, scale):
    """Of an inverse Wishart, by Bartlett's decomposition."""
    diagonal = numpyro.sample(f"{name}_diagonal", dist.Chi2(df - np.arange(width)))
    below = numpyro.sample(f"{name}_below", dist.Normal().expand([width, width]))
    root = np.sqrt(scale) * jnp.linalg.inv(jnp.tril(below, -1) + jnp.diag(jnp.sqrt(diagonal))).T
    numpyro.deterministic(name, root @ root.T)
    return root


def effects(name, units, width, df, scale):
    """Non-centred normal effects under an inverse Wishart."""
    root = covariance_root(name, width, df, scale)
    standard = numpyro.sample(f"{name}_standard", dist.Normal().expand([units, width]))
    return numpyro.deterministic(f"{name}_effects", standard @ root.T)


def regression(keys, data):
    unit, units = data["unit"], data["unit"].max() + 1
    totals = numpyro.sample("coef", dist.Normal(0, 2).expand([2]))[None] + effects("cov", units, 2, 7, 1.5)
    shape = None
    if keys.get("dispersion"):
        shape = numpyro.sample("shapes", dist.Gamma(4, 1).expand([units]))[unit]
    elif name := DISPERSIONS.get(keys["family"]):
        shape = numpyro.sample(name, dist.Gamma(4, 1))
        if name == "precision":
            numpyro.deterministic("sigma", shape**-0.5)
    numpyro.factor("y", log_likelihood(keys, data, data["o"] + totals[unit, 0] + totals[unit, 1] * data["x"], shape))


def choices(people=30):
    """Tasks of two to four alternatives, in shuffled rows, with a household covariate."""
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(people), 2 + np.arange(people) % 5)
    task = np.repeat(np.arange(len(person)), rng.integers(2, 5, len(person)))
    price, brand, income = rng.normal(size=len(task)), rng.integers(0, 2, len(task)), rng.normal(size=people)
    totals = rng.normal([-1, 0.5], 0.5, (people, 2))[person[task]]
    utility = (totals[:, 0] + 0.3 * income[person[task]]) * price + totals[:, 1] * brand + rng.gumbel(size=len(task))
    best = np.maximum.reduceat(utility, np.searchsorted(task, np.arange(len(person))))
    columns = {"chosen": 1 * (utility == best[task]), "price": price, "brand": brand, "income": income[person[task]]}
    # Tasks are numbered within a person, as they usually are.
    columns |= {"person": person[task], "task": task - np.searchsorted(person, person[task]), "set": task}
    order = rng.permutation(len(task))
    return {name: column[order] for name, column in columns.items()}


def logit_choices(fixed, varying, person, task, chosen, sd, df, scale):
    coef = numpyro.sample("coef", dist.Normal(0, sd).expand([fixed.shape[1]]))
    utility = fixed @ coef + jnp.sum(varying * effects("cov", person.max() + 1, varying.shape[1], df, scale)[person], 1)
    totals = jax.ops.segment_sum(jnp.exp(utility), task, task.max() + 1)
    numpyro.factor("chosen", utility @ chosen - jnp.log(totals).sum())


def sample(model, *arguments, draws=3000, warmup=1000, start=init_to_uniform):
    """Twice `draws` of every site."""
    nuts = NUTS(model, target_accept_prob=0.9, init_strategy=start)
    mcmc = MCMC(nuts, num_warmup=warmup, num_samples=2 * draws, progress_bar=False)
    with jax.numpy_rank_promotion("allow"):
        mcmc.run(jax.random.key(0), *arguments)
    return {name: np.array(values) for name, values in mcmc.get_samples().items()}


def as_columns(peer, blocks):
    """`peer` has one site a block. These are its draws as (parameters, draws)."""
    columns = [
        peer[name][:, *np.triu_indices(peer[name].shape[1])] if peer[name].ndim == 3 else peer[name] for name in blocks
    ]
    return np.column_stack(columns).T


def assert_agrees(result, peer, blocks):
    assert result.verdict == "ok", result.reasons
    gaps = gaps_to(result, as_columns(peer, blocks))
    print(f"\nThe largest gap is {max(gaps.values()):.1f} standard errors, over {len(gaps)} parameters.")
    assert not {name: gap for name, gap in gaps.items() if not gap < 4.5}


def gaps_to(result, columns):
    """For each parameter the larger gap, in its mean or in its spread, in combined standard errors."""
    gaps = {}
    for (name, row), theirs in zip(by_name(result.summary).items(), columns, strict=True):
        ours = result.draws[name].to_numpy()
        for statistic in (lambda x: x, lambda x, centre=theirs.mean(): np.abs(x - centre)):  # noqa: B008
            one, other = statistic(ours), statistic(theirs)
            ess = row["ess"]
            if result.method == "nuts":
                ess = effective_sample_size(one.reshape(4, -1))
            se = np.sqrt(one.var() / ess + other.var() / effective_sample_size(other[None]))
            gaps[name] = np.maximum(abs(one.mean() - other.mean()) / se, gaps.get(name, 0))
    return gaps


def assert_units_agree(units, theirs, our_draws=250):
    """`theirs` is (draws, effects). Our moments are averaged over at least `our_draws` effective draws."""
    for statistic, ours in [(theirs, units["mean"]), ((theirs - theirs.mean(axis=0)) ** 2, np.square(units["sd"]))]:
        se = statistic.std(axis=0) * np.sqrt(1 / effective_sample_size(statistic[None]) + 1 / our_draws)
        assert np.all(np.abs(statistic.mean(axis=0) - ours) < 4.5 * se)
