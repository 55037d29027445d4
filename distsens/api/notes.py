"""How the Python functions speak: notes are warnings, and progress goes to the logger `distsens` and a notebook."""

import inspect
import logging
import sys
import time
import traceback
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from distsens.api.result import Result, result_from
from distsens.report.pace import Pace
from distsens.results.result import Run

PACKAGE = Path(__file__).parents[1]
REDRAW_SECONDS = 0.5
logger = logging.getLogger("distsens")


class Logged:
    """The observer of a call. In a notebook it also keeps a line of progress, which it clears when the call ends."""

    def __init__(self) -> None:
        self._stages: dict[str, Pace] = {}
        self._started = self._shown = time.monotonic()
        self._line: Any = None

    def __enter__(self) -> "Logged":
        return self

    def __exit__(self, *_: object) -> None:
        if self._line:
            self._line.update({"text/plain": ""}, raw=True)

    def say(self, text: str) -> None:
        logger.info("%s", text)

    def warn(self, text: str) -> None:
        warn(text)

    def progress(self, stage: str, done: int, total: int) -> None:
        logger.debug("%s: %d of %d", stage, done, total)
        if not _in_notebook():
            return
        new, now = stage not in self._stages, time.monotonic()
        pace = self._stages.setdefault(stage, Pace(stage))
        pace.advance(done, total, now)
        if new or now - self._shown > REDRAW_SECONDS:
            self._shown, shown = now, {"text/plain": f"[{now - self._started:.0f} s] {pace.sentence(now)}"}
            if self._line:
                self._line.update(shown, raw=True)
            else:
                self._line = import_module("IPython.display").display(shown, raw=True, display_id=True)


def _in_notebook() -> bool:
    """IPython in a terminal has no kernel, and could not redraw the line."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def warn(*texts: str) -> None:
    """Each warning points to the user's line that made the call."""
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    level = next((level for level, (frame, _) in frames if PACKAGE not in Path(frame.f_code.co_filename).parents), 1)
    for text in texts:
        warnings.warn(text, stacklevel=level)


def warned(run: Run) -> Result:
    """The run as a result, with a warning unless its verdict is `ok`."""
    logger.info("Priors: %s; defaults: %s", run.info["job"]["priors"], run.info["default_priors"])
    if run.verdict != "ok":
        warn(f"The verdict is {run.verdict}. {' '.join(run.reasons)}")
    return result_from(run)
