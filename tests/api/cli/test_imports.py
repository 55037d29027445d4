"""A small fit, and the questions that are put to it, load none of the libraries that are slow to import."""

import subprocess
import sys

import pytest

SESSION = """
import sys, warnings
import numpy as np
import distsens

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)
data = {"x": rng.normal(size=60), "f": np.tile(["a", "b", "c"], 20), "unit": np.arange(60) // 6}
data["y"] = rng.poisson(np.exp(1 + data["x"] / 3))
run, rival = (distsens.fit(data, f"y ~ {fixed} + (1 | unit)", family=sys.argv[1]) for fixed in ("x + f", "x"))
distsens.effects(run, "x"), distsens.means(run, "f"), distsens.predict(run, data), distsens.residuals(run)
distsens.loo(run), distsens.compare(run, rival), distsens.whatif(run, {"coef.sd": 10})
print(*sys.modules)
"""
SLOW = {"jax", "ray", "matplotlib", "scipy.stats", "arviz", "arviz_stats", "blackjax", "formulaic"}


@pytest.mark.integration
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_small_questions_load_no_slow_library(family):
    session = subprocess.run([sys.executable, "-c", SESSION, family], capture_output=True, text=True, check=True)
    assert not SLOW.intersection(session.stdout.split())
