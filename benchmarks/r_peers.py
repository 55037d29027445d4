"""rstanarm, bayesm and lme4, each on one core, and timed in CPU seconds so that other work on the machine matters less.

A sampler runs one chain until its cap. Its time to 1,000 effective draws is what it took before its first kept draw,
and the rest scaled by the effective size of its worst population parameter.
"""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from arviz_stats.base import array_stats

PEERS = ("rstanarm", "bayesm", "lme4")
WANTED, FEWEST_DRAWS = 1000, 20
R_FAMILIES = {"bernoulli": "binomial"}


def is_installed(peer):
    asked = ["Rscript", "-e", f"quit(status = system.file(package = '{peer}') == '')"]
    return bool(shutil.which("Rscript")) and not subprocess.run(asked, check=False).returncode


def run(peer, case, data, cap, scratch):
    out, log, family = scratch / f"{peer}.csv", scratch / f"{peer}.log", R_FAMILIES.get(case.family, case.family)
    script = Path(__file__).with_name("peers.R")
    command = ["Rscript", script, peer, case.model, case.formula or "none", family, data, cap, out]
    started, cpu, first_draw, peak, stopped = time.perf_counter(), 0.0, None, 0, False
    with log.open("w") as file:
        process = psutil.Popen([*map(str, command)], stdout=file, stderr=subprocess.STDOUT)
    try:
        while not stopped and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.1)
            cpu, peak = sum(process.cpu_times()[:2]), max(peak, process.memory_info().rss)
            if peer == "rstanarm":
                first_draw = first_draw or (cpu if "(Sampling)" in log.read_text() else None)
                stopped = cpu > cap
    finally:
        cpu = sum(process.cpu_times()[:2])
        process.kill()
    if process.wait() and not stopped:
        sys.exit(f"{peer} failed:\n{log.read_text()[-2000:]}")
    if peer == "lme4":
        timing = {"cpu_seconds": cpu, "timing": "measured", "form": "point estimate"}
    elif peer == "bayesm":
        table = pd.read_csv(out).to_numpy()
        timing = scaled(table[:, 2:], *table[0, :2])
    elif len(draws := stan_draws(out, case.formula.count("|")) if first_draw else []) >= FEWEST_DRAWS:
        timing = scaled(draws, first_draw, cpu - first_draw)
    else:
        done = re.findall(r"Iteration: +(\d+)", log.read_text()) or [0]
        timing = {"cpu_seconds": cpu, "timing": "at least", "form": f"stopped at iteration {done[-1]}"}
    wall = timing["cpu_seconds"] * (time.perf_counter() - started) / cpu
    return timing | {"sampler": peer, "seconds": wall, "gigabytes": peak / 1e9}


def scaled(draws, before, sampling):
    ess = array_stats.ess(draws[None], method="mean", chain_axis=0, draw_axis=1).min()
    return {
        "cpu_seconds": before + sampling * WANTED / ess,
        "timing": "measured" if ess >= WANTED else "extrapolated",
        "form": f"{len(draws):,} kept draws",
        "ess": ess,
        "mean": draws.mean(axis=0).tolist(),
    }


def stan_draws(path, terms):
    """The coefficients, sigma and the covariances. In every case here, all terms have the same width."""
    wanted = re.compile(r"(alpha|beta|theta_L)\.\d+|aux").fullmatch
    table = pd.read_csv(path, comment="#", usecols=wanted)[:-1]  # the last line may be cut short
    table = table.loc[:, np.isfinite(table).all()]  # a family that has no sigma gets an infinite one
    packed = table.filter(like="theta_L")
    width = int(np.sqrt(2 * packed.shape[1] / terms))
    upper, roots = np.triu_indices(width), np.zeros((len(table), terms, width, width))
    roots[..., *upper] = packed.to_numpy().reshape(len(table), terms, len(upper[0]))
    covariances = (roots.mT @ roots)[..., *upper].reshape(len(table), packed.shape[1])
    return np.hstack([table.drop(columns=packed.columns), covariances])
