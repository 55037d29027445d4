"""Recurrences against a plain loop, and their gradients on a tape against differences."""

import numpy as np
import pytest

from distsens.numerics import recurrences
from distsens.numerics.backend.tape import grad, replay_of


def by_loop(slopes, additions, damping):
    values = [0.0]
    for slope, addition, damper in zip(slopes, additions, damping, strict=True):
        values.append((slope * values[-1] + addition) / (damper * values[-1] + 1))
    return np.array(values[1:])


@pytest.mark.parametrize("length", [1, 2, 7, 12])
def test_composed_steps_give_what_single_ones_do(length):
    maps = np.random.default_rng(0).gamma(1, size=(3, length, 2))
    np.testing.assert_allclose(recurrences.fractional(*maps), by_loop(*maps))
    np.testing.assert_allclose(recurrences.linear(-maps[0], maps[1]), by_loop(-maps[0], maps[1], 0 * maps[2]))


def test_a_replay_has_the_gradient_at_numbers_that_it_was_not_written_down_with():
    def squares(maps):
        return recurrences.fractional(maps[0], maps[1], maps[2]) ** 2

    example, maps, move = np.random.default_rng(0).gamma(1, size=(3, 3, 7, 2))
    gradient = replay_of(lambda _, maps: grad(squares)(maps), None, example)([maps])
    ahead, behind = (np.sum(by_loop(*(maps + step * move)) ** 2) for step in (1e-6, -1e-6))
    assert np.sum(gradient * move) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)
