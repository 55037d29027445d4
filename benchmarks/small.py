"""Every family and every kind of term on 300 rows: CPU seconds in a running process, and as a whole command.

    taskset -c 0 python benchmarks/small.py [--python-only] [PART OF A NAME ...]

Nothing is compiled beforehand. The rows are of 30 units, unless a term needs others.
"""

import argparse
import json
import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import DISTSENS, measure
from scipy import stats
from scipy.special import expit

import distsens

ROWS, UNITS = 300, 30
PLAIN = "~ x + (1 | g)"
RESPONSES = {
    "y": ["gaussian", "student_t", "student"],
    "floored": ["tobit"],
    "time": ["lognormal", "gamma", "weibull"],
    "time | cens(side)": ["weibull", "gamma", "cox"],
    "above | trunc(lb = 0)": ["gaussian"],
    "counted | trunc(lb = 1)": ["poisson"],
    "share": ["beta"],
    "rounded": ["ordered_beta"],
    "yes": ["bernoulli"],
    "hits | trials(n)": ["binomial", "beta_binomial"],
    "count": ["poisson", "negbinomial", "negbinomial1"],
    "sparse": ["zero_inflated_poisson", "zero_inflated_negbinomial", "hurdle_negbinomial"],
    "rain": ["hurdle_gamma", "tweedie"],
    "grade": ["ordinal"],
    "label": ["categorical"],
}
TERMS = {
    "no effects": "x",
    "slopes": "x + (1 + x | g)",
    "crossed": "x + (1 | g) + (1 | h)",
    "nested": "x + (1 | top / g)",
    "smooth": "s(x) + (1 | g)",
    "cycle": "x + s(z, bs = 'cc') + (1 | g)",
    "surface": "s(x, z) + (1 | g)",
    "gp": "gp(x) + (1 | g)",
    "series": "x + ar1(t + 0 | g)",
    "members": "x + (1 | mm(g, other))",
    "relatives": "x + (1 | gr(g, cov = A))",
}
GROWTH = {"Asym": "~ 1 + (1 | g)", "xmid": "~ 1", "scal": "~ 1"}
OTHERS = {
    "choice": {"formula": "chosen ~ x + (0 + x | g)", "family": "choice", "task": "pair"},
    "gaussian, dispersion": {"formula": f"y {PLAIN}", "dispersion": "~ x"},
    "gaussian, known errors": {"formula": f"y | se(error) {PLAIN}"},
    "gaussian, ar errors": {"formula": f"y {PLAIN} + ar(t, g)"},
    "curve": {"formula": "height ~ SSlogis(t, Asym, xmid, scal)", "nonlinear": GROWTH},
    "two responses": {"formula": "mvbind(y, second) ~ x + (1 | p | g)"},
    "two families": {"formula": ["y ~ x + (1 | p | g)", "count ~ x + (1 | p | g)"], "family": ["gaussian", "poisson"]},
}


