import pickle
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import sparse

from distsens.models.charts import centred_at
from distsens.numerics.mode.arrow import ArrowPattern
from distsens.numerics.mode.hessian import Objective
from distsens.numerics.mode.sparse import SparsePattern
from distsens.samplers.targets import Joint, objective
from tests.helpers import PROPER, SLOPES, model_of, panel

needs_cholmod = pytest.mark.skipif(not find_spec("sksparse"), reason="the extra cholmod is not installed")
BACKENDS = ["scipy", pytest.param("cholmod", marks=needs_cholmod)]


def arrow_mask(units, width, shared):
    mask = sparse.block_diag([np.ones((width, width))] * units + [np.ones((shared, shared))], format="lil")
    mask[-shared:] = 1
    return mask


def dense(matrix, size):
    return np.column_stack([matrix @ column for column in np.eye(size)])


@pytest.fixture(scope="module")
def hierarchy():
    """A real model's objective, a point away from its mode, and the dense Hessian there."""
    model = model_of(panel(), SLOPES, PROPER)
    found = objective(model, Joint(centred_at(model, model.starts()[0] | {"coef": np.ones(3)})))
    point = np.random.default_rng(0).normal(size=25 * 2 + 7)
    return found, point, -np.asarray(jax.jit(jax.hessian(found.log_density))(point))


@pytest.mark.parametrize("kind", ["arrow", *BACKENDS])
def test_hessian_and_factor_match_dense_algebra(hierarchy, kind):
    found, point, exact = hierarchy
    if kind != "arrow":
        found = Objective(found.log_density, SparsePattern(arrow_mask(25, 2, 7), kind))
    hessian = found.hessian(point)
    np.testing.assert_allclose(dense(hessian, len(point)), exact, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(hessian.diagonal(), np.diag(exact))
    least = np.linalg.eigvalsh(exact)[0]
    assert least < 0
    with pytest.raises(np.linalg.LinAlgError):
        hessian.cholesky(-0.999 * least)
    shift = 1 - least + np.arange(len(point))
    factor, shifted = pickle.loads(pickle.dumps(hessian.cholesky(shift))), exact + np.diag(shift)
    assert factor.log_det == pytest.approx(np.linalg.slogdet(shifted)[1])
    np.testing.assert_allclose(factor.solve(point), np.linalg.solve(shifted, point))
    rows = factor.correlate(np.eye(len(point)))
    np.testing.assert_allclose(rows.T @ rows, np.linalg.inv(shifted), atol=1e-12)


def lattice(side):
    line = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.kronsum(line, line)


def lattice_density(point):
    field = point.reshape(int(np.sqrt(len(point))), -1)
    return -jnp.cosh(jnp.diff(field, axis=0)).sum() - jnp.cosh(jnp.diff(field, axis=1)).sum() - jnp.exp(point).sum()


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_pattern_that_is_no_arrow(backend):
    point = np.random.default_rng(0).normal(size=64)
    hessian = Objective(Partial(lattice_density), SparsePattern(lattice(8), backend)).hessian(point)
    exact = -jax.hessian(lattice_density)(point)
    np.testing.assert_allclose(dense(hessian, 64), exact, atol=1e-12)
    np.testing.assert_allclose(hessian.cholesky().solve(point), np.linalg.solve(exact, point))


@needs_cholmod
def test_both_back_ends_give_the_same_draws_and_little_fill():
    point = np.random.default_rng(0).normal(size=900)
    patterns = [SparsePattern(lattice(30), backend) for backend in ("scipy", "cholmod")]
    first, second = (Objective(Partial(lattice_density), pattern).hessian(point).cholesky() for pattern in patterns)
    np.testing.assert_allclose(first.correlate(point[None]), second.correlate(point[None]), rtol=1e-9)
    assert first.root.nnz < 900 * 30 / 2  # half of what the band would take


@pytest.mark.parametrize("units", [20, 2000])
def test_gradient_passes_do_not_grow_with_the_units(units):
    for pattern in (ArrowPattern(units, 3, 9), SparsePattern(arrow_mask(units, 3, 9))):
        probes = []
        pattern.assemble(lambda probe, probes=probes: probes.append(probe) or probe)
        assert len(probes) == 12
