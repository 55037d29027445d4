import signal

import pyarrow.compute as pc
import pytest

import distsens
from distsens import InputError
from distsens.inputs.job.grid import cells_of
from distsens.numerics.backend.compiled import enable_cache
from distsens.runs import grid, single
from tests import isolation
from tests.helpers import COMMAND, MEANS, assert_same_tables, by_name, panel, write_csv
from tests.hosts import wait_for

JOB = f"""
[data]
path = "data.csv"
[model]
formula = "{MEANS}"
[priors]
coef = {{ dist = "normal", sd = 1 }}
[sweep]
priors.coef.sd = [0.1, -1, 10]
"data.rows" = [60, 120]
replicates = 2
"""


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    write_csv(folder / "data.csv", panel())
    (folder / "job.toml").write_text(JOB)
    with pytest.warns(UserWarning, match="cells are not ok"):
        return folder / "job.toml", distsens.sweep(folder / "job.toml", out=folder / "out", workers=0)


@pytest.mark.integration
def test_each_cell_is_its_own_job_and_a_bad_one_stops_no_other(done):
    found = done[1]
    for cell in found.cells.to_pylist():
        assert (cell["verdict"] == "error") == (cell["priors.coef.sd"] == -1) == ("above zero" in str(cell["reason"]))
    first = {name: column[:120] for name, column in panel().items()}
    alone = distsens.fit(first, MEANS, priors={"coef": {"dist": "normal", "sd": 10}}, seed=2, workers=0)
    chosen = (pc.field("priors.coef.sd") == 10) & (pc.field("data.rows") == 120) & (pc.field("replicate") == 2)
    assert by_name(found.summary.filter(chosen))["sigma"]["mean"] == pytest.approx(
        by_name(alone.summary)["sigma"]["mean"]
    )
    assert_same_tables(alone, distsens.load(found.path / "cells/11"), data_as_text=True)


@pytest.mark.integration
def test_a_killed_sweep_on_ray_resumes_to_the_same_tables(done, tmp_path):
    job, whole = done
    process, mark = isolation.start([COMMAND, "sweep", job, "--out", tmp_path, "--workers", 2])
    wait_for(lambda: len(list(tmp_path.glob("unfinished/tasks/*.arrow"))) >= 3)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert not isolation.survivors(mark, seconds=20)
    data = job.with_name("data.csv").rename(job.with_name("away"))
    with pytest.raises(InputError, match="has gone"):
        distsens.resume(tmp_path, workers=0)
    data.rename(job.with_name("data.csv"))
    found = distsens.resume(tmp_path, workers=0)
    assert (
        found.cells.drop_columns("seconds")
        .to_pandas()
        .round(8)
        .equals(whole.cells.drop_columns("seconds").to_pandas().round(8))
    )
    assert found.sensitivity["derivative"].to_pylist() == pytest.approx(whole.sensitivity["derivative"].to_pylist())


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:.*not ok")
def test_cells_that_use_the_whole_pool_give_the_same_tables(done, tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "SMALL_WORK", 0)
    assert distsens.sweep(done[0], out=tmp_path, workers=0).summary.equals(done[1].summary)
    with pytest.raises(InputError, match="seed was not given, and is 5"):
        distsens.sweep(done[0], out=tmp_path, seed=5)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, r"no \[sweep\] table"),
        ({"seed": 3}, "must be a list"),
        ({"prior.coef.sd": [1]}, "Did you mean 'priors'"),
        ({"seed": [1, 2], "replicates": 2}, "repeat some seeds"),
        ({"seed": [1], "cases": [{"name": "a", "seed": 2}]}, "a case sets it too"),
        ({"replicates": 0}, "whole number"),
        ({"replicates": 10**9}, "the limit is 10,000"),
        ({"cases": [{"seed": 1}]}, "each have a name"),
    ],
)
def test_bad_grids_are_named(grid, message):
    with pytest.raises(InputError, match=message):
        cells_of({"sweep": grid})


def test_a_case_is_merged_into_the_job():
    case = {
        "name": "a",
        "model": {"formula": "y ~ z"},
        "priors": {"coef": {"dist": "cauchy"}},
        "sampler": {"chains": 2},
    }
    job = {"model": {"formula": "y ~ x", "family": "poisson"}, "priors": {"coef": {"dist": "normal", "sd": 1}}}
    (cell,) = cells_of(job | {"sweep": {"sampler.draws": [50], "priors.coef.scale": [3], "cases": [case]}})
    assert cell.tables == {
        "model": {"formula": "y ~ z", "family": "poisson"},
        "priors": {"coef": {"dist": "cauchy", "scale": 3}},
        "sampler": {"chains": 2, "draws": 50},
    }


@pytest.mark.integration
def test_a_sweep_takes_over_no_old_cells_and_sees_changed_data(done, tmp_path):
    (tmp_path / "cells").mkdir()
    with pytest.raises(InputError, match="already holds"):
        distsens.sweep(done[0], out=tmp_path)
    before = (data := done[0].with_name("data.csv")).read_text()
    data.write_text(before + "1,1,1,1\n")
    with pytest.raises(InputError, match="has changed"):
        distsens.sweep(done[0], out=done[1].path)
    data.write_text(before)


def test_a_file_takes_the_place_of_simulated_data_whole(tmp_path):
    job = {"data": {"simulate": "normal_means", "units": 5, "rows": 10, "seed": 3}, "model": {"formula": MEANS}}
    data = write_csv(tmp_path / "data.csv", panel())
    found = distsens.sweep(job | {"sweep": {"seed": [1]}}, data=data, out=tmp_path / "out", workers=0)
    assert found.cells["rows"].to_pylist() == [len(panel()["y"])]


@pytest.mark.integration
def test_rows_are_the_same_from_a_file_and_from_memory_and_a_tilde_is_home(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", enable_cache()["JAX_COMPILATION_CACHE_DIR"])
    monkeypatch.setenv("HOME", str(tmp_path))
    write_csv(tmp_path / "data.csv", panel())
    (tmp_path / "job.toml").write_text(f'[data]\nrows = 60\n[model]\nformula = "{MEANS}"')
    one, other = (distsens.run("~/job.toml", data=data, workers=0) for data in ("~/data.csv", panel()))
    assert_same_tables(one, other, data_as_text=True)
    assert len(other.data) == 60 and len(distsens.predict(one, "~/data.csv")) == len(panel()["y"])


@pytest.mark.integration
def test_any_fault_in_a_large_cell_stops_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(single, "drive", lambda *_: 1 / 0)
    job = {"data": {"simulate": "normal_means", "units": 5}, "model": {"formula": MEANS}}
    with pytest.warns(UserWarning, match="cells are not ok") as warned:
        found = distsens.sweep(job | {"sweep": {"sampler.keep_unit_draws": [True, False]}}, out=tmp_path, workers=0)
    assert [verdict == "error" for verdict in found.cells["verdict"].to_pylist()] == [True, False]
    assert warned[-1].filename == __file__
