"""Runs one peer, a chain on each core, until it has 1,000 effective draws or its time is up. `bench.py` starts it.

    python benchmarks/peer_samplers.py PEER MODEL FORM DATA MOST_UNITS CAP_SECONDS LAUNCH_TIME OUT.json

Each sampler is a generator of its chains' draws of the population parameters so far.
"""

import json
import os
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from arviz_stats.base import array_stats
from peer_models import on_data

WANTED, CHAINS = 1000, len(os.sched_getaffinity(0))
WARMUP, SEGMENT = 400, 20  # nutpie's own warm-up. NumPyro has no default, and is given the same.


def numpyro_draws(model, _deadline):
    import numpyro

    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    import jax
    from numpyro import distributions as dist

    families = {
        "normal": dist.Normal,
        "flat": lambda: dist.ImproperUniform(dist.constraints.real, (), ()),
        "gamma": dist.Gamma,
        "half_cauchy": dist.HalfCauchy,
        "binomial_logit": lambda trials, logits: dist.BinomialLogits(logits, trials),
        "negbinomial": dist.NegativeBinomial2,
        "poisson": dist.Poisson,
        "zero_inflated_negbinomial": lambda mean, shape, zero: dist.ZeroInflatedNegativeBinomial2(
            mean, shape, gate_logits=zero
        ),
    }

    def variable(name, family, *parameters, shape=(), observed=None):
        distribution = families[family](*parameters)
        return numpyro.sample(name, distribution.expand(shape) if shape else distribution, obs=observed)

    library = SimpleNamespace(math=jax.numpy, variable=variable, factor=numpyro.factor)
    kernel = numpyro.infer.NUTS(lambda: numpyro.deterministic("reported", model(library)))
    states = [kernel.init(jax.random.key(chain), WARMUP, model_kwargs={}) for chain in range(CHAINS)]

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)["reported"]

    # The kernel is driven directly, because MCMC compiles again each time that it carries on.
    segment = jax.pmap(lambda state: jax.lax.scan(step, state, length=SEGMENT))
    state, parts = jax.tree.map(lambda *part: jax.numpy.stack(part), *states), []
    while True:
        until = time.time() + 0.25
        while time.time() < until:
            state, drawn = segment(state)
            parts.append(np.asarray(drawn))
        yield np.concatenate(parts, axis=1)[:, WARMUP:]


def nutpie_draws(model, deadline, low_rank=False):
    import nutpie
    import pyarrow as pa
    import pymc as pm
    import pytensor.tensor

    families = {
        "normal": (pm.Normal, "mu", "sigma"),
        "flat": (pm.Flat,),
        "gamma": (pm.Gamma, "alpha", "beta"),
        "half_cauchy": (pm.HalfCauchy, "beta"),
        "binomial_logit": (pm.Binomial, "n", "logit_p"),
        "negbinomial": (pm.NegativeBinomial, "mu", "alpha"),
        "poisson": (pm.Poisson, "mu"),
    }

    def variable(name, family, *parameters, shape=(), observed=None):
        distribution, *keys = families[family]
        return distribution(name, **dict(zip(keys, parameters, strict=True)), shape=shape or None, observed=observed)

    with pm.Model() as built:
        library = SimpleNamespace(math=pytensor.tensor, variable=variable, factor=pm.Potential)
        pm.Deterministic("reported", model(library))
    compiled = nutpie.compile_pymc_model(built, var_names=["reported"])
    options = {
        "progress_bar": False,
        "blocking": False,
        "return_raw_trace": True,
        "low_rank_modified_mass_matrix": low_rank,
    }
    most = min(200_000, 500_000_000 // compiled.n_dim)  # it reserves room for every coordinate of every draw
    sampler = nutpie.sample(compiled, draws=most, tune=WARMUP, chains=CHAINS, seed=1, **options)
    look = 0.0
    while True:
        # A look copies the whole trace, which must not slow the chains.
        time.sleep(max(0.25, min(50 * look, deadline - time.time())))
        started = time.perf_counter()
        batches = [pa.array(batch.column("reported")) for batch in sampler.inspect().get_arrow_trace()[0]]
        look = time.perf_counter() - started
        yield [part.flatten().to_numpy().reshape(len(part), -1)[WARMUP:] if len(part) else [] for part in batches]


def timed(sampler, cap, began):
    """The seconds to 1,000 effective draws are read off the last look, at the pace that the chains have kept."""
    compiled, first, next_look = None, None, 20
    for chains in sampler:
        now, count, shortest = time.time() - began, np.mean([*map(len, chains)]), min(map(len, chains))
        compiled = compiled or now
        if first and shortest >= 10 and count > first[1] and (count >= next_look or now > cap):
            draws = np.array([chain[:shortest] for chain in chains])
            # Chains that run ahead are credited with their further draws.
            ess = array_stats.ess(draws, method="mean", chain_axis=0, draw_axis=1) * count / shortest
            if ess.min() >= WANTED or now > cap:
                pace = (now - first[0]) / (count - first[1])
                return {
                    "seconds": now + pace * count * (WANTED / ess.min() - 1),
                    "compiled": compiled,
                    "timing": "measured" if ess.min() >= WANTED else "extrapolated",
                    "mean": draws.mean(axis=(0, 1)).tolist(),
                    "sd": draws.std(axis=(0, 1)).tolist(),
                    "ess": ess.tolist(),
                }
            next_look = count * np.clip(WANTED / ess.min(), 1.05, 2)
        elif now > cap:
            return {"seconds": now, "timing": "at least"}  # still warming up
        first = first or (shortest and (now, count))
    raise AssertionError("a sampler never ends")


if __name__ == "__main__":
    peer, name, form, data, most_units, cap, began, out = sys.argv[1:]
    low_rank = partial(nutpie_draws, low_rank=True)
    sampler = {"numpyro": numpyro_draws, "nutpie": nutpie_draws, "nutpie_low_rank": low_rank}[peer]
    running = sampler(on_data(name, data, int(most_units), form == "centred"), float(began) + float(cap))
    Path(out).write_text(json.dumps(timed(running, float(cap), float(began))))
    os._exit(0)  # nutpie's threads would go on sampling
