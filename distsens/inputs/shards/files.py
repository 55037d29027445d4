"""The files of a table in a folder: what their footers say, reading some of their rows, and their checksums."""

import platform
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds

from distsens import files
from distsens.errors import InputError, quoted
from distsens.inputs.readers.folder_files import opened
from distsens.inputs.readers.names import folded, positions
from distsens.inputs.readers.parquet_folders import Partitions, outline, partitions_of, table_files
from distsens.inputs.readers.remote import AnyPath, of_each, within
from distsens.inputs.readers.table import from_memory

ROW = "distsens row"  # a column with each row's position in the whole table

Span = tuple[int, list[int], int]  # a file's number, some of its row groups, and the position of their first row


@dataclass(frozen=True)
class Files:
    folder: AnyPath
    paths: list[AnyPath]
    row_groups: list[list[int]]  # their numbers of rows
    schemas: list[pa.Schema]
    partitions: Partitions
    stamps: list[tuple[int, int] | None]  # sizes and times

    @cached_property
    def names(self) -> list[str]:
        return [within(self.folder, path).as_posix() for path in self.paths]

    @cached_property
    def starts(self) -> np.ndarray:
        """The position of each file's first row, and then the number of rows."""
        return np.cumsum([0, *map(sum, self.row_groups)])

    @property
    def rows(self) -> int:
        return int(self.starts[-1])

    @property
    def header(self) -> list[str]:
        of_paths = set(map(folded, self.partitions.values))
        return [*(name for name in self.schemas[0].names if folded(name) not in of_paths), *self.partitions.values]

    def place(self, row: int) -> str:
        """Where a user finds this row of the whole table."""
        number = int(np.searchsorted(self.starts, row, side="right")) - 1
        return f"{self.folder.name}/{self.names[number]}, row {row - self.starts[number] + 1}"

    def spans(self, rows: int) -> list[list[Span]]:
        """All rows, in runs of about so many."""
        runs, start, filled = list[list[Span]](), 0, rows
        for number, groups in enumerate(self.row_groups):
            for group, count in enumerate(groups):
                if filled >= rows:
                    runs, filled = [*runs, []], 0
                if not runs[-1] or runs[-1][-1][0] != number:
                    runs[-1].append((number, [], start))
                runs[-1][-1][1].append(group)
                start, filled = start + count, filled + count
        return runs

    def types(self, wanted: Sequence[str]) -> dict[str, pa.DataType]:
        """For each column, one that holds the values of every file."""
        types = {}
        for name, stored in self._stored_names(wanted).items():
            if stored in self.partitions.values:
                types[name] = self.partitions.values[stored].type
                continue
            by_schema = {id(schema): _type_of(schema, stored) for schema in _distinct(self.schemas)}
            kinds = [by_schema[id(schema)] for schema in self.schemas]
            types[name] = usual = Counter(kinds).most_common(1)[0][0]
            for number, kind in enumerate(kinds):
                if (common := _common_type(types[name], kind)) is None:
                    raise InputError(
                        f"Column {quoted(stored)} holds {kind} in {self.paths[number]}, but {usual} in other files. "
                        "Export them all alike."
                    )
                types[name] = common
        return types

    def read(self, span: Span, wanted: Sequence[str]) -> dict[str, pa.Array]:
        """With the column of positions."""
        (number, groups, start), stored = span, self._stored_names(wanted)
        in_file = [name for name in stored.values() if name not in self.partitions.values]
        with _reading(path := self.paths[number]), opened(path) as file:
            fragment = ds.ParquetFileFormat().make_fragment(file, row_groups=groups)
            table = fragment.to_table(columns=in_file, use_threads=False)
        columns = dict(zip(in_file, from_memory(table, None, path.name).columns.values(), strict=True))
        columns |= {name: values.take(np.full(len(table), number)) for name, values in self.partitions.values.items()}
        return {name: columns[key] for name, key in stored.items()} | {ROW: pa.array(start + np.arange(len(table)))}

    def check_untouched(self) -> None:
        """A quick look, for a file that was written while it was in use."""
        for path, before, now in zip(self.paths, self.stamps, of_each(_stamp, self.paths), strict=True):
            if now != before:
                raise _refusal(f"{path} has changed")

    def _stored_names(self, wanted: Sequence[str]) -> dict[str, str]:
        return {
            name: self.header[position] for name, position in positions(self.header, wanted, self.folder.name).items()
        }


def list_files(folder: AnyPath, *, keeps_types: bool = True) -> Files:
    """Only the footers are read. Unless it `keeps_types`, the columns that subfolders name are typed by those names."""
    paths = table_files(folder)
    stamps = of_each(_stamp, paths)
    row_groups: list[list[int]] = []
    schemas: list[pa.Schema] = []
    for schema, counts in of_each(outline, paths):
        row_groups.append(counts)
        schemas.append(schemas[-1] if schemas and schema.equals(schemas[-1], check_metadata=True) else schema)
    headers = [frozenset(name for name in schema.names if not name.startswith("__index_level_")) for schema in schemas]
    usual = Counter(headers).most_common(1)[0][0]
    for path, header in zip(paths, headers, strict=True):
        if header != usual:
            fault = f"lacks {quoted(min(usual - header))}" if usual - header else f"adds {quoted(min(header - usual))}"
            raise InputError(
                f"The columns of {path} differ from those of {paths[headers.index(usual)].name}: it "
                f"{fault if header else 'has none'}. Export that file with the same columns as the others, or move it "
                "out of the folder."
            )
    return Files(folder, paths, row_groups, schemas, partitions_of(folder, paths, schemas * keeps_types), stamps)


def checksum(path: AnyPath) -> str:
    with _reading(path):
        return files.checksum(path)


def check_same(folder: AnyPath, before: Mapping[str, str], now: Mapping[str, str]) -> None:
    """Each has the checksums of the folder's files, by their names."""
    for name in {**before, **now}:
        if before.get(name) != now.get(name):
            event = "has gone" if name not in now else "has changed" if name in before else "was added"
            raise _refusal(f"{folder / name} {event}")


def _refusal(difference: str) -> InputError:
    return InputError(
        f"{difference} since this run began, and the run has no copy of its data. Put the folder back as it was, or "
        "start a new run."
    )


@contextmanager
def _reading(path: AnyPath) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(
            f"The machine {platform.node()} cannot see {path} ({error.strerror}). Every worker needs the data at that "
            "path: mount it there, or set shards = 0 under [data] to have the driver read it whole."
        ) from None
    except (OSError, pa.ArrowException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is damaged, or is not a Parquet file ({cause}). Export it again.") from None


def _stamp(path: AnyPath) -> tuple[int, int] | None:
    with suppress(FileNotFoundError):
        return (status := path.stat()).st_size, status.st_mtime_ns
    return None


def _distinct(schemas: list[pa.Schema]) -> list[pa.Schema]:
    return list({id(schema): schema for schema in schemas}.values())


def _type_of(schema: pa.Schema, name: str) -> pa.DataType:
    """As the column is once it has been read."""
    (column,) = from_memory(schema.empty_table().select([name]), None, "").columns.values()
    return column.type


def _common_type(one: pa.DataType, other: pa.DataType) -> pa.DataType | None:
    if one == other:
        return one
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in (one, other)]
    try:
        common = pa.unify_schemas([pa.schema({"": kind}) for kind in kinds], promote_options="permissive")[0].type
    except pa.ArrowException:
        return None
    return pa.dictionary(pa.int32(), pa.string()) if any(map(pa.types.is_dictionary, (one, other))) else common
