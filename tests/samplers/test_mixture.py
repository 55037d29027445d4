"""Geweke's test of the mixture's chain: a sweep, and new choices from its households, in turn give the prior."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from distsens.distributions.priors import mixture
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.forms.rowwise import rowwise
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.checks.chains import mean_ess
from distsens.samplers.mixture.households import derivatives, laplace_from
from distsens.samplers.mixture.plan import first_state
from distsens.samplers.mixture.state import Target, target_of
from distsens.samplers.mixture.sweep import Steps, sweep

HOUSEHOLDS, SWEEPS, COMPONENTS = 30, 40_000, 3
PRIORS = {"coef": {"dist": "normal", "mean": 0.3, "sd": 0.6}, "cov": {"dist": "inverse_wishart", "df": 9, "scale": 5}}


def chained(target, laplace, state, key):
    def advance(state, key):
        model, (of_choices, of_sweep) = target.model, jax.random.split(key)
        eta = model.distribution({"coef": target.coef(jnp.zeros(2), state.others)}, state.totals.ravel()).eta
        chosen = jax.nn.one_hot(jax.random.categorical(of_choices, eta, 0), 3, axis=0)
        block = target.tasks.blocks
        rows = block.rows._replace(seen=block.rows.seen._replace(y=chosen[None, ..., None]))
        given = replace(target, tasks=replace(target.tasks, blocks=block._replace(rows=rows)))
        steps = Steps(jnp.full(HOUSEHOLDS, 0.7), jnp.array(0.3), jnp.array(0.5))
        state = sweep(given, laplace, steps, state, given.likelihood(state.totals, state.others)[0], of_sweep)[0]
        return state, (target.values(state), target.effects(state))

    return jax.lax.scan(advance, state, jax.random.split(key, SWEEPS))[1]


def features(term, values, effects):
    weights, means, spreads = term.normal_components(values)
    cov, sds = values["cov"], np.linalg.norm(spreads, axis=-1)
    of_shape = [weights.max(axis=1), *np.einsum("dk,dkp->pd", weights, means**2), *np.log(sds).mean(axis=1).T]
    of_population = [
        *values["coef"].T,
        *values["coef"].T ** 2,
        np.log(cov[:, 0, 0]),
        np.log(cov[:, 1, 1]),
        cov[:, 0, 1],
    ]
    return np.column_stack([*of_shape, *of_population, np.linalg.slogdet(cov)[1], np.abs(effects)])


def largest_gap():
    rng, (household, task, place) = np.random.default_rng(0), np.indices((HOUSEHOLDS, 2, 3)).reshape(3, -1)
    data = dict(zip("ab", rng.normal(size=(2, len(task))), strict=True)) | {"household": household, "task": task}
    data |= {"income": rng.normal(size=HOUSEHOLDS)[household], "chosen": 1 * (place == 0)}
    keys = {"kind": "choice", "formula": "chosen ~ a + b + a:income + (a + b | household)", "task": "task"}
    problem = build_problem(read_job({"model": keys | {"components": COMPONENTS}, "priors": PRIORS}), data)
    target = target_of(rowwise(problem.model, problem.fitted))
    state = first_state(target, problem.model.starts()[0], rng)
    laplace = laplace_from([derivatives(target, state)])
    values, effects = jax.device_get(kernel(lambda *given: chained(*given))(target, laplace, state, jax.random.key(0)))
    found = features(target.term, values | {"shared": effects[:, 2 * HOUSEHOLDS :]}, effects[:, :2])[500:]

    count = 8000  # these draws are made from Wishart variates, with no use of any density
    prior = {"coef": rng.normal(0.3, 0.6, (count, 3)), "cov": stats.invwishart.rvs(9, 5 * np.eye(2), count, rng)}
    prior["shared"] = np.array([mixture.draw(COMPONENTS, 2, rng) for _ in range(count)])
    expected = features(target.term, prior, target.term.new_units(prior, {}, 1, rng)[0].T)
    errors = expected.std(axis=0) * np.sqrt(1 / mean_ess(found[None]) + 1 / count)
    assert mean_ess(found[None]).min() > 200
    return np.abs((found.mean(axis=0) - expected.mean(axis=0)) / errors).max()


@pytest.mark.integration
def test_sweeps_and_new_choices_in_turn_give_the_prior():
    assert largest_gap() < 4


@pytest.mark.validate
def test_a_wrong_power_in_the_tilt_is_caught(monkeypatch):
    def tilt(target, state, right=Target.tilt):
        return right(target, state) - jnp.linalg.slogdet(target.values(state)["cov"])[1] / 2

    monkeypatch.setattr(Target, "tilt", tilt)
    assert largest_gap() > 6
