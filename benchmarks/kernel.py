"""How near the loop over quadrature nodes comes to one core's bare rate of exp and log, and what Numba makes of it.

    python benchmarks/kernel.py

The panel has 1,000 units of 20 rows, with two effects each. Numba comes with the extra `bench`.
"""

import os
import timeit

os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])  # before XLA counts the cores

import jax
import numba
import numpy as np

from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.numerics.backend.compiled import row_kernel

UNITS, ROWS, LEVEL = 1000, 20, 4


def seconds(function):
    function()
    return min(timeit.repeat(lambda: jax.block_until_ready(function()), number=3, repeat=7)) / 3


@numba.njit(fastmath=True)
def by_numba(x, y, points, logit):
    """The likelihood's part of the same loop."""
    total = np.zeros(UNITS)
    for point in points:
        sums = np.zeros(UNITS)
        for row in range(ROWS):
            for unit in range(UNITS):
                eta = point[0, unit] + point[1, unit] * x[row, unit]
                sums[unit] += y[row, unit] * eta - (np.log1p(np.exp(eta)) if logit else np.exp(eta))
        total += np.exp(sums)
    return total


def main():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(ROWS, UNITS)), 1.0 * rng.integers(2, size=(ROWS, UNITS))
    positive, out = np.abs(x).ravel(), np.empty(x.size)
    exp, log = (seconds(lambda f=f: f(positive, out=out)) / x.size for f in (np.exp, np.log))
    print(f"NumPy, in cache: exp {exp * 1e9:.2f} ns, log {log * 1e9:.2f} ns")
    data = {"x": x.ravel(), "y": y.ravel(), "unit": np.tile(np.arange(UNITS), ROWS)}
    sums = row_kernel(lambda model, values: model.integrator.unit_sums(model, values))
    for family, bare in (("poisson", exp), ("bernoulli", exp + log)):
        model = build_problem(read_job({"model": {"formula": "y ~ x + (x | unit)", "family": family}}), data).model
        # The difference between two rules leaves out the Newton steps.
        models, values = jax.device_put([model.refined(level) for level in (0, LEVEL)]), model.starts()[0]
        coarse, fine = (seconds(lambda model=model, at=values: sums(model, at)) for model in models)
        nodes = int(models[1].integrator.rules[2].count - models[0].integrator.rules[2].count)
        ours, points = (fine - coarse) / nodes / x.size, rng.normal(0, 0.3, (nodes, 2, UNITS))
        theirs = seconds(lambda at=points, name=family: by_numba(x, y, at, name == "bernoulli")) / nodes / x.size
        print(
            f"{family}: {ours * 1e9:.2f} ns a row, {ours / bare:.1f} × the bare rate; Numba {theirs / ours:.1f} × ours"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
