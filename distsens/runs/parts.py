"""A run's data as parts: one table in the driver's memory, or shards of a folder that only the workers read."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import pyarrow as pa

from distsens.engine.journal import Journal
from distsens.engine.local import LocalPool
from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Pool
from distsens.errors import InputError
from distsens.inputs.job.schema import Job
from distsens.inputs.needs import design_with_formulas
from distsens.inputs.readers.remote import located
from distsens.inputs.shards.store import ROLE, Store, scratch_folder, store_of
from distsens.inputs.shards.suitability import CannotShard, check_job
from distsens.inputs.stored_design import Entry
from distsens.latent.shards.model import dealt_problem, first_shard, integrated_problem
from distsens.latent.shards.scan import Survey, survey
from distsens.latent.shards.waves import SUMMING, Shards, forget
from distsens.models.problem import Problem
from distsens.numerics.backend.compiled import enable_cache
from distsens.numerics.backend.limits import usable_cores
from distsens.numerics.backend.memory import check_fits
from distsens.runs.derived import build_outputs
from distsens.runs.driver import Observer, Prepared, Request, engine_record, solve
from distsens.runs.memory import driver_bytes
from distsens.runs.placement import where_for
from distsens.runs.record import input_tables
from distsens.runs.results.folder import DESIGN, SCRATCH, Folder, as_json
from distsens.runs.results.result import Run, altered
from distsens.runs.shards.stored import check_room, record_of, units_key
from distsens.samplers.base import Declined, given_start, is_automatic
from distsens.samplers.choose import THRESHOLD, Choice, asked_for, choose
from distsens.samplers.sharded.plan import WhitenedInShards
from distsens.samplers.threshold.cost import TOO_COSTLY

# About half a minute on one core. Under that, starting Ray and compiling on each actor cost more than they save.
WORK_WORTH_RAY = 1e10
ROWS_WORTH_RAY = 400_000  # in shards
ROWS_WORTH_CHAINS = 1_000_000  # likewise
PATIENCE_IN_SHARDS = 10  # for independent draws, since each of a chain's gradients is a wave of tasks
MOST_WAVES_RECORDED = 200
CHAIN = WhitenedInShards()
SEVERAL_TERMS = "several unit terms cannot be integrated out in shards."
NOT_OF_THE_SAMPLER = ("tails", "derived")  # checks that no other sampler would pass
WAYS_OUT = "Simplify the model, or use a larger machine."


class DataParts(Protocol):
    """Data that have been read and checked, with the model that is to be fitted to them."""

    @property
    def prepared(self) -> Prepared: ...

    @property
    def checksums(self) -> dict[str, str] | None:
        """The checksums of the files, if the rows stay in those and the run has no copy."""

    def input_tables(self) -> dict[str, pa.Table]:
        """Returns, by their files' names, the tables that the run stores before it samples."""

    def announcement(self) -> str: ...

    def solve(self, observer: Observer, journal: Journal | None, draws_file: Path | None) -> Run: ...


@dataclass(frozen=True)
class OneTable:
    """The workers share the sampler's tasks, and each is sent the whole model."""

    prepared: Prepared
    where: Where
    pool: Pool | None = None  # of a sweep, which keeps one for all its cells
    checksums = None

    def input_tables(self) -> dict[str, pa.Table]:
        return input_tables(self.prepared.job, self.prepared.problem)

    def announcement(self) -> str:
        if self.pool:  # the sweep has made its own
            return ""
        problem = self.prepared.problem
        what = f"{len(problem.data.rows):,} rows" if problem.data else "the density"
        if problem.model.groups:
            what += " in " + " and ".join(f"{group.units:,}" for group in problem.model.groups) + " units"
        needed = driver_bytes(self.prepared) + self.where.bytes_here
        return f"Fitting {what}, {self.where}, with about {needed / 1e9:.1f} GB of memory here"

    def solve(self, observer: Observer, journal: Journal | None, draws_file: Path | None) -> Run:
        roles = self.prepared.choice.roles(self.prepared.job)
        with nullcontext(self.pool) if self.pool else open_pool(self.where, roles, enable_cache, observer.say) as pool:
            return solve(self.prepared, Scheduler(pool, observer, journal), observer, draws_file)


@dataclass(frozen=True)
class InShards:
    """The sampler's tasks run in the driver, and the workers share each of their sums over units."""

    ways: list[Prepared]  # the later one serves if the first declines
    surveyed: Survey
    workers: Scheduler
    design: pa.Table
    about: dict[str, Any]  # for the key `data` of run.json

    @property
    def prepared(self) -> Prepared:
        return self.ways[0]

    @property
    def checksums(self) -> dict[str, str]:
        return self.surveyed.checksums

    def input_tables(self) -> dict[str, pa.Table]:
        return {DESIGN: self.design}

    def announcement(self) -> str:
        units = " and ".join(f"{group.units:,}" for group in self.prepared.problem.model.groups)
        return f"Fitting {self.surveyed.rows:,} rows in {units} units"

    def solve(self, observer: Observer, journal: Journal | None, draws_file: Path | None) -> Run:
        store = self.surveyed.store
        result = _solved(self.ways, store, Scheduler(LocalPool(), observer, journal), observer)
        store.files.check_untouched()
        of_workers = {key: engine_record(self.workers)[key] for key in ("workers", "tasks", "retries")}
        result.info["engine"] |= of_workers | {"waves": self.workers.waves[:MOST_WAVES_RECORDED]}
        result.info["data"] |= as_json(self.about)
        return altered(result, design=self.design)


