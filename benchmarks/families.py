"""What the ordinal and zero-inflated models cost beside their plainer kin, with an intercept a unit.

    python benchmarks/families.py [UNITS]

Each unit has 10 rows, and there are 10,000 by default. Times are CPU seconds for a whole fit, in process.
"""

import sys
import time

import numpy as np

import distsens


def main(units=10_000):
    rng, unit = np.random.default_rng(0), np.arange(units).repeat(10)
    x = rng.normal(size=len(unit))
    eta = 0.3 + 0.5 * x + rng.normal(0, 0.7, units)[unit]
    latent, counts = eta + rng.logistic(size=len(unit)), rng.poisson(rng.gamma(3, np.exp(eta) / 3))
    pairs = [
        {"bernoulli": 1 * (latent > 0), "ordinal": np.digitize(latent, [-1.5, -0.5, 0.5, 1.5])},
        {"negbinomial": counts, "zero_inflated_negbinomial": counts * (rng.random(len(unit)) > 0.25)},
    ]
    for pair in pairs:
        seconds = []
        for family, y in pair.items():
            start = time.process_time()
            result = distsens.fit({"y": y, "x": x, "unit": unit}, "y ~ x + (1 | unit)", family=family, workers=0)
            seconds.append(time.process_time() - start)
            print(f"{family}: {seconds[-1]:.1f} s, {result.method}, {result.verdict}", *result.reasons, flush=True)
        print(f"ratio {seconds[1] / seconds[0]:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