def simulated(rng):
    unit = np.arange(ROWS) * UNITS // ROWS
    data = pd.DataFrame({"g": unit, "top": unit // 5, "h": rng.integers(12, size=ROWS), "x": rng.normal(size=ROWS)})
    data = data.assign(t=np.arange(ROWS) % (ROWS // UNITS), n=12, z=rng.uniform(size=ROWS))
    eta = 0.5 + 0.4 * data["x"] + rng.normal(0, 0.6, UNITS)[unit] + rng.normal(0, 0.3, 12)[data["h"]]
    latent = eta + rng.logistic(size=ROWS)
    count = rng.poisson(rng.gamma(4, np.exp(eta) / 4))
    time = rng.gamma(3, np.exp(eta) / 3)
    y = rng.normal(eta)
    data = data.assign(
        y=y,
        floored=np.maximum(y, 0),
        time=time,
        side=rng.binomial(1, 0.25, ROWS),
        share=rng.beta(10 * expit(eta), 10 * expit(-eta)),
        yes=1 * (latent > 0),
        hits=rng.binomial(12, rng.beta(10 * expit(eta), 10 * expit(-eta))),
        count=count,
        sparse=count * rng.binomial(1, 0.75, ROWS),
        rain=time * rng.binomial(1, 0.75, ROWS),
        grade=1 + np.digitize(latent, [-1, 0, 1, 2]),
        label=np.array(["a", "b", "c"])[np.digitize(latent, [0, 1.5])],
    )
    pair = np.arange(ROWS) // 2
    utility = (rng.normal(0.8, 0.5, UNITS)[unit] * data["x"] + rng.gumbel(size=ROWS)).groupby(pair)
    return data.assign(
        above=stats.truncnorm.rvs(-eta, np.inf, eta, random_state=rng),
        counted=stats.poisson.ppf(rng.uniform(np.exp(-np.exp(eta)), 1), np.exp(eta)),
        rounded=np.select([latent < -2, latent > 3], [0, 1], data["share"]),
        second=rng.normal(y / 2 + rng.normal(0, 0.5, UNITS)[unit]),
        height=rng.normal(rng.normal(10, 1.5, UNITS)[unit] * expit((data["t"] - 4) / 1.5), 0.5),
        error=rng.uniform(0.8, 1.2, ROWS),
        other=(unit + rng.integers(1, UNITS, ROWS)) % UNITS,
        pair=pair,
        chosen=1 * (utility.rank() == 2),
    )


def write_inputs(folder):
    """The data, a matrix of relatives in families of five, and a map that is a ring."""
    simulated(np.random.default_rng(0)).to_csv(folder / "data.csv", index=False)
    units = np.arange(UNITS)
    pd.DataFrame(np.equal.outer(units // 5, units // 5) / 2 + np.eye(UNITS) / 2).to_csv(folder / "A.csv")
    pd.DataFrame({"from": units, "to": (units + 1) % UNITS}).to_csv(folder / "ring.csv", index=False)


def models(folder):
    for response, families in RESPONSES.items():
        for family in families:
            name = family + ", censored" * ("cens" in response) + ", truncated" * ("trunc" in response)
            yield name, {"formula": f"{response} {PLAIN}", "family": family}
    yield from OTHERS.items()
    for response, family in (("y", "gaussian"), ("count", "poisson")):
        for name, terms in TERMS.items():
            keys = {"matrices": {"A": str(folder / "A.csv")}} if name == "relatives" else {}
            yield f"{family}, {name}", {"formula": f"{response} ~ {terms}", "family": family} | keys
        on_map = {"area": "g", "graph": str(folder / "ring.csv")}
        yield f"{family}, map", {"formula": f"{response} ~ x", "family": family} | on_map


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(entry)}" for key, entry in value.items()) + "}"
    return json.dumps(value)


def timed(model, folder, *, with_command):
    start = time.process_time()
    result = distsens.run({"model": model}, data=folder / "data.csv", workers=0)
    row = {"method": result.method, "verdict": result.verdict, "python": round(time.process_time() - start, 2)}
    if with_command:
        (job := folder / "job.toml").write_text(f"model = {as_toml(model)}")
        command = [DISTSENS, "run", job, "--data", folder / "data.csv", "--out", tempfile.mkdtemp(dir=folder)]
        row["command"] = round(measure(command, folder).cpu_seconds, 2)
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--python-only", action="store_true")
    parser.add_argument("parts", nargs="*", default=[""])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        write_inputs(folder := Path(scratch))
        os.environ["JAX_COMPILATION_CACHE_DIR"] = scratch
        timed({"formula": "x ~ 1 + (1 | h)"}, folder, with_command=False)  # which imports the package
        for name, model in models(folder):
            if any(part in name for part in options.parts):
                print(f"{name:28}", *timed(model, folder, with_command=not options.python_only).values(), flush=True)


if __name__ == "__main__":
    main()
