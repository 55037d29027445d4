"""How the Python functions speak: notes are warnings, and progress goes to the logger `distsens`."""

import inspect
import logging
import traceback
import warnings
from pathlib import Path
from typing import Any

from distsens.api.result import Result, result_from
from distsens.results.result import Run

PACKAGE = Path(__file__).parents[1]
logger = logging.getLogger("distsens")


class Logged:
    def say(self, text: str) -> None:
        logger.info("%s", text)

    def warn(self, text: str) -> None:
        warn(text)

    def priors(self, stated: dict[str, dict[str, Any]], defaults: list[str]) -> None:
        logger.info("Priors: %s; defaults: %s", stated, defaults)

    def progress(self, stage: str, done: int, total: int) -> None:
        logger.debug("%s: %d of %d", stage, done, total)


def warn(*texts: str) -> None:
    """Each warning points to the user's line that made the call."""
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    level = next((level for level, (frame, _) in frames if PACKAGE not in Path(frame.f_code.co_filename).parents), 1)
    for text in texts:
        warnings.warn(text, stacklevel=level)


def warned(run: Run) -> Result:
    """The run as a result, with a warning unless its verdict is `ok`."""
    if run.verdict != "ok":
        warn(f"The verdict is {run.verdict}. {' '.join(run.reasons)}")
    return result_from(run)
