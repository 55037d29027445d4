from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize

from distsens.numerics.mode.lbfgs import climb
from distsens.numerics.mode.multistart import modes_from
from distsens.numerics.mode.trust_region import NotFinite


def peak(place, log_density, converged=True):
    def covers(other):
        return abs(other.place - place) < 1

    return SimpleNamespace(
        place=place, log_density=log_density, log_mass=log_density, converged=converged, covers=covers
    )


@pytest.mark.parametrize(
    ("peaks", "places"),
    [
        ([peak(0, -1), peak(5, 0), peak(5.1, 0), peak(9, -40)], [5, 0]),
        ([peak(0, 0), peak(5, 0.5, converged=False)], [0]),
        ([peak(5, -2, converged=False), peak(0, 0)], [0]),
        ([peak(0, 0), peak(5, 3, converged=False)], [5, 0]),
        ([peak(0, 0, converged=False), peak(5, -1, converged=False)], [0]),
    ],
)
def test_a_search_that_has_not_converged_is_no_second_mode(peaks, places):
    def search(start, known):
        if start is None:
            raise NotFinite("")
        return start

    assert [mode.place for mode in modes_from(peaks[0], [None, *peaks[1:]], search)] == places


def test_the_climb_follows_a_curved_valley():
    end, gain = climb(lambda x: (-optimize.rosen(x), -optimize.rosen_der(x)), np.zeros(2), least_gain=1e-12)
    np.testing.assert_allclose(end.position, 1, atol=1e-3)
    assert gain == pytest.approx(1)


def test_the_climb_steps_back_from_where_there_is_no_density():
    end, _ = climb(lambda x: (np.sum(50 * np.log(x) - 100 * x), 50 / x - 100), np.array([3.0]), least_gain=1e-10)
    assert end.position == pytest.approx(0.5, abs=1e-4)


def test_the_climb_crosses_a_long_tail():
    end, _ = climb(lambda x: (-np.log1p(x @ x), -2 * x / (1 + x @ x)), np.array([300.0]), least_gain=1e-6)
    assert abs(end.position[0]) < 0.01
