"""Three passes over the data, on the workers, which tell the driver all that it will know of them.

The first deals the rows into shards. The second completes the guide. The third summarises each shard's design.
A basis such as ns() takes a few more, to find its knots. So does a choice, whose guide needs whole tasks. Several
groupings take one to find the largest, by which the rows are dealt, and one to list the units of the others.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.distributions.families.base import Family
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Shared, Stage, Task
from distsens.errors import InputError
from distsens.inputs.columns import Columns, as_factor, dropped_notes, factor_as_written
from distsens.inputs.design import Design, unit_factor
from distsens.inputs.formulas.columns.unit_checks import check_binary_units
from distsens.inputs.needs import column_names, columns_for, response_kind
from distsens.inputs.readers.parquet_folders import level_order
from distsens.inputs.readers.table import Moments
from distsens.inputs.shards import guide
from distsens.inputs.shards.files import check_same, checksum
from distsens.inputs.shards.store import ROLE, Levels, Store, distinct_rows, on_workers
from distsens.inputs.shards.suitability import CannotShard, groupings_of
from distsens.inputs.stored_design import StoredDesign
from distsens.models.builder import checked_design
from distsens.models.family_parameters import further_working
from distsens.models.problem import Whole
from distsens.models.regression import Regression, observation_places
from distsens.models.scales.measure import measure
from distsens.models.scales.working import Rough, rough_of_shard, working_design
from distsens.models.terms.base import MEAN
from distsens.numerics.backend.lazy import pd
from distsens.numerics.streams import Stream

READING = "Reading the files"
LOWEST_KEYS = 4096  # which tell the number of units to about 2%


@dataclass(frozen=True)
class Survey:
    store: Store
    whole: Whole
    checksums: dict[str, str]  # by file
    filled: list[int]  # the shards that have a complete row
    rows: int
    dropped: int
    used: str  # a hash of which rows are complete
    constant: float  # of the log likelihood
    notes: list[str]


class _Coding(NamedTuple):
    """What the formula made of the guide's rows. Shards that differ in this have not the same model."""

    family: Family
    names: list[tuple[str, ...]]
    sums: np.ndarray

    def agrees_with(self, other: "_Coding") -> bool:
        return self[:2] == other[:2] and np.allclose(self.sums, other.sums, rtol=1e-9, atol=0)


class _Summary(NamedTuple):
    coding: _Coding
    roughs: dict[str, Rough]
    sizes: Counter[tuple[int, int]]  # units, by their rows and rank
    constant: float
    repeated: int
    used: int


@dataclass(frozen=True)
class _Labels:
    by_grouping: list[pa.Array]

    def __add__(self, other: "_Labels") -> "_Labels":
        pairs = zip(self.by_grouping, other.by_grouping, strict=True)
        return _Labels([pa.concat_arrays(pair).unique() for pair in pairs])


def survey(store: Store, workers: Scheduler, before: Mapping[str, str] | None) -> Survey:
    """`before` are the checksums that the files must have."""
    checksums = checksums_of(store, workers, before)
    store = _dealt_by_largest(store, workers)
    counts, shown, levels = zip(*_for_each(store, workers, READING, _deal, range(len(store.spans))), strict=True)
    store.files.check_untouched()
    lists = {name: [listing for of_span in levels for listing in of_span.get(name, [])] for name in store.types}
    orders = {name: level_order(lists[name] or [[]]) for name in store.types if store.has_levels(name)}
    sizes = np.sum(counts, axis=0).tolist()
    store = replace(store, sizes=sizes, guide=guide.showing_values(distinct_rows(shown)), orders=orders)

    numbers = np.flatnonzero(sizes).tolist()
    store = _with_constants(_with_whole_tasks(store, workers, numbers), workers, numbers)
    rows, missing, shown, moments = zip(*_for_each(store, workers, "Finding the levels", _look, numbers), strict=True)
    merged = {
        key: Moments.merged([of_shard[key] for of_shard in moments if of_shard])
        for of_shard in moments
        for key in of_shard
    }
    store = replace(store, moments=merged)
    store = replace(store, guide=distinct_rows([store.guide, _cells_among(store, distinct_rows(shown))]))
    store = _with_whole_tasks(store, workers, numbers)

    filled = [number for number, count in zip(numbers, rows, strict=True) if count]
    summaries: list[_Summary] = _for_each(store, workers, "Summarising the shards", _summarise, filled)
    if not all(summary.coding.agrees_with(summaries[0].coding) for summary in summaries):
        raise CannotShard("the formula makes different columns, or another response, of different parts of the data")
    whole = _whole(summaries, _shared_units(store, workers, filled))
    dropped = store.files.rows - sum(rows)
    notes = dropped_notes(dropped, sum(map(Counter, missing), Counter[str]()), sum(rows))
    if response_kind(store.model).binary:
        notes += check_binary_units(store.dealt_by, sum(summary.repeated for summary in summaries), whole.units)
    used = f"{sum(summary.used for summary in summaries) % 2**64:016x}"
    constant = sum(summary.constant for summary in summaries)
    return Survey(store, whole, checksums, filled, sum(rows), dropped, used, constant, notes)


