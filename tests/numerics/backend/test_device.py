import gc
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from distsens.errors import InputError, RunError
from distsens.numerics.backend import compiled, device
from distsens.numerics.backend.compiled import jax_settings, kernel, resident

GPU = device.Device("gpu", step=12)


@pytest.mark.parametrize("count", [1, 4, 7, 9])
def test_rows_side_by_side_give_what_one_at_a_time_does(count):
    rows = np.random.default_rng(0).normal(size=(count, 3))
    with jax_settings(GPU):
        sums, doubled = device.mapped(lambda row: (row.sum(), 2 * row), jnp.asarray(rows), 3)
    np.testing.assert_allclose(sums, rows.sum(axis=1))
    np.testing.assert_array_equal(doubled, 2 * rows)


def test_a_kernel_is_traced_again_for_another_device():
    width = kernel(lambda: jnp.asarray(device.at_once(1, 4)))
    assert width() == 1
    with jax_settings(GPU):
        assert width() == 3


def test_sums_by_index_do_not_depend_on_the_order_of_their_terms():
    rng = np.random.default_rng(0)
    index = rng.integers(5, size=3000)
    terms = rng.normal(size=(3000, 2)) * np.array([1e-200, 1e-8, 1, 1e250, 1])[index, None]
    terms[np.argmax(index == 4), 1] = np.inf
    gradient = kernel(jax.grad(lambda table, index, terms: jnp.sum(table[index] * terms)))
    orders = [np.arange(3000), rng.permutation(3000)]
    ordinary = [gradient(np.ones((6, 2)), index[order], terms[order]) for order in orders]
    with jax_settings(GPU):
        first, second = (np.array(gradient(np.ones((6, 2)), index[order], terms[order])) for order in orders)
    assert not np.array_equal(*ordinary) and np.array_equal(first, second, equal_nan=True)
    exact = np.array([[math.fsum(column) for column in terms[index == row].T] for row in range(6)])
    np.testing.assert_allclose(first, np.where(np.isfinite(exact), exact, np.nan), 1e-12)


def test_an_array_is_sent_once_and_dropped_with_its_original():
    array = np.ones(10_000)
    key = id(array)
    with jax_settings(GPU):
        assert resident([array])[0] is resident({"again": array})["again"]
    del array
    gc.collect()
    assert key not in compiled._ON_GPU


def test_a_lack_of_memory_and_a_bad_limit_are_explained(monkeypatch):
    with pytest.raises(RunError, match=device.MEMORY), jax_settings(GPU):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    monkeypatch.setenv(device.MEMORY, "4 GB")
    with pytest.raises(InputError, match="such as 4"):
        device.named("gpu")
