"""A run's verdict is that of its worst check."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["ok", "doubtful", "failed"]
_ORDER: tuple[Verdict, ...] = ("ok", "doubtful", "failed")

LEAST_ESS = 400
USELESS_ESS = 100
LARGEST_K = 0.7  # of a Pareto tail


@dataclass(frozen=True)
class Check:
    name: str
    verdict: Verdict
    finding: str
    advice: str  # shown when the check did not pass

    @property
    def reason(self) -> str:
        return f"{self.finding} {self.advice}"


def grade(*, ok: bool, usable: bool = True) -> Verdict:
    """Callers state what must hold, so that a NaN never passes."""
    return "ok" if ok else "doubtful" if usable else "failed"


def overall(checks: Iterable[Check]) -> Verdict:
    return max((check.verdict for check in checks), key=_ORDER.index, default="ok")


def is_worse(verdict: Verdict, other: Verdict) -> bool:
    return _ORDER.index(verdict) > _ORDER.index(other)
