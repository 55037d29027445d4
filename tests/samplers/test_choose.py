"""What `auto` chooses before it has seen the posterior, and a search for the mode that it then relies on."""

import numpy as np
import pytest

from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.samplers.choose import choose
from distsens.samplers.modes import collapsed_modes


def with_slopes(family, effects, units, **sampler):
    """A job and its problem, with twenty rows a unit."""
    rng = np.random.default_rng(0)
    unit = np.arange(20 * units) % units
    columns = rng.normal(size=(len(unit), effects - 1))
    totals = rng.normal(0, 0.4, (units, effects))[unit] + 0.3
    eta = totals[:, 0] + np.sum(totals[:, 1:] * columns, axis=1)
    y = {"poisson": rng.poisson(np.exp(eta)), "bernoulli": 1 * (rng.logistic(eta) > 0), "gaussian": rng.normal(eta)}
    slopes = {f"x{number}": column for number, column in enumerate(columns.T)}
    terms = " + ".join(["1", *slopes])
    job = read_job({"model": {"formula": f"y ~ {terms} + ({terms} | unit)", "family": family}, "sampler": sampler})
    return job, build_problem(job, {"y": y[family], "unit": unit} | slopes)


@pytest.mark.parametrize(
    ("family", "effects", "units", "expected"),
    [
        ("bernoulli", 1, 100, "threshold"),
        ("bernoulli", 3, 100, "whitened"),
        ("bernoulli", 3, 2000, "threshold"),  # whose likelihood a polynomial can stand in for
        ("bernoulli", 8, 10, "whitened"),
        ("gaussian", 5, 100, "threshold"),
        ("gaussian", 12, 100, "gibbs"),
    ],
)
def test_a_chain_is_taken_where_independent_draws_would_cost_far_more(family, effects, units, expected):
    choice = choose(*with_slopes(family, effects, units))
    assert choice.sampler.name == expected
    assert ["several times as long" in note for note in choice.notes] == [True] * (expected != "threshold")


def test_a_sampler_that_is_named_is_taken_at_any_cost():
    assert choose(*with_slopes("bernoulli", 8, 10, method="threshold")).sampler.name == "threshold"


@pytest.mark.integration
def test_the_search_for_the_mode_is_not_stopped_by_the_jumps_in_a_quadrature():
    _, problem = with_slopes("poisson", 3, 100)
    assert collapsed_modes(problem.model).peaks[0].converged
