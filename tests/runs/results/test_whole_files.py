"""A table that is not the run's own is named, and a full disk leaves no part of a file."""

import errno
import os
import shutil
from contextlib import contextmanager
from unittest import mock

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import distsens
from distsens import InputError, RunError
from distsens.api.cli.commands import app
from distsens.files import whole_file
from distsens.report.plots.canvas import save
from distsens.runs.results import sweeps
from distsens.runs.results.folder import DATA, SWEEP, UNIT_DRAWS, claim, read_unit_draws
from distsens.runs.results.result import altered
from tests.helpers import ROOT, assert_same_tables

STORED = ROOT / "tests/fixtures/format_2"
PARTED = ROOT / "tests/fixtures/format_3/run"


def saved_again(source, path):
    """A stored run as today's code writes it, which spares a fit."""
    with claim(path) as folder:
        if (source / UNIT_DRAWS).exists():
            shutil.copy(source / UNIT_DRAWS, folder.unfinished)
        return folder.save(distsens.load(source))


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    path.write_bytes(content)


def drop_a_row(path):
    pq.write_table(pq.read_table(path)[1:], path)


def swap(path):
    shutil.copy(max(other for other in path.parent.glob("*.parquet") if other != path), path)


def remove(path):
    path.unlink()


HARMS = pytest.mark.parametrize("harm", [flip_a_bit, drop_a_row, swap, remove])


@contextmanager
def room_for(size):
    """The disk has no room for a file of more bytes. A real limit would also stop pytest's own files."""

    def fsync(descriptor):
        if os.fstat(descriptor).st_size > size:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with mock.patch("os.fsync", fsync):
        yield


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@HARMS
@pytest.mark.parametrize("name", ["data.parquet", "draws.parquet"])
def test_a_harmed_table_is_named(harm, name, tmp_path):
    assert_same_tables(saved_again(STORED, tmp_path), distsens.load(tmp_path))
    harm(tmp_path / name)
    with pytest.raises(InputError, match=rf"{name} is .*damaged"):
        distsens.load(tmp_path)


@HARMS
def test_large_tables_are_checked_only_when_they_are_read(harm, tmp_path):
    saved_again(STORED, tmp_path / "draws")
    harm(tmp_path / "draws" / UNIT_DRAWS)
    run = distsens.load(tmp_path / "draws")
    with pytest.raises(InputError, match=rf"{UNIT_DRAWS} is .*damaged"):
        read_unit_draws(run)
    in_parts = saved_again(shutil.copytree(PARTED, tmp_path / "copy"), tmp_path / "parts")
    assert in_parts.units.equals(distsens.load(PARTED).units)
    harm(tmp_path / "parts/units.parquet/part-00001.parquet")
    run = distsens.load(tmp_path / "parts")
    with pytest.raises(InputError, match=r"part-00001\.parquet is .*damaged"):
        len(run.units)


def test_a_sweep_checks_its_own_tables_and_those_of_its_cells(tmp_path):
    with claim(tmp_path) as folder:
        saved_again(STORED, cell := sweeps.cell_folder(tmp_path, 0))
        folder.finish(sweeps.gathered(tmp_path, [{"size": 1}], {}), SWEEP, {"format_version": 4, "job": {}})
    assert len(sweeps.load(tmp_path).summary)
    drop_a_row(tmp_path / "summary.parquet")
    with pytest.raises(InputError, match=r"summary\.parquet is damaged"):
        sweeps.load(tmp_path)
    drop_a_row(cell / "norms.parquet")
    with pytest.raises(InputError, match=r"0.norms\.parquet is damaged"):
        sweeps.gathered(tmp_path, [{"size": 1}], {})


def test_an_unfinished_run_neither_reads_nor_keeps_edited_data(tmp_path):
    run, given = distsens.load(STORED), {"format_version": 4}
    with claim(tmp_path) as folder:
        folder.accept(given, {DATA: run.data})
        drop_a_row(folder.unfinished / DATA)
        folder.accept(given)
        with pytest.raises(InputError, match=r"data\.parquet is damaged"):
            folder.input_table(DATA)
        folder.save(run)
    assert distsens.load(tmp_path).data.equals(run.data)


def test_a_run_outlives_an_extension_that_fills_the_disk(tmp_path):
    shorter = saved_again(STORED, tmp_path)
    longer = altered(shorter, draws=pa.concat_tables([shorter.draws] * 2))
    with pytest.raises(RunError, match="Cannot write"), claim(tmp_path, new=False) as folder:
        folder.accept(shorter.info["input"])
        with room_for(3000):
            folder.save(longer)
    assert_same_tables(shorter, distsens.load(tmp_path))
    with claim(tmp_path, new=False) as folder:
        assert folder.input_table(DATA).equals(shorter.data)
        folder.save(longer)
    assert_same_tables(longer, distsens.load(tmp_path))


@pytest.mark.parametrize(
    ("words", "room"),
    [
        (["export", STORED, "--out", "csv"], 3000),  # which holds the first table, but not all
        (["simulate", "gaussian", "--units", 20, "--out", "new.csv"], 100),
        (["simulate", "gaussian", "--units", 20, "--out", "new.parquet"], 100),
        (["init", STORED / DATA, "--out", "job.toml"], 100),
        pytest.param(["predict", STORED, STORED / DATA, "--out", "new.csv"], 100, marks=pytest.mark.integration),
        pytest.param(
            ["effects", STORED, "x", "--out", "x.csv", "--plot", "x.png"], 3000, marks=pytest.mark.integration
        ),
        pytest.param(["report", STORED, "--out", "report.html"], 3000, marks=pytest.mark.integration),
    ],
)
def test_a_full_disk_leaves_nothing_and_a_retry_works(words, room, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with room_for(room):
        ended = CliRunner().invoke(app, list(map(str, words)))
    assert ended.exit_code == 1 and "Cannot write" in ended.output, ended.output
    assert not files_in(tmp_path)
    assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0 and files_in(tmp_path)


@pytest.mark.parametrize("name", ["plot.png", "plot.svg", "plot.PDF"])
def test_a_plot_is_whole_or_absent(name, tmp_path):
    with pytest.raises(RunError, match="Cannot write"), room_for(100):
        save(Figure(), tmp_path / name)
    assert not files_in(tmp_path)
    save(Figure(), tmp_path / name)
    assert name[-3:].lower().encode() in (tmp_path / name).read_bytes()[:200].lower()


def test_an_older_file_is_lost_only_to_a_whole_one(tmp_path):
    (path := tmp_path / "report.html").write_bytes(b"older")
    path.chmod(0o600)
    with pytest.raises(RunError), room_for(10), whole_file(path, replace=True) as file:
        file.write(b"far too long for the disk")
    with pytest.raises(KeyboardInterrupt), whole_file(path, replace=True) as file:
        raise KeyboardInterrupt
    with pytest.raises(InputError, match="File exists"), whole_file(path) as file:
        file.write(b"newer")
    assert files_in(tmp_path) == {path: b"older"}
    with whole_file(path, replace=True) as file:
        file.write(b"newer")
    assert files_in(tmp_path) == {path: b"newer"} and path.stat().st_mode & 0o777 == 0o600
