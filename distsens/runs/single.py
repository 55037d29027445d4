"""A run from its start to its folder, and from an unfinished folder to its end."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from distsens.engine.journal import Journal
from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Pool
from distsens.errors import InputError
from distsens.job.reader import read_job
from distsens.job.schema import Job
from distsens.numerics.compiled import enable_cache, jax_settings
from distsens.numerics.limits import usable_cores
from distsens.numerics.memory import check_fits
from distsens.results import folder as folders
from distsens.results.folder import CHECKPOINTS, INFO, INPUT, UNIT_DRAWS, Folder, claim, is_unfinished
from distsens.results.result import Run
from distsens.runs import inputs, sharded
from distsens.runs.driver import Observer, Prepared, Request, prepare, solve
from distsens.runs.memory import driver_bytes
from distsens.shards.stored import check_folder
from distsens.shards.suitability import CannotShard, asks_for_shards

# About half a minute on one core. Under that, starting Ray and compiling on each actor cost more than they save.
WORTH_RAY = 1e10


@jax_settings()
def start(job: Job, data: Any, job_file: Path | None, request: Request, *, resume: bool = False) -> Run:
    """`data` is a table in memory, or None for the job's own. All input is checked before Ray starts."""
    out = request.out
    if out is None and (resume or job.sampler.keep_unit_draws):
        raise InputError(f"{'resume' if resume else 'keep_unit_draws'} needs a run folder. Give one with out=.")
    begun = bool(resume and out and (is_unfinished(out) or (out / INFO).exists()))
    if out and not begun:
        folders.check_free(out)
    notes = []
    if out and begun and sharded.CHECKSUMS in (first := _given(Folder(out))):
        jobs = first["job"], job.model_dump(mode="json", exclude_none=True)
        old, new = (inputs.by_content({"job": tables, "files": {}}) for tables in jobs)
        inputs.check_same_job(old, new, "The job")
        if data is not None:
            raise inputs.refusal("This run was begun on a folder of files, and not on a table in memory")
        if not is_unfinished(out):  # else the workers check them
            check_folder(Path(job.data.path or ""), first[sharded.CHECKSUMS])
        return resume_run(request, workers=job.workers, draws=None, job=job)
    if data is None and asks_for_shards(job) and not begun:
        try:
            return sharded.start(job, job_file, request)
        except CannotShard as reason:
            notes = [sharded.note_on(job, reason)]
    prepared = _with_notes(prepare(job, inputs.source_of(job, data)), notes)
    where = _where(prepared, request)
    given = inputs.of_run(prepared, job_file)
    if out is None:
        return _on_pool(prepared, where, request.observer, None, given)
    with claim(out, new=not begun) as folder:
        if not begun:
            folder.accept(given, prepared.problem.data and prepared.problem.data.complete_rows())
            return _on_pool(prepared, where, request.observer, folder, given)
        before = _given(folder)
        inputs.check_same_job(inputs.by_content(before), inputs.by_content(given), "The job")
        _check_unchanged(before, folder, prepared)
        if not (restart := inputs.begun_by_another_version(before)):
            inputs.check_same_outputs(before, prepared)
        if not is_unfinished(out):
            return folders.load(out)
        if restart:
            request.observer.say(restart)
            folder.accept(before := given, None)
        return _on_pool(prepared, where, request.observer, folder, before)


