"""A model, with what the driver alone needs to label and store its results."""

from dataclasses import dataclass, field
from pathlib import Path

from distsens.data.columns import Columns
from distsens.diagnostics.verdict import Check
from distsens.protocols import Model


@dataclass(frozen=True)
class Problem:
    model: Model
    data: Columns | None
    unit_labels: tuple[tuple[str, ...], ...] = ()  # by group
    notes: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    response: str | None = None  # unknown for a user's density
    states: tuple[str, ...] = ()  # of a series, at each of its times
    times: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # of a user's code
