"""A run from its start to its folder, and from an unfinished folder to its end, wherever its rows are."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from distsens.engine.journal import Journal
from distsens.errors import InputError
from distsens.inputs.job.reader import read_job
from distsens.inputs.job.schema import Job, Reading
from distsens.inputs.readers.remote import located
from distsens.inputs.shards.suitability import CannotShard, asks_for_shards
from distsens.inputs.sources import Source
from distsens.inputs.stored_design import StoredDesign
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.device import batch_shapes
from distsens.runs import inputs
from distsens.runs.driver import Observer, Prepared, Request, prepare
from distsens.runs.parts import DataParts, in_shards, note_on, one_table
from distsens.runs.placement import device_for
from distsens.runs.results import folder as folders
from distsens.runs.results.folder import (
    CHECKPOINTS,
    DATA,
    DESIGN,
    INFO,
    INPUT,
    UNIT_DRAWS,
    Folder,
    claim,
    is_unfinished,
)
from distsens.runs.results.result import Run, with_parts_read
from distsens.runs.shards.stored import check_folder, check_listed

CHECKSUMS = "checksums"  # of the files, in the record of a sharded run's input


def start(job: Job, data: Any, job_file: Path | None, request: Request, *, resume: bool = False) -> Run:
    """`data` is a table in memory, or None for the job's own."""
    out = request.out
    if out is None and (resume or job.sampler.keep_unit_draws):
        raise InputError(f"{'resume' if resume else 'keep_unit_draws'} needs a run folder. Give one with out=.")
    with jax_settings(device_for(job.device, job.workers, request.address)):
        if resume and out and (is_unfinished(out) or (out / INFO).exists()):
            return _given_again(job, data, job_file, request, out)
        if out:
            folders.check_free(out)
        with claim(out) if out else nullcontext() as folder:
            return _from_source(job, data, job_file, request, folder)


def resume_run(request: Request, *, workers: Any, draws: Any, device: Any = None, job: Job | None = None) -> Run:
    """A finished run is left as it is, unless more draws are asked for. `job` is the run's, given again."""
    path = request.out
    assert path
    if not is_unfinished(path):
        count = (done := folders.load(path)).info["job"].get("sampler", {}).get("draws", 0)
        is_stated = "draws" in done.info.get("input", {}).get("job", {}).get("sampler", {})
        if draws in (None, count) or (not is_stated and isinstance(draws, int) and 0 < draws < count):
            request.observer.say("This run is finished, so there is nothing to do.")
            return done
    with claim(path, new=False) as folder:
        before = _input_of(folder)
        job = job or read_job(before["job"], workers=workers, device=device, draws=draws)
        inputs.check_same_device(before["job"], job.device)
        if job.sampler.draws < (count := before["job"]["sampler"].get("draws", 0)):
            raise InputError(f"This run has {count:,} draws, and can only be extended. Ask for more, or start anew.")
        with jax_settings(device_for(job.device, job.workers, request.address)):
            _check_unchanged(before, folder, None)
            if CHECKSUMS in before:
                check_listed(located(job.data.path), before[CHECKSUMS])
                return _from_source(job, None, None, request, folder, before)
            return _from_copy(job, request, folder, before)


def drive(
    parts: DataParts, given: dict[str, Any], folder: Folder | None, observer: Observer, *, is_new: bool = True
) -> Run:
    """Records the input, samples, and stores the result. Unless the run `is_new`, its folder has the data already."""
    if parts.checksums is not None:
        given = given | {CHECKSUMS: parts.checksums}
    journal = None
    if folder:
        folder.accept(given, parts.input_tables() if is_new else None)
        journal = Journal(folder.unfinished / "tasks", folder.path / CHECKPOINTS, batch_shapes())
    if announcement := parts.announcement():
        observer.say(announcement)
    for note in parts.prepared.problem.notes:
        observer.warn(note)
    result = parts.solve(observer, journal, folder.unfinished / UNIT_DRAWS if folder else None)
    result.info["input"] = given
    if folder and journal:
        return folder.save(result, journal.packed())
    return with_parts_read(result)  # before any scratch folder goes


