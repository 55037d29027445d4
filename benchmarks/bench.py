"""distsens beside NumPyro's NUTS, nutpie, a collapsed Gibbs sampler, GPBoost, rstanarm, bayesm and lme4, one by one.

    python benchmarks/bench.py [--data FOLDER] [--only WHO,...] [--cap SECONDS] [--out FOLDER] [NAME ...]

FOLDER holds the real data; a case whose file is missing is left out. Each run replaces its entry of runs.json when it
ends, and bench.parquet and bench.png are made from that file. So `--only distsens` reuses the peers' last runs.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import r_peers
from arviz_stats.base import array_stats
from cases import CASES, INTERCEPT_PEERS, PYTHON_PEERS, SIMULATORS
from matplotlib.figure import Figure
from measuring import DISTSENS, HOUSEHOLDS, JOBS, measure, simulated
from peer_models import MODELS

import distsens

WANTED = 1000
SAMPLERS, FORMS = ("distsens", *PYTHON_PEERS, *INTERCEPT_PEERS, *r_peers.PEERS), ("centred", "non-centred")
TRIAL_UNITS, TRIAL_SECONDS = 200, (60, 180)
LARGEST_GAP, TRUSTED_ESS = 4.5, 100
SCHEMA = pa.schema(
    dict.fromkeys(["case", "sampler", "form", "timing", "verdict"], pa.string())
    | dict.fromkeys(["seconds", "cpu_seconds", "gigabytes", "ess", "gap", "times_ours"], pa.float64())
)
PEER_SCRIPT = Path(__file__).with_name("peer_samplers.py")


def data_file(case, folder, scratch):
    if isinstance(case.data, str):
        return folder / case.data
    simulator, units = case.data
    if simulator not in SIMULATORS:
        return simulated(simulator, units, scratch)
    SIMULATORS[simulator](units, np.random.default_rng(0)).to_csv(path := scratch / "data.csv", index=False)
    return path


def job_file(case, scratch):
    """A formula, or the shipped job, with default sensitivities. The households get the priors of the cheese."""
    if case.formula:
        keys = 'kind = "choice"\ntask = "task"' if case.family == "choice" else f'family = "{case.family}"'
        text = f'[model]\nformula = "{case.formula}"\n{keys}\n'
    elif case.tastes:
        text = (JOBS / "camera.toml").read_text().replace("[model]", f"[model]\n{case.tastes}")
    else:
        text = (JOBS / f"{'cheese' if case.model == 'households' else case.model}.toml").read_text()
    if case.model == "households":
        text = f'[model]\nformula = "{HOUSEHOLDS}"\n{text[text.index("[priors]") :]}'
    shutil.copy(JOBS / "detailing.py", scratch)
    sampler = f'[sampler]\ndraws = {case.draws}\nmethod = "{case.method}"\n'
    (path := scratch / "job.toml").write_text(f"{text.partition('[sampler]')[0]}\n{sampler}")
    return path


def ours(case, data, workers, scratch):
    out = Path(tempfile.mkdtemp(dir=scratch))
    cost = measure([DISTSENS, "run", job_file(case, scratch), "--data", data, "--out", out, *workers], scratch)
    result = distsens.load(out)
    ess = min(result.summary["ess"].to_pylist())
    stretch = max(1, WANTED / ess)
    return {
        "sampler": "distsens",
        "form": result.method,
        "verdict": result.verdict,
        "timing": "measured" if ess >= WANTED else "extrapolated",
        "seconds": stretch * cost.seconds,
        "cpu_seconds": stretch * cost.cpu_seconds,
        "gigabytes": cost.gigabytes,
        "ess": ess,
        "mean": result.summary["mean"].to_pylist(),
        "mcse": result.summary["mcse"].to_pylist(),
        "hyperparameters": len(set(result.sensitivity["hyperparameter"].to_pylist())),
    }


def peer_run(peer, case, form, data, units, cap, scratch):
    out = scratch / "peer.json"
    cost = measure([sys.executable, PEER_SCRIPT, peer, case.model, form, data, units, cap, time.time(), out], scratch)
    run = json.loads(out.read_text()) | {"sampler": peer, "form": form, "gigabytes": cost.gigabytes}
    print(f"  {peer}, {form}, {units:,} units: {run['seconds']:,.0f} s, {run['timing']}", flush=True)
    return run | {"cpu_seconds": run["seconds"] * cost.cpu_seconds / cost.seconds}


def better_form(peer, case, data, cap, scratch):
    """That hangs on how much a unit's rows say, so both are tried on the first units, until one has warmed up."""
    for seconds in (*(limit for limit in TRIAL_SECONDS if limit < cap), cap):
        trials = [peer_run(peer, case, form, data, TRIAL_UNITS, seconds, scratch) for form in FORMS]
        if any("ess" in trial for trial in trials):
            break
    # On all the data sampling counts, and compiling hardly does.
    return min(trials, key=lambda trial: trial["seconds"] - trial.get("compiled", -np.inf))["form"]


