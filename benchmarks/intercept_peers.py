"""Two peers for models with random intercepts alone. `bench.py` starts it, and reads what it writes to OUT.npz.

    python benchmarks/intercept_peers.py collapsed_gibbs|gpboost FORMULA FAMILY DATA CAP_CPU_SECONDS OUT.npz

`collapsed_gibbs` is the sampler of Papaspiliopoulos, Roberts and Zanella, Scalable inference for crossed random effects
models (2020), in plain NumPy. It draws each grouping's effects together with the coefficients, and then each variance
given its effects. `gpboost` is the point estimate of Kündig and Sigrist (2025).
"""

import re
import sys
import time

import numpy as np
import pandas as pd

INTERCEPTS = re.compile(r"\s*\+\s*\(1 \| (\w+)\)")
WARMUP, SWEEPS = 100, 10_000
SD_DF = 4  # of the half-t prior on each sd, whose scale is the response's sd, as ours is by default
LIKELIHOODS = {"gaussian": "gaussian", "bernoulli": "bernoulli_logit", "poisson": "poisson"}


def read(formula, path):
    """The response, the fixed columns and each grouping's codes. A column is a number, or a factor if it is text."""
    data = pd.read_csv(path)
    response, right = INTERCEPTS.sub("", formula).split(" ~ ")
    columns = [np.ones(len(data))]
    for term in right.split(" + ") if right != "1" else ():
        column = data[re.sub(r"\w+\((\w+)\)", r"\1", term)]
        is_factor = term.startswith("factor(") or not pd.api.types.is_numeric_dtype(column)
        column = (column - column.mean()) / column.std() if term.startswith("scale(") else column
        columns.append(pd.get_dummies(column, drop_first=True) if is_factor else column)
    y = data[response] if pd.api.types.is_numeric_dtype(data[response]) else pd.factorize(data[response], sort=True)[0]
    codes = [pd.factorize(data[name])[0] for name in INTERCEPTS.findall(formula)]
    return np.asarray(y, float), np.column_stack(columns).astype(float), codes


def collapsed_gibbs(y, fixed, codes, rng):
    """Yields the coefficients, the variances and sigma. The coefficients and log sigma have flat priors."""
    counts = [np.bincount(code) for code in codes]
    sums = [np.column_stack([np.bincount(code, column) for column in fixed.T]) for code in codes]
    gram = fixed.T @ fixed
    spread = y.var()
    effects = [np.zeros(len(count)) for count in counts]
    variances = np.full(len(codes), spread / (len(codes) + 1))
    precision = 1 / variances[0]
    less_effects = y.copy()
    while True:
        for term, (code, count, by_unit) in enumerate(zip(codes, counts, sums, strict=True)):
            totals = np.bincount(code, less_effects) + count * effects[term]
            with_fixed = less_effects @ fixed + effects[term] @ by_unit
            shrinkage = 1 / (count + 1 / (precision * variances[term]))
            weighted = by_unit.T * shrinkage
            root = np.linalg.cholesky(precision * (gram - weighted @ by_unit))
            halfway = np.linalg.solve(root, precision * (with_fixed - weighted @ totals))
            coef = np.linalg.solve(root.T, halfway + rng.standard_normal(len(gram)))
            noise = np.sqrt(shrinkage / precision) * rng.standard_normal(len(count))
            drawn = shrinkage * (totals - by_unit @ coef) + noise
            less_effects -= (drawn - effects[term])[code]
            effects[term] = drawn
            rate = rng.gamma((SD_DF + 1) / 2) / (1 / variances[term] + 1 / (SD_DF * spread))
            variances[term] = (rate + drawn @ drawn / 2) / rng.gamma((SD_DF + len(drawn)) / 2)
        errors = less_effects - fixed @ coef
        precision = rng.gamma(len(y) / 2) / (errors @ errors / 2)
        yield np.concatenate([coef, variances, [precision**-0.5]])


def by_collapsed_gibbs(y, fixed, codes, _family, cap):
    chain = collapsed_gibbs(y, fixed, codes, np.random.default_rng(1))
    for _ in range(WARMUP):
        next(chain)
    before = time.process_time()
    draws = []
    while len(draws) < SWEEPS and time.process_time() < cap:
        draws.append(next(chain))
    return {"draws": draws, "before": before, "sampling": time.process_time() - before}


def by_gpboost(y, fixed, codes, family, _cap):
    import gpboost

    model = gpboost.GPModel(group_data=np.column_stack(codes), likelihood=LIKELIHOODS[family])
    model.fit(y=y, X=fixed)
    return {"coef": np.ravel(model.get_coef()), "variances": np.ravel(model.get_cov_pars())}


if __name__ == "__main__":
    peer, formula, family, data, cap, out = sys.argv[1:]
    fit = {"collapsed_gibbs": by_collapsed_gibbs, "gpboost": by_gpboost}[peer]
    np.savez(out, **fit(*read(formula, data), family, float(cap)))
