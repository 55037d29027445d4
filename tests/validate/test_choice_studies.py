"""Constrained and mixture models of choice, beside bayesm and beside planted segments."""

import shutil
import subprocess
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import distsens
from distsens.inputs.job.reader import read_tables
from distsens.numerics.checks.chains import mean_ess
from distsens.samplers.mixture import population
from distsens.samplers.mixture.state import Target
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


def impose_bayesms_prior(folder, monkeypatch):
    """No job can state it. The centre and the scale that the chain would learn are fixed where peers.R fixed them, and
    the job's priors for the whole population are switched off."""
    moments = pd.read_csv(folder / "out.csv.moments").to_numpy().ravel()
    centre, scale = moments[:10], 0.75 * 13 * moments[10:].reshape(10, 10)
    monkeypatch.setattr(population, "drawn_common", lambda *_: population.Common(jnp.array(centre), jnp.array(scale)))
    monkeypatch.setattr(Target, "tilt", lambda *_: jnp.zeros(()))


def gaps(ours, draws):
    """In Monte Carlo errors."""
    error = np.hypot(ours["mcse"], ours["sd"] / np.sqrt(mean_ess(draws[None])))
    distance = np.abs(ours["mean"] - draws.mean(axis=0))
    print(f"The largest gap is {np.max(distance / error):.1f} errors, and {np.max(distance / ours['sd']):.2f} sds")
    return distance / error


@pytest.mark.parametrize(
    ("model", "keys"),
    [("camera", {}), ("camera_negative", {"negative": ["price"]}), ("camera_mixture", {"components": 3})],
)
def test_camera_agrees_with_bayesm(model, keys, tmp_path, monkeypatch):
    job = read_tables(ROOT / "jobs/camera.toml")
    job["model"] |= keys
    job["priors"]["cov"]["df"] += 1  # bayesm's wide prior on the mean depends on the covariance, which adds this
    draws, parts = bayesm(model, tmp_path)
    if "components" in keys:
        impose_bayesms_prior(tmp_path, monkeypatch)
        job["sampler"] = {"draws": 400}  # more would add little, since bayesm has about 100 effective draws
    began = time.process_time()
    result = distsens.run(job, data=shared("data/camera.csv"), workers=0)
    print(f"ours: {time.process_time() - began:.0f} CPU seconds", result.info["diagnostics"], result.reasons)
    density = distsens.tastes(result).to_pandas()[2::6]
    assert gaps(result.summary.to_pandas(), draws).max() < 4.5
    effect = pd.factorize(density["effect"])[0]
    theirs = stats.norm.pdf(density["value"], parts[..., 1 + effect], parts[..., 11 + effect]) * parts[..., :1]
    assert gaps(density, theirs.sum(axis=1)).max() < 4.5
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
