"""Data, models and comparisons that several tests use."""

import json
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distsens.inputs.design_builder import build_design
from distsens.inputs.job.reader import read_job
from distsens.latent.forms.kinds import build_problem
from distsens.numerics.checks.chains import mean_ess
from distsens.runs.results.parts import Parts

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
COMMAND = str(Path(sys.executable).with_name("distsens"))

PROPER = {
    "coef": {"dist": "normal", "mean": 0.5, "sd": 2},
    "cov": {"dist": "inverse_wishart", "df": 5, "scale": 1.5},
    "precision": {"dist": "gamma", "shape": 3, "rate": 2},
}
FLAT = {name: {"dist": "flat"} for name in PROPER}
SLOPES = "y ~ x + w + (1 + x | unit)"
MEANS = "y ~ 1 + (1 | unit)"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


def panel(units=25, seed=0, spread=1.0):
    """Unequal units, some with fewer rows than effects, in shuffled rows. w is constant in a unit."""
    rng = np.random.default_rng(seed)
    unit = rng.permutation(np.repeat(np.arange(units), 1 + np.arange(units) * 3 % 11))
    x, w = rng.normal(size=len(unit)), rng.normal(size=units)[unit]
    effects = spread * rng.normal(size=(units, 2))[unit]
    y = 1 + effects[:, 0] + (effects[:, 1] - 1) * x + 0.5 * w + 0.7 * rng.normal(size=len(unit))
    return {"y": y, "x": x, "w": w, "unit": unit}


def wide_panel(effects, units):
    """Data in which every coefficient varies by unit, and their formula."""
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(units), effects + 6)
    columns = {f"x{number}": rng.normal(size=len(unit)) for number in range(1, effects)}
    coefficients = rng.normal(1, 0.5, (effects, units))[:, unit]
    y = coefficients[0] + (coefficients[1:] * [*columns.values()]).sum(axis=0) + rng.normal(size=len(unit))
    terms = " + ".join(columns)
    return columns | {"y": y, "unit": unit}, f"y ~ {terms} + ({terms} | unit)"


def write_csv(path, columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text("\n".join([",".join(columns), *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def every_stage_job(folder, units, draws=500):
    write_csv(folder / "data.csv", panel(units))
    (folder / "job.toml").write_text(f"""
[data]
path = "data.csv"
[model]
formula = "{SLOPES}"
[sampler]
draws = {draws}
keep_unit_draws = true
[sensitivity]
methods = ["score", "hellinger", "pathwise", "bump"]
""")
    return folder / "job.toml"


class Heard(list):
    def say(self, text):
        self.append(text)

    def progress(self, stage, done, total):
        pass


def design_of(data, formula, **keys):
    return build_design(data, read_job({"model": {"formula": formula, **keys}}).model)


def model_of(data, formula, priors=None, **keys):
    return build_problem(read_job({"model": {"formula": formula, **keys}, "priors": priors or {}}), data).model


def by_name(table, key="parameter"):
    return {row[key]: row for row in table.to_pylist()}


def derivatives(result, method, statistic="mean"):
    rows = result.sensitivity.to_pylist()
    return {
        (r["parameter"], r["hyperparameter"]): r for r in rows if (r["method"], r["statistic"]) == (method, statistic)
    }


def assert_matches_reference(summary, name):
    """Means within 4 combined standard errors, and sds within 15%."""
    reference = json.loads(shared(f"reference/{name}.json").read_text())["parameters"]
    ours = by_name(summary)
    assert set(reference) <= set(ours)
    for parameter, theirs in reference.items():
        se = np.hypot(ours[parameter]["mcse"], theirs["sd"] / np.sqrt(theirs["ess"]))
        assert abs(ours[parameter]["mean"] - theirs["mean"]) < 4 * se, parameter
        if not theirs.get("heavy_tailed"):
            assert ours[parameter]["sd"] == pytest.approx(theirs["sd"], rel=0.15), parameter


def assert_matches_exact(result, exact):
    """Means and sds, each within 4 Monte Carlo standard errors of (mean, sd) known exactly."""
    ours = by_name(result.summary)
    assert len(set(ours) & set(exact)) >= max(len(ours) - 1, 1)
    for name in set(ours) & set(exact):
        row, (mean, sd) = ours[name], exact[name]
        squares = (result.draws[name].to_numpy() - mean) ** 2
        assert abs(row["mean"] - mean) < 4 * row["mcse"], name
        ess = min(row["ess"], len(squares))
        if result.method != "threshold":  # a chain can mix faster for a mean than for a square
            ess = mean_ess(squares.reshape(result.draws["chain"][-1].as_py() + 1, -1, 1))[0]
        assert abs(squares.mean() - sd**2) < 4 * squares.std() / np.sqrt(ess), name


def quick_for(quick, cases):
    """Parameters for a test. All but the quick ones are left to `make validate`."""
    return [case if case in quick else pytest.param(case, marks=pytest.mark.validate) for case in cases]


def assert_same_tables(first, second, *, data_as_text=False):
    """With `data_as_text` the data may differ in type, as a CSV file's numbers and a data frame's do."""
    for name in (name for name, table in vars(first).items() if isinstance(table, pa.Table | Parts)):
        one, other = getattr(first, name), getattr(second, name)
        other = other.cast(one.schema) if data_as_text and name == "data" else other
        assert one.schema == other.schema, name
        for column in one.column_names:
            if one[column].type == "double":
                np.testing.assert_allclose(one[column], other[column], rtol=1e-9, atol=0, err_msg=f"{name}.{column}")
            else:
                assert one[column].equals(other[column]), (name, column)
    if first.log_evidence is None or second.log_evidence is None:  # then both must say why there is none
        assert first.log_evidence is second.log_evidence and first.info["log_evidence_note"]
        assert first.info["log_evidence_note"] == second.info["log_evidence_note"] and first.method != "threshold"
    else:
        assert first.log_evidence == pytest.approx(second.log_evidence, rel=1e-9)
    kept = [run.path / "unit_draws.parquet" for run in (first, second) if run.path]
    if len(kept) == 2 and any(path.exists() for path in kept):
        np.testing.assert_allclose(*(pq.read_table(path)["value"] for path in kept), rtol=1e-9)
