"""Keeps jaxlib from splitting a batch of matrices among its threads, which can stop a kernel for ever.

Before 0.11.1, jaxlib hands the parts of a costly batch to XLA's pool of threads, and waits for them in a thread of that
same pool. When every thread waits so, none is left to do the parts. A batch of one matrix, or one that costs little, is
never split. So here a costly batch is compiled as a loop over cheap ones.

This is done where JAX lowers an operation, after `vmap` and derivatives have made their batches. It therefore covers
every kernel, whoever wrote it, and does not depend on when JAX was started or with how many threads.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.device import in_groups
from distsens.numerics.backend.lazy_jax import jax

FIRST_SOUND_JAXLIB = (0, 11, 1)
LEAST_COST_SPLIT = 200_000  # jaxlib's own threshold, in its own count of operations
OPERATIONS = {
    *("cholesky", "triangular_solve", "lu", "geqrf", "geqp3", "householder_product", "ormqr"),
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal", "tridiagonal_solve"),
}


def keep_batches_whole() -> None:
    """Wraps the CPU's rule for each operation that calls LAPACK. Results are the same, to the last bit."""
    import jaxlib.version
    from jax.interpreters import mlir

    if jaxlib.version.__version_info__ >= FIRST_SOUND_JAXLIB:
        return
    for primitive, entry in list(mlir._platform_specific_lowerings["cpu"].items()):
        if primitive.name in OPERATIONS:
            mlir.register_lowering(primitive, partial(_lower, primitive, entry.rule), platform="cpu")


def _cost(operation: str, shapes: Sequence[tuple[int, ...]]) -> int:
    """The cost of one matrix: jaxlib's count for the two operations that we use most, and more than it for the rest."""
    if operation == "cholesky":
        return shapes[0][0] ** 3 // 3
    if operation == "triangular_solve":
        return shapes[0][0] * math.prod(shapes[1])
    return 16 * max(max(shape) for shape in shapes) ** 3


def _lower(primitive: Any, usual_rule: Callable[..., Any], context: Any, *operands: Any, **options: Any) -> Any:
    from jax.interpreters import mlir

    shapes = [operand.shape for operand in context.avals_in]
    batch = max(shapes, key=len)[:-2]
    if all(isinstance(length, int) for shape in shapes for length in shape):  # `jax.export` may leave them symbolic
        cost = _cost(primitive.name, [shape[len(batch) :] for shape in shapes])
        most = max(1, (LEAST_COST_SPLIT - 1) // max(cost, 1))
        if math.prod(batch) > most:
            in_parts = partial(_in_parts, partial(primitive.bind, **options), batch, most)
            return mlir.lower_fun(in_parts)(context, *operands)
    return usual_rule(context, *operands, **options)


def _in_parts(operation: Callable[..., Any], batch: tuple[int, ...], most: int, *operands: Array) -> list[Array]:
    flat = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
    results = in_groups(lambda group: jax.tree.leaves(operation(*group)), flat, most)
    return [result.reshape(*batch, *result.shape[1:]) for result in results]
