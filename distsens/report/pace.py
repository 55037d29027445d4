"""How far each stage of a run has got, and how long it will take, in words."""

from dataclasses import dataclass


@dataclass
class Pace:
    """The progress of one stage. Its pace is measured from the moment `since`, when `first` tasks were done."""

    stage: str
    done: int = -1
    total: int = -1
    since: float = 0.0
    first: int = 0

    def advance(self, done: int, total: int, now: float) -> bool:
        """Records the count of tasks, and says whether they begin a new round of the stage."""
        if restarted := total != self.total or done < self.done:
            self.since, self.first = now, done
        self.done, self.total = done, total
        return restarted

    def sentence(self, now: float) -> str:
        text = self.stage + f": {self.done} of {self.total} tasks" * bool(self.done and self.total)
        if self.first < self.done < self.total:
            seconds_each = (now - self.since) / (self.done - self.first)
            text += f", about {_duration(seconds_each * (self.total - self.done))} left in this stage"
        return text


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
