"""distsens beside NumPyro's NUTS and nutpie, one after another on the same cores.

    python benchmarks/bench.py [--data FOLDER] [--cap SECONDS] [--out FOLDER] [NAME ...]

FOLDER holds cheese.csv and detailing.csv; a case whose file is missing is left out. Each case replaces its own rows
of bench.parquet when it ends, and bench.png is drawn from that table.
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib.figure import Figure
from measuring import DISTSENS, HOUSEHOLDS, JOBS, measure, simulated

import distsens

WANTED, DRAWS = 1000, 1300  # the pilot's error takes about a fifth of our effective draws
PEERS, FORMS = ("numpyro", "nutpie"), ("centred", "non-centred")
TRIAL_UNITS, TRIAL_SECONDS = 200, (60, 180)
LARGEST_GAP, TRUSTED_ESS = 4.5, 100
SCHEMA = pa.schema(
    dict.fromkeys(["case", "sampler", "form", "timing", "verdict"], pa.string())
    | dict.fromkeys(["seconds", "gigabytes", "ess", "gap", "times_ours"], pa.float64())
)
PEERS = Path(__file__).with_name("peer_samplers.py")


class Case(NamedTuple):
    model: str  # of the peers, and the name of our job
    data: str | tuple[str, int]  # a file, or a simulator and its units
    peers: tuple[str, ...] = PEERS
    draws: int = DRAWS


CASES = {
    "small": Case("households", ("gaussian", 20), draws=1000),
    "cheese": Case("cheese", "cheese.csv"),
    "cheese, gamma": Case("cheese_gamma", "cheese.csv"),
    "gaussian 10,000": Case("households", ("gaussian", 10_000)),
    "detailing": Case("detailing", "detailing.csv"),
    "binary 10,000": Case("binary", ("binary", 10_000)),
    **{
        f"{model} {units:,}": Case(job, (model, units), ())
        for model, job in [("gaussian", "households"), ("binary", "binary")]
        for units in (5000, 50_000)
    },
    "gaussian 1,000,000": Case("households", ("gaussian", 1_000_000), ()),
}


def job_file(case, scratch):
    """The shipped job with default sensitivities. The households get the priors of the cheese."""
    text = (JOBS / f"{'cheese' if case.model == 'households' else case.model}.toml").read_text()
    if case.model == "households":
        text = f'[model]\nformula = "{HOUSEHOLDS}"\n{text[text.index("[priors]") :]}'
    shutil.copy(JOBS / "detailing.py", scratch)
    (path := scratch / "job.toml").write_text(f"{text.partition('[sampler]')[0]}\n[sampler]\ndraws = {case.draws}\n")
    return path


def ours(case, data, scratch):
    out = Path(tempfile.mkdtemp(dir=scratch))
    cost = measure([DISTSENS, "run", job_file(case, scratch), "--data", data, "--out", out], scratch)
    result = distsens.load(out)
    ess = min(result.summary["ess"].to_pylist())
    row = {"sampler": "distsens", "form": result.method, "verdict": result.verdict, "ess": ess}
    timing = {"seconds": cost.seconds * max(1, WANTED / ess), "timing": "measured" if ess >= WANTED else "extrapolated"}
    return row | timing | {"gigabytes": cost.gigabytes}, result


def peer_run(peer, case, form, data, units, cap, scratch):
    out = scratch / "peer.json"
    cost = measure([sys.executable, PEERS, peer, case.model, form, data, units, cap, time.time(), out], scratch)
    found = json.loads(out.read_text()) | {"sampler": peer, "form": form, "gigabytes": cost.gigabytes}
    print(f"  {peer}, {form}, {units:,} units: {found['seconds']:,.0f} s, {found['timing']}", flush=True)
    return found


def better_form(peer, case, data, cap, scratch):
    """That hangs on how much a unit's rows say, so both are tried on the first units, until one has warmed up."""
    for seconds in (*(own for own in TRIAL_SECONDS if own < cap), cap):
        trials = [peer_run(peer, case, form, data, TRIAL_UNITS, seconds, scratch) for form in FORMS]
        if any("ess" in own for own in trials):
            break
    # On all the data sampling counts, and compiling hardly does.
    return min(trials, key=lambda own: own["seconds"] - own.get("compiled", -np.inf))["form"]


