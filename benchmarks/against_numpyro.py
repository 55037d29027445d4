"""Curves, survival, links and further terms on 300 rows, against NumPyro's NUTS on the same model and priors.

    taskset -c 0 python -m benchmarks.against_numpyro [--keep FOLDER] [PART OF A NAME ...]

Times are CPU seconds in a running process, with nothing compiled beforehand. Ours is a whole default fit, with its
checks and its verdict on the priors. NumPyro's is its compiling, 1,000 steps of warm-up, and as many further steps as
give its worst parameter the effective draws of ours. The gap is the largest between the two in any mean or spread, in
Monte Carlo standard errors. With --keep, NumPyro's runs are saved, and are not made again.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import NUTS, init_to_median

import distsens
from tests import peers
from tests.peer_cases import CASES

WARMUP, DRAWS = 1000, 2000


def in_numpyro(case):
    """Its draws, the seconds until it is warm, and those of the draws. One loop is compiled, and serves for both."""
    started = time.process_time()
    nuts = NUTS(case.in_numpyro, init_strategy=init_to_median)
    state = nuts.init(jax.random.PRNGKey(0), WARMUP)

    @jax.jit
    def advance(state):
        return jax.lax.scan(lambda last, _: (new := nuts.sample(last, (), {}), new.z), state, length=WARMUP)

    state, _ = jax.block_until_ready(advance(jax.tree.map(np.asarray, state)))
    warm = time.process_time()
    stretches = []
    for _ in range(DRAWS // WARMUP):
        state, points = jax.block_until_ready(advance(jax.tree.map(np.asarray, state)))
        stretches.append(points)
    seconds = [warm - started, time.process_time() - warm]
    sites = jax.jit(jax.vmap(nuts.postprocess_fn((), {})))(
        jax.tree.map(lambda *parts: np.concatenate(parts), *stretches)
    )
    return {"columns": peers.as_columns(jax.device_get(sites), case.blocks), "seconds": seconds}


def ours(case):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
        started = time.process_time()
        result = distsens.run(case.job, data=case.data, workers=0)
        return result, time.process_time() - started


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--keep", type=Path, default=Path(tempfile.mkdtemp()))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    ours(CASES["cycle"]())  # for the imports
    print("| Model | Sampler | Verdict | Effective draws | Ours | NumPyro | Ratio | Gap |\n" + "|---" * 8 + "|")
    for name, make in CASES.items():
        if options.names and not any(part in name for part in options.names):
            continue
        case = make()
        result, seconds = ours(case)
        if not (path := options.keep / f"{name}.npz").exists():
            np.savez(path, **in_numpyro(case))
        peer = np.load(path)
        ess = min(len(result.draws), *result.summary["ess"].to_pylist())
        theirs = peer["seconds"] @ [1, ess / effective_sample_size(peer["columns"].T[None]).min()]
        gap = max(peers.gaps_to(result, peer["columns"]).values())
        figures = f"{ess:,.0f} | {seconds:.2f} | {theirs:.1f} | {theirs / seconds:.1f} | {gap:.1f}"
        print(f"| {name} | {result.method} | {result.verdict} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
