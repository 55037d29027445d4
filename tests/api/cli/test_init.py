import tomllib

import pytest
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from distsens.inputs.simulate import simulate
from distsens.numerics.backend import memory
from tests.helpers import SLOPES, panel


def test_the_starter_job_runs_and_is_never_overwritten(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = (
        simulate("gaussian", units=30).table.to_pandas().rename(columns={"price": "unit price", "income": "a\n[model]"})
    )
    frame.to_csv("shop.csv", sep=";", decimal=",")
    assert CliRunner().invoke(app, ["init", "shop.csv", "--read", "decimal=,"]).exit_code == 0
    job = tomllib.loads((tmp_path / "shop.toml").read_text())
    assert job["model"]["formula"] == "spend ~ `unit price` + promotion + (1 | household)"
    assert job["data"] == {"path": "shop.csv", "decimal": ","} and distsens.run("shop.toml", workers=0).verdict == "ok"
    again = CliRunner().invoke(app, ["init", "shop.csv"])
    assert again.exit_code == 2 and "File exists" in again.output


def test_a_job_that_cannot_fit_in_memory_is_refused_before_it_starts(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda: 2e9)
    with pytest.raises(InputError, match=r"would take about \d+\.\d GB of memory, and there are 2\.0"):
        distsens.fit(panel(), SLOPES, draws=1_000_000, out=tmp_path / "out", workers=0)
    assert not (tmp_path / "out").exists()
