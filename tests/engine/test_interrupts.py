"""Ctrl-C ends a fit with the status 130, and with no crash, wherever it lands."""

import signal
import subprocess
import sys
import time

import pytest

from distsens.engine.interrupts import safe_interrupts
from tests.helpers import panel, write_csv

# Sends Ctrl-C from another thread, once the main one is in those functions and has loaded that module.
AMBUSH = """
import os, signal, sys, threading, time, traceback

def ambush(functions, module):
    main = threading.main_thread().ident
    stack = lambda: [frame.f_code.co_name for frame, _ in traceback.walk_stack(sys._current_frames()[main])]
    while module not in sys.modules or not set(functions.split()) <= set(stack()):
        time.sleep(0.002)
    os.kill(os.getpid(), signal.SIGINT)

threading.Thread(target=ambush, args=[sys.argv.pop(1), sys.argv.pop(1)], daemon=True).start()
"""
COMMAND = "from distsens.api.cli import main; main()"
SCRIPT = """
import sys, distsens
try:
    distsens.fit(*sys.argv[2:4], family="student_t", workers=0)
except KeyboardInterrupt:
    sys.exit(130)
"""
MOMENTS = {
    "starting": ("_find_and_load", "typer"),
    "loading": ("_find_and_load", "jaxlib._jax"),
    "compiling": ("backend_compile_and_load cache_miss", "distsens.runs.single"),
    "sampling": ("sample", "distsens.runs.single"),
}


@pytest.fixture
def fit(tmp_path, monkeypatch):
    """The arguments of a fit that needs a kernel, and finds none compiled."""
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    options = ["--family", "student_t", "--workers", "0", "--out", tmp_path / "run"]
    return ["fit", write_csv(tmp_path / "data.csv", panel(900)), "y ~ s(x) + (1 | unit)", *options]


def case(program, moment):
    mark = pytest.mark.validate if moment == "sampling" else pytest.mark.integration
    return pytest.param(program, moment, marks=mark, id=f"{'command' if program is COMMAND else 'script'}-{moment}")


@pytest.mark.parametrize(
    ("program", "moment"),
    [case(COMMAND, moment) for moment in MOMENTS] + [case(SCRIPT, moment) for moment in [*MOMENTS][1:]],
)
def test_an_interrupt_at_a_delicate_moment_exits_130(fit, program, moment):
    command = [sys.executable, "-c", AMBUSH + program, *MOMENTS[moment], *fit]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert ended.returncode == 130 and "Traceback" not in ended.stderr, ended.stderr


@pytest.mark.validate
@pytest.mark.parametrize("program", [COMMAND, SCRIPT], ids=["command", "script"])
@pytest.mark.parametrize("seconds", [0.5, 1, 1.5, 2, 2.5, 3, 4, 5])
def test_an_early_interrupt_exits_130(fit, program, seconds):
    process = subprocess.Popen([sys.executable, "-c", program, *fit], stderr=subprocess.PIPE, text=True)
    time.sleep(seconds)
    if process.poll() == 0:
        pytest.skip("the fit was over")
    process.send_signal(signal.SIGINT)
    errors = process.communicate(timeout=100)[1]
    assert process.returncode == 130, errors


def test_an_import_is_finished_first_and_the_users_handlers_come_back(tmp_path, monkeypatch):
    (tmp_path / "unlucky.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\nwhole = True")
    monkeypatch.syspath_prepend(tmp_path)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt), safe_interrupts():
        __import__("unlucky")
        time.sleep(20)
    assert sys.modules.pop("unlucky").whole
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler and sys.unraisablehook is hook


LONG_COMPILATION = """
import jax
from distsens.engine.interrupts import safe_interrupts

def long(x):
    for step in range(100):
        x = jax.numpy.sin(x @ x + step) / x.sum()
    return x

lowered = jax.jit(long).lower(jax.numpy.ones((200, 200)))
threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
try:
    with safe_interrupts():
        lowered.compile()
        threading.Event().wait()
except KeyboardInterrupt:
    sys.exit(130)
"""


@pytest.mark.integration
def test_the_compiler_is_not_left_running_to_crash_at_the_exit():
    script = "import os, signal, sys, threading" + LONG_COMPILATION
    assert subprocess.run([sys.executable, "-c", script], timeout=100).returncode == 130
