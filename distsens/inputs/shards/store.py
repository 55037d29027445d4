"""Deals the rows of the files into shards, in a scratch folder, and reads a shard as a table for the builder."""

import platform
import secrets
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds

from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Stage, Task
from distsens.errors import InputError, Outage, listed, quoted
from distsens.inputs.job.schema import DataSpec, Job, ModelSpec, Reading
from distsens.inputs.needs import Needs, needs_of
from distsens.inputs.readers.parquet_folders import in_categories
from distsens.inputs.readers.remote import AnyPath, RemotePath, for_arrow, located
from distsens.inputs.readers.table import Moments, Table, from_memory
from distsens.inputs.shards.files import ROW, Files, Span, list_files
from distsens.inputs.shards.keys import unit_keys
from distsens.inputs.shards.suitability import grouping_columns
from distsens.inputs.sources import Source, as_asked
from distsens.inputs.stored_design import StoredDesign

ROLE, SHARD = "shards", "distsens shard"
ROWS_A_SHARD, ROWS_A_SMALL_SHARD, MOST_SMALL_SHARDS = 250_000, 2000, 8
ROWS_A_READ, ROWS_A_FILE = 500_000, 2500  # each task of the shuffle writes a file for each shard

Levels = dict[str, list[list[str]]]  # for each categorical column, the lists of levels that its files have


@dataclass(frozen=True)
class Store:
    """A job's folder of files, with all that is needed to read any of its rows as the whole would be read."""

    files: Files
    reading: DataSpec
    model: ModelSpec
    types: dict[str, pa.DataType]
    groupings: dict[str, list[str]]  # the columns of each
    dealt_by: str  # the grouping whose units are each in one shard
    count: int  # of shards
    scratch: AnyPath = Path()
    sizes: list[int] = field(default_factory=list)  # the rows of each shard, once they are dealt
    guide: pa.Table | None = None
    orders: dict[str, list[str] | None] = field(default_factory=dict)  # of categorical columns' levels; None sorts them
    moments: Mapping[str, Moments] = field(default_factory=dict)
    design: StoredDesign = field(default_factory=StoredDesign)  # the constants that are settled so far

    @property
    def needs(self) -> Needs:
        return _needs(self.files, self.model, self.design)

    @property
    def only_of_units(self) -> set[str]:
        """The columns that do nothing but name units."""
        return set(chain(*self.groupings.values())) - set(self.needs.explanatory)

    @property
    def spans(self) -> list[list[Span]]:
        return self.files.spans(max(ROWS_A_READ, ROWS_A_FILE * self.count))

    def read(self, spans: list[Span]) -> tuple[pa.Table, Levels]:
        """Rows of the files, with categories as text."""
        tables, levels = [], Levels()
        for span in spans:
            columns = self.files.read(span, list(self.types))
            for name, kind in self.types.items():
                if self.has_levels(name) and (column := columns[name]).null_count < len(column):
                    is_listed = pa.types.is_dictionary(column.type)
                    levels.setdefault(name, []).append(column.dictionary.to_pylist() if is_listed else [])
                try:
                    columns[name] = columns[name].cast(pa.string() if _is_text(kind) else kind)
                except pa.ArrowInvalid:
                    raise InputError(
                        f"Column {quoted(name)} of {self.files.paths[span[0]]} cannot be read as the {kind} that other "
                        "files hold. Export them all alike."
                    ) from None
            tables.append(pa.table(columns))
        return pa.concat_tables(tables), levels

    def has_levels(self, name: str) -> bool:
        """Whether it is categorical. The order of the units does not matter, and they can be millions."""
        return pa.types.is_dictionary(self.types[name]) and name not in self.only_of_units

    def keys(self, rows: pa.Table, columns: Sequence[str] = ()) -> np.ndarray:
        """Those of the units that these columns name, which by default are the dealt ones."""
        columns = columns or self.groupings[self.dealt_by]
        try:
            return unit_keys([rows[name].combine_chunks() for name in columns])
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(f"The units in {listed(columns)} are not numbers or text. Convert them.") from None

    def deal(self, rows: pa.Table, name: str) -> np.ndarray:
        """Writes each row to its unit's shard, in files of this name. Gives the number of rows that each shard got."""
        shards = (self.keys(rows) % np.uint64(self.count)).astype(np.min_scalar_type(self.count))
        order = np.argsort(shards, kind="stable")
        with self.using_scratch():
            folder, system = for_arrow(self.scratch)
            ds.write_dataset(
                rows.take(order).append_column(SHARD, pa.array(shards[order])),
                folder,
                filesystem=system,
                create_dir=not system,  # in a bucket, that would be more requests for each file
                format="ipc",
                partitioning=[SHARD],
                basename_template=f"{name}-{{i}}.arrow",
                existing_data_behavior="overwrite_or_ignore",  # a task may be run again
                max_partitions=self.count,
                max_open_files=64,
                preserve_order=True,
                use_threads=False,
            )
        return np.bincount(shards, minlength=self.count)

    def rows_of(self, number: int) -> pa.Table:
        """Those of a shard, in the order of the files."""
        with self.using_scratch():
            folder, system = for_arrow(self.scratch / str(number))
            rows = ds.dataset(folder, format="ipc", filesystem=system).to_table(use_threads=False)
            if len(rows) != self.sizes[number]:
                raise OSError(0, "a shard has lost rows")
        return rows.sort_by(ROW)

    def table(self, rows: pa.Table) -> Table:
        """Some rows as the builder takes them, with the guide's after them."""
        assert self.guide is not None
        both = pa.concat_tables([rows, self.guide]).combine_chunks()
        columns = {name: both[name].chunk(0) for name in self.types}
        for name, order in self.orders.items():
            columns[name] = in_categories(columns[name], order, ordered=self.types[name].ordered)
        table = as_asked(from_memory(columns, list(columns), self.files.folder.name), self.reading, self.needs.labels)
        table = self.files.partitions.marked(table)
        positions = both[ROW].to_numpy()
        return replace(
            table,
            borrowed=len(self.guide),
            moments=self.moments,
            design=self.design,
            positions=positions,
            places=lambda row: self.files.place(positions[row]),
        )

    def keep(self, name: str, content: bytes) -> None:
        """Writes a file in the scratch folder. It appears whole, though another worker may be writing the same."""
        path = self.scratch / name
        partial = path.with_suffix(f".{secrets.token_hex(4)}") if isinstance(path, Path) else path
        with self.using_scratch():
            with partial.open("wb") as file:
                file.write(content)
            if isinstance(partial, Path):
                partial.replace(str(path))

    @contextmanager
    def using_scratch(self) -> Iterator[None]:
        if not self.scratch.is_dir():
            raise InputError(
                f"The machine {platform.node()} cannot see {self.scratch.parent}, where the shards are kept. Set "
                'scratch = "FOLDER" under [data] to a folder that every node shares, or to one in a bucket.'
            )
        try:
            with self.scratch.reaching() if isinstance(self.scratch, RemotePath) else nullcontext():
                yield
        except (OSError, pa.ArrowInvalid) as error:
            cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
            raise Outage(f"Cannot keep shards in {self.scratch.parent} ({cause}). Make room, or mend that.") from None