def python_peer(peer, case, data, cap, scratch):
    units = pd.read_csv(data)[MODELS[case.model][1]].nunique()
    if units > TRIAL_UNITS:
        return peer_run(peer, case, better_form(peer, case, data, cap, scratch), data, units, cap, scratch)
    # Once a form is slower than the other, it need not go on.
    first = peer_run(peer, case, FORMS[0], data, units, cap, scratch)
    second = peer_run(peer, case, FORMS[1], data, units, min(cap, first["seconds"]), scratch)
    return min(first, second, key=lambda run: (run["timing"] == "at least", run["seconds"]))


def intercept_peer(peer, case, data, cap, scratch):
    out = scratch / "peer.npz"
    script = Path(__file__).with_name("intercept_peers.py")
    cost = measure([sys.executable, script, peer, case.formula, case.family, data, cap, out], scratch)
    written = np.load(out)
    run = {"cpu_seconds": cost.cpu_seconds, "timing": "measured", "form": "point estimate"}
    if "draws" in written:
        draws = written["draws"]
        ess = array_stats.ess(draws[None], method="mean", chain_axis=0, draw_axis=1)
        run = r_peers.scaled(draws, float(written["before"]), float(written["sampling"]))
        run |= {"sd": draws.std(axis=0).tolist(), "ess": ess.tolist()}
    seconds = run["cpu_seconds"] * cost.seconds / cost.cpu_seconds
    return run | {"sampler": peer, "seconds": seconds, "gigabytes": cost.gigabytes}


def beside(peer, our_run):
    """A peer's row. The Python peers have our priors and all our cores; those in R have their own priors, and one."""
    if peer["sampler"] in r_peers.PEERS:
        return peer | {
            "verdict": "not compared",
            "times_ours": peer["cpu_seconds"] / our_run.get("cpu_seconds", np.nan),
        }
    clock = "cpu_seconds" if peer["sampler"] in INTERCEPT_PEERS else "seconds"
    row = peer | {"times_ours": peer[clock] / our_run.get(clock, np.nan), "ess": None}
    if "ess" not in peer or not our_run:
        return row | {"verdict": "not compared"}
    errors = np.hypot(our_run["mcse"], np.divide(peer["sd"], np.sqrt(peer["ess"])))
    gap, ess = np.max(np.abs(np.subtract(peer["mean"], our_run["mean"])) / errors), min(peer["ess"])
    verdict = "agrees" if gap < LARGEST_GAP else "disagrees" if ess >= TRUSTED_ESS else "has not converged"
    return row | {"ess": ess, "gap": gap, "verdict": verdict}


def compared(name, runs):
    """The table of one case, from its runs by sampler."""
    our_run = runs.get("distsens", {})
    rows = [our_run | {"times_ours": 1.0}] if our_run else []
    rows += [beside(run, our_run) for sampler, run in runs.items() if sampler != "distsens"]
    rows = [row | {"case": name} for row in rows]
    if name == "cheese" and our_run:  # our one run gives every derivative. A peer compiles once, and refits for each.
        count = our_run["hyperparameters"]
        again = [rows[0] | {"case": f"cheese, {count} sensitivities"}]
        for row in (row for row in rows if "compiled" in row):
            stretch = count - (count - 1) * row["compiled"] / row["seconds"]
            longer = {key: stretch * row[key] for key in ("seconds", "cpu_seconds", "times_ours")}
            again.append(row | longer | {"case": again[0]["case"], "timing": "extrapolated"})
        rows += again
    return pa.Table.from_pylist(rows, SCHEMA)


