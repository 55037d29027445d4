"""Shows a run as it goes: bars on a terminal, plain lines in a log."""

import time
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from distsens.report.terminal import line, print_priors

LOG_SECONDS = 15


class Display:
    def __init__(self, console: Console) -> None:
        self._console = console
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
        self.bars = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        self._stages: dict[str, TaskID] = {}
        self._started = self._logged = time.monotonic()

    def say(self, text: str) -> None:
        line(self._console, text)

    def warn(self, text: str) -> None:
        line(self._console, f"Note: {text}", "yellow")

    def priors(self, stated: dict[str, dict[str, Any]], defaults: list[str]) -> None:
        print_priors(self._console, stated, defaults)

    def progress(self, stage: str, done: int, total: int) -> None:
        new, now = stage not in self._stages, time.monotonic()
        if new:
            self._stages[stage] = self.bars.add_task(stage)
        elif not done:
            self.bars.reset(self._stages[stage])
        self.bars.update(self._stages[stage], completed=done, total=total)
        if not self._console.is_terminal and (new or now - self._logged > LOG_SECONDS):
            self._logged = now
            self.say(f"[{now - self._started:4.0f} s] {stage}" + (f": {done} of {total} tasks" if done else ""))
