"""Checkpoints: the result of every finished task, as an Arrow file that is whole or is not used.

A run resumes by going through its plans again, and finding most results here. A key says what a task computes, so a
run that asks for more draws finds those that it has in common with the shorter one.
"""

import dataclasses
import hashlib
import time
import zlib
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Shared, Task

VERSION = version("distsens")  # another version may compute something else under the same name
SAMPLED = 4096
KEPT_BYTES = 64e6
KEPT = pa.schema([("name", pa.string()), ("content", pa.large_binary())])
_DESCRIBED: WeakKeyDictionary[Shared, str] = WeakKeyDictionary()


class Journal:
    def __init__(self, folder: Path, kept: Path | None = None, setting: str = "") -> None:
        """`kept` is a file that an earlier journal was packed into. `setting` is whatever else results depend on."""
        self._setting = setting
        folder.mkdir(exist_ok=True)
        self._folder = folder
        self._used = list[str]()
        self._packed = _unpacked(kept) if kept else {}
        names = [*self._packed, *(path.stem for path in folder.glob("*.arrow"))]
        self._names = {name.partition("-")[0]: name for name in names}
        self.seconds = 0.0

    def key(self, place: str, task: Task) -> str:
        started = time.perf_counter()
        description = f"{VERSION}{self._setting} {place} {_describe((task.function, task.arguments))}"
        key = hashlib.sha256(description.encode()).hexdigest()[:32]
        self.seconds += time.perf_counter() - started
        return key

    def find(self, key: str) -> pa.RecordBatch | None:
        if key not in self._names or (content := self._content(self._names[key])) is None:
            return None
        self._used.append(key)
        return pa.ipc.open_file(content).get_batch(0)

    def record(self, key: str, batch: pa.RecordBatch) -> None:
        """Stores a result. Its file's name holds a checksum, which reveals a file cut short by a crash."""
        started = time.perf_counter()
        sink = pa.BufferOutputStream()
        with pa.ipc.new_file(sink, batch.schema) as writer:
            writer.write_batch(batch)
        content = sink.getvalue()
        partial = self._folder / "partial"
        name = f"{key}-{zlib.crc32(content):08x}"
        partial.write_bytes(content)
        partial.replace(self._folder / f"{name}.arrow")
        self._names[key] = name
        self._used.append(key)
        self.seconds += time.perf_counter() - started

    def packed(self) -> pa.Table:
        """The earliest results, up to KEPT_BYTES, as one table that a longer run can start from."""
        rows = []
        size = 0
        for name in (self._names[key] for key in dict.fromkeys(self._used)):
            if (content := self._content(name)) is None or (size := size + len(content)) > KEPT_BYTES:
                break
            rows.append({"name": name, "content": content})
        return pa.Table.from_pylist(rows, KEPT).sort_by("name")

    def _content(self, name: str) -> bytes | None:
        with suppress(OSError):
            content = self._packed.get(name) or (self._folder / f"{name}.arrow").read_bytes()
            if name.endswith(f"-{zlib.crc32(content):08x}"):
                return content
        return None


def _unpacked(path: Path) -> dict[str, bytes]:
    try:
        table = pa.ipc.open_file(path.read_bytes()).read_all()
        table.validate(full=True)
        return dict(zip(table["name"].to_pylist(), table["content"].to_pylist(), strict=True))
    except (OSError, KeyError, pa.ArrowException):
        return {}


def _describe(value: Any) -> str:
    """A text that identifies a task's argument.

    An array is represented by a sample of its entries in single precision, so that a processor which rounds
    differently nearly always gives the same text.
    """
    if isinstance(value, Shared):
        if value not in _DESCRIBED:
            _DESCRIBED[value] = value.name or hashlib.sha256(_describe(value.value).encode()).hexdigest()
        return _DESCRIBED[value]
    if isinstance(value, float | np.ndarray | np.generic):
        sample = np.ravel(value)
        if len(sample) > SAMPLED:
            sample = sample[np.random.default_rng(0).integers(len(sample), size=SAMPLED)]
        with np.errstate(over="ignore"):
            sample = sample.astype(np.float32) if sample.dtype.kind == "f" else sample
        return f"{np.shape(value)} {hashlib.sha256(sample.tobytes()).hexdigest()}"
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.compare}
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, tuple | list):
        return f"({' '.join(map(_describe, value))})"
    if value is None or isinstance(value, str | int):
        return repr(value)
    return getattr(value, "__qualname__", type(value).__qualname__)
