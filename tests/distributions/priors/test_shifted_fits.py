"""Under the default priors, a column's origin and units change neither the evidence nor the way to it."""

import numpy as np
import pytest
from scipy import special

import distsens
from distsens.posterior.comparison.evidence import log_evidence

SLOPE, LEVEL = "x + (1 + x | unit)", "x + (1 | unit)"


def table(units):
    """The slopes do not vary, which is the hard case: far from x's zero, the intercept is nearly all slope."""
    rng, at = np.random.default_rng(0), np.arange(9 * units)
    unit, x = at // 9, rng.normal(size=len(at))
    eta = 0.3 + 0.5 * x + rng.normal(0, 0.8, units)[unit]
    y, latent, counts = eta + rng.normal(size=len(x)), eta + rng.logistic(size=len(x)), rng.poisson(np.exp(eta))
    utilities = (x * (1 + rng.normal(0, 0.5, units)[unit]) + rng.gumbel(size=len(x))).reshape(-1, 3)
    return {
        "unit": unit,
        "school": unit // 4,
        "item": rng.integers(8, size=len(x)),
        "task": at // 3,
        "x": x,
        "n": np.full(len(x), 6),
        "y": y,
        "positive": np.exp(y / 2),
        "clipped": np.maximum(y, 0),
        "share": special.expit(y),
        "yes": 1 * (latent > 0),
        "successes": rng.binomial(6, special.expit(y)),
        "count": counts,
        "spread": rng.poisson(np.exp(y)),
        "zeros": counts * (rng.random(len(x)) > 0.3),
        "grade": 1 + np.digitize(latent, [-0.5, 1]),
        "chosen": 1 * (utilities == utilities.max(axis=1, keepdims=True)).ravel(),
    }


def case(formula, family="gaussian", mark=pytest.mark.validate, **keys):
    return pytest.param({"formula": formula, "family": family, **keys}, marks=mark, id=f"{family}: {formula}")


@pytest.mark.parametrize(
    "model",
    [
        case(f"y ~ {SLOPE}", mark=pytest.mark.integration),
        case(f"y ~ {SLOPE} + (1 | item)"),
        case(f"y ~ {LEVEL} + (1 + x | school)"),
        case(f"yes ~ {SLOPE}", "bernoulli"),
        case(f"count ~ {SLOPE}", "poisson"),
        case(f"count ~ {SLOPE} + (1 | school)", "poisson"),
        case(f"positive ~ {SLOPE}", "lognormal"),
        case("chosen ~ x + (x | unit)", "choice", task="task"),
        case(f"y ~ {LEVEL}", "student_t"),
        case(f"clipped ~ {LEVEL}", "tobit"),
        case(f"positive ~ {LEVEL}", "gamma"),
        case(f"positive ~ {LEVEL}", "weibull"),
        case(f"share ~ {LEVEL}", "beta"),
        case(f"successes ~ {LEVEL}", "binomial", trials="n"),
        case(f"successes ~ {LEVEL}", "beta_binomial", trials="n"),
        case(f"spread ~ {LEVEL}", "negbinomial"),
        case(f"spread ~ {LEVEL}", "negbinomial1"),
        case(f"grade ~ {LEVEL}", "ordinal"),
        case("grade ~ x", "categorical"),
        case(f"zeros ~ {LEVEL}", "zero_inflated_poisson", zero="~ x"),
        case("zeros ~ x", "hurdle_poisson", zero="~ x"),
        case("y ~ x", dispersion="~ x"),
    ],
)
def test_a_year_in_place_of_a_centred_column_moves_no_evidence(model):
    data, job = table(60), {"model": model, "sensitivity": {"methods": []}}
    runs = [
        distsens.run(job, data=data | {"x": column}, workers=0, seed=seed)
        for seed, column in enumerate([data["x"], 2000 + 7 * data["x"]])
    ]
    plain, moved = (log_evidence(run, seed, may_run_code=False) for seed, run in enumerate(runs))
    assert [(run.verdict, run.method) for run in runs] == [("ok", runs[0].method)] * 2
    assert abs(plain.value - moved.value) < 4 * np.hypot(plain.se, moved.se) < 0.5
    if runs[0].method == "threshold":  # its work is in proportion to these
        sizes = [run.info["diagnostics"]["threshold"]["pilot"]["size"] for run in runs]
        assert sizes[1] <= 2 * sizes[0]
