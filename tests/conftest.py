import jax

from distsens.numerics.backend.compiled import enable_cache

enable_cache()
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_make_parametrize_id(val, argname):
    """Bytes stay out of test names: gzip and xlsx hold the time, and parallel workers must agree on the names."""
    return argname if isinstance(val, bytes) else None