def store_of(job: Job, design: StoredDesign | None = None, *, keeps_types: bool = True) -> Store:
    """Raises CannotShard if the formula does not suit shards. Their number follows from that of the rows alone."""
    files = list_files(located(job.data.path), keeps_types=keeps_types)
    design = design or StoredDesign()
    needs = _needs(files, job.model, design)
    groupings = grouping_columns(needs)
    types = files.types(needs.columns)
    if not files.rows:
        raise InputError(f"Nothing to fit: {files.folder.name} has no rows. Check the data and the formula.")
    for name, kind in types.items():
        if pa.types.is_nested(kind):
            raise InputError(f"Column {quoted(name)} holds {kind}. Convert it to numbers or text.")
    usual = max(-(-files.rows // ROWS_A_SHARD), min(files.rows // ROWS_A_SMALL_SHARD, MOST_SMALL_SHARDS))
    count = job.data.shards or usual
    return Store(files, job.data, job.model, types, groupings, next(iter(groupings)), count, design=design)


def distinct_rows(tables: Iterable[pa.Table]) -> pa.Table:
    """Each row once, in the order of the files."""
    rows = pa.concat_tables(tables)
    return rows.take(np.unique(rows[ROW].to_numpy(), return_index=True)[1])


def at_positions(rows: pa.Table, positions: list[int]) -> pa.Table:
    return rows.filter(pc.is_in(rows[ROW], pa.array(positions, pa.int64())))


@contextmanager
def scratch_folder(parent: Path | str | None) -> Iterator[AnyPath]:
    """A new folder, so that nothing is ever read from it that this call's work did not write."""
    if isinstance(bucket := located(parent), RemotePath):
        (remote := bucket / f"shards-{secrets.token_hex(8)}").mkdir()
        try:
            yield remote
        finally:
            with suppress(InputError, OSError):
                remote.remove_folder()
        return
    try:
        if parent:
            Path(parent).mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="shards-", dir=parent)).absolute()
    except OSError as error:
        raise InputError(f"Cannot keep shards in {parent}: {error.strerror}. Set scratch under [data].") from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def on_workers(
    workers: Scheduler, label: str, function: Callable[..., Any], work: Sequence[tuple[Any, ...]]
) -> list[Any]:
    """The function's values, for the arguments of each task.

    They may rest on files in the scratch folder, so the scheduler must keep no checkpoints.
    """
    return workers.run_stage(Stage(label, [Task(ROLE, function, arguments) for arguments in work]))


def _needs(files: Files, model: ModelSpec, design: StoredDesign) -> Needs:
    header = pa.table([pa.nulls(0)] * len(files.header), files.header)
    return needs_of(Source(header, Reading(), design=design), model)


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_dictionary(kind) or pa.types.is_large_string(kind)
