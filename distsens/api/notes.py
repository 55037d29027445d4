"""How the Python functions speak: notes are warnings, and a long call shows its progress."""

import inspect
import logging
import shutil
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distsens.api.result import Result, result_from
from distsens.engine.interrupts import safe_interrupts
from distsens.report.pace import LOG_SECONDS, Pace
from distsens.report.words import hanging_on_defaults
from distsens.runs.results.result import Run

if TYPE_CHECKING:
    from distsens.runs.driver import Observer

PACKAGE = Path(__file__).parents[1]
QUIET_SECONDS, REDRAW_SECONDS = 15, 1
logger = logging.getLogger("distsens")
_COMMAND: ContextVar[tuple["Observer", list[str]] | None] = ContextVar("command", default=None)


@contextmanager
def redirected(observer: "Observer") -> Iterator[None]:
    """Within this, as in a command, the functions show their progress to `observer` and keep their warnings."""
    token = _COMMAND.set((observer, []))
    try:
        yield
    finally:
        _COMMAND.reset(token)


def taken_notes() -> list[str]:
    """The warnings that were redirected since this was last called, each once."""
    notes = command[1] if (command := _COMMAND.get()) else []
    taken = list(dict.fromkeys(notes))
    notes.clear()
    return taken


@contextmanager
def observed() -> Iterator["Observer"]:
    """The observer of a long call."""
    if command := _COMMAND.get():
        yield command[0]
    else:
        with Logged() as observer:
            yield observer


class Logged:
    """The observer of a call. Once the call has gone on for a while, it shows the stage and the time that is left.

    A thread shows them, because one task, or the compiling of a kernel, can take minutes. In a notebook or a terminal
    they are one line, which is cleared at the end. Anywhere else they are plain lines on standard error.
    """

    def __init__(self) -> None:
        self._stages: dict[str, Pace] = {}
        self._current = Pace("Preparing", 0, 0)
        self._started = time.monotonic()
        self._ended = threading.Event()
        self._exits = ExitStack()
        self._display: Any = None

    def __enter__(self) -> "Logged":
        self._exits.enter_context(safe_interrupts())
        if logger.isEnabledFor(logging.WARNING):
            watcher = threading.Thread(target=self._watch, daemon=True)
            watcher.start()
            self._exits.callback(watcher.join)
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._exits.close()

    def say(self, text: str) -> None:
        logger.info("%s", text)

    def warn(self, text: str) -> None:
        warn(text)

    def progress(self, stage: str, done: int, total: int) -> None:
        logger.debug("%s: %d of %d", stage, done, total)
        pace = self._stages.setdefault(stage, Pace(stage))
        pace.advance(done, total, time.monotonic())
        self._current = pace

    def _watch(self) -> None:
        if self._ended.wait(QUIET_SECONDS) or sys.stderr is None:
            return
        with suppress(OSError, ValueError):  # standard error may have been closed
            redraw = self._draw_in_notebook if _in_notebook() else _draw_in_terminal if sys.stderr.isatty() else None
            while not self._ended.is_set():
                now = time.monotonic()
                (redraw or _log_line)(f"[{now - self._started:4.0f} s] {self._current.sentence(now)}")
                self._ended.wait(REDRAW_SECONDS if redraw else LOG_SECONDS)
            if redraw:
                redraw("")

    def _draw_in_notebook(self, text: str) -> None:
        if self._display:
            self._display.update({"text/plain": text}, raw=True)
        else:
            self._display = import_module("IPython.display").display({"text/plain": text}, raw=True, display_id=True)


def _draw_in_terminal(text: str) -> None:
    """Spaces wipe the last line on any terminal, and a line that wrapped could not be drawn over."""
    width = shutil.get_terminal_size().columns - 1
    print(f"\r{text:{width}.{width}}", end="\r", file=sys.stderr, flush=True)


def _log_line(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def _in_notebook() -> bool:
    """IPython in a terminal has no kernel, and could not redraw the line."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def warn(*texts: str) -> None:
    """Each warning points to the user's line that made the call."""
    if command := _COMMAND.get():
        command[1].extend(texts)
        return
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    level = next((level for level, (frame, _) in frames if PACKAGE not in Path(frame.f_code.co_filename).parents), 1)
    for text in texts:
        warnings.warn(text, stacklevel=level)


@contextmanager
def silenced() -> Iterator[None]:
    """Within this, the functions give no warnings."""
    with redirected(Logged()):
        yield


def warned(run: Run) -> Result:
    """The run as a result, with a warning unless its verdict is `ok`."""
    logger.info("Priors: %s; defaults: %s", run.info["job"]["priors"], run.info["default_priors"])
    if run.verdict != "ok":
        warn(f"The verdict is {run.verdict}. {' '.join(run.reasons)}")
    spreads = [{"parameter": name} | row for name, row in run.info.get("prior_verdicts", {}).items()]
    warn(*hanging_on_defaults(run, spreads + run.summary.to_pylist() + run.derived.to_pylist()))
    return result_from(run)
