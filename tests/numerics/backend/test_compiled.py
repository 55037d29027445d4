import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.stats
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from distsens.numerics.backend.compiled import aligned, enable_cache, jax_settings, kernel, known_options
from distsens.numerics.variates import gamma_in_sweep

COMPILE = """
import jax
from distsens.numerics.backend.compiled import enable_cache
enable_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(jax.numpy.sin)(1.0)
"""


def test_a_half_written_entry_does_not_stop_the_cache_and_the_users_entries_are_left(tmp_path):
    (ours := tmp_path / "distsens").mkdir()
    for folder in (ours, tmp_path):
        (folder / "killed-cache").write_text("ha")
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", COMPILE], env=environment, check=True)
    assert [path.name[:7] for path in ours.glob("*-cache")] == ["jit_sin"] and (tmp_path / "killed-cache").exists()


def test_an_option_that_this_xla_does_not_know_is_left_out():
    options = {"xla_cpu_withdrawn_option": False, "xla_backend_optimization_level": 0}
    assert known_options(options) == {"xla_backend_optimization_level": 0}
    assert kernel(lambda x: 2 * x, options)(1.5) == 3


@pytest.fixture
def users_jax(tmp_path):
    """JAX as a user might have set it: in float32, with a cache of theirs."""
    theirs = {"jax_enable_x64": False, "jax_compilation_cache_dir": str(tmp_path), "jax_compilation_cache_max_size": -1}
    before = {name: getattr(jax.config, name) for name in theirs}
    for name, value in theirs.items():
        jax.config.update(name, value)
    yield theirs
    for name, value in before.items():
        jax.config.update(name, value)
    reset_cache()


def test_our_settings_last_as_long_as_our_call_even_if_it_fails(users_jax, tmp_path):
    with pytest.raises(ZeroDivisionError), jax.enable_x64(False), jax_settings():
        with jax_settings():
            assert jax.config.jax_compilation_cache_dir == str(tmp_path / "distsens")
        assert jax.numpy.ones(1).dtype == np.float64
        raise ZeroDivisionError
    assert {name: getattr(jax.config, name) for name in users_jax} == users_jax


def test_a_kernel_and_its_callbacks_are_in_float64_whatever_the_user_has_set(users_jax):
    shapes, normals = np.linspace(1, 9, 5000), np.linspace(-2, 2, 5000)
    exact = scipy.stats.gamma.ppf(scipy.stats.norm.cdf(normals), shapes)
    np.testing.assert_allclose(kernel(gamma_in_sweep)(aligned(shapes), normals), exact, rtol=1e-12)
    assert jax.numpy.ones(1).dtype == np.float32


def test_a_cache_in_remote_storage_is_left_as_it_is(users_jax, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_compilation_cache_dir", "gs://bucket/jax")  # nothing is compiled, so it is never opened
    with jax_settings():
        assert enable_cache() == {"JAX_COMPILATION_CACHE_DIR": "gs://bucket/jax"}
        assert jax.config.jax_compilation_cache_dir == "gs://bucket/jax"
    assert not list(tmp_path.iterdir())
