"""What leave-one-out costs beside its fit.

    python benchmarks/comparison.py

Times are CPU seconds of a whole command in one process, with nothing compiled beforehand.
"""

import tempfile
from pathlib import Path

from measuring import DISTSENS, HOUSEHOLDS, measure, simulated


def loo(scratch):
    data, out = simulated("gaussian", 50_000, scratch), scratch / "large"
    fit = measure([DISTSENS, "fit", data, HOUSEHOLDS, "--workers", 0, "--out", out], scratch)
    found = measure([DISTSENS, "loo", out, "--workers", 0], scratch)
    for name, cost in (("The fit of 500,000 rows", fit), ("Their LOO", found)):
        print(f"{name}: {cost.cpu_seconds:.1f} s, {cost.gigabytes:.2f} GB")
    print(f"ratio {found.cpu_seconds / fit.cpu_seconds:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        loo(Path(folder))
