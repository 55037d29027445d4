"""What derivatives and sensitivities cost, as ratios within one run.

python benchmarks/sensitivity.py [jacobian] [rows] [memory] [check] [map]
"""

import json
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from ad_paper import chain_of, seconds
from measuring import DISTSENS, measure
from scipy import sparse, spatial
from threadpoolctl import threadpool_limits


def jacobian():
    plain, pathwise, bumped = (seconds(run, 11_000) for run in chain_of("gaussian", 1000, 7))
    print(f"7 coefficients, 38 inputs, 11,000 sweeps: plain {plain:.3f} s")
    print(f"  whole Jacobian {pathwise:.3f} s, {pathwise / plain:.1f} × the plain chain")
    print(f"  central bumps side by side {bumped:.2f} s, {bumped / pathwise:.1f} × the Jacobian")
    print(f"  central bumps as 76 plain chains {76 * plain:.2f} s, {76 * plain / pathwise:.1f} × the Jacobian")


def by_rows():
    few, many = (seconds(chain_of("two equations", rows, 7)[0], 20_000) for rows in (470, 47_000))
    print(f"Two equations: a sweep takes {few * 50:.1f} µs at 470 rows, and {many / few:.2f} × that at 47,000")


def memory():
    pathwise = chain_of("gaussian", 1000, 7)[1]
    pathwise(100)
    for sweeps in (11_000, 110_000):
        tracemalloc.start()
        pathwise(sweeps)
        print(
            f"The whole Jacobian over {sweeps:,} sweeps holds at most {tracemalloc.get_traced_memory()[1] / 1e6:.2f} MB"
        )
        tracemalloc.stop()


def check():
    with tempfile.TemporaryDirectory() as name:
        folder, rng = Path(name), np.random.default_rng(0)
        draws = pd.DataFrame(rng.normal(0.3, 0.2, (4000, 100)), columns=[f"beta.{n}" for n in range(1, 101)])
        draws.assign(chain=np.arange(4000) // 1000).to_csv(folder / "draws.csv", index=False)
        (folder / "priors.toml").write_text('[priors]\nbeta = { dist = "normal", sd = 1 }')
        spent, *_ = measure(
            [DISTSENS, "check", folder / "draws.csv", "--priors", folder / "priors.toml", "--out", folder / "out"],
            folder,
        )
    print(f"check on 4,000 draws of 100 parameters: {spent:.1f} s")


def disease_map(areas=3000):
    """Areas are the cells about random points, with about ten cases expected in each."""
    rng = np.random.default_rng(0)
    triangles = spatial.Delaunay(rng.random((areas, 2))).simplices
    edges = np.unique(np.sort(np.vstack([triangles[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])), axis=0)
    differences = (
        sparse.eye_array(areas, format="csr")[edges[:, 0]] - sparse.eye_array(areas, format="csr")[edges[:, 1]]
    )
    smooth = sparse.linalg.lsqr(differences, rng.normal(0, 0.5, len(edges)))[0]
    x, expected = rng.normal(size=areas), rng.gamma(2, 5, areas)
    cases = rng.poisson(expected * np.exp(0.2 * x + smooth + rng.normal(0, 0.15, areas)))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pd.DataFrame({"area": range(areas), "cases": cases, "x": x, "e": expected}).to_csv(folder / "map.csv")
        pd.DataFrame(edges, columns=["a", "b"]).to_csv(folder / "edges.csv", index=False)
        keys = 'kind = "disease_map"\nformula = "cases ~ x + offset(log(e))"\narea = "area"\ngraph = "edges.csv"'
        (folder / "map.toml").write_text(f'[data]\npath = "map.csv"\n[model]\n{keys}')
        spent, gigabytes, _ = measure([DISTSENS, "run", folder / "map.toml", "--out", folder / "out"], folder)
        info = json.loads((folder / "out/run.json").read_text())
    print(f"A map of {areas:,} areas: {spent:.0f} s, {gigabytes:.2f} GB, {info['method']}, {info['verdict']}")
    print(f"  {info['engine']['workers']} workers;", info["diagnostics"], *info["reasons"])


if __name__ == "__main__":
    threadpool_limits(1, "blas")  # as in a run
    cases = {"jacobian": jacobian, "rows": by_rows, "memory": memory, "check": check, "map": disease_map}
    for case in sys.argv[1:] or cases:
        cases[case]()
