"""How often 90% intervals cover the truth under the default priors, and with lme4.

    python benchmarks/default_priors.py [--sets N] [--lme4 N] [--fits N] [--only FAMILY:UNITS ...] [--out FILE]

The model is y ~ x + (1 | unit), with ten rows a unit and a 0/1 column x. The posterior of every data set is found by
importance sampling, from a likelihood that is written out here. The first data sets of each cell are also fitted in the
ordinary way, with default flags, and given to lme4, which needs R. The `gap` of a fit is the largest distance of its
bounds from those of the importance sampler, as a share of the interval's length. Two more models, `slope:20` and
`rare:3`, have only ordinary fits.
"""

import argparse
import subprocess
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import distsens
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem

FORMULA, HALF, COEF = "y ~ x + (1 | unit)", 5, np.array([0.3, 0.5])
NOISE = {"gaussian": 1.0, "bernoulli": np.pi / np.sqrt(3)}
UNITS, RATIOS = (5, 20, 200, 2000), (0, 0.25, 0.5, 1, 2)
NODES, POINTS, LEAST_ESS = np.linspace(-5.5, 5.5, 71), 1000, 400


def simulate(family, units, sd, rng):
    unit, x = np.repeat(np.arange(units), 2 * HALF), np.tile(np.repeat([0.0, 1.0], HALF), units)
    eta = COEF[0] + COEF[1] * x + sd * rng.normal(size=units)[unit]
    y = eta + rng.normal(size=len(x)) if family == "gaussian" else 1 * (rng.logistic(size=len(x)) < eta)
    return pd.DataFrame({"y": y, "x": x, "unit": unit})


def gaussian(y):
    """The log likelihood in the coefficients, log sd and log precision; and a start. `y` is (units, 2, rows)."""
    units, means, slope = len(y), y.mean(axis=(1, 2)), np.diff(y.mean(axis=(0, 2)))[0]
    within = np.sum((y - means[:, None, None] - slope * np.array([[-0.5], [0.5]])) ** 2)

    def log_likelihood(first, second, log_sd, log_precision):
        of_mean = np.exp(2 * log_sd) + np.exp(-log_precision) / (2 * HALF)
        between = units * (np.log(of_mean) + (means.var() + (means.mean() - first - second / 2) ** 2) / of_mean)
        squares = within + y.size / 4 * (second - slope) ** 2
        return ((y.size - units) * log_precision - np.exp(log_precision) * squares - between) / 2

    return log_likelihood, [means.mean(), slope, np.log(means.std()), 0.0]


def bernoulli(y):
    """Likewise, without a precision. A unit is known by its two counts of ones."""
    counts = np.zeros((HALF + 1, HALF + 1))
    np.add.at(counts, tuple(y.sum(axis=2).T), 1)
    weights = special.softmax(-(NODES**2) / 2)

    def by_count(eta):
        odds = np.exp(np.clip(eta, -60, 60))
        return np.cumprod([(1 + odds) ** -HALF, *[odds] * HALF], axis=0).swapaxes(0, 1)

    def log_likelihood(first, second, log_sd):
        eta = first[:, None] + np.exp(log_sd)[:, None] * NODES
        chances = by_count(eta) * weights @ by_count(eta + second[:, None]).mT
        return np.sum(counts * np.log(chances + 1e-300), axis=(1, 2))

    return log_likelihood, [0.0, 0.0, 0.0]


def log_prior(prior, values):
    return prior.log_densities(prior.hyperparameters()[None], values)[0]


def intervals(family, data, rng):
    """The 5% and 95% bounds of the two coefficients and the sd."""
    priors = build_problem(read_job({"model": {"formula": FORMULA, "family": family}}), data).model.priors
    log_likelihood, start = (gaussian if family == "gaussian" else bernoulli)(data.y.to_numpy().reshape(-1, 2, HALF))
    mean, shape = np.array(start), np.eye(len(start))
    for _ in range(40):  # until the proposal fits
        proposal = stats.multivariate_t(mean, shape, df=5)
        points = np.clip(proposal.rvs(POINTS, rng), -100, 100)
        logs = log_likelihood(*points.T) + log_prior(priors["coef"], points[:, :2]) - proposal.logpdf(points)
        logs += log_prior(priors["cov"], np.exp(2 * points[:, 2, None, None])) + 2 * points[:, 2]
        if family == "gaussian":
            logs += log_prior(priors["precision"], np.exp(points[:, 3])) + points[:, 3]
        if 1 / np.sum((shares := special.softmax(logs)) ** 2) > LEAST_ESS:
            values = np.column_stack([points[:, :2], np.exp(points[:, 2])])
            return np.quantile(values, [0.05, 0.95], axis=0, weights=shares, method="inverted_cdf")
        tempered = (special.softmax(logs / 2**power) for power in range(60))
        weights = next(weights for weights in tempered if 1 / (weights @ weights) > 40)
        mean, shape = weights @ points, np.cov(points.T, aweights=weights)
    raise RuntimeError("The importance sampler found no proposal.")


def fitted(family, data, seed):
    with warnings.catch_warnings(action="ignore"):
        result = distsens.fit(data, FORMULA, family=family, workers=0, seed=seed)
    if result.verdict != "ok":
        print(f"{family}, {data.unit.nunique()} units, seed {seed}: {result.verdict}.", *result.reasons, flush=True)
    bounds = result.summary.to_pandas()[["q05", "q95"]].to_numpy()[:3].T
    return result.verdict, np.column_stack([bounds[:, :2], np.sqrt(bounds[:, 2])])


