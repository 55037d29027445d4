"""Fits on data in an S3 server. `test_buckets.py` runs these in a network namespace, so the ports are free."""

import gzip
import json
import os
import subprocess
from contextlib import suppress

import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset as ds
import pyarrow.fs
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from distsens.inputs.sources import read_table
from tests.helpers import COMMAND, assert_same_tables, panel
from tests.hosts import wait_for

KEY, SECRET, ENDPOINT = "MADEUPKEYID", "made//up+secret", "127.0.0.1:8333"
FORMULA = "y ~ x + half + (1 | unit)"
pytestmark = [
    pytest.mark.skipif("WEED" not in os.environ, reason="test_buckets.py runs these, with no route out"),
    pytest.mark.filterwarnings("ignore::UserWarning"),
]


def address(path, keys=f"{KEY}:{SECRET}@", endpoint=ENDPOINT):
    return f"s3://{keys}{path}?region=made-up-1&scheme=http&endpoint_override={endpoint}"


def assert_no_key(*places):
    """Each is a text, or a folder whose names and files are searched."""
    for place in places:
        files = [] if isinstance(place, str) else [path for path in place.rglob("*") if path.is_file()]
        content = f"{place} {files}".encode() + b"".join(path.read_bytes() for path in files)
        assert KEY.encode() not in content and b"+secret" not in content and b"%2Bsecret" not in content


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    identity = {"name": "test", "credentials": [{"accessKey": KEY, "secretKey": SECRET}], "actions": ["Admin"]}
    (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
    options = ["-ip=127.0.0.1", "-dir=.", "-master.peers=none", "-master.telemetry=false", "-s3", "-s3.config=s3.json"]
    options += ["-volume.max=50", "-master.volumeSizeLimitMB=16", "-filer.localSocket=f.sock", "-s3.localSocket=s.sock"]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen([os.environ["WEED"], "server", *options], cwd=folder, stdout=log, stderr=log)
    place = {"region": "made-up-1", "scheme": "http", "endpoint_override": ENDPOINT}
    system = pa.fs.S3FileSystem(access_key=KEY, secret_key=SECRET, allow_bucket_creation=True, **place)

    def is_up():
        with suppress(OSError):
            system.create_dir("data")
            system.create_dir("scratch")
            pq.write_table(pa.table({"y": [1]}), "data/first", filesystem=system)
            return True

    try:
        wait_for(is_up, 120)
        yield system
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def folder(server, tmp_path_factory):
    """The same files on the disk and in the bucket."""
    folder = tmp_path_factory.mktemp("local") / "sales"
    table = pa.table(data := panel(80)).append_column("half", [data["unit"] % 2])
    ds.write_dataset(table, folder, format="parquet", partitioning=["half"], partitioning_flavor="hive")
    (folder / "_SUCCESS").touch()
    pa.csv.write_csv(table, folder.with_name("sales.csv"))
    folder.with_name("sales.csv.gz").write_bytes(gzip.compress(folder.with_name("sales.csv").read_bytes()))
    for path in filter(os.path.isfile, folder.parent.rglob("*")):
        put(server, f"data/{path.relative_to(folder.parent)}", path.read_bytes())
    return folder


@pytest.fixture(scope="module")
def expected(folder):
    return distsens.fit(folder, FORMULA, read={"shards": 2}, workers=0)


def put(server, name, content):
    with server.open_output_stream(name, None) as file:
        file.write(content)


@pytest.mark.parametrize("name", ["sales", "sales.csv", "sales.csv.gz"])
def test_a_file_or_a_folder_is_read_as_from_the_disk(folder, name):
    assert read_table(address(f"data/{name}"), None).columns == read_table(folder.with_name(name), None).columns


def test_a_job_file_with_keys_gives_a_run_and_a_report_with_none(server, folder, expected, tmp_path):
    data = f'path = "{address("data/sales")}"\nscratch = "{address("scratch/here")}"\nshards = 2'
    (tmp_path / "job.toml").write_text(f'[data]\n{data}\n[model]\nformula = "{FORMULA}"')
    ran = CliRunner().invoke(app, ["run", str(tmp_path / "job.toml"), "--out", str(tmp_path / "out")])
    assert ran.exit_code == 0 and "into 2 shards" in ran.output, ran.output
    assert_same_tables(run := distsens.load(tmp_path / "out"), expected)
    distsens.write_report(run)
    assert distsens.predict(run, address("data/sales.csv")) == distsens.predict(expected, folder.with_name("sales.csv"))
    assert_no_key(ran.output, tmp_path / "out")
    left = server.get_file_info(pa.fs.FileSelector("scratch", recursive=True))
    assert not [entry for entry in left if entry.is_file]  # this server may list an empty folder for a while
    put(server, "data/sales/half=1/late.parquet", (folder / "half=0/part-0.parquet").read_bytes())
    with pytest.raises(InputError, match=r"s3://data/sales/half=1/late\.parquet was added"):
        distsens.effects(run, "x")
    server.delete_file("data/sales/half=1/late.parquet")


def test_a_first_job_a_whole_fit_and_a_sweep_store_no_key(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in (["init", address("data/sales.csv")], ["fit", address("data/sales.csv"), "y ~ x"]):
        ran = CliRunner().invoke(app, command)
        assert ran.exit_code == 0, ran.output
        assert_no_key(ran.output)
    job = {"model": {"formula": "y ~ x"}, "sweep": {"data.path": (address("data/sales"), address("data/sales.csv"))}}
    assert distsens.sweep(job, out="grid", workers=0).cells["verdict"].to_pylist() == ["ok", "ok"]
    assert "s3://data/sales.csv?" in (tmp_path / "sales.toml").read_text() and (tmp_path / "runs/sales").is_dir()
    assert_no_key(tmp_path)


def test_workers_have_the_keys_of_an_address_and_of_the_users_home(expected, tmp_path):
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws/credentials").write_text(f"[default]\naws_access_key_id={KEY}\naws_secret_access_key={SECRET}\n")
    other = address("scratch", keys="")
    options = ["--read", "shards=2", "--read", f"scratch={other}", "--workers", "1", "--out", tmp_path / "out"]
    command = [COMMAND, "fit", address("data/sales"), FORMULA, *options]
    ran = subprocess.run(command, env=os.environ | {"HOME": str(tmp_path)}, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert_same_tables(distsens.load(tmp_path / "out"), expected)
    assert_no_key(ran.stdout, ran.stderr, tmp_path / "out")


@pytest.mark.parametrize(
    ("data", "scratch", "message"),
    [
        (address("absent/sales"), None, "Cannot use s3://absent/sales: there is no bucket 'absent'."),
        (address("data/absent"), None, "Cannot read the data file s3://data/absent: No such file"),
        (address("data/sales", keys=f"{KEY}:wrong+secret@"), None, "the store refused access"),
        (address("data/sales", keys=f"{KEY}2:{SECRET}@"), None, "the store refused access"),
        (address("data/sales", endpoint="127.0.0.1:9"), None, "nothing answers at 127.0.0.1:9."),
        (address("data/sales"), address("absent/here"), "there is no bucket 'absent'."),
        (address("data/sales"), address("scratch", keys=f"{KEY}:wrong+secret@"), "the store refused access"),
        (
            "gs://anonymous@data/x?scheme=http&endpoint_override=127.0.0.1:9&retry_limit_seconds=1",
            None,
            "nothing answers",
        ),
    ],
    ids=["bucket", "file", "secret", "key", "endpoint", "scratch bucket", "scratch secret", "gs endpoint"],
)
def test_a_store_that_cannot_be_used_exits_2_with_one_message(folder, tmp_path, data, scratch, message):
    options = ["--out", str(tmp_path / "out"), *["--read", f"scratch={scratch}"] * bool(scratch)]
    ran = CliRunner().invoke(app, ["fit", data, FORMULA, *options])
    assert ran.exit_code == 2 and message in " ".join(ran.stderr.split()), ran.output
    assert ran.output.count("Error") == 1
    assert_no_key(ran.output, tmp_path)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("_delta_log/0.json", "a Delta table"),
        ("part/.hoodie_partition_metadata", "a Hudi table"),
        ("metadata/1.metadata.json", "an Iceberg table"),
        ("part/copy.parquet", "would count twice"),
        ("part/more.csv", "may hold rows"),
    ],
)
def test_a_folder_whose_rows_are_in_doubt_is_refused(server, folder, tmp_path, extra, message):
    rows = (folder / "half=0/part-0.parquet").read_bytes()
    put(server, f"data/{tmp_path.name}/part/0.parquet", rows)
    put(server, f"data/{tmp_path.name}/{extra}", rows if extra.endswith("parquet") else b"{}")
    for place in (tmp_path.name, f"{tmp_path.name}/part"):
        with pytest.raises(InputError, match=message):
            read_table(address(f"data/{place}"), None)
