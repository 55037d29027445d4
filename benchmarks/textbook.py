"""Published small models with default settings, beside rstanarm with its defaults, each in a running process.

    taskset -c 0 python benchmarks/textbook.py FOLDER [--cap SECONDS] [--out FILE]

FOLDER holds `models.json`, which lists each model's `data`, `formula` and `family`, and the data. rstanarm fits a
random fifteen, and is stopped after so many CPU seconds. Its times are kept in FILE, and a second run reuses them.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from r_peers import R_FAMILIES

import distsens

SAMPLE = 15
IN_R = """
suppressMessages(library(rstanarm)); given <- commandArgs(TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
spent <- system.time(stan_glmer(as.formula(given[2]), data, given[3], refresh = 0, seed = 1))
cat(sum(spent[1:2]))
"""
R_START = 5  # CPU seconds that loading rstanarm may take


def rstanarm_seconds(folder, model, cap):
    arguments = [folder / model["data"], model["formula"], R_FAMILIES.get(model["family"], model["family"])]
    command = ["prlimit", f"--cpu={cap + R_START}", "Rscript", "-e", IN_R, *arguments]
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    if finished.returncode > 0:
        raise SystemExit(finished.stderr)
    return float(finished.stdout.split()[-1]) if finished.returncode == 0 else cap


def our_row(folder, model):
    start = time.process_time()
    result = distsens.fit(folder / model["data"], model["formula"], family=model["family"], workers=0)
    return {"seconds": time.process_time() - start, "verdict": result.verdict, "method": result.method}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cap", type=int, default=300)
    parser.add_argument("--out", type=Path, default=Path("runs/rstanarm.json"))
    options = parser.parse_args()
    models = json.loads((options.folder / "models.json").read_text())
    options.out.parent.mkdir(parents=True, exist_ok=True)
    peer = json.loads(options.out.read_text()) if options.out.exists() else {}
    suited = [model for model in models if model["family"] != "ordinal"]
    for position in np.random.default_rng(0).permutation(len(suited))[:SAMPLE]:
        if (model := suited[position])["data"] not in peer:
            peer[model["data"]] = rstanarm_seconds(options.folder, model, options.cap)
            options.out.write_text(json.dumps(peer))
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
        table = pd.DataFrame([{"data": model["data"]} | our_row(options.folder, model) for model in models])
    table["rstanarm"] = table["data"].map(peer)
    table["times"] = table["rstanarm"] / table["seconds"]
    print(table.round(2).to_string(index=False))
    print(table[["seconds", "times"]].quantile([0, 0.5, 0.9, 1]).round(2))


if __name__ == "__main__":
    main()
