"""A run on a folder of Parquet files, which the workers read and the driver never holds."""

import shutil
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from distsens.engine.journal import Journal
from distsens.engine.local import LocalPool
from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Scheduler
from distsens.errors import InputError
from distsens.job.schema import Job
from distsens.numerics.compiled import enable_cache
from distsens.numerics.limits import usable_cores
from distsens.posterior.derived import build_outputs
from distsens.results.folder import CHECKPOINTS, SCRATCH, Folder, as_json, claim
from distsens.results.result import Run, altered
from distsens.runs import inputs
from distsens.runs.driver import Observer, Prepared, Request, engine_record, solve
from distsens.samplers.base import Declined, given_start, is_automatic
from distsens.samplers.choose import THRESHOLD, Choice, asked_for
from distsens.shards.model import SUMMING, sharded_problem
from distsens.shards.store import ROLE, Store, scratch_folder, store_of
from distsens.shards.stored import check_listed, check_room, record_of
from distsens.shards.suitability import CannotShard, check_job
from distsens.shards.survey import survey

CHECKSUMS = "checksums"  # of the files, in the record of a sharded run's input
WORTH_RAY = 400_000  # rows
NOT_OF_THE_SAMPLER = ("tails", "derived")  # checks that no other sampler would pass
WAYS_OUT = 'Simplify the model, use a larger machine, or see whether method = "threshold" serves on shards.'


def start(job: Job, job_file: Path | None, request: Request) -> Run:
    """Raises CannotShard, and leaves the output folder free, if the job has to be fitted whole."""
    asked_for(job)
    check_job(job)
    store = store_of(job)
    with claim(request.out) if request.out else nullcontext() as folder:
        try:
            return _run(job, store, request, folder, None, lambda prepared: inputs.of_run(prepared, job_file))
        except CannotShard:
            if folder:
                folder.withdraw()
            raise


def carry_on(job: Job, given: dict[str, Any], folder: Folder, request: Request) -> Run:
    """The shards are made again, and the sampler then finds its checkpoints."""
    inputs.check_same_model(given, inputs.changed_files(given))
    inputs.check_same_job_file(given)
    check_listed(Path(job.data.path or ""), given[CHECKSUMS])

    def accepted(prepared: Prepared) -> dict[str, Any]:
        if restart := inputs.begun_by_another_version(given):
            request.observer.say(restart)
        else:
            inputs.check_same_outputs(given, prepared)
        return inputs.of_this_version(given, prepared) | {"job": inputs.of_run(prepared, None)["job"]}

    return _run(job, store_of(job), request, folder, given[CHECKSUMS], accepted)


def note_on(job: Job, reason: CannotShard) -> str:
    """Raises InputError if the data are too large to be fitted whole."""
    because = f"This job cannot be fitted in shards, because {str(reason).rstrip('.')}."
    check_room(Path(job.data.path or ""), f"{because} Fitted whole, it", WAYS_OUT)
    return f"{because} The data were read whole."


def _run(
    job: Job,
    store: Store,
    request: Request,
    folder: Folder | None,
    before: dict[str, str] | None,
    accepted: Callable[[Prepared], dict[str, Any]],
) -> Run:
    """`before` are the checksums that the files must have. `accepted` checks the input, and gives its record."""
    observer, started = request.observer, time.perf_counter()
    where = Where.choose(job.workers, request.address, usable_cores() if store.files.rows > WORTH_RAY else 1)
    counts = f"{store.files.rows:,} rows of {len(store.files.paths):,} files"
    observer.say(f"Reading {counts} into {store.count:,} shard{'s' * (store.count > 1)}, {where}")
    if folder:
        shutil.rmtree(folder.unfinished / SCRATCH, ignore_errors=True)  # that of a run that was killed
    parent = job.data.scratch or (folder.unfinished / SCRATCH if folder else None)
    with scratch_folder(parent) as scratch, open_pool(where, [ROLE], enable_cache, observer.say) as pool:
        workers = Scheduler(pool, _BetweenSums(observer))
        found = survey(replace(store, scratch=scratch), workers, before)
        problem, first = sharded_problem(job, found, workers, keeps=where.workers != 0)
        if is_automatic(job) and (because := THRESHOLD.difficulty(first)):
            raise CannotShard(f"chains suit it better, as {because}")
        given_start(job, problem.model)
        choice, outputs = Choice(THRESHOLD, ()), build_outputs(job, problem)
        about = record_of(found, problem)
        prepared = Prepared(job, replace(problem, data=None), outputs, choice, time.perf_counter() - started)
        given = accepted(prepared) | {CHECKSUMS: found.checksums}
        if folder:
            folder.accept(given, None)
        observer.say(f"Fitting {found.rows:,} rows in {found.whole.units:,} units")
        for note in problem.notes:
            observer.warn(note)
        journal = Journal(folder.unfinished / "tasks", folder.path / CHECKPOINTS) if folder else None
        result = _solved(prepared, store, Scheduler(LocalPool(), observer, journal), observer)
        store.files.check_untouched()
        of_workers = {key: engine_record(workers)[key] for key in ("workers", "tasks", "retries")}
        result.info["engine"] |= of_workers | {"waves": workers.waves}
        result.info["data"] |= as_json(about)
        result.info["input"] = given
        if folder and journal:
            return folder.save(result, journal.packed())
        return altered(result, units=result.units)  # read before the scratch folder goes


def _solved(prepared: Prepared, store: Store, scheduler: Scheduler, observer: Observer) -> Run:
    """Shards have no chain to fall back on. So under `auto` a poor run is made again whole, if there is room."""
    try:
        result = solve(prepared, scheduler, observer, None)
    except Declined as reason:
        raise CannotShard(str(reason)) from None
    faults = [one for one in result.info["checks"] if one["verdict"] != "ok" and one["name"] not in NOT_OF_THE_SAMPLER]
    if faults and is_automatic(prepared.job):
        try:
            check_room(store.files.folder, "", "")
        except InputError:
            return result
        raise CannotShard(f"the threshold sampler did not pass its checks. {faults[0]['finding']}")
    return result


class _BetweenSums:
    """Shows the workers' stages, but for the sums, whose progress is that of the sampler."""

    def __init__(self, observer: Observer) -> None:
        self.say, self._observer = observer.say, observer

    def progress(self, stage: str, done: int, total: int) -> None:
        if stage != SUMMING:
            self._observer.progress(stage, done, total)
