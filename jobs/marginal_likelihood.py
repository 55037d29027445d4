"""Table 3 of Braun and Damien: estimates of a log marginal likelihood, less its exact value.

python jobs/marginal_likelihood.py [DATA SETS A CELL]
"""

import os
import sys
from pathlib import Path

import numpy as np
from scipy import special, stats

import distsens

MODEL = Path(__file__).with_name("conjugate_regression.py")


def simulate(rows: int, covariates: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(rows), rng.standard_normal((rows, covariates))])
    return x, rng.normal(x @ np.append(5, np.linspace(-5, 5, covariates)))


def exact(x: np.ndarray, y: np.ndarray) -> float:
    return stats.multivariate_t.logpdf(y, shape=(np.eye(len(y)) + 5 * x @ x.T) / 2, df=4)


def fit(x: np.ndarray, y: np.ndarray, seed: int = 1) -> distsens.Result:
    os.environ["COVARIATES"] = str(x.shape[1] - 1)
    job = {"model": {"kind": "python", "file": MODEL}, "sampler": {"method": "threshold", "draws": 250}}
    data = {"y": y} | {f"x{number}": column for number, column in enumerate(x.T[1:])}
    return distsens.run(job, data=data, seed=seed, workers=0)


def harmonic_mean(x: np.ndarray, y: np.ndarray, result: distsens.Result) -> float:
    draws = result.draws.to_pandas()
    means, sds = draws.filter(like="coef").to_numpy() @ x.T, draws[["precision"]].to_numpy() ** -0.5
    return np.log(len(draws)) - special.logsumexp(-stats.norm.logpdf(y, means, sds).sum(axis=1))


def main(replicates: int = 3) -> None:
    print("covariates  rows     exact    ours  its se  equation 23  harmonic mean  ok")
    for covariates in (5, 25, 100):
        for rows in (200, 2000):
            found = []
            for seed in range(replicates):
                x, y = simulate(rows, covariates, seed)
                result, truth = fit(x, y), exact(x, y)
                others = np.array([result.info["log_evidence_as_published"], harmonic_mean(x, y, result)])
                ours = result.log_evidence - truth, result.log_evidence_se
                found.append([truth, *ours, *(others - truth), result.verdict == "ok"])
            line = "{:10} {:5} {:9.1f} {:+7.3f} {:7.3f} {:+12.2f} {:+14.1f} {:4.0%}"
            print(line.format(covariates, rows, *np.mean(found, axis=0)), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
