"""A GPU's batch shapes, with the CPU standing in for the card, against the ordinary path."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from distsens.engine.connection import QUIET_RAY
from distsens.engine.embedded import LOOPBACK_ONLY
from distsens.latent import sums
from distsens.models.charts import centred_at
from distsens.numerics.backend import device
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.trees import size_of
from distsens.posterior.questions import expectations
from tests import isolation
from tests.helpers import COMMAND, ROOT, assert_same_tables, by_name, model_of, panel, write_csv

SLOPES = "y ~ x + (x | unit)"
CROSSED = "yes ~ x + (1 | unit) + (1 | item)"


@pytest.fixture(autouse=True)
def stand_in(monkeypatch):
    monkeypatch.setenv(device.STAND_IN, "1")


def ratings(units, rows=8):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(units), rows + np.arange(units) % 3)
    item = rng.integers(20, size=len(unit))
    x = rng.normal(size=len(unit))
    eta = (
        0.3 + (0.7 + rng.normal(0, 0.5, units)[unit]) * x + rng.normal(size=units)[unit] + rng.normal(0, 0.6, 20)[item]
    )
    responses = {"y": eta + rng.normal(size=len(x)), "yes": 1 * (rng.logistic(size=len(x)) < eta)}
    return responses | {"x": x, "unit": unit, "item": item, "half": np.where(unit % 2, "odd", "even")}


def choices(households=40):
    rng = np.random.default_rng(0)
    task = np.arange(30 * households) // 3
    columns = dict(zip("abcd", rng.normal(size=(4, len(task))), strict=True))
    tastes = rng.normal([1, -1, 0.5, 0], 0.7, (households, 4))[task // 10]
    utility = (np.sum(tastes.T * [*columns.values()], axis=0) + rng.gumbel(size=len(task))).reshape(-1, 3)
    chosen = 1 * (utility == utility.max(axis=1, keepdims=True)).ravel()
    return columns | {"chosen": chosen, "task": task, "unit": task // 10}


CHOICE = {"formula": "chosen ~ a + b + c + d + (a + b + c + d | unit)", "family": "choice", "task": "task"}
FITS = {
    "exact": (ratings(60), {"formula": SLOPES}, "threshold"),
    "quadrature": (ratings(250), {"formula": "yes ~ x + (1 | unit)", "family": "bernoulli"}, "threshold"),
    "crossed": (ratings(100), {"formula": CROSSED, "family": "bernoulli"}, "whitened"),
    "choice": (choices(), CHOICE | {"sampler": {"method": "whitened"}}, "whitened"),
    "mixture": (choices(), CHOICE | {"formula": "chosen ~ a + b + (a + b | unit)", "components": 2}, "mixture"),
}


@pytest.fixture
def lowered(monkeypatch):
    """The text of each kernel that is run with a GPU's shapes, as JAX would hand it to CUDA's compiler."""
    texts = {}
    usual = jax.jit

    def jit(function, **options):
        compiled = usual(function, **options)

        def lowering(*arguments, **keywords):
            if function.__name__ not in texts:
                traced = compiled.trace(*arguments, **keywords)
                texts[function.__name__] = traced.lower(lowering_platforms=("cuda",)).as_text()
            return compiled(*arguments, **keywords)

        return lowering if "compiler_options" in options and device.on_gpu() else compiled

    monkeypatch.setattr(jax, "jit", jit)
    return texts


@pytest.mark.integration
@pytest.mark.parametrize("name", [*list(FITS)[:-1], pytest.param("mixture", marks=pytest.mark.validate)])
def test_fits_agree_within_monte_carlo_error_and_lower_for_cuda(name, lowered, monkeypatch):
    monkeypatch.setenv(device.MEMORY, str(3 + list(FITS).index(name)))  # so that every kernel is made anew
    data, keys, method = FITS[name]
    on_cpu, on_gpu = (distsens.fit(data, **keys, workers=0, device=on) for on in ("cpu", "gpu"))
    assert (on_gpu.verdict, on_gpu.method, on_gpu.info["engine"]["device"]) == ("ok", method, "gpu")
    ordinary = by_name(on_cpu.summary)
    for parameter, row in by_name(on_gpu.summary).items():
        other = ordinary[parameter]
        assert abs(row["mean"] - other["mean"]) < 4 * np.hypot(row["mcse"], other["mcse"]), parameter
    error = np.hypot(*(fit.summary["ess"].to_numpy().min() ** -0.5 for fit in (on_cpu, on_gpu)))
    gaps = (on_gpu.units["mean"].to_numpy() - on_cpu.units["mean"].to_numpy()) / on_cpu.units["sd"].to_numpy()
    assert np.sqrt(np.mean(gaps**2)) < 2 * error

    assert lowered
    for kernel, text in lowered.items():
        assert not re.search("callback|lapack", text), kernel
        scatters = re.findall(r'"stablehlo.scatter"[^\n]*unique_indices = false[^\n]*\n(.*\n.*)', text)
        assert not [body for body in scatters if "stablehlo.add" in body and "f64" in body], kernel


@pytest.mark.parametrize(
    ("formula", "family", "gradients"),
    [
        (SLOPES, "gaussian", None),
        pytest.param("yes ~ x + (1 | unit)", "bernoulli", True, marks=pytest.mark.integration),
    ],
)
def test_sums_are_the_same_side_by_side_and_in_parts(formula, family, gradients, monkeypatch):
    data = ratings(2500, rows=2)
    model = model_of(data, formula, family=family)
    coordinates = centred_at(model, model.guesses[0], model.integrated)
    points = np.random.default_rng(0).normal(0, 0.1, (11, coordinates.size))
    ordinary = sums.compiled_sums(model, coordinates, points, gradients)
    for gigabytes, is_cut in (("16", False), ("0.0003", True)):
        monkeypatch.setenv(device.MEMORY, gigabytes)
        with jax_settings(device.named("gpu")):
            assert (8 * size_of(model) > device.room_for_data()) == is_cut
            np.testing.assert_allclose(sums.compiled_sums(model, coordinates, points, gradients), ordinary, 1e-9, 1e-8)


@pytest.mark.integration
@pytest.mark.parametrize(("formula", "units"), [("yes ~ x + (1 | unit)", 2500), (CROSSED, 300)])
def test_a_fit_in_little_memory_agrees(formula, units, monkeypatch):
    monkeypatch.setenv(device.MEMORY, "0.0005" if units > 1000 else "0.02")
    data = ratings(units, rows=2 if units > 1000 else 27)
    fits = [distsens.fit(data, formula, family="bernoulli", workers=0, device=on, draws=1000) for on in ("cpu", "gpu")]
    assert fits[1].verdict == "ok"
    means, errors = (np.array([fit.summary[column] for fit in fits]) for column in ("mean", "mcse"))
    assert np.all(np.abs(means[0] - means[1]) < 4 * np.hypot(*errors))


@pytest.mark.integration
def test_questions_agree(monkeypatch):
    summed = []
    usual = expectations.summed_means
    monkeypatch.setattr(expectations, "summed_means", lambda *given: summed.append(usual(*given)) or summed[-1])
    crossed = distsens.fit(ratings(100), CROSSED, family="bernoulli", workers=0)
    for units in ("fitted", "typical", {"item": "typical"}):  # of effects that the run kept, so the draws are the same
        tables = [distsens.effects(crossed, "x", by="item", units=units, device=on) for on in ("cpu", "gpu")]
        np.testing.assert_allclose(tables[1]["mean"], tables[0]["mean"], 1e-6)
    assert len(summed) == 3 and all(sums is not None for sums in summed)

    redrawn = distsens.fit(ratings(60), "yes ~ x + (1 | unit)", family="bernoulli", workers=0, draws=1000)
    tables = [distsens.means(redrawn, "x", device=on) for on in ("cpu", "gpu")]
    gaps = tables[0]["mean"].to_numpy() - tables[1]["mean"].to_numpy()
    assert np.all(np.abs(gaps) < 4 * np.hypot(*(table["mcse"].to_numpy() for table in tables))) and gaps.any()


@pytest.mark.skipif(bool(device.cards()), reason="There is a GPU")
def test_without_a_gpu_the_command_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.delenv(device.STAND_IN)
    command = [
        "fit",
        str(write_csv(tmp_path / "data.csv", panel())),
        SLOPES,
        "--out",
        str(tmp_path / "run"),
        "--device",
    ]
    outcome = CliRunner().invoke(app, [*command, "gpu"])
    assert outcome.exit_code == 2 and "distsens[gpu]" in outcome.output and not (tmp_path / "run").exists()
    outcome = CliRunner().invoke(app, [*command, "gpus"])
    assert outcome.exit_code == 2 and "Did you mean 'gpu'" in " ".join(outcome.output.split())


@pytest.mark.integration
def test_a_run_carries_on_only_with_its_own_batch_shapes(tmp_path, monkeypatch):
    def fit(**options):
        return distsens.fit(panel(), "y ~ x + (1 | unit)", workers=0, device="gpu", **options)

    fit(out=tmp_path / "run", draws=500)
    with pytest.raises(distsens.InputError, match=r"began on the GPU.*--device gpu"):
        distsens.resume(tmp_path / "run", draws=600, device="cpu")
    longer = distsens.resume(tmp_path / "run", draws=600)
    assert longer.info["engine"]["device"] == "gpu" and longer.info["engine"]["tasks_from_checkpoints"]
    assert_same_tables(longer, fit(draws=600))
    monkeypatch.setenv(device.MEMORY, "1")
    assert not distsens.resume(tmp_path / "run", draws=700).info["engine"]["tasks_from_checkpoints"]


@pytest.mark.integration
def test_a_sweep_gives_every_cell_its_device(tmp_path):
    job = {"model": {"formula": "y ~ x + (1 | unit)"}, "sampler": {"draws": 500}, "sweep": {"replicates": 2}}
    distsens.sweep(job, data=write_csv(tmp_path / "data.csv", panel()), out=tmp_path / "grid", workers=0, device="gpu")
    assert distsens.load(tmp_path / "grid/cells/1").info["engine"]["device"] == "gpu"


WITHOUT_RAY = """
import importlib.metadata, sys
usual = importlib.metadata.version
importlib.metadata.version = lambda name: usual("not-installed" if name == "ray" else name)
sys.modules["ray"] = None
import distsens
from tests.helpers import panel
assert distsens.fit(panel(), "y ~ x + (1 | unit)", device="gpu", draws=500).info["engine"]["workers"] == 0
"""


@pytest.mark.integration
def test_it_needs_no_ray():
    subprocess.run([sys.executable, "-c", WITHOUT_RAY], check=True, env=os.environ | {"PYTHONPATH": str(ROOT)})


ON_LOGICAL_GPUS = """
import ray
from distsens.engine.pools import open_pool
from distsens.numerics.backend import device
from distsens.runs.placement import where_for
from tests.engine.trials import on_pool

