"""No kernel hands LAPACK a batch that jaxlib would split among its threads, and no fit hangs for it."""

import math
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import pytest
from jax.interpreters import mlir

from distsens.numerics.backend import lapack
from tests.helpers import ROOT, model_of, wide_panel

splits_batches = pytest.mark.skipif(
    jaxlib.version.__version_info__ >= lapack.FIRST_SOUND_JAXLIB, reason="this jaxlib cannot hang on a batch"
)
CALL = re.compile(r"custom_call @lapack_[sdcz](\w+)_ffi\(.*? : \((.*?)\) -> ")
BATCH = jax.ShapeDtypeStruct((3, 700, 8, 8), float)


def largest_cost(function, *arguments):
    """Of the LAPACK calls on several matrices in a lowered function, by the counts that jaxlib 0.10.2 makes."""
    costs = [0]
    calls = CALL.findall(jax.jit(function).lower(*arguments).as_text())
    assert calls
    for routine, operands in calls:
        shapes = [[*map(int, re.findall(r"(\d+)x", operand))] for operand in operands.split(", ")]
        *batch, rows, columns = max(reversed(shapes), key=len)
        exact = {"potrf": rows**3 // 3, "trsm": rows * columns * shapes[0][-1]}
        if math.prod(batch) > 1:
            costs.append(math.prod(batch) * exact.get(routine, 10 * max(rows, columns) ** 3))
    return max(costs)


@splits_batches
@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.cholesky,
        jnp.linalg.inv,
        jnp.linalg.eigh,
        jnp.linalg.eig,
        jnp.linalg.svd,
        jnp.linalg.qr,
        jax.grad(lambda matrices: jnp.linalg.slogdet(matrices)[1].sum()),
        jax.vmap(jax.vmap(jax.hessian(lambda matrix: jnp.linalg.cholesky(matrix).sum()))),
        lambda matrices: jax.lax.map(jnp.linalg.cholesky, jnp.concatenate([matrices] * 2, axis=1)),
        lambda matrices: jax.lax.linalg.tridiagonal_solve(*[matrices[..., 0]] * 3, matrices),
    ],
)
def test_no_batch_reaches_lapack_that_it_would_split(function):
    assert largest_cost(function, BATCH) < 200_000


@splits_batches
def test_nor_does_one_from_the_derivatives_of_a_wide_model():
    model = model_of(*wide_panel(effects=8, units=500))
    values = model.starts()[0]

    def density(cov):
        return model.collapsed(values | {"cov": cov}, np.zeros(8))[0]

    assert largest_cost(jax.hessian(density), values["cov"]) < 200_000


@splits_batches
def test_every_operation_of_jax_that_calls_lapack_is_covered():
    for primitive, entry in mlir._platform_specific_lowerings["cpu"].items():
        rule = getattr(entry.rule, "func", entry.rule)
        assert not rule.__module__.endswith("lax.linalg"), primitive.name


def test_a_batch_in_parts_has_the_values_of_numpy_and_only_the_bad_matrix_fails():
    rng = np.random.default_rng(0)
    right = rng.normal(size=(7, 53, 12, 20))
    matrices = right @ right.mT
    spoiled = matrices.copy()
    spoiled[6, 52] *= -1

    roots, solved = jax.jit(lambda: (jnp.linalg.cholesky(spoiled), jnp.linalg.solve(matrices, right)))()
    expected = np.linalg.cholesky(matrices)
    expected[6, 52] = np.tril(np.full((12, 12), np.nan))
    np.testing.assert_allclose(roots, expected, atol=1e-11)
    np.testing.assert_allclose(solved, np.linalg.solve(matrices, right), atol=1e-11)


def finishes(script, threads, *arguments, seconds):
    """XLA sizes its pool by PJRT_NPROC. Each script starts JAX before it imports distsens, as a user's might."""
    script = "import jax, sys\njax.numpy.ones(2).block_until_ready()\n" + script
    environment = os.environ | {"PJRT_NPROC": str(threads)}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    subprocess.run(command, env=environment, cwd=ROOT, check=True, timeout=seconds)


MANY_AT_ONCE = """
from distsens.numerics.backend.compiled import kernel
factors = kernel(lambda batches: [jax.numpy.linalg.cholesky(batch) for batch in batches])
batches = [jax.numpy.tile(scale * jax.numpy.eye(12), (800, 1, 1)) for scale in range(1, 2 * int(sys.argv[1]) + 9)]
for _ in range(20):
    jax.block_until_ready(factors(batches))
"""

MANY_GAMMAS = """
import numpy as np
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.variates import gamma_in_sweep
sums = kernel(lambda shapes, normals: [gamma_in_sweep(shapes + more, normals).sum() for more in range(3)])
for _ in range(3):
    jax.block_until_ready(sums(np.ones(40_000), np.zeros(40_000)))
"""

WIDE_FIT = """
import functools
import distsens
from distsens.samplers import modes, stretches
from distsens.samplers.chains import Chain
from tests.helpers import wide_panel
Chain.shortest = Chain.longest = 20  # longer chains would only call the same kernels more often
stretches.NUMBERS_A_BLOCK = 10_000
effects, units = map(int, sys.argv[1:3])
if effects > 12:  # likewise for a longer search, in which each Hessian is hundreds of calls
    modes.find_mode = functools.partial(modes.find_mode, max_iterations=1)
data, formula = wide_panel(effects, units)
sampler = {"chains": 2, "warmup": 2, "draws": 20}
result = distsens.fit(data, formula, workers=0, sampler=sampler, sensitivity={"methods": sys.argv[3:]})
assert set(result.sensitivity["method"].to_pylist()) >= set(sys.argv[3:])
"""


def case(*values, quick):
    return pytest.param(*values, marks=pytest.mark.integration if quick else pytest.mark.validate)


@pytest.mark.parametrize("threads", [case(threads, quick=threads == 3) for threads in (1, 2, 3, 8, 64)])
def test_more_batches_at_once_than_threads_finish(threads):
    finishes(MANY_AT_ONCE, threads, threads, seconds=200)


@pytest.mark.integration
def test_a_sweep_that_calls_scipy_for_many_variates_finishes_on_one_thread():
    finishes(MANY_GAMMAS, 1, seconds=100)


@pytest.mark.parametrize(
    ("effects", "units", "method", "threads"),
    [
        case(effects, units, method, threads, quick=(effects, method, threads) == (8, "score", 2))
        for effects, units in [(8, 400), (12, 120), (25, 30)]
        for method in ("score", "pathwise")
        for threads in (1, 2, 3, 8)
    ],
)
def test_a_fit_with_many_effects_a_unit_finishes(effects, units, method, threads):
    finishes(WIDE_FIT, threads, effects, units, method, seconds=60 * effects)
