"""A unit whose effects have two modes far apart must never leave a run `ok`."""

import numpy as np
import pytest

import distsens
from distsens.numerics.draws import Draws, Effects
from distsens.samplers.unit_modes import unit_mode_checks
from tests.models.terms.examples import problem_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def verdict_on_units(result):
    (check,) = (check for check in result.info["checks"] if check["name"] == "unit_modes")
    return check["verdict"]


@pytest.mark.parametrize(("rate", "count"), [(1.0, 0), (400.0, 1)])
def test_a_unit_of_zeros_among_crossed_units_is_flagged_if_it_has_two_modes_far_apart(rate, count):
    """Twelve zeros are about as likely from a rate 6.7 sds below 400 as from extra zeros."""
    row = np.arange(120)
    data = {"y": np.where(row < 12, 0, round(rate)), "a": row // 12, "b": row % 3}
    problem = problem_of(data, formula="y ~ 1 + (1 | a) + (1 | b)", family="zero_inflated_poisson")
    parameters = np.array([[[np.log(rate), 1.0, 1e-4, -2.0]]])
    effects = Effects(np.zeros((4, 13)), np.zeros(1, int), np.zeros((1, 13)))
    (check,) = unit_mode_checks(problem.model, problem.fitted, Draws(parameters, np.ones(4)), effects)
    assert check.finding.endswith(f": {count}.") and (check.verdict == "ok") == (not count)


@pytest.mark.integration
@pytest.mark.parametrize(
    ("first_effect", "verdict"), [pytest.param(0, "ok", marks=pytest.mark.validate), (-6, "doubtful")]
)
def test_an_outlying_unit_may_have_a_far_mean_or_a_wide_spread(first_effect, verdict):
    """Quadrature about the far mean gives twice the right variance."""
    rng, unit = np.random.default_rng(0), np.arange(8000) // 20
    effects = np.append(first_effect, 0.3 * rng.normal(size=400)[1:])
    data = {"y": np.exp(effects[unit]) * rng.gamma(200, 1 / 200, len(unit)), "a": unit}
    result = distsens.fit(data, "y ~ 1 + (1 | a)", family="gamma", dispersion="unit", workers=0)
    assert verdict_on_units(result) == verdict


@pytest.mark.validate
@pytest.mark.parametrize("crossed", ["", " + (1 | b)"])
@pytest.mark.parametrize(("first_effects", "verdict"), [((0, 0), "ok"), ((15, -9), "doubtful")])
def test_a_chain_is_doubted_too_if_a_unit_has_a_far_mean_or_a_wide_spread(crossed, first_effects, verdict):
    rng, unit = np.random.default_rng(0), np.append(np.arange(2400) // 6, [1] * 6)
    effects, sds, item = rng.normal(size=400), 0.01 * np.exp(rng.normal(size=400)), np.arange(len(unit)) % 6
    effects[:2], sds[:2] = first_effects, 0.01
    y = rng.normal(effects[unit], sds[unit]) + bool(crossed) * rng.normal(0, 0.5, 6)[item]
    model = {"formula": f"y ~ 1 + (1 | a){crossed}", "dispersion": "~ 1 + (1 | a)"}
    job = {"model": model, "sampler": {"method": "whitened"}, "sensitivity": {"methods": []}}
    assert verdict_on_units(distsens.run(job, data={"y": y, "a": unit, "b": item}, workers=0)) == verdict