ray.init(num_cpus=3, num_gpus=1, resources={"TPU": 0}, include_dashboard=False)
with device.chosen(device.named("gpu")), open_pool(where_for("auto", "auto", 1), ["trial"], dict, print) as pool:
    assert on_pool(pool, lambda: len(ray.get_gpu_ids())) == [1] and on_pool(pool, device.on_gpu) == [True]
    assert len(pool._actors) == 1 and not ray.available_resources().get("GPU")
ray.shutdown()
"""


@pytest.mark.integration
def test_a_cluster_gets_an_actor_for_each_gpu(tmp_path):
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    command = [sys.executable, "-c", ON_LOGICAL_GPUS]
    process, mark = isolation.start(command, HOME=tmp_path, **QUIET_RAY, **LOOPBACK_ONLY)
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    assert not isolation.survivors(mark, 60)


@pytest.mark.validate
def test_actors_that_share_a_gpu_give_the_tables_of_one_process(tmp_path):
    command = [COMMAND, "fit", write_csv(tmp_path / "data.csv", panel()), "y ~ x + (1 | unit)", "--device", "gpu"]
    for workers in (0, 2):
        isolation.run([*command, "--draws", 500, "--workers", workers, "--out", tmp_path / str(workers)])
    in_process, on_actors = (distsens.load(tmp_path / name) for name in "02")
    assert on_actors.info["engine"]["workers"]
    assert_same_tables(in_process, on_actors)