def by_lme4(family, data_sets):
    """`data_sets` are pairs of a true sd and its data."""
    with tempfile.TemporaryDirectory() as folder:
        frames = [data.assign(set=number, sd=sd) for number, (sd, data) in enumerate(data_sets)]
        pd.concat(frames).to_csv(path := Path(folder, "sets.csv"), index=False)
        script = Path(__file__).with_suffix(".R")
        subprocess.run(["Rscript", script, path, family, *map(str, COEF)], check=True)
        return pd.read_csv(path).to_dict("records")


def judged(bounds, sd):
    covers = (bounds[0] <= [*COEF, sd]) & ([*COEF, sd] <= bounds[1])
    return {"coef": covers[:2].mean()} | ({"sd": covers[2]} if sd else {"zero": bounds[0, 2] < bounds[1, 2] / 5})


def with_slopes(sd, seed):
    """Gaussian rows of 20 units, whose intercepts have an sd of 1 and whose slopes have this one."""
    rng, unit = np.random.default_rng([20, seed, int(4 * sd)]), np.repeat(np.arange(20), 2 * HALF)
    x, effects = rng.normal(size=len(unit)), (COEF + rng.normal(size=(20, 2)) * [1, sd])[unit]
    data = {"y": effects[:, 0] + effects[:, 1] * x + rng.normal(size=len(x)), "x": x, "unit": unit}
    result = distsens.fit(data, "y ~ x + (1 + x | unit)", workers=0, seed=seed)
    bounds = result.summary.to_pandas()[["q05", "q95"]].to_numpy().T
    return {"ok": result.verdict == "ok"} | judged(np.column_stack([bounds[:, :2], np.sqrt(bounds[:, 4])]), sd)


def with_rare_level(size, seed):
    """Bernoulli rows, of which 3 in 200 are in a level with this effect, up or down. Only that is judged."""
    rng, x, effect = np.random.default_rng([3, seed, int(4 * size)]), 1 * (np.arange(200) < 3), size * (-1) ** seed
    result = distsens.fit(
        {"y": 1 * (rng.logistic(size=200) < effect * x - 1), "x": x}, "y ~ x", family="bernoulli", workers=0, seed=seed
    )
    row = result.summary.to_pylist()[1]
    return {"ok": result.verdict == "ok", "coef": row["q05"] <= effect <= row["q95"]}


def main(sets, lme4, fits, only, out):
    rows = []
    for number, (family, units) in enumerate(product(NOISE, UNITS)):
        if only and f"{family}:{units}" not in only:
            continue
        for_lme4, cells_of_lme4, first = [], [], len(rows)
        fewer = 4 if units > 1000 else 1
        for at, replicate in product(range(len(RATIOS)), range(sets)):
            cell = {"family": family, "units": units, "ratio": RATIOS[at], "replicate": replicate}
            sd, rng = RATIOS[at] * NOISE[family], np.random.default_rng([number, at, replicate])
            data = simulate(family, units, sd, rng)
            sampled = intervals(family, data, rng)
            rows.append(cell | {"by": "defaults"} | judged(sampled, sd))
            if replicate < lme4 // fewer:
                for_lme4.append((sd, data))
                cells_of_lme4.append(cell | {"by": "lme4"})
            if replicate < fits // fewer:
                verdict, bounds = fitted(family, data, len(RATIOS) * replicate + at)
                gap = np.max(np.abs(bounds - sampled) / (bounds[1] - bounds[0]))
                rows.append(cell | {"by": "fit", "ok": verdict == "ok", "gap": gap} | judged(bounds, sd))
        if for_lme4:
            rows += [cell | row for cell, row in zip(cells_of_lme4, by_lme4(family, for_lme4), strict=True)]
        print(means(rows[first:], ["family", "units", "by"]).to_string(), flush=True)
        if out:
            pd.DataFrame(rows).to_csv(out, index=False)
    for name, simulated in (("slope:20", with_slopes), ("rare:3", with_rare_level)):
        if not only or name in only:
            cell = dict(zip(["family", "units"], name.split(":"), strict=True)) | {"by": "fit"}
            with warnings.catch_warnings(action="ignore"):
                rows += [
                    cell | {"ratio": ratio} | simulated(ratio, seed) for ratio, seed in product(RATIOS, range(sets))
                ]
            print(means(rows[-sets * len(RATIOS) :], ["family", "units", "by"]).to_string(), flush=True)
    cells = means(rows, ["by", "family", "units", "ratio"])
    print("Pooled:", means(rows, ["by"]).to_string(), means(rows, ["ratio", "by"]).to_string(), sep="\n")
    for column in cells.columns.intersection(["coef", "sd", "zero"]):
        worst = cells.sort_values(column).groupby("by").head(3)[[column, "sets"]].sort_index()
        print("The worst cells:", worst.to_string(), sep="\n")


def means(rows, keys):
    groups = pd.DataFrame(rows).groupby(keys, sort=False)
    columns = [name for name in ("coef", "sd", "zero", "ok", "gap") if name in groups.obj]
    return groups[columns].agg(lambda column: column.astype(float).mean()).round(3).assign(sets=groups.size())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=48, help="data sets for each family, number of units and sd")
    parser.add_argument("--lme4", type=int, default=12, help="of those, for lme4; a quarter as many with 2,000 units")
    parser.add_argument("--fits", type=int, default=12, help="of those, for an ordinary fit; likewise")
    parser.add_argument("--only", nargs="+", help="some rows of the grid, such as bernoulli:200")
    parser.add_argument("--out", type=Path, help="a CSV file to get a row for each data set and method")
    main(**vars(parser.parse_args()))
