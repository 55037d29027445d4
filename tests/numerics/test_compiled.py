import os
import subprocess
import sys

COMPILE = """
import jax
from distsens.numerics.compiled import enable_cache
enable_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(jax.numpy.sin)(1.0)
"""


def test_a_half_written_entry_does_not_stop_the_cache_and_the_users_own_are_left(tmp_path):
    (ours := tmp_path / "distsens").mkdir()
    for folder in (ours, tmp_path):
        (folder / "killed-cache").write_text("ha")
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", COMPILE], env=environment, check=True)
    assert [path.name[:7] for path in ours.glob("*-cache")] == ["jit_sin"] and (tmp_path / "killed-cache").exists()
