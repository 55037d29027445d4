"""Whole commands on a GPU, beside one core and beside NumPyro on the same card; and two inner loops beside its limits.

    python benchmarks/gpu.py [--scale X] [--only WHO,...] [NAME ...]

Times are by the clock, with compiling, and are stretched to 1,000 effective draws. `--scale` multiplies the units.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from cases import ATTRIBUTES, CASES, CROSSED, SIMULATORS, with_intercepts
from measuring import measure

import distsens
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.sums import sums_at
from distsens.models.charts import centred_at
from distsens.numerics.backend import device
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import size_of

WANTED, CHAINS = 1000, 4
ON_GPU = {name: CASES[name] for name in ("crossed 1,000,000", "choice 3,000")} | {
    "bernoulli 1,000,000": with_intercepts("bernoulli")._replace(data=("bernoulli", 1_000_000)),
    "crossed 10,000,000": CROSSED._replace(data=("crossed", 200_000)),
}
COMMAND = [sys.executable, "-c", "from distsens.api.cli import main; main()"]


def ours(case, data, on, scratch):
    out = Path(tempfile.mkdtemp(dir=scratch))
    options = ["--family", case.family, *["--task", "task"] * (case.family == "choice"), "--draws", case.draws]
    command = [*COMMAND, "fit", data, case.formula, *options, "--workers", 0, "--device", on, "--out", out]
    seconds = measure(["taskset", "-c", "0"] * (on == "cpu") + command, scratch).seconds
    result = distsens.load(out)
    return seconds * max(1, WANTED / min(result.summary["ess"].to_pylist())), result


def numpyro_seconds(frame):
    """Non-centred NUTS, with its chains side by side. Reading the data is not counted."""
    import numpyro
    from numpyro import distributions as dist

    is_choice = "chosen" in frame
    groupings = frame.columns.intersection(["unit", "item"])

    def model():
        width = len(ATTRIBUTES) if is_choice else 2
        coef = numpyro.sample("coef", dist.Normal(0, 5).expand([width]))
        if is_choice:
            sds = numpyro.sample("sds", dist.HalfNormal(2).expand([width]))
            root = sds[:, None] * numpyro.sample("correlations", dist.LKJCholesky(width))
            standard = numpyro.sample("standard unit", dist.Normal().expand([frame["unit"].max() + 1, width]))
            columns = frame[ATTRIBUTES].to_numpy(float).reshape(len(standard), -1, 4, width)
            utilities = jnp.einsum("utak,uk->uta", columns, coef + standard @ root.T)
            chosen = frame["chosen"].to_numpy().reshape(utilities.shape).argmax(axis=-1)
            return numpyro.sample("y", dist.CategoricalLogits(utilities), obs=chosen)
        eta = coef[0] + coef[1] * frame["x"].to_numpy()
        for name in groupings:
            standard = numpyro.sample(f"standard {name}", dist.Normal().expand([frame[name].max() + 1]))
            eta += numpyro.sample(f"sd {name}", dist.HalfNormal(2)) * standard[frame[name].to_numpy()]
        return numpyro.sample("y", dist.BernoulliLogits(eta), obs=frame["y"].to_numpy())

    started = time.perf_counter()
    options = {"num_chains": CHAINS, "chain_method": "vectorized", "progress_bar": False}
    chains = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=400, num_samples=WANTED // CHAINS, **options)
    dropped = [f"~z.standard {name}" for name in groupings]
    chains.warmup(jax.random.key(0), extra_fields=dropped)
    jax.block_until_ready(chains.last_state)
    warmed = time.perf_counter()
    chains.run(jax.random.key(1), extra_fields=dropped)
    draws = jax.device_get(chains.get_samples(group_by_chain=True))
    sampling = time.perf_counter() - warmed
    sizes = [numpyro.diagnostics.effective_sample_size(draws[name]) for name in draws if name != "correlations"]
    return warmed - started + sampling * WANTED / min(map(np.min, sizes))


def seconds_of(work):
    """The median of a few calls, after one that compiles."""
    times = []
    for _ in range(6):
        started = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - started)
    return np.median(times[1:])


def limits(size):
    """The least seconds to move one number, and to work out one logistic density."""
    numbers = jax.random.normal(jax.random.key(0), (size,))
    copy = jax.jit(lambda x: x + 1)
    densities = jax.jit(lambda x: sum(jnp.log1p(jnp.exp(x + shift)) for shift in range(16)).sum())
    return seconds_of(lambda: copy(numbers)) / (2 * size), seconds_of(lambda: densities(numbers)) / (16 * size)


def inner_loop(case, frame, result, a_number, a_density):
    """A pass of quadrature, or one chain's gradient with all that the host does around it, over its least time."""
    if result.method == "whitened":
        stages = result.info["engine"]["seconds"]
        drawing = sum(
            seconds for stage, seconds in stages.items() if stage.startswith("Whitened") and "warm-up" not in stage
        )
        seconds = drawing / result.info["diagnostics"]["whitened"]["gradients"]
        least = len(frame) * max(a_density, 2 * a_number)  # each row's predictor and slope
        return f"a gradient takes {seconds * 1e6:,.0f} µs, {seconds / least:.0f} times the limit"
    model = build_problem(read_job({"model": {"formula": case.formula, "family": case.family}}), frame).model
    coordinates = centred_at(model, model.guesses[0])
    seconds = seconds_of(lambda: sums_at(model, coordinates, np.zeros((8, coordinates.size)))) / 8
    nodes = int(model.integrator.rules[1].count)
    least = max(size_of(model) * a_number, len(frame) * (nodes + 1) * a_density)
    return f"a pass takes {seconds * 1e3:,.1f} ms, {seconds / least:.0f} times the limit"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scale", type=float, default=1)
    parser.add_argument("--only", default="cpu,numpyro", help="what the GPU is set beside, of cpu,numpyro")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {'; '.join(ON_GPU)}")
    options = parser.parse_args()
    device.require(device.named("gpu"))
    with jax_settings(device.named("gpu")), tempfile.TemporaryDirectory() as folder:
        a_number, a_density = limits(int(2**27 * min(1, options.scale)))
        print(
            f"{device.record()['card'] or 'No card'}: {8e-9 / a_number:,.0f} GB/s, {1e-9 / a_density:.1f} G densities/s"
        )
        for name in options.names or ON_GPU:
            case = ON_GPU[name]
            frame = SIMULATORS[case.data[0]](int(options.scale * case.data[1]), np.random.default_rng(0))
            frame.to_parquet(data := Path(folder, "data.parquet"))
            seconds, result = ours(case, data, "gpu", folder)
            print(f"{name}: {seconds:.1f} s, {result.verdict}; {inner_loop(case, frame, result, a_number, a_density)}")
            if "cpu" in options.only:
                print(f"  one core takes {ours(case, data, 'cpu', folder)[0] / seconds:.1f} times as long", flush=True)
            if "numpyro" in options.only:
                print(f"  NumPyro takes {numpyro_seconds(frame) / seconds:.1f} times as long", flush=True)


if __name__ == "__main__":
    main()
