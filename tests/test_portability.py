"""What macOS or Windows would lack is hidden, since neither is at hand: modules, calls, /proc and a UTF-8 locale."""

import sys
from contextlib import closing

import pytest

import distsens
from tests.helpers import assert_same_tables, panel
from tests.hosts import Host, wait_for

# NumPy is loaded first, because it calls os.uname wherever the platform is named linux.
HIDE = """
import os, signal, sys, warnings
import numpy

for module in ("fcntl", "resource", "pwd", "grp", "termios"):
    sys.modules[module] = None
for name in '''sched_getaffinity sched_setaffinity getsid setsid killpg getpgid setpgid getpgrp fork forkpty getuid
        geteuid getgid getegid uname sysconf statvfs getloadavg nice mkfifo wait wait3 wait4 lockf fdatasync pread
        pwrite fchown chown O_NOFOLLOW O_DIRECTORY O_NONBLOCK O_CLOEXEC'''.split():
    delattr(os, name)
for name in "SIGKILL SIGHUP SIGUSR1 SIGUSR2 SIGALRM SIGPIPE SIGSTOP SIGCHLD alarm setitimer pthread_kill".split():
    delattr(signal, name)

# A text file that is opened without an encoding is read differently on Windows.
warnings.filterwarnings("error", category=EncodingWarning, module="distsens")

from distsens.api.cli.commands import app
app()
"""
NOT_UTF8 = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONWARNDEFAULTENCODING": "1"}


@pytest.fixture
def host():
    with closing(Host(hidden="/proc")) as without_proc:
        yield without_proc


@pytest.mark.integration
def test_a_fit_a_resume_and_a_report_need_nothing_of_unix(host, tmp_path):
    (folder := tmp_path / "Mes données à Zürich").mkdir()
    data = panel()
    rows = [f"{y},{x},région {unit} →" for y, x, unit in zip(data["y"], data["x"], data["unit"], strict=True)]
    (folder / "data.csv").write_text("\n".join(["y,âge,unit", *rows]), encoding="utf-8")
    job, out = folder / "job.toml", folder / "résultat final"
    job.write_text('[data]\npath = "data.csv"\n[model]\nformula = "y ~ âge + (1 | unit)"', encoding="utf-8")

    def start(*words):
        # Without fcntl, the lock file that other tests leave in a shared cache would count as held.
        environment = NOT_UTF8 | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
        return host.start(sys.executable, "-c", HIDE, *words, folder=folder, **environment)

    def run(*words, code=0):
        output = (process := start(*words)).communicate(timeout=600)[0]
        assert process.returncode == code and "Traceback" not in output, output
        return output

    assert "needs Linux or macOS" in run("run", job, "--out", out, "--workers", "2", code=2)
    fit = start("run", job, "--out", out)
    wait_for(lambda: fit.poll() is not None or any(out.glob("unfinished/tasks/*.arrow")))
    fit.kill()
    assert "in process" in (output := fit.communicate()[0]) and not (out / "run.json").exists(), output
    print(output := run("resume", out))
    assert "Verdict: ok" in output and "taken from checkpoints" in output and not (out / "unfinished").exists()
    run("report", out)
    assert "coef[âge]" in (out / "report.html").read_text(encoding="utf-8")
    assert_same_tables(distsens.run(job, workers=0), distsens.load(out))
