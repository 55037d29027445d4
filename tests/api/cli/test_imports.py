"""A small fit, and the questions that are put to it, load none of the libraries that are slow to import."""

import subprocess
import sys

import numpy as np
import pandas as pd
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


COMMAND = "import sys\nfrom distsens.api.cli import main\ntry: main()\nfinally: print(*sys.modules)"
SLOW_FOR_A_COMMAND = SLOW | {"pandas", "numpy.f2py", "numpy.testing", "scipy.optimize"}


def output_of(*words):
    command = [sys.executable, "-c", COMMAND, *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def panel():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"x": rng.normal(size=60), "y": rng.normal(size=60), "unit": np.arange(60) // 6})


@pytest.mark.integration
def test_small_commands_load_no_slow_library(tmp_path):
    data = tmp_path / "data.csv"
    run = tmp_path / "run"
    panel().to_csv(data, index=False)
    fit = ["fit", data, "y ~ x + (1 | unit)", "--out", run]
    for words in (fit, ["effects", run, "x"], ["predict", run, data, "--out", tmp_path / "predicted.csv"]):
        assert not SLOW_FOR_A_COMMAND.intersection(output_of(*words).split())


@pytest.mark.integration
def test_a_command_that_needs_pandas_gets_its_categories_and_dates(tmp_path):
    sizes = pd.Categorical(np.tile(["small", "large"], 30), ["small", "large"], ordered=True)
    days = pd.date_range("2020-01-01", periods=60)
    panel().assign(size=sizes, day=days).to_stata(tmp_path / "data.dta", write_index=False)
    output = output_of(
        "fit", tmp_path / "data.dta", "y ~ size + as.numeric(day) + (1 | unit)", "--out", tmp_path / "run"
    )
    assert "size[T.large]" in output
    assert "coef[as.numeric(day)]" in output
