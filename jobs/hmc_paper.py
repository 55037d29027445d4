"""The experiments of Hanson: the statistic R (his Figure 4), and HMC against Metropolis by dimension (Figure 3).

python jobs/hmc_paper.py
"""

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics.noise import Draw
from distsens.samplers.diagnostics.gradient_ratio import gradient_ratio
from distsens.samplers.hamiltonian.kernel import State, random_time_step


def normal(sds):
    return lambda x: -jnp.sum((x / sds) ** 2) / 2


def hmc(sds, step_size, longest_time, steps, runs):
    """With unit masses, from draws of the target: positions, gradients and leapfrog steps."""

    def step(position, key):
        state = State(position, step_size, np.ones(len(sds)))
        moved, info = random_time_step(normal(sds), state, longest_time, key)
        return moved.position, (moved.position, moved.logdensity_grad, info.num_integration_steps)

    starts = np.random.default_rng(0).normal(0, sds, (runs, len(sds)))
    keys = jax.random.split(jax.random.key(0), (runs, steps))
    return jax.device_get(jax.jit(jax.vmap(lambda *chain: jax.lax.scan(step, *chain)[1]))(starts, keys))


def ratios(steps, runs):
    positions, gradients, _ = hmc(np.array([1.0, 4.0]), 0.2, 2.0, steps, runs)
    return np.array([gradient_ratio(*chain).value for chain in zip(positions, gradients, strict=True)])


def metropolis_variances(size, steps, runs):
    def step(carried, key):
        position, squares = carried
        first, second = jax.random.split(key)
        draw = Draw([jax.random.normal(first, (size,)), jax.random.uniform(second)])
        position = draw.metropolis(normal(1.0), position, 2.38 / np.sqrt(size))
        return (position, squares + position**2 / steps), None

    starts = np.random.default_rng(0).normal(size=(runs, size))
    keys = jax.random.split(jax.random.key(0), (runs, steps))
    return jax.jit(jax.vmap(lambda start, keys: jax.lax.scan(step, (start, 0 * start), keys)[0][1]))(starts, keys)


def efficiency(variances, evaluations):
    """The independent draws that would estimate a unit variance as well, for each evaluation."""
    return 2 / np.var(variances) / evaluations


def main():
    print("steps  R of x1 (sd 1)  R of x2 (sd 4)")
    for steps in (80, 640, 10_240):
        found = ratios(steps, 1000)
        print(f"{steps:5d}", *(f"   {chain.mean():.2f} ± {chain.std():.2f}" for chain in found.T))
    print("dimensions  HMC  Metropolis  (effective draws for each evaluation; a gradient counts as one more)")
    for size in (4, 16, 64, 256, 1024):
        runs = max(4, 4096 // size)
        positions, _, leapfrogs = hmc(np.ones(size), 0.4, 2.0, 2000, runs)
        of_hmc = efficiency((positions**2).mean(axis=1), 2 * leapfrogs.sum(axis=1).mean())
        steps = 500 * size
        print(f"{size:10d}  {of_hmc:.1%}  {efficiency(metropolis_variances(size, steps, runs), steps):.3%}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
