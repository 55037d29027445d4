"""One contract for every Gibbs model: its sweep is right, and so are its derivatives."""

import numpy as np
import pytest

import distsens
from distsens.latent.forms import augmented
from tests.catalogue import CASES, geweke_gaps
from tests.helpers import derivatives, quick_for

pytestmark = pytest.mark.filterwarnings("ignore:.*(no observation|instruments are weak)")
# There a large bump has a truncation error and a small one a rounding error, so some derivatives agree less closely.
# The first two visit singular covariances. In the last, two large changes in df nearly cancel.
BUMPED_LESS_EXACTLY = ("hierarchy as by default", "hierarchy under matrix-F", "half-t sigma")


@pytest.mark.integration
@pytest.mark.parametrize("steps", quick_for([300], [300, 3000]))
@pytest.mark.parametrize("name", quick_for(["hierarchy as by default", "tobit both", "iv", "local_level"], CASES))
def test_sweep_keeps_the_joint_distribution(name, steps):
    assert geweke_gaps(CASES[name], steps).max() < 4


@pytest.mark.integration
def test_gewekes_test_catches_a_wrong_conditional(monkeypatch):
    """Step 4 of the paper's section 7.3, with δ for the rate in place of δ/2."""
    right = augmented.draw_precision
    monkeypatch.setattr(
        augmented, "draw_precision", lambda prior, now, n, misfit, draw: right(prior, now, n, 2 * misfit, draw)
    )
    # One more row than elsewhere, so that no kernel compiled from the right sweep is used, and none is left behind.
    assert geweke_gaps(CASES["student_t"], 300, rows=13).max() > 8


@pytest.mark.integration
@pytest.mark.parametrize("name", quick_for(["tobit both", "iv", "local_level"], CASES))
def test_derivatives_agree_and_so_does_the_density(name):
    case, rng = CASES[name], np.random.default_rng(0)
    job = case.job | {"sensitivity": {"methods": ["score", "pathwise", "bump"]}, "sampler": {"draws": 2000}}
    result = distsens.run(job, data=case.data(case.from_prior(rng), 32, rng), workers=0)
    assert (result.verdict, result.method) == ("ok", "threshold"), result.reasons
    assert "chains_against_threshold" in [check["name"] for check in result.info["checks"]]
    is_close = []
    for statistic in ("mean", "sd", "q05", "q50", "q95"):
        pathwise, bump, score = (derivatives(result, method, statistic) for method in ("pathwise", "bump", "score"))
        assert set(pathwise) == set(bump) > set(score)
        for key, row in pathwise.items():
            is_close.append(bump[key]["scaled"] == pytest.approx(row["scaled"], rel=1e-5, abs=1e-8))
            is_within_noise = abs(bump[key]["derivative"] - row["derivative"]) < row["se"] / 10
            assert is_close[-1] or (name in BUMPED_LESS_EXACTLY and is_within_noise), (statistic, key)
        for key, row in score.items():
            gap = abs(row["derivative"] - pathwise[key]["derivative"]) / np.hypot(row["se"], pathwise[key]["se"])
            assert gap < 5, (statistic, key)
    assert np.mean(is_close) > 0.5