def draw(table, path):
    frame = table.to_pandas()
    frame = frame[frame.groupby("case")["sampler"].transform("size") > 1]
    names = list(dict.fromkeys(frame["case"]))
    if not names:
        return
    figure = Figure(figsize=(8, 2 + 0.7 * len(names)), layout="constrained")
    axes, places = figure.subplots(), pd.factorize(frame["case"])[0] + 0.18 * (frame.groupby("case").cumcount() - 2)
    for sampler, rows in frame.groupby("sampler", sort=False):
        bars = axes.barh(places[rows.index], rows["cpu_seconds"], 0.17, label=sampler, log=True)
        marks = rows["timing"].map({"measured": " ", "extrapolated": " ≈ ", "at least": " > "})
        axes.bar_label(bars, marks + rows["cpu_seconds"].map("{:,.0f}".format))
    axes.set(yticks=range(len(names)), yticklabels=names, xlim=(0.5, 6 * frame["cpu_seconds"].max()))
    axes.set_xlabel("CPU seconds to 1,000 effective draws (≈ extrapolated, > still warming up)")
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=110)


def read_options():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--only", type=lambda text: text.split(","), default=SAMPLERS, help=",".join(SAMPLERS))
    parser.add_argument("--cap", type=float, default=900, help="seconds for one run of a peer; in R, CPU seconds")
    parser.add_argument("--workers", default="auto", help="of distsens")
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {'; '.join(CASES)}")
    options = parser.parse_args()
    if unknown := (set(options.names) - set(CASES)) | (set(options.only) - set(SAMPLERS)):
        parser.error(f"there is no case or sampler {unknown.pop()!r}; --help lists them")
    return options


def run_case(name, options):
    """Yields each sampler's run as it ends."""
    case = CASES[name]
    if not (samplers := [sampler for sampler in ("distsens", *case.peers) if sampler in options.only]):
        return
    with tempfile.TemporaryDirectory() as folder:
        data = data_file(case, options.data, scratch := Path(folder))
        print(name if data.exists() else f"{name}: left out, as {data} is missing", flush=True)
        for sampler in samplers if data.exists() else ():
            if sampler == "distsens":
                yield ours(case, data, ["--workers", options.workers], scratch)
            elif sampler in PYTHON_PEERS:
                yield python_peer(sampler, case, data, options.cap, scratch)
            elif sampler in INTERCEPT_PEERS:
                yield intercept_peer(sampler, case, data, options.cap, scratch)
            elif r_peers.is_installed(sampler):
                yield r_peers.run(sampler, case, data, options.cap, scratch)
            else:
                print(f"  {sampler} is left out, as R or that package is missing", flush=True)


def main():
    options = read_options()
    options.out.mkdir(parents=True, exist_ok=True)
    stored, runs = options.out / "runs.json", {}
    for name in options.names or CASES:
        for run in run_case(name, options):
            runs = json.loads(stored.read_text()) if stored.exists() else {}
            runs.setdefault(name, {})[run["sampler"]] = run
            stored.write_text(json.dumps(runs))
        if name not in runs:
            continue
        rows = compared(name, runs[name]).to_pandas()
        print(rows.round(2).to_string(index=False), flush=True)
        if rows["verdict"].isin(["disagrees", "doubtful"]).any():
            sys.exit(f"{name}: the posteriors differ or ours is not ok, so the times mean nothing.")
        table = pa.concat_tables(compared(case, runs[case]) for case in CASES if case in runs)
        pq.write_table(table, options.out / "bench.parquet")
        draw(table, options.out / "bench.png")


if __name__ == "__main__":
    main()