def theirs(peer, case, data, result, cap, scratch):
    units = result.info["data"]["units"]
    if units > TRIAL_UNITS:
        found = peer_run(peer, case, better_form(peer, case, data, cap, scratch), data, units, cap, scratch)
    else:  # once a form is slower than the other, it need not go on
        first = peer_run(peer, case, FORMS[0], data, units, cap, scratch)
        second = peer_run(peer, case, FORMS[1], data, units, min(cap, first["seconds"]), scratch)
        found = min(first, second, key=lambda own: (own["timing"] == "at least", own["seconds"]))
    if "ess" not in found:
        return found | {"verdict": "not compared"}
    errors = np.hypot(result.summary["mcse"], np.divide(found["sd"], np.sqrt(found["ess"])))
    gap, ess = np.max(np.abs(np.subtract(found["mean"], result.summary["mean"])) / errors), min(found["ess"])
    verdict = "agrees" if gap < LARGEST_GAP else "disagrees" if ess >= TRUSTED_ESS else "has not converged"
    return found | {"ess": ess, "gap": gap, "verdict": verdict}


def compared(name, case, data, cap, scratch):
    own, result = ours(case, data, scratch)
    rows = [own, *(theirs(peer, case, data, result, cap, scratch) for peer in case.peers)]
    if any(row["verdict"] in ("disagrees", "doubtful") for row in rows):
        sys.exit(f"{name}: the posteriors differ or ours is not ok, so the times mean nothing. {rows}")
    rows = [row | {"case": name} for row in rows]
    if case.model == "cheese":  # our one run gives every derivative. A peer compiles once, and refits for each.
        count = len(set(result.sensitivity["hyperparameter"].to_pylist()))
        again = [own | {"case": f"cheese, {count} sensitivities"}]
        for row in (row for row in rows[1:] if "compiled" in row):
            seconds = row["compiled"] + count * (row["seconds"] - row["compiled"])
            again.append(row | {"case": again[0]["case"], "seconds": seconds, "timing": "extrapolated"})
        rows += again
    return pa.Table.from_pylist([row | {"times_ours": row["seconds"] / own["seconds"]} for row in rows], SCHEMA)


def draw(table, path):
    frame = table.to_pandas()
    frame = frame[frame.groupby("case")["sampler"].transform("size") > 1]
    names, figure = list(dict.fromkeys(frame["case"])), Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    for number, sampler in enumerate(("distsens", *PEERS)):
        own = frame[frame["sampler"] == sampler]
        places = np.array([names.index(name) for name in own["case"]]) + (number - 1) * 0.27
        bars = axes.barh(places, own["seconds"], 0.25, label=sampler, log=True)
        marks = own["timing"].map({"measured": "", "extrapolated": "≈ ", "at least": "> "})
        axes.bar_label(bars, [f" {mark}{seconds:,.0f}" for mark, seconds in zip(marks, own["seconds"], strict=True)])
    axes.set(yticks=range(len(names)), yticklabels=names, xlim=(1, 6 * max(frame["seconds"], default=1)))
    axes.set_xlabel("Seconds to 1,000 effective draws (≈ extrapolated, > still warming up)")
    axes.invert_yaxis()
    axes.legend()
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--cap", type=float, default=900, help="seconds for one run of a peer")
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of: {'; '.join(CASES)}")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}; --help lists them")
    options.out.mkdir(parents=True, exist_ok=True)
    stored = options.out / "bench.parquet"
    for name in options.names or CASES:
        with tempfile.TemporaryDirectory() as folder:
            case, scratch = CASES[name], Path(folder)
            data = options.data / case.data if isinstance(case.data, str) else simulated(*case.data, scratch)
            print(name if data.exists() else f"{name}: left out, as {data} is missing", flush=True)
            if not data.exists():
                continue
            new = compared(name, case, data, options.cap, scratch)
        print(new.to_pandas().round(2).to_string(index=False), flush=True)
        old = pq.read_table(stored) if stored.exists() else SCHEMA.empty_table()
        table = pa.concat_tables([old.filter(~np.isin(old["case"].to_pylist(), new["case"].to_pylist())), new])
        pq.write_table(table, stored)
        draw(table, options.out / "bench.png")


if __name__ == "__main__":
    main()
