"""What a fit settles about its design, so that later questions and refits do not work it out again.

Whoever needs such a constant asks for it by name, and says how to work it out from the fitted rows. A new fit works it
out and keeps it. A stored run has it already.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np
import pyarrow as pa

Part = Literal["formula", "levels", "centre", "knots", "empty_cells", "matrix", "map"]
SCHEMA = pa.schema(
    [
        ("part", pa.string()),
        ("name", pa.string()),
        ("labels", pa.list_(pa.string())),
        ("numbers", pa.list_(pa.float64())),
    ]
)


class Entry(NamedTuple):
    labels: tuple[str, ...] = ()
    numbers: np.ndarray = np.zeros(0)  # flat


@dataclass(frozen=True)
class StoredDesign:
    entries: dict[tuple[Part, str], Entry] = field(default_factory=dict)
    is_from_run: bool = False  # if so the model was accepted once, and is not checked as a new one is

    def entry(self, part: Part, name: str, work_out: Callable[[], Entry]) -> Entry:
        if (part, name) not in self.entries:
            self.entries[part, name] = work_out()
        return self.entries[part, name]

    def labels(self, part: Part, name: str, work_out: Callable[[], Sequence[str]]) -> tuple[str, ...]:
        return self.entry(part, name, lambda: Entry(tuple(work_out()))).labels

    def numbers(self, part: Part, name: str, work_out: Callable[[], Any]) -> np.ndarray:
        return self.entry(part, name, lambda: Entry((), np.ravel(work_out()).astype(float))).numbers

    def copy(self) -> Self:
        """Returns a design whose further entries do not reach this one."""
        return replace(self, entries=dict(self.entries))

    def to_table(self) -> pa.Table:
        keys = sorted(self.entries)
        columns = [
            [part for part, _ in keys],
            [name for _, name in keys],
            [self.entries[key].labels for key in keys],
            [self.entries[key].numbers for key in keys],
        ]
        return pa.table(columns, schema=SCHEMA)

    @classmethod
    def from_table(cls, table: pa.Table) -> Self:
        entries = {
            (part.as_py(), name.as_py()): Entry(tuple(labels.values.to_pylist()), numbers.values.to_numpy())
            for part, name, labels, numbers in zip(*table.columns, strict=True)
        }
        return cls(entries, is_from_run=True)
