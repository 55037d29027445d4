"""Addresses in buckets. The checks that need a server are in `with_a_server.py`, and run with no route out."""

import ipaddress
import os
import pickle
import re
import shutil
import sys
from pathlib import Path

import pytest

import distsens
from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.inputs.readers.remote import located
from tests import isolation

SECRET = "made//up+se:c@ret?"
MODEL = {"formula": "y ~ x"}


@pytest.mark.parametrize("secret", [SECRET, "made%2F%2Fup%2Bse%3Ac%40ret%3F"])
def test_keys_leave_the_text_of_an_address_but_go_to_the_workers(secret):
    address = f"s3://someone:{secret}@parsed/a b/year=1?scheme=http&endpoint_override=127.0.0.1:1"
    stored = read_job({"data": {"path": address}, "model": MODEL}).data.path
    assert stored == "s3://parsed/a b/year=1?endpoint_override=127.0.0.1:1&scheme=http"
    assert pickle.loads(pickle.dumps(located(stored))).keys == ("someone", SECRET)
    assert "made" not in f"{located(address)} {located(address)!r} {located(address)!s}"
    assert not located("s3://parsed/a b?endpoint_override=127.0.0.1:2").keys, "the keys would go to another server"


@pytest.mark.parametrize("address", ["s3://b/me@home/x%3F%25.csv", "gs://anonymous@b/x", "s3://b?region=made-up"])
def test_an_address_is_stored_as_one_that_means_the_same(address):
    assert vars(located(str(located(address)))) == vars(located(address))


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("s3://someone:hush/bucket/x", "Write it like s3://BUCKET/PATH"),
        ("s3://hush@bucket/x", "Only s3://KEY:SECRET@"),
        ("gs://someone:hush@bucket/x", "Only gs://anonymous@"),
        ("s3://bucket/x?X-Amz-Signature=hush", "The only options"),
        ("s3://bucket/x?endpoint_override=someone:hush@127.0.0.1", "Write it like"),
        ("s3a://someone:hush@bucket/x", "s3a:// cannot be read"),
    ],
)
def test_an_address_that_cannot_be_read_is_not_quoted(address, message):
    with pytest.raises(InputError, match=message) as raised:
        read_job({"data": {"path": address}, "model": MODEL})
    assert "hush" not in str(raised.value)


@pytest.mark.parametrize("kind", [str, Path])
def test_a_run_folder_cannot_be_in_a_bucket(kind):
    with pytest.raises(InputError, match="In place of s3://unused/run, give a path"):
        distsens.fit({"y": [1, 2], "x": [3, 5]}, "y ~ x", out=kind("s3://someone:hush@unused/run"))


@pytest.mark.integration
def test_with_a_server_on_loopback_and_no_other_connection(tmp_path):
    weed = shutil.which("weed", path=f"{Path(sys.prefix, 's3/bin')}{os.pathsep}{os.environ['PATH']}")
    if not weed or not shutil.which("strace"):
        pytest.skip("needs strace, and seaweedfs from conda-forge, which .ci/run installs in .venv/s3")
    trace = tmp_path / "trace"
    unset = [f"--unset={name}" for name in os.environ if re.match(r"(?i)AWS_|GOOGLE_|\w+_proxy$", name)]
    strace = ["strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=connect,sendto,sendmmsg", "-s", "0", "-o", trace]
    checks = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("with_a_server.py")]
    options = ["-p", "no:cacheprovider", "--basetemp", tmp_path / "inner"]
    cache = os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")
    command = ["env", *unset, "AWS_EC2_METADATA_DISABLED=true", *strace, *checks, *options]
    output = isolation.run(command, WEED=weed, HOME=tmp_path, XDG_CACHE_HOME=cache)
    assert " passed" in output and "skipped" not in output
    reached = set(re.findall(r'_port=htons\((\d+)\).*?(?:inet_addr\(|AF_INET6, )"([^"]+)"', trace.read_text()))
    assert ("8333", "127.0.0.1") in reached
    for port, text in reached:
        address = ipaddress.ip_address(text)
        assert (getattr(address, "ipv4_mapped", None) or address).is_loopback and port != "53", (port, text)
