"""Reading a large file, reporting a large run, averaging an effect over many rows, and shares of a market.

python benchmarks/tables.py [read] [report] [effects] [shares]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DISTSENS, HOUSEHOLDS, measure, simulated

import distsens

PREPARE = """
import sys, time
started = time.perf_counter()
import jax
jax.config.update("jax_enable_x64", True)
from distsens.inputs.job.reader import read_job
from distsens.runs import driver, inputs
job = read_job({"data": {"path": sys.argv[1]}, "model": {"formula": sys.argv[2]}})
inputs.of_run(driver.prepare(job, inputs.source_of(job)), None)
print(time.perf_counter() - started, next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
"""


def read(scratch):
    rng, rows = np.random.default_rng(0), 2_000_000
    frame = pd.DataFrame(rng.normal(size=(rows, 4)).round(4), columns=["spend", "price", "promotion", "income"])
    frame["household"] = rng.integers(30_000, size=rows)
    for name, options in {"commas": {}, "semicolons and decimal commas": {"sep": ";", "decimal": ","}}.items():
        frame.to_csv(path := scratch / "large.csv", index=False, **options)
        started = time.perf_counter()
        pd.read_csv(path, **options)
        bare = time.perf_counter() - started
        output = subprocess.check_output([sys.executable, "-c", PREPARE, path, HOUSEHOLDS], text=True)
        seconds, kilobytes = map(float, output.split())
        print(f"{name}: {seconds:.1f} s ({seconds / bare:.0f} × pandas' read alone), {kilobytes / 1e6:.2f} GB")


def report(scratch):
    for units, width in ((50_000, 3), (1000, 95)):
        report_of(units, [f"x{number}" for number in range(width)], scratch)


def report_of(units, terms, scratch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3 * units, len(terms))).round(3), columns=terms)
    frame["unit"] = np.arange(len(frame)) // 3
    effects = rng.normal(size=(units, 2))[frame["unit"]]
    frame["y"] = frame[terms] @ rng.normal(0, 0.3, len(terms)) + effects[:, 0] + effects[:, 1] * frame["x0"]
    frame["y"] += rng.normal(size=len(frame))
    started = time.perf_counter()
    result = distsens.fit(
        frame, f"y ~ {' + '.join(terms)} + (1 + x0 | unit)", draws=200, workers=0, out=scratch / str(units)
    )
    fitting = time.perf_counter() - started
    seconds, gigabytes, _ = measure([DISTSENS, "report", result.path], scratch)
    size = (result.path / "report.html").stat().st_size / 1e6
    print(f"{len(result.summary)} parameters and {units:,} units, {result.verdict}:", end=" ")
    print(f"{seconds:.1f} s ({seconds / fitting:.2f} × the fit), {gigabytes:.2f} GB, and a page of {size:.1f} MB")


def effects(scratch):
    """The effect of a 0/1 column and the slope of a number, with the fitted units; and the run's report."""
    rng, rows, units = np.random.default_rng(0), 500_000, 5000
    frame = pd.DataFrame({"x": rng.normal(size=rows).round(3), "treated": rng.integers(2, size=rows)})
    frame["unit"] = np.arange(rows) % units
    predictor = 0.5 * frame["x"] + 0.3 * frame["treated"] + rng.normal(size=units)[frame["unit"]]
    responses = {"gaussian": predictor + rng.normal(size=rows), "bernoulli": 1 * (predictor > rng.logistic(size=rows))}
    for family, response in responses.items():
        formula, folder = "y ~ x + treated + (1 | unit)", scratch / family
        result = distsens.fit(frame.assign(y=response), formula, family=family, workers=0, out=folder)
        print(f"{family}, {rows:,} rows, {len(result.draws):,} draws, {result.verdict}:")
        for command, *arguments in (["effects", "treated"], ["effects", "x"], ["report"]):
            cost = measure([DISTSENS, command, folder, *arguments], scratch)
            print(" ", command, *arguments, f"{cost.seconds:.1f} s ({cost.cpu_seconds:.1f} of CPU),", end=" ")
            print(f"{cost.gigabytes:.2f} GB")
        print(f"  a page of {(folder / 'report.html').stat().st_size / 1e6:.1f} MB")


def shares(scratch):
    """Of ten products over 3,000 households."""
    formula, folder = "chosen ~ brand + price + price:income + (brand + price | household)", scratch / "survey"
    keys = {"family": "choice", "task": "task", "sampler": {"method": "whitened"}}
    result = distsens.fit(simulated("choice", 3000, scratch), formula, **keys, workers=0, out=folder)
    products = pd.DataFrame({"brand": [*"ABCABCABCA"], "price": np.linspace(1, 3, 10)})
    products.to_csv(path := scratch / "products.csv", index=False)
    cost, started = measure([DISTSENS, "shares", folder, path], scratch), time.process_time()
    distsens.shares(result, products)
    print(
        f"Shares at {len(result.effects):,} draws, {result.verdict}: {time.process_time() - started:.1f} s in Python,"
    )
    print(f"  and {cost.seconds:.1f} s ({cost.cpu_seconds:.1f} of CPU) and {cost.gigabytes:.2f} GB as a cold command")


BENCHMARKS = {"read": read, "report": report, "effects": effects, "shares": shares}

if __name__ == "__main__":
    for name in sys.argv[1:] or BENCHMARKS:
        with tempfile.TemporaryDirectory() as folder:
            BENCHMARKS[name](Path(folder))
