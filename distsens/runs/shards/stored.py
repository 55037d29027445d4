"""What a run records of its sharded data, and reading those data again for a question."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.engine.scheduler import Scheduler, in_process
from distsens.engine.tasks import Shared
from distsens.errors import InputError
from distsens.inputs.gaps import gaps_of
from distsens.inputs.job.reader import read_job
from distsens.inputs.job.stated import Stated
from distsens.inputs.needs import columns_for
from distsens.inputs.readers.folder_files import parquet_files
from distsens.inputs.readers.remote import AnyPath, located, within
from distsens.inputs.readers.table import Moments
from distsens.inputs.shards.files import ROW, Span, check_same, checksum, list_files
from distsens.inputs.shards.keys import unit_keys
from distsens.inputs.shards.store import Store, at_positions, on_workers, scratch_folder, store_of
from distsens.inputs.shards.suitability import CannotShard
from distsens.inputs.sources import read_table
from distsens.inputs.stored_design import Part
from distsens.latent.forms.choose import build_regression
from distsens.latent.forms.kinds import build_problem
from distsens.latent.shards.scan import READING, Survey, checksums_of
from distsens.models.problem import Fitted, Problem, Whole
from distsens.models.scales.summaries import Totals
from distsens.models.scales.working import Rough
from distsens.numerics.backend.memory import check_fits
from distsens.runs.results.parts import Parts, draws_in, part_name
from distsens.runs.results.result import Run, altered, is_sharded, with_parts_read
from distsens.runs.results.stored_rows import design_of, stored_rows

A_ROW = 400  # bytes that a whole fit takes at the least
SAMPLE_ROWS = 100_000


def record_of(surveyed: Survey, first: Problem) -> dict[str, Any]:
    """The entry `data` of run.json. The guide is recorded by its rows' positions, so no row is copied."""
    store, listing = surveyed.store, "\n".join(map(" ".join, surveyed.checksums.items()))
    assert store.guide is not None and first.data
    first_row = store.rows_of(surveyed.filled[0]).take(first.data.rows[:1])
    shards = {
        "count": store.count,
        "filled": surveyed.filled,
        "checksums": surveyed.checksums,
        "guide": store.guide[ROW].to_pylist(),
        "orders": store.orders,
        "used": surveyed.used,
        "keeps_types": True,
        "moments": store.moments,
        "whole": {key: value for key, value in asdict(replace(surveyed.whole, shared={})).items() if key != "shared"},
        "dealt_by": store.dealt_by,
        "units": {store.dealt_by: surveyed.whole.units}
        | {name: len(units) for name, units in surveyed.whole.shared.items()},
        "first_unit": str(store.keys(first_row)[0]),
    }
    fingerprint = hashlib.sha256(listing.encode(errors="surrogatepass")).hexdigest()
    return {"fingerprint": fingerprint, "rows": surveyed.rows, "rows_dropped": surveyed.dropped, "shards": shards}


@dataclass(frozen=True)
class Reopened:
    """A sharded run's data, which are known to be unchanged."""

    store: Store
    whole: Whole
    given: Stated
    record: Mapping[str, Any]

    def problem(self, rows: pa.Table) -> Problem:
        """The run's model on all the rows of some units."""
        return build_regression(self.store.table(rows), self.store.model, self.given, self.whole)

    def of_units(self, keys: np.ndarray, share: float) -> Problem:
        """Builds the model on the units with these keys, and on a random share of the others. It has at least one."""
        keys, shown, kept = np.append(keys, np.uint64(self.record["first_unit"])), [], []
        for spans in self.store.spans:
            rows = self.store.read(spans)[0]
            of_rows = self.store.keys(rows)
            kept.append(rows.filter(np.isin(of_rows, keys) | (of_rows < share * 2.0**64)))
            shown.append(at_positions(rows, self.record["guide"]))
        return replace(self, store=replace(self.store, guide=pa.concat_tables(shown))).problem(pa.concat_tables(kept))

    def sample(self) -> Problem:
        return self.of_units(np.zeros(0, np.uint64), 1.001 * SAMPLE_ROWS / self.store.files.rows)

    def named_in(self, source: Any) -> Problem:
        """Builds the model on the fitted units that these new rows name."""
        keys, names = np.zeros(0, np.uint64), self.store.groupings[self.store.dealt_by]
        with suppress(
            InputError, CannotShard
        ):  # the rows may need no unit; if they do, that is said when they are read
            keys = unit_keys(list(read_table(source, names, labels=names).columns.values()))
        return self.of_units(keys, 0.0)

    @contextmanager
    def dealt(self, workers: Scheduler, scratch: Path | None = None) -> Iterator["Reopened"]:
        """Deals the rows into shards again. The job's scratch folder is used if it has one."""
        with scratch_folder(self.store.reading.scratch or scratch) as folder:
            shared, guide = Shared(store := replace(self.store, scratch=folder)), self.record["guide"]
            work = [(shared, spans, number, guide) for number, spans in enumerate(store.spans)]
            counts, shown = zip(*on_workers(workers, READING, _deal, work), strict=True)
            store = replace(store, sizes=np.sum(counts, axis=0).tolist(), guide=pa.concat_tables(shown))
            yield replace(self, store=store)


