import jax

from distsens.numerics.compiled import enable_cache

enable_cache()
jax.config.update("jax_numpy_rank_promotion", "raise")
