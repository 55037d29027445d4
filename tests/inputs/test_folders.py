"""Every row of a folder is read once, whole or in shards, or the folder is refused."""

import gzip
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from distsens import InputError
from distsens.engine.scheduler import in_process
from distsens.inputs.design_builder import build_design
from distsens.inputs.job.reader import read_job
from distsens.inputs.readers.folder_files import parquet_files
from distsens.inputs.shards.store import scratch_folder, store_of
from distsens.latent.shards.scan import survey
from tests.helpers import design_of

FORMULA = "y ~ part + (1 | id)"
FRAME = pd.DataFrame({"y": np.sin(np.arange(48)), "id": np.arange(48) % 6, "part": np.arange(48) // 12 + 1})


def whole(folder):
    return design_of(folder, FORMULA)


def sharded(folder):
    job = read_job({"data": {"path": str(folder), "shards": 1}, "model": {"formula": FORMULA}})
    with scratch_folder(None) as scratch:
        store = survey(replace(store_of(job), scratch=scratch), in_process(), None).store
        return build_design(store.table(store.rows_of(0)), job.model).without_borrowed()


def rows_of(design):
    return design.fixed.terms, sorted(np.column_stack([design.response, design.fixed.values]).tolist())


@pytest.fixture(params=[whole, sharded])
def read(request):
    return request.param


@pytest.fixture
def folder(tmp_path):
    FRAME.to_parquet(tmp_path / "data", partition_cols=["part"], basename_template="{i}.parquet")
    return tmp_path / "data"


def test_links_and_packed_files_are_read_and_markers_are_not(folder, read):
    (folder / "part=1").symlink_to((folder / "part=1").rename(folder.parent / "elsewhere"))
    (folder / "part=2/0.parquet").symlink_to((folder / "part=2/0.parquet").rename(folder.parent / "blob"))
    (folder / "part=3/0.parquet.gz").write_bytes(gzip.compress((folder / "part=3/0.parquet").read_bytes()))
    (folder / "part=3/0.parquet").unlink()
    (folder / "part=4/0.parquet").rename(folder / "part=4/000000_0")
    shutil.copytree(folder / "part=4", folder / "_temporary")
    for name in ("_SUCCESS", "README.txt", "job.toml", "part=4/.000000_0.crc"):
        (folder / name).write_text("no rows")
    assert rows_of(read(folder)) == rows_of(whole(FRAME))


FILE = "part=1/0.parquet"
FAULTS = {
    "part=5 is a link that leads nowhere": lambda data: (data / "part=5").symlink_to("gone"),
    "1.parquet is a link that leads nowhere": lambda data: (data / "part=1/1.parquet").symlink_to("gone"),
    "part=5 hold the same rows": lambda data: (data / "part=5").symlink_to("part=1"),
    "up hold the same rows": lambda data: (data / "part=1/up").symlink_to(".."),
    "link.parquet hold the same rows": lambda data: (data / "part=2/link.parquet").symlink_to(data / FILE),
    "hard.parquet hold the same rows": lambda data: (data / "part=2/hard.parquet").hardlink_to(data / FILE),
    "copy.parquet hold the same rows": lambda data: shutil.copy(data / FILE, data / "part=1/copy.parquet"),
    "gz hold the same rows": lambda data: (data / f"{FILE}.gz").write_bytes(gzip.compress((data / FILE).read_bytes())),
    "0.parquet.bak may hold rows": lambda data: shutil.copy(data / FILE, data / f"{FILE}.bak"),
    "more.csv may hold rows": lambda data: FRAME.to_csv(data / "part=2/more.csv"),
    "more.json may hold rows": lambda data: FRAME.to_json(data / "more.json"),
    "more may hold rows": lambda data: FRAME.to_feather(data / "part=2/more"),
    "1.parquet is damaged": lambda data: (data / "part=1/1.parquet").touch(),
}


@pytest.mark.parametrize("message", FAULTS)
def test_rows_that_would_be_lost_or_doubled_are_named(folder, read, message):
    FAULTS[message](folder)
    with pytest.raises(InputError, match=message):
        read(folder)


@pytest.mark.parametrize("name", ["part=1", FILE])
def test_an_unreadable_part_is_named(folder, name):
    """Root can read anything, so it becomes another user for this, in a folder that the other can reach."""
    with tempfile.TemporaryDirectory() as public:
        Path(public).chmod(0o755)
        (shutil.copytree(folder, Path(public, "data")) / name).chmod(0)
        user = os.geteuid()
        os.seteuid(user or 65534)
        try:
            with pytest.raises(InputError, match=f"{name}: Permission denied"):
                parquet_files(Path(public, "data"))
        finally:
            os.seteuid(user)


@pytest.mark.parametrize("given", [".", "data", "data/part=1"])
@pytest.mark.parametrize(
    ("kind", "log"),
    [("Delta", "_delta_log/0.json"), ("Hudi", ".hoodie/hoodie.properties"), ("Iceberg", "metadata/v2.metadata.json")],
)
def test_a_table_with_a_log_is_refused_and_so_is_any_part_of_it(folder, read, kind, log, given):
    (folder.parent / log).parent.mkdir()
    (folder.parent / log).write_text("{}")
    with pytest.raises(InputError, match=f"{kind} table"):
        read(folder.parent / given)


@pytest.mark.parametrize(
    "part",
    [
        pd.Categorical([1, 2, 3, 10]),
        pd.Categorical(list("abcd")),
        np.array([0.5, 1, 2, 4]),
        np.array([True, False, True, False]),
        np.array(["01", "02", "03", "10"]),
        pl.Series(["low", "mid", "high", "top"], dtype=pl.Enum(["mid", "low", "top", "high"])),
        pl.Series(["4", "3", "2", "10"], dtype=pl.Categorical),
    ],
    ids=lambda part: str(part.dtype),
)
def test_a_partition_column_is_what_it_is_in_one_file(tmp_path, read, part):
    column = part[FRAME["part"].to_numpy() - 1]
    if isinstance(part, pl.Series):
        frame = pl.from_pandas(FRAME).with_columns(part=column)
        frame.write_parquet(tmp_path / "one")
        frame.write_parquet(tmp_path / "data", partition_by="part")
    else:
        FRAME.assign(part=column).to_parquet(tmp_path / "one")
        FRAME.assign(part=column).to_parquet(tmp_path / "data", partition_cols=["part"])
    design = read(tmp_path / "data")
    assert rows_of(design) == rows_of(whole(tmp_path / "one"))
    assert len(design.fixed.terms) == (2 if str(part.dtype) in ("float64", "bool") else 4)
    assert any("are sorted" in note for note in design.columns.notes) == ("a" in list(part))


def test_an_order_that_pandas_lost_is_asked_for(tmp_path, read):
    bands = pd.cut(FRAME["part"], [0, 2, 4], labels=["low", "high"])
    FRAME.assign(part=bands).to_parquet(tmp_path, partition_cols=["part"])
    with pytest.raises(InputError, match=r"Write factor\(part, levels"):
        read(tmp_path)
    assert design_of(tmp_path, 'y ~ factor(part, levels = c("low", "high"))').fixed.terms[1].endswith("[T.high]")


def test_a_run_from_before_partitions_had_types_reads_them_as_it_did(tmp_path):
    FRAME.astype({"part": "category"}).to_parquet(tmp_path, partition_cols=["part"])
    job = read_job({"data": {"path": str(tmp_path)}, "model": {"formula": FORMULA}})
    assert store_of(job, keeps_types=False).types["part"] == pa.int64()
