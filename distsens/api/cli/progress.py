"""Shows a run as it goes: bars on a terminal, plain lines in a log."""

import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskID, TextColumn, TimeRemainingColumn

from distsens.report.pace import LOG_SECONDS, Pace
from distsens.report.terminal import line


class Display:
    def __init__(self, console: Console) -> None:
        self._console = console
        columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
        self.bars = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        self._stages: dict[str, tuple[TaskID, Pace]] = {}
        self._started = self._logged = time.monotonic()

    def say(self, text: str) -> None:
        line(self._console, text)

    def warn(self, text: str) -> None:
        line(self._console, f"Note: {text}", "yellow")

    def progress(self, stage: str, done: int, total: int) -> None:
        new, now = stage not in self._stages, time.monotonic()
        if new:
            self._stages[stage] = self.bars.add_task(stage), Pace(stage)
        bar, pace = self._stages[stage]
        if pace.advance(done, total, now):
            self.bars.reset(bar)
        self.bars.update(bar, completed=done, total=total or None, visible=not 0 < total <= done)
        if not self._console.is_terminal and (new or now - self._logged > LOG_SECONDS):
            self._logged = now
            self.say(f"[{now - self._started:4.0f} s] {pace.sentence(now)}")
