"""Constrained and mixture models of choice, beside bayesm and beside planted segments."""

import shutil
import subprocess
import time

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import distsens
from distsens.diagnostics.chains import mean_ess
from distsens.job.reader import read_tables
from tests.helpers import ROOT, shared

pytestmark = [pytest.mark.validate, pytest.mark.filterwarnings("ignore::UserWarning")]
BAYESM_SECONDS = 700  # a chain of a fifth as long overstates its effective size, since its means wander slowly


def bayesm(model, folder):
    """Draws of the population's mean and of its covariance's upper triangle, and (draws, components, 21) of parts."""
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    arguments = ["bayesm", model, "none", "choice", shared("data/camera.csv"), BAYESM_SECONDS, folder / "out.csv"]
    subprocess.run(["Rscript", ROOT / "benchmarks/peers.R", *map(str, arguments)], check=True, capture_output=True)
    table, parts = (pd.read_csv(folder / name).to_numpy() for name in ("out.csv", "out.csv.parts"))
    draws = np.hstack([table[:, 2:12], table[:, 12:].reshape(-1, 10, 10)[:, *np.triu_indices(10)]])
    print(f"bayesm: {table[0, :2].round()} CPU seconds, for {mean_ess(draws[None]).min():.1f} effective draws")
    late = len(draws) // 5  # its chain is slow to leave its start
    return draws[late:], parts[len(parts) - len(draws) + late :].reshape(len(draws) - late, -1, 21)


def matched_priors(folder, count=4000):
    """The normal and the inverse Wishart that are nearest to what bayesm's prior in peers.R implies for the whole
    population's mean and covariance. The second has the same mean precision and mean log determinant."""
    moments, rng = pd.read_csv(folder / "out.csv.moments").to_numpy().ravel(), np.random.default_rng(0)
    covariances = stats.invwishart.rvs(24, np.eye(10), (count, 3), rng).reshape(count, 3, 10, 10)
    means = (np.linalg.cholesky(covariances / 0.5) @ rng.standard_normal((count, 3, 10, 1)))[..., 0]
    weights = rng.dirichlet([4] * 3, count)
    apart = means - (mean := np.einsum("nk,nki->ni", weights, means))[:, None]
    whole = np.einsum("nk,nkij->nij", weights, covariances + apart[..., None] * apart[..., None, :])
    precision, log_det = np.trace(np.linalg.inv(whole).mean(axis=0)) / 10, np.linalg.slogdet(whole)[1].mean()
    df = optimize.brentq(
        lambda df: np.sum(np.log(df / 2 / precision) - special.digamma((df - np.arange(10)) / 2)) - log_det, 11, 500
    )
    scale = 0.75 * 13 * moments[10:].reshape(10, 10)
    scale = (scale + scale.T) / 2
    return {
        "coef": {"dist": "normal", "mean": moments[:10].tolist(), "cov": (mean.var() * scale).tolist()},
        "cov": {"dist": "inverse_wishart", "df": df, "scale": (df / precision * scale).tolist()},
    }


def gaps(ours, draws, allowance):
    """In Monte Carlo errors, beyond an allowance in posterior sds for priors that cannot be matched."""
    error = np.hypot(ours["mcse"], ours["sd"] / np.sqrt(mean_ess(draws[None])))
    distance = np.abs(ours["mean"] - draws.mean(axis=0))
    print(f"The largest gap is {np.max(distance / error):.1f} errors, and {np.max(distance / ours['sd']):.2f} sds")
    return (distance - allowance * ours["sd"]) / error


@pytest.mark.parametrize(
    ("model", "keys"),
    [("camera", {}), ("camera_negative", {"negative": ["price"]}), ("camera_mixture", {"components": 3})],
)
def test_camera_agrees_with_bayesm(model, keys, tmp_path):
    job, allowance = read_tables(ROOT / "jobs/camera.toml"), 0.5 * ("components" in keys)
    job["model"] |= keys
    job["priors"]["cov"]["df"] += 1  # bayesm's wide prior on the mean depends on the covariance, which adds this
    draws, parts = bayesm(model, tmp_path)
    job["priors"] = matched_priors(tmp_path) if "components" in keys else job["priors"]
    began = time.process_time()
    result = distsens.run(job, data=shared("data/camera.csv"), workers=0)
    print(f"ours: {time.process_time() - began:.0f} CPU seconds", result.info["diagnostics"], result.reasons)
    density = distsens.tastes(result).to_pandas()[2::6]
    assert gaps(result.summary.to_pandas(), draws, allowance).max() < 4.5
    effect = pd.factorize(density["effect"])[0]
    theirs = stats.norm.pdf(density["value"], parts[..., 1 + effect], parts[..., 11 + effect]) * parts[..., :1]
    assert gaps(density, theirs.sum(axis=1), allowance).max() < 4.5
    assert result.verdict == "ok"


def planted(gap):
    """Three tenths of 200 households differ from the rest by `gap` in their taste for a."""
    rng, (household, task, _) = np.random.default_rng(0), np.indices((200, 16, 3)).reshape(3, -1)
    in_minority, columns = np.arange(200) < 60, rng.normal(size=(len(task), 2))
    tastes = rng.normal([1, -1], 0.4, (200, 2)) - np.outer(in_minority, [gap, 0])
    utility = rng.gumbel(np.sum(columns * tastes[household], axis=1)).reshape(-1, 3)
    chosen = 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()
    return pd.DataFrame(columns, columns=["a", "b"]).assign(household=household, task=task, chosen=chosen)


@pytest.mark.parametrize(("gap", "components"), [(3, 2), (3, 4), (0, 3)])
def test_planted_segments_are_recovered_and_spare_components_are_harmless_or_flagged(gap, components):
    formula = "chosen ~ a + b + (a + b | household)"
    result = distsens.fit(planted(gap), formula, family="choice", task="task", components=components, workers=0)
    print(result.verdict, result.reasons, result.info["diagnostics"])
    assert result.verdict == "ok" or components > 2
    if result.verdict == "ok":
        found = distsens.tastes(result).to_pandas().query("effect == 'a'")
        truth = 0.7 * stats.norm.pdf(found["value"], 1, 0.4) + 0.3 * stats.norm.pdf(found["value"], 1 - gap, 0.4)
        assert np.all(np.abs(found["mean"] - truth) < 4 * found["sd"] + 0.002)
        is_peak = (found["mean"] > found["mean"].shift(1)) & (found["mean"] > found["mean"].shift(-1))
        assert found["value"][is_peak].tolist() == pytest.approx([-2, 1] if gap else [1], abs=0.4)