def _from_source(
    job: Job,
    data: Any,
    job_file: Path | None,
    request: Request,
    folder: Folder | None,
    before: dict[str, Any] | None = None,
) -> Run:
    """Fits in shards if that is asked for and serves, and else whole. `before` is the input of a sharded run."""
    notes = []
    if before or (data is None and asks_for_shards(job)):
        try:
            with in_shards(job, request, folder, before[CHECKSUMS] if before else None) as shards:
                given = inputs.of_run(shards.prepared, job_file)
                if before:
                    given = _carried_on(before, shards.prepared, request.observer) | {"job": given["job"]}
                return drive(shards, given, folder, request.observer)
        except CannotShard as reason:
            if folder and not before:
                folder.withdraw()
            notes = [note_on(job, reason)]
    prepared = prepare(job, inputs.source_of(job, data))
    prepared = _with_notes(prepared, notes + prepared.problem.notes)
    return drive(one_table(prepared, request), inputs.of_run(prepared, job_file), folder, request.observer)


def _from_copy(job: Job, request: Request, folder: Folder, before: dict[str, Any]) -> Run:
    """Carries a run on from the data and the design in its folder."""
    data, design = folder.input_table(DATA), folder.input_table(DESIGN)
    stored = Source(data, Reading(), design=StoredDesign.from_table(design) if design else StoredDesign())
    prepared = _with_notes(prepare(job, stored if data else None), before["notes"])
    if restart := inputs.begun_by_another_version(before):
        request.observer.say(restart)
        before = inputs.of_this_version(before, prepared)
    if rows := prepared.problem.data:
        if not restart:
            inputs.check_same_data(data, rows.complete_rows(), "The reading of the stored data")
        rows.dropped = before["dropped"]  # the copy lacks those rows
    if job.sampler.states_draws:
        before["job"]["sampler"]["draws"] = job.sampler.draws
    return drive(one_table(prepared, request), before, folder, request.observer, is_new=bool(restart))


def _given_again(job: Job, data: Any, job_file: Path | None, request: Request, out: Path) -> Run:
    """Carries on the run in `out`, if this job and these data are its own."""
    if CHECKSUMS in (before := _input_of(Folder(out))):
        jobs = before["job"], job.model_dump(mode="json", exclude_none=True)
        old, new = (inputs.by_content({"job": tables, "files": {}}) for tables in jobs)
        inputs.check_same_job(old, new, "The job")
        if data is not None:
            raise inputs.refusal("This run was begun on a folder of files, and not on a table in memory")
        if not is_unfinished(out):  # else the workers check them
            check_folder(located(job.data.path), before[CHECKSUMS])
        return resume_run(request, workers=job.workers, draws=None, job=job)
    parts = one_table(prepare(job, inputs.source_of(job, data)), request)
    given = inputs.of_run(parts.prepared, job_file)
    with claim(out, new=False) as folder:
        before = _input_of(folder)
        inputs.check_same_job(inputs.by_content(before), inputs.by_content(given), "The job")
        _check_unchanged(before, folder, parts.prepared)
        if not (restart := inputs.begun_by_another_version(before)):
            inputs.check_same_outputs(before, parts.prepared)
        if not is_unfinished(out):
            return folders.load(out)
        if restart:
            request.observer.say(restart)
        return drive(parts, given if restart else before, folder, request.observer, is_new=bool(restart))


def _carried_on(before: dict[str, Any], prepared: Prepared, observer: Observer) -> dict[str, Any]:
    if restart := inputs.begun_by_another_version(before):
        observer.say(restart)
    else:
        inputs.check_same_outputs(before, prepared)
    return inputs.of_this_version(before, prepared)


def _with_notes(prepared: Prepared, notes: list[str]) -> Prepared:
    return replace(prepared, problem=replace(prepared.problem, notes=notes))


def _input_of(folder: Folder) -> dict[str, Any]:
    if is_unfinished(folder.path):
        return folders.read_json(folder.unfinished / INPUT, inputs.KEYS | {"notes", "dropped"})
    info = folders.read_json(folder.path / INFO, folders.INFO_KEYS)
    if "model" not in info["job"]:
        raise InputError("These draws were made elsewhere, so there is no run to carry on. Make more of them there.")
    return info["input"]


def _check_unchanged(before: dict[str, Any], folder: Folder, now: Prepared | None) -> None:
    """A data file may have been saved anew, so long as the values that the model uses are the same."""
    inputs.check_same_model(before, changed := inputs.changed_files(before))
    inputs.check_same_job_file(before)
    if changed and not now:
        now = prepare(job := read_job(before["job"] | {"derived": {}}), inputs.source_of(job))
    if now and now.problem.data and now.problem.data.fingerprint() != before.get("fingerprint"):
        name = now.job.data.path or "The data"
        inputs.check_same_data(folder.input_table(DATA), now.problem.data.complete_rows(), name)