def checksums_of(store: Store, workers: Scheduler, before: Mapping[str, str] | None) -> dict[str, str]:
    by_file = on_workers(workers, "Checking the files", checksum, [(path,) for path in store.files.paths])
    now = dict(zip(store.files.names, by_file, strict=True))
    check_same(store.files.folder, before or now, now)
    return now


def _for_each(
    store: Store, workers: Scheduler, label: str, function: Callable[[Store, int], Any], numbers: Iterable[int]
) -> list[Any]:
    shared = Shared(store)
    return on_workers(workers, label, function, [(shared, number) for number in numbers])


def _dealt_by_largest(store: Store, workers: Scheduler) -> Store:
    """Keys are spread evenly, so the grouping with the most units has about the lowest of them."""
    if len(store.groupings) == 1 or store.needs.task:
        return store
    by_span = _for_each(store, workers, "Counting the units", _lowest_keys, range(len(store.spans)))
    lowest = {name: np.unique(np.hstack([keys[name] for keys in by_span]))[:LOWEST_KEYS] for name in store.groupings}
    return replace(store, dealt_by=max(lowest, key=lambda name: (len(lowest[name]), -int(lowest[name][-1]))))


def _lowest_keys(store: Store, number: int) -> dict[str, np.ndarray]:
    rows = store.read(store.spans[number])[0]
    return {name: np.unique(store.keys(rows, columns))[:LOWEST_KEYS] for name, columns in store.groupings.items()}


def _with_whole_tasks(store: Store, workers: Scheduler, numbers: list[int]) -> Store:
    if not store.needs.task:
        return store
    return replace(store, guide=distinct_rows(_for_each(store, workers, "Finding the levels", _guided_tasks, numbers)))


def _guided_tasks(store: Store, number: int) -> pa.Table:
    """A shard's rows of the tasks that the guide has any row of."""
    assert store.guide is not None
    rows = store.rows_of(number)
    columns = column_names(store.needs.task)
    return rows.filter(np.isin(store.keys(rows, columns), store.keys(store.guide, columns)))


def _shared_units(store: Store, workers: Scheduler, filled: list[int]) -> dict[str, tuple[str, ...]]:
    """The labels of the units of each grouping but the dealt one. They are joined on the way back, as sums are."""
    groupings = groupings_of(store.needs)
    if not (names := [name for name in groupings if name != store.dealt_by]):
        return {}
    shared = Shared(store)
    tasks = [Task(ROLE, _labels, (shared, number, names), term=(0, place)) for place, number in enumerate(filled)]
    (joined,) = workers.run_stage(Stage("Listing the units", tasks))
    return {
        name: (factor_as_written if groupings[name][1:] else as_factor)(labels.sort()).levels
        for name, labels in zip(names, joined.by_grouping, strict=True)
    }


def _labels(store: Store, number: int, names: list[str]) -> _Labels:
    needs = store.needs
    data = columns_for(store.table(store.rows_of(number)), needs)
    return _Labels([pa.array(unit_factor(groupings_of(needs)[name], data)[1].levels) for name in names])


def _deal(store: Store, number: int) -> tuple[np.ndarray, pa.Table, Levels]:
    rows, levels = store.read(store.spans[number])
    return store.deal(rows, str(number)), guide.showing_values(rows), levels


def _with_constants(store: Store, workers: Scheduler, numbers: list[int]) -> Store:
    """Settles the constants that take several passes, by working out their variables on the guide."""

    def of_shards(function: Callable[[Columns], Any], design: StoredDesign) -> list[Any]:
        task = partial(_of_own_rows, function)
        return list(chain(*_for_each(_with_design(store, design), workers, "Finding the knots", task, numbers)))

    needs = store.needs
    if not (variables := [variable for variable in needs.variables if variable.takes_passes]):
        return store
    assert store.guide is not None
    data = columns_for(replace(store.table(store.guide[:0]), of_shards=of_shards), needs)
    for variable in variables:
        variable.value(data)
    return _with_design(store, data.design)


