"""Runs commands where Ray could reach nothing even if it tried: a network namespace with only loopback."""

import functools
import os
import subprocess
import time
import uuid

import psutil
import pytest

from tests.helpers import ROOT

MARK = "DISTSENS_TEST_MARK"
# The second interface has an address but no route out, so that binding to "this machine's address" shows.
# Ctrl-C is switched on again, because a shell's background job inherits it as ignored.
SET_UP = (
    "ip link set lo up && { ip link add out type veth peer name other && ip addr add 192.0.2.1/32 dev out"
    ' && ip link set out up; } 2>/dev/null; ip link show lo | grep -q UP && exec env --default-signal=INT "$@"'
)


@functools.cache
def _unshare():
    for flags in ("-n", "-rn"):
        prefix = ["unshare", flags, "sh", "-c", SET_UP, "sh"]
        try:
            if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
                return prefix
        except FileNotFoundError:
            break
    return None


def start(command, **environment):
    """The process, and a mark that all its descendants inherit."""
    if _unshare() is None:
        pytest.skip("cannot make a network namespace here (needs unshare and iproute2)")
    mark = uuid.uuid4().hex
    # Ray's process titles would overwrite the environment that the mark is read from.
    environment = os.environ | {MARK: mark, "SPT_NOENV": "1", "PYTHONPATH": str(ROOT)} | environment
    environment = {name: str(value) for name, value in environment.items()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([*_unshare(), *map(str, command)], env=environment, start_new_session=True, **pipes), mark


def marked(mark):
    return [p for p in psutil.process_iter(["environ"]) if (p.info["environ"] or {}).get(MARK) == mark]


def survivors(mark, seconds=0):
    deadline = time.monotonic() + seconds
    while (found := marked(mark)) and time.monotonic() < deadline:
        time.sleep(0.2)
    return found


def run(command, **environment):
    """The output of a command that must succeed and leave nothing running."""
    process, mark = start(command, **environment)
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, output
    assert not survivors(mark)
    return output
