"""Shows a run as it goes: bars on a terminal, plain lines in a log."""

import time
from dataclasses import dataclass
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeRemainingColumn

from distsens.report.terminal import line, print_priors

LOG_SECONDS = 15


@dataclass
class _Stage:
    bar: TaskID
    done: int = -1
    total: int = -1
    since: float = 0.0  # when, and at which task, its pace began to be measured
    first: int = 0


class Display:
    def __init__(self, console: Console) -> None:
        self._console = console
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
        self.bars = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        self._stages: dict[str, _Stage] = {}
        self._started = self._logged = time.monotonic()

    def say(self, text: str) -> None:
        line(self._console, text)

    def warn(self, text: str) -> None:
        line(self._console, f"Note: {text}", "yellow")

    def priors(self, stated: dict[str, dict[str, Any]], defaults: list[str]) -> None:
        print_priors(self._console, stated, defaults)

    def progress(self, stage: str, done: int, total: int) -> None:
        new, now = stage not in self._stages, time.monotonic()
        shown = self._stages[stage] = _Stage(self.bars.add_task(stage)) if new else self._stages[stage]
        if total != shown.total or done < shown.done:
            shown.since, shown.first = now, done
            self.bars.reset(shown.bar)
        shown.done, shown.total = done, total
        self.bars.update(shown.bar, completed=done, total=total or None, visible=not 0 < total <= done)
        if not self._console.is_terminal and (new or now - self._logged > LOG_SECONDS):
            self._logged, text = now, stage + f": {done} of {total} tasks" * bool(done and total)
            if shown.first < done < total:
                pace = (now - shown.since) / (done - shown.first)
                text += f", about {_duration(pace * (total - done))} left in this stage"
            self.say(f"[{now - self._started:4.0f} s] {text}")


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