def _with_design(store: Store, design: StoredDesign) -> Store:
    """Only centres and knots are taken, because the guide has not all the levels of the units."""
    constants = {key: entry for key, entry in design.entries.items() if key[0] in ("centre", "knots")}
    return replace(store, design=StoredDesign(constants))


def _of_own_rows(function: Callable[[Columns], Any], store: Store, number: int) -> list[Any]:
    """The function's value for a shard's complete rows, unless it has none."""
    data = columns_for(store.table(store.rows_of(number)), store.needs).without_borrowed()
    return [function(data)] if len(data.rows) else []


def _look(store: Store, number: int) -> tuple[int, dict[str, int], pa.Table, dict[str, Moments]]:
    """A shard's complete rows and its gaps, counted; its rows for the guide; and the moments that the formula needs."""
    rows, needs = store.rows_of(number), store.needs
    guide.check_text(data := columns_for(store.table(rows), needs), needs)
    count, shown = len(data.rows) - data.borrowed, guide.showing_cells(data, needs)
    values = {key: column for variable in needs.variables for key, column in variable.standardised(data).items()}
    moments = {key: Moments.of(column[:count]) for key, column in values.items() if count}
    return count, data.missing, rows.take(shown[shown < len(rows)]), moments


def _cells_among(store: Store, rows: pa.Table) -> pa.Table:
    shown = guide.showing_cells(columns_for(store.table(rows), store.needs), store.needs)
    return rows.take(shown[shown < len(rows)])


def _summarise(store: Store, number: int) -> _Summary:
    with_guide, _, family, _ = checked_design(store.table(store.rows_of(number)), store.model)
    design = with_guide.without_borrowed()
    rough, ranks = rough_of_shard(*working_design(design, family))
    roughs, variance = {MEAN: rough}, 1.0
    if design.further and rough.by_grouping[0].rows:
        variance = 1 / rough.information if rough.information else measure(rough.by_grouping[0]).error_variance
    for key, part in design.further.items():
        roughs[key] = rough_of_shard(part, further_working(design, family, key, variance))[0]
    groupings = (grouping for part in (design, *design.further.values()) for grouping in part.groupings)
    grouping = next(grouping for grouping in groupings if grouping.name == store.dealt_by)
    places = observation_places(design)
    sizes = len(places) * np.bincount(grouping.units.codes[places[0]])
    has_ranks = design.groupings and len(store.groupings) == 1
    kinds = Counter(zip(sizes.tolist(), ranks.tolist() if has_ranks else [0] * len(sizes), strict=True))
    coding, constant = _coding(with_guide, len(design.response), family), Regression(family, ()).constant(design)
    used = int(pd.util.hash_array(design.columns.positions).sum())  # which adds up alike however the rows are dealt
    return _Summary(coding, roughs, kinds, constant, design.repeated(grouping), used)


def _coding(design: Design, start: int, family: Family) -> _Coding:
    parts = [design, *design.further.values()]
    matrices = [matrix for part in parts for matrix in (part.fixed, *(grouping.varying for grouping in part.groupings))]
    columns = [design.response, design.trials, *(part.offset for part in parts), *(m.values for m in matrices)]
    values = np.column_stack([column[start:] for column in columns])
    sums = Stream(0).generator().random(len(values)) @ np.hstack([np.maximum(values, 0), np.minimum(values, 0)])
    return _Coding(family, [design.categories, *(matrix.terms for matrix in matrices)], sums)


def _whole(summaries: list[_Summary], shared: dict[str, tuple[str, ...]]) -> Whole:
    if not any(summary.roughs[MEAN].by_grouping[0].rows for summary in summaries):
        raise InputError("Every weight is zero, so no row counts. Check that column.")
    roughs = {key: Rough.merged([summary.roughs[key] for summary in summaries]) for key in summaries[0].roughs}
    sizes = sum((summary.sizes for summary in summaries), Counter[tuple[int, int]]())
    typical = np.array([(*kind, -(-count // len(summaries))) for kind, count in sorted(sizes.items())])
    return Whole(roughs, sizes.total(), max(summary.sizes.total() for summary in summaries), typical, shared)