@jax_settings()
def resume_run(request: Request, *, workers: Any, draws: Any, job: Job | None = None) -> Run:
    """A finished run is left as it is, unless more draws are asked for. `job` is the run's, given again."""
    path = request.out
    assert path
    if not is_unfinished(path):
        done = folders.load(path)
        if draws is None or draws == done.info["job"].get("sampler", {}).get("draws"):
            request.observer.say("This run is finished, so there is nothing to do.")
            return done
    with claim(path, new=False) as folder:
        given = _given(folder)
        job = job or read_job(given["job"], workers=workers, draws=draws)
        if job.sampler.draws < (before := given["job"]["sampler"]["draws"]):
            raise InputError(f"This run has {before:,} draws, and can only be extended. Ask for more, or start anew.")
        if sharded.CHECKSUMS in given:
            try:
                return sharded.carry_on(job, given, folder, request)
            except CannotShard as reason:
                notes = [sharded.note_on(job, reason)]
            prepared = _with_notes(prepare(job, inputs.source_of(job)), notes)
            given = inputs.of_run(prepared, None)
            folder.accept(given, prepared.problem.data and prepared.problem.data.complete_rows())
            return _on_pool(prepared, _where(prepared, request), request.observer, folder, given)
        _check_unchanged(given, folder, None)
        data = folder.stored_data()
        prepared = prepare(job, data if data and len(data) else None)
        if restart := inputs.begun_by_another_version(given):
            request.observer.say(restart)
            given = inputs.of_this_version(given, prepared)
        if prepared.problem.data:  # the copy lacks the rows that were dropped
            if not restart:
                inputs.check_same_data(data, prepared.problem.data.complete_rows(), "The reading of the stored data")
            prepared.problem.data.dropped = given["dropped"]
        prepared = replace(prepared, problem=replace(prepared.problem, notes=given["notes"]))
        where = _where(prepared, request)
        given["job"]["sampler"]["draws"] = job.sampler.draws
        folder.accept(given, prepared.problem.data.complete_rows() if restart and prepared.problem.data else None)
        return _on_pool(prepared, where, request.observer, folder, given)


def run_in(folder: Folder, prepared: Prepared, pool: Pool, observer: Observer, given: dict[str, Any]) -> Run:
    journal = Journal(folder.unfinished / "tasks", folder.path / CHECKPOINTS)
    result = solve(prepared, Scheduler(pool, observer, journal), observer, folder.unfinished / UNIT_DRAWS)
    result.info["input"] = given
    return folder.save(result, journal.packed())


def _with_notes(prepared: Prepared, notes: list[str]) -> Prepared:
    return replace(prepared, problem=replace(prepared.problem, notes=notes + prepared.problem.notes))


def _on_pool(prepared: Prepared, where: Where, observer: Observer, folder: Folder | None, given: dict[str, Any]) -> Run:
    _introduce(prepared, where, observer)
    with open_pool(where, prepared.choice.roles(prepared.job), enable_cache, observer.say) as pool:
        if folder:
            return run_in(folder, prepared, pool, observer, given)
        result = solve(prepared, Scheduler(pool, observer), observer, None)
        return replace(result, info=result.info | {"input": given})


def _where(prepared: Prepared, request: Request) -> Where:
    job, cores = prepared.job, usable_cores()
    cores = min(cores, prepared.choice.sampler.most_workers(job) or cores)
    needed = driver_bytes(prepared)
    where = Where.choose(job.workers, request.address, cores if prepared.work > WORTH_RAY else 1, needed)
    check_fits(needed + where.bytes_here, "This job", "Use fewer draws, rows or terms, or a larger machine.")
    return where


def _given(folder: Folder) -> dict[str, Any]:
    if is_unfinished(folder.path):
        return folders.read_json(folder.unfinished / INPUT, inputs.KEYS | {"notes", "dropped"})
    info = folders.read_json(folder.path / INFO, folders.INFO_KEYS)
    if "model" not in info["job"]:
        raise InputError("These draws were made elsewhere, so there is no run to carry on. Make more of them there.")
    return info["input"]


def _check_unchanged(given: dict[str, Any], folder: Folder, now: Prepared | None) -> None:
    """A data file may have been saved anew, so long as the values that the model uses are the same."""
    inputs.check_same_model(given, changed := inputs.changed_files(given))
    inputs.check_same_job_file(given)
    if changed and not now:
        now = prepare(job := read_job(given["job"] | {"derived": {}}), inputs.source_of(job))
    if now and now.problem.data and now.problem.data.fingerprint() != given.get("fingerprint"):
        name = now.job.data.path or "The data"
        stored = folder.stored_data()
        if inputs.begun_by_another_version(given):  # which may have kept the same values in another form
            stored = (prepare(now.job, stored).problem.data or now.problem.data).complete_rows()
        inputs.check_same_data(stored, now.problem.data.complete_rows(), name)


def _introduce(prepared: Prepared, where: Where, observer: Observer) -> None:
    problem, model = prepared.problem, prepared.problem.model
    what = f"{len(problem.data.rows):,} rows" if problem.data else "the density"
    if model.groups:
        what += " in " + " and ".join(f"{group.units:,}" for group in model.groups) + " units"
    needed = driver_bytes(prepared) + where.bytes_here
    observer.say(f"Fitting {what}, {where}, with about {needed / 1e9:.1f} GB of memory here")
    for note in problem.notes:
        observer.warn(note)
