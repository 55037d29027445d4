"""R-hat and effective sizes, against ArviZ."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from distsens.numerics.checks import effective

AXES = {"chain_axis": 0, "draw_axis": 1}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("chains", "length"), [(4, 500), (2, 101), (3, 14), (2, 9), (2, 5), (4, 3)])
def test_they_are_arvizs_for_chains_of_every_kind(chains, length):
    rng = np.random.default_rng(0)
    slopes = (-0.9, -0.3, 0, 0.5, 0.95, 1)
    series = [lfilter([1], [1, -slope], rng.normal(size=(chains, length))) for slope in slopes for _ in range(5)]
    apart = series[12] + np.arange(chains)[:, None]
    tied, spoilt = series[16].round(), np.where(np.eye(chains, length), np.nan, series[0])
    draws = np.stack([*series, apart, tied, np.exp(3 * series[17]), spoilt], axis=-1)
    np.testing.assert_allclose(effective.rank_rhat(draws), array_stats.rhat(draws, **AXES))
    np.testing.assert_allclose(effective.mean_ess(1e-20 * draws), array_stats.ess(draws, method="mean", **AXES))
    np.testing.assert_allclose(effective.bulk_ess(draws), array_stats.ess(draws, method="bulk", **AXES))
    tails = array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **AXES)
    np.testing.assert_allclose(effective.tail_ess(draws), tails)


def test_a_chain_that_never_moves_has_no_rhat_and_no_effective_size():
    assert np.isnan([effective.rank_rhat(np.ones((2, 50, 1))), effective.mean_ess(np.ones((2, 50, 1)))]).all()
