"""Reading a large file, and reporting a large run.

python benchmarks/tables.py [read] [report]
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DISTSENS, HOUSEHOLDS, measure

import distsens

PREPARE = """
import sys, time
started = time.perf_counter()
import jax
jax.config.update("jax_enable_x64", True)
from distsens.job.reader import read_job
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


if __name__ == "__main__":
    for name in sys.argv[1:] or ("read", "report"):
        with tempfile.TemporaryDirectory() as folder:
            {"read": read, "report": report}[name](Path(folder))
