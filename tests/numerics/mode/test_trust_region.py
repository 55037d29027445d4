import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import sparse

from distsens import RunError
from distsens.numerics.mode.arrow import ArrowPattern
from distsens.numerics.mode.hessian import Objective
from distsens.numerics.mode.sparse import SparsePattern
from distsens.numerics.mode.trust_region import find_mode


def search(log_density, start, *arguments):
    return find_mode(Objective(Partial(log_density, *arguments), ArrowPattern(0, 0, len(start))), np.array(start))


def rosenbrock(scales, point):
    x = point / scales
    return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize("scales", [(1.0, 1.0), (1e9, 1e-9)])
@pytest.mark.parametrize("start", [(-1.2, 1), (0, 5), (30, -30)])
def test_a_curved_valley_in_any_units(scales, start):
    mode = search(rosenbrock, np.multiply(start, scales), np.array(scales))
    assert mode.converged
    np.testing.assert_allclose(mode.point, scales, rtol=1e-5)


def test_a_long_sparse_chain():
    band = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(40, 40))
    mode = find_mode(Objective(Partial(rosenbrock, np.ones(40)), SparsePattern(band)), np.zeros(40))
    assert mode.converged
    np.testing.assert_allclose(mode.point, 1, rtol=1e-5)


@pytest.mark.parametrize("start", [(0.0, 0.0), (0.0, 3.0)])
def test_leaves_a_saddle_that_the_gradient_does_not_point_out_of(start):
    mode = search(lambda x: -((x[0] ** 2 - 1) ** 2) - x[1] ** 2, start)
    assert mode.converged
    np.testing.assert_allclose(np.abs(mode.point), [1, 0], atol=1e-6)


def test_steps_back_from_where_the_density_is_undefined():
    mode = search(lambda x: jnp.log(x[0]) - x[0], [50.0])
    assert mode.converged
    assert mode.point[0] == pytest.approx(1)


def test_an_unbounded_density_is_not_called_converged():
    assert not search(lambda x: x[0] - x[1] ** 2, [0.0, 1.0]).converged
    with pytest.raises(RunError, match="not finite"):
        search(lambda x: jnp.log(x[0]), [-1.0])
