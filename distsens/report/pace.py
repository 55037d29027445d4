"""How far each stage of a run has got, and how long it will take, in words."""

from dataclasses import dataclass

LOG_SECONDS = 15  # between the lines of progress in a log


@dataclass
class Pace:
    """The progress of one stage. Its pace is measured from the moment `since`, when `first` tasks were done."""

    stage: str
    done: int = -1
    total: int = -1
    since: float = 0.0
    first: int = 0
    latest: float = 0.0  # when the count last changed

    def advance(self, done: int, total: int, now: float) -> bool:
        """Records the count of tasks, and says whether they begin a new round of the stage."""
        if restarted := total != self.total or done < self.done:
            self.since, self.first = now, done
        self.done, self.total, self.latest = done, total, now
        return restarted

    def sentence(self, now: float) -> str:
        text = self.stage + f": {self.done} of {self.total} tasks" * bool(self.done and self.total)
        if self.first < self.done < self.total:
            seconds_each = (self.latest - self.since) / (self.done - self.first)
            seconds = seconds_each * (self.total - self.done) - min(now - self.latest, seconds_each / 2)
            text += f", about {_duration(seconds)} left in this stage"
        return text


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
