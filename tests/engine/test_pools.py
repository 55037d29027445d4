"""The choice of a pool, and the one quick test that starts Ray."""

import os
import sys

import numpy as np
import pyarrow as pa
import pytest

import distsens
from distsens.engine.connection import resolved
from distsens.engine.messages import Parcel
from distsens.engine.pools import Where, open_pool
from distsens.errors import InputError, RunError
from tests import isolation
from tests.engine.trials import on_pool
from tests.helpers import COMMAND, MEANS, assert_same_tables, panel, write_csv


def test_a_fit_on_ray_gives_the_tables_of_one_in_process(tmp_path):
    write_csv(tmp_path / "data.csv", panel())
    (job := tmp_path / "job.toml").write_text(f'[data]\npath = "data.csv"\n[model]\nformula = "{MEANS}"')
    in_process = distsens.run(job, workers=0, out=tmp_path / "0")
    isolation.run([COMMAND, "run", job, "--workers", 1, "--out", tmp_path / "1"])
    assert_same_tables(in_process, on_ray := distsens.load(tmp_path / "1"))
    assert on_ray.info["engine"]["tasks"]["threshold-0"]["threshold"] > 0


@pytest.mark.parametrize("lacking", ["fcntl", "resource", "getsid", "ray"])
def test_where_no_private_ray_can_start_auto_stays_in_process_and_a_number_is_told_why(monkeypatch, lacking):
    assert Where.choose("auto", None, 2).workers == 2
    if lacking == "getsid":
        monkeypatch.delattr(os, lacking)
    else:
        monkeypatch.setitem(sys.modules, lacking, None)
    assert Where.choose("auto", None, 2) == Where(0)
    with pytest.raises(InputError, match=r"cannot start here: .*(Linux or macOS|not installed).*--workers 0"):
        Where.choose(2, None, 2)


def test_a_ray_that_fails_to_start_is_an_error_only_if_it_was_asked_for(tmp_path, monkeypatch):
    (tmp_path / "ray.py").write_text("raise ImportError('this Ray is broken')")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), *sys.path]))
    said = []
    with open_pool(Where.choose("auto", None, 2), ["trial"], dict, said.append) as pool:
        assert on_pool(pool, os.getpid) == [os.getpid()]
    assert said == ["Ray did not start (this Ray is broken), so the run goes on in this process."]
    with pytest.raises(RunError, match="this Ray is broken"), open_pool(Where(1), ["trial"], dict, print) as pool:
        on_pool(pool, os.getpid)


@pytest.mark.parametrize(
    ("variable", "meant"), [("ray://head:10001",) * 2, ("head:6379",) * 2, ("http://head:8265", "auto"), ("", "auto")]
)
def test_auto_follows_ray_address_and_a_named_address_does_not(monkeypatch, variable, meant):
    monkeypatch.setenv("RAY_ADDRESS", variable)
    assert (resolved("auto"), resolved("other:6379")) == (meant, "other:6379")


def test_a_parcel_does_not_copy_its_arrays():
    grid = np.arange(12.0).reshape(3, 4)
    arrays = [grid, grid.T, grid[:, ::2], grid[:0], np.array(["a", "bc"]), np.array(2.5)]
    opened, table = Parcel.of((arrays, pa.table({"x": [1, None]}))).opened()
    for before, after in zip(arrays, opened, strict=True):
        np.testing.assert_array_equal(before, after, strict=True)
    assert np.shares_memory(opened[0], grid) and np.shares_memory(opened[1], grid)
    assert table["x"].to_pylist() == [1, None]
