"""What the default priors cost beside those of version 0.1, and what leave-one-out costs beside its fit.

    python benchmarks/comparison.py [--repeats N] [defaults] [loo]

Times are CPU seconds of a whole command in one process, with nothing compiled beforehand.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DISTSENS, HOUSEHOLDS, measure, simulated

DEFAULTS = "matrix_f", "inverse_wishart"


def bernoulli(units, scratch):
    rng, unit = np.random.default_rng(0), np.arange(units).repeat(10)
    x, effects = rng.normal(size=len(unit)), rng.normal(0, [1, 0.5], (units, 2))[unit]
    y = 1 * (rng.logistic(size=len(x)) < 0.3 + effects[:, 0] + (0.5 + effects[:, 1]) * x)
    pd.DataFrame({"y": y, "x": x, "unit": unit}).to_csv(path := scratch / "bernoulli.csv", index=False)
    return path


def defaults(scratch, repeats):
    cases = {
        "Gaussian, 30 units": (simulated("gaussian", 30, scratch), HOUSEHOLDS, "gaussian"),
        "Gaussian, 10,000 units": (simulated("gaussian", 10_000, scratch), HOUSEHOLDS, "gaussian"),
        "Bernoulli, 300 units": (bernoulli(300, scratch), "y ~ x + (1 + x | unit)", "bernoulli"),
    }
    for name, (data, formula, family) in cases.items():
        seconds, endings = np.zeros((repeats, len(DEFAULTS))), set()
        for seed, at in np.ndindex(seconds.shape):
            job, out = scratch / "job.toml", Path(tempfile.mkdtemp(dir=scratch), "run")
            job.write_text(
                f'[model]\nformula = "{formula}"\nfamily = "{family}"\n[priors]\ndefaults = "{DEFAULTS[at]}"'
            )
            command = [DISTSENS, "run", job, "--data", data, "--seed", seed, "--workers", 0, "--out", out]
            seconds[seed, at] = measure(command, scratch).cpu_seconds
            info = json.loads((out / "run.json").read_text())
            endings.add(f"{info['method']}, {info['verdict']}")
        new, old = seconds.mean(axis=0)
        print(f"{name}: {new:.1f} s against {old:.1f} s, ratio {new / old:.2f}", *sorted(endings), sep="; ", flush=True)


def loo(scratch):
    data, out = simulated("gaussian", 50_000, scratch), scratch / "large"
    fit = measure([DISTSENS, "fit", data, HOUSEHOLDS, "--workers", 0, "--out", out], scratch)
    found = measure([DISTSENS, "loo", out, "--workers", 0], scratch)
    for name, cost in (("The fit of 500,000 rows", fit), ("Their LOO", found)):
        print(f"{name}: {cost.cpu_seconds:.1f} s, {cost.gigabytes:.2f} GB")
    print(f"ratio {found.cpu_seconds / fit.cpu_seconds:.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2, help="seeds for each set of defaults")
    parser.add_argument("parts", nargs="*", default=["defaults", "loo"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if "defaults" in options.parts:
            defaults(Path(folder), options.repeats)
        if "loo" in options.parts:
            loo(Path(folder))