def one_table(prepared: Prepared, request: Request) -> OneTable:
    """Raises InputError if the job would not fit in memory. Ray is not started yet."""
    cores = usable_cores()
    cores = min(cores, prepared.choice.sampler.most_workers(prepared.job) or cores)
    needed = driver_bytes(prepared)
    where = where_for(prepared.job.workers, request.address, cores if prepared.work > WORK_WORTH_RAY else 1, needed)
    check_fits(needed + where.bytes_here, "This job", "Use fewer draws, rows or terms, or a larger machine.")
    return OneTable(prepared, where)


@contextmanager
def in_shards(
    job: Job, request: Request, folder: Folder | None, checksums: dict[str, str] | None
) -> Iterator[InShards]:
    """Deals the job's files, which must have any `checksums`. Raises CannotShard if they have to be fitted whole."""
    started = time.perf_counter()
    observer = request.observer
    asked_for(job)
    check_job(job)
    store = store_of(job)
    if len(store.groupings) > 1:
        _check_worth_chains(job, store)
    where = where_for(job.workers, request.address, usable_cores() if store.files.rows > ROWS_WORTH_RAY else 1)
    counts = f"{store.files.rows:,} rows of {len(store.files.paths):,} files"
    observer.say(f"Reading {counts} into {store.count:,} shard{'s' * (store.count > 1)}, {where}")
    if folder:
        shutil.rmtree(folder.unfinished / SCRATCH, ignore_errors=True)  # that of a run that was killed
    parent = job.data.scratch or (folder.unfinished / SCRATCH if folder else None)
    with scratch_folder(parent) as scratch, open_pool(where, [ROLE], enable_cache, observer.say) as pool:
        workers = Scheduler(pool, _BetweenSums(observer))
        surveyed = survey(replace(store, scratch=scratch), workers, checksums)
        shards, first = first_shard(job, surveyed, workers)
        design = _design_of_all(surveyed, first)
        ways = [_prepared(job, way, surveyed, shards, first, started) for way in _ways(job, store, first)]
        try:
            yield InShards(ways, surveyed, workers, design, record_of(surveyed, first))
        finally:
            forget(scratch)


def _ways(job: Job, store: Store, first: Problem) -> list[Choice]:
    """The samplers to try in turn. The problem is that of the first shard."""
    asked = asked_for(job)
    integrator = first.model.integrator
    if asked is THRESHOLD and not integrator.has_chunks:
        raise CannotShard("the threshold sampler can work on shards only if it integrates out one unit term")
    if asked:
        return [Choice(THRESHOLD if asked is THRESHOLD else CHAIN, ())]
    if integrator.has_chunks and choose(job, first, PATIENCE_IN_SHARDS).sampler is THRESHOLD:
        return [Choice(THRESHOLD, ()), Choice(THRESHOLD, (CHAIN,)).instead("the threshold sampler did not serve.")]
    _check_worth_chains(job, store)
    because = TOO_COSTLY if integrator.has_chunks else integrator.obstacle or SEVERAL_TERMS
    return [Choice(THRESHOLD, (CHAIN,)).instead(because)]


def _check_worth_chains(job: Job, store: Store) -> None:
    if is_automatic(job) and not job.data.shards and store.files.rows < ROWS_WORTH_CHAINS:
        raise CannotShard("it needs a chain, which on so few rows is quicker without them")


def _prepared(job: Job, choice: Choice, surveyed: Survey, shards: Shards, first: Problem, started: float) -> Prepared:
    problem = (dealt_problem if choice.sampler.is_chain else integrated_problem)(surveyed, shards, first)
    given_start(job, problem.model)
    outputs = build_outputs(job, problem)
    return Prepared(job, replace(problem, data=None), outputs, choice, time.perf_counter() - started)


def note_on(job: Job, reason: CannotShard) -> str:
    """Raises InputError if the data are too large to be fitted whole."""
    because = f"This job cannot be fitted in shards, because {str(reason).rstrip('.')}."
    check_room(located(job.data.path), f"{because} Fitted whole, it", WAYS_OUT)
    return f"{because} The data were read whole."


def _design_of_all(surveyed: Survey, first: Problem) -> pa.Table:
    """Returns the first shard's design, which is that of every shard but for the labels of its units."""
    assert first.data
    design = design_with_formulas(surveyed.store.model, first.data.fitted).copy()
    for name in surveyed.store.only_of_units:
        design.entries.pop(("levels", name), None)
    design.entries.update({units_key(name): Entry(labels) for name, labels in surveyed.whole.shared.items()})
    return design.to_table()


def _solved(ways: list[Prepared], store: Store, scheduler: Scheduler, observer: Observer) -> Run:
    """Under `auto` a poor run is made again: whole if there is room, since more samplers can then be tried."""
    prepared, *others = ways
    try:
        result = solve(prepared, scheduler, observer, None)
    except Declined as reason:
        if _has_room(store) or not others:
            raise CannotShard(str(reason)) from None
        return _solved(others, store, scheduler, observer)
    checks = result.info["checks"]
    faults = [check for check in checks if check["verdict"] != "ok" and check["name"] not in NOT_OF_THE_SAMPLER]
    if faults and is_automatic(prepared.job) and _has_room(store):
        raise CannotShard(f"the {result.method} sampler did not pass its checks. {faults[0]['finding']}")
    return result


def _has_room(store: Store) -> bool:
    try:
        check_room(store.files.folder, "", "")
    except InputError:
        return False
    return True


class _BetweenSums:
    """Shows the workers' stages, but for the sums, whose progress is that of the sampler."""

    def __init__(self, observer: Observer) -> None:
        self.say, self._observer = observer.say, observer

    def progress(self, stage: str, done: int, total: int) -> None:
        if stage != SUMMING:
            self._observer.progress(stage, done, total)