def reopened(run: Run, workers: Scheduler | None = None) -> Reopened:
    job, record = read_job(run.info["job"]), run.info["data"]["shards"]
    check_listed(located(job.data.path), record["checksums"])
    moments = {key: Moments(*numbers) for key, numbers in record["moments"].items()}
    store = store_of(job, design_of(run), keeps_types=record["keeps_types"])
    store = replace(store, count=record["count"], orders=record["orders"], moments=moments)
    store = replace(store, dealt_by=record.get("dealt_by", store.dealt_by))
    checksums_of(store, workers or in_process(), record["checksums"])
    others = [name for name in store.groupings if name != store.dealt_by]
    shared = {name: store.design.entries[units_key(name)].labels for name in others}
    return Reopened(store, replace(_whole(**record["whole"]), shared=shared), job.priors, record)


def units_key(grouping: str) -> tuple[Part, str]:
    """Where a run's design has the labels of the units that its shards share."""
    return "levels", f"the units of {grouping}"


def kept_effects(run: Run, fitted: Fitted, shard: int | None) -> tuple[pa.Table, np.ndarray]:
    """The labels and the draws of the effects of some rows' units, from a table in parts. The rows may be a `shard`."""
    parts = vars(run)["units"]
    record = run.info["data"]["shards"]
    dealt = next(grouping for grouping in fitted.groupings if grouping.name == record["dealt_by"])
    is_wanted = (pc.field("group") != dealt.name) | pc.field("unit").isin(dealt.units.levels)
    numbers = record["filled"] if shard is None else sorted({record["filled"][0], shard})
    table = pa.concat_tables(parts.with_draws(part_name(number)).filter(is_wanted) for number in numbers)
    return table, draws_in(table)


def numbered(table: pa.Table, run: Run) -> pa.Table:
    """Sorts a table whose first column has positions in the files. Rows are then numbered among the complete ones, as
    in any run. Tasks are numbered by their first row in the files, since the table lacks their other rows."""
    table = table.sort_by("row")
    numbers = table["row"].to_numpy() if run.info["job"]["model"].get("task") else np.arange(len(table))
    return table.set_column(0, "row", [numbers + 1])


def in_reach(run: Run, data: Reopened) -> Run:
    """The run with its draws of the effects in the scratch folder, unless the workers must see its own anyway."""
    parts = vars(run)["units"]
    if not (isinstance(parts, Parts) and len(run.effects) and data.store.reading.scratch):
        return run
    for path in parts.files():
        data.store.keep(path.name, path.read_bytes())
    return altered(run, units=replace(parts, folder=data.store.scratch))


def sampled_problem(run: Run) -> Problem:
    """The run's model, built again. Of sharded data it has only a random sample of the units."""
    return reopened(run).sample() if is_sharded(run) else build_problem(read_job(run.info["job"]), stored_rows(run))


def with_all_rows(run: Run) -> Run:
    """A sharded run as an ordinary one, for a question that needs all its rows at once. Any other is left as it is."""
    if not is_sharded(run):
        return run
    store, job = reopened(run).store, run.info["job"]
    advice = "On sharded data, ask for no folds and no refits, and compare runs of one response on the same files."
    check_room(store.files.folder, "This question needs all the rows at once, which", advice)
    rows = pa.concat_tables(store.read(spans)[0] for spans in store.spans)
    data = columns_for(replace(store, guide=rows[:0]).table(rows), store.needs)
    about = {key: value for key, value in run.info["data"].items() if key != "shards"}
    info = run.info | {"data": about, "job": job | {"data": job["data"] | {"shards": 0}}}
    return altered(
        with_parts_read(run) if len(run.effects) else run,
        info=info | {"input": info["input"] | {"gaps": gaps_of(data)}},
        data=data.complete_rows(),
    )


def check_room(folder: AnyPath, what: str, advice: str) -> None:
    """Checks that there is memory for a whole fit. One with many columns is refused later, when its design is known."""
    check_fits(A_ROW * list_files(folder).rows, what, advice)


def check_folder(folder: AnyPath, before: Mapping[str, str]) -> None:
    """Checks that the folder's files have these checksums."""
    check_listed(folder, before)
    check_same(folder, before, {name: checksum(folder / name) for name in before})


def check_listed(folder: AnyPath, before: Mapping[str, str]) -> None:
    """A file that has come or gone is named before any is opened."""
    if not folder.is_dir():
        raise InputError(f"This run has no copy of its data, which were in {folder}. Put that folder back.")
    names = [within(folder, path).as_posix() for path in parquet_files(folder)]
    check_same(folder, before, {name: before.get(name, "") for name in names})


def _deal(store: Store, spans: list[Span], number: int, guide: list[int]) -> tuple[np.ndarray, pa.Table]:
    rows = store.read(spans)[0]
    return store.deal(rows, str(number)), at_positions(rows, guide)


def _whole(roughs: dict[str, Any], units: int, most_units: int, sizes: list[list[int]]) -> Whole:
    def totals(given: dict[str, Any]) -> Totals:
        arrays: dict[str, Any] = {key: np.array(value) for key, value in given.items() if isinstance(value, list)}
        return Totals(**given | arrays)

    def rough(by_grouping: list[Any], joined: Any, centres: Any, **numbers: Any) -> Rough:
        of_groupings = tuple(map(totals, by_grouping))
        return Rough(
            of_groupings, joined and totals(joined), **numbers, centres=None if centres is None else np.array(centres)
        )

    return Whole({key: rough(**given) for key, given in roughs.items()}, units, most_units, np.array(sizes))
