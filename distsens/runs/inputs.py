"""What a run was given, as its folder records it, and whether that has changed since."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, quoted
from distsens.files import checksum
from distsens.inputs.gaps import gaps_of
from distsens.inputs.job.reader import read_tables
from distsens.inputs.job.schema import Job
from distsens.inputs.readers.folder_files import parquet_files
from distsens.inputs.readers.remote import AnyPath, located, within
from distsens.inputs.simulate import simulate
from distsens.inputs.sources import Source, example_table
from distsens.inputs.surveys.study import long_table
from distsens.numerics.backend import device
from distsens.runs.driver import Prepared
from distsens.runs.results.folder import as_json
from distsens.runs.results.result import Run
from distsens.runs.results.schemas import FORMAT_VERSION

KEYS = {"job", "job_file", "files", "version"}


def source_of(job: Job, data: Any = None) -> Any:
    """`data` is a table in memory, which takes the place of the job's own."""
    spec = job.data
    if isinstance(data, Source):  # a run's stored rows
        return replace(data, reading=spec, rows=spec.rows)
    if data is None and spec.simulate:
        seed = job.seed if spec.seed is None else spec.seed
        return simulate(spec.simulate, units=spec.units or 0, rows=spec.rows, seed=seed).table
    given = data if data is not None else example_table(spec.example) if spec.example else spec.path
    return long_table(Source(given, spec, spec.rows), spec, job.model)


def recorded(job: Mapping[str, Any], job_file: Path | None, files: Sequence[AnyPath]) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "version": version("distsens"),
        "job": job,
        "job_file": job_file and {"path": str(job_file.absolute()), "tables": as_json(read_tables(job_file))},
        "files": digests(files),
    }


def digests(files: Sequence[AnyPath]) -> dict[str, str]:
    return {str(path): _digest(path) for path in files if path.exists()}


def of_run(prepared: Prepared, job_file: Path | None) -> dict[str, Any]:
    job, problem = prepared.job, prepared.problem
    data = None if problem.model.integrator.is_sharded else job.data.path  # whose files the workers have checked
    named = [data, job.data.design, job.data.households, job.model.graph, job.sensitivity.predict]
    named += (job.model.matrices or {}).values()
    files = [*problem.files, *(Path(name) for name in named if isinstance(name, str) and Path(name).exists())]
    of_data = {
        "fingerprint": problem.data and problem.data.fingerprint(),
        "dropped": problem.data and problem.data.dropped,
        "gaps": problem.data and gaps_of(problem.data),
        "outputs": _outputs(prepared),
    }
    return (
        recorded(job.model_dump(mode="json", exclude_none=True), job_file, files) | of_data | {"notes": problem.notes}
    )


def _outputs(prepared: Prepared) -> dict[str, str]:
    """Returns what the job's text does not show: the order of a factor's levels, and the values of Python functions."""
    layout, outputs = prepared.outputs.layout, prepared.outputs
    probe = outputs.at(1 + np.sin(np.arange(1.0, len(layout.columns) + 1))[None] / 2)[0]
    derived = [f"{value:.6g}" for value in probe[len(layout.columns) :]]
    return dict(
        zip(outputs.names, [f"number {column + 1}" for column in range(len(layout.columns))] + derived, strict=True)
    )


def check_same_outputs(before: Mapping[str, Any], now: Prepared) -> None:
    old, new = before.get("outputs"), _outputs(now)
    if old and (name := next((key for key in old | new if old.get(key) != new.get(key)), None)):
        raise refusal(f"{quoted(name)} is not what it was when this run began: a function or a factor's levels differ")


def begun_by_another_version(given: Mapping[str, Any]) -> str | None:
    """Returns what to tell the user, if it was. Checkpoints are keyed by the version, so none of its own are used."""
    if (given["version"], given["format_version"]) == (version("distsens"), FORMAT_VERSION):
        return None
    return (
        f"This run was begun by distsens {given['version']}, so it starts again from its stored job and data, as a "
        "new fit with today's default priors."
    )


def of_this_version(given: Mapping[str, Any], prepared: Prepared) -> dict[str, Any]:
    """The record of a run that starts again."""
    now = of_run(prepared, None)
    renewed = {key: now[key] for key in ("format_version", "version", "fingerprint", "outputs")}
    return {**given, **renewed}


def changed_files(given: Mapping[str, Any]) -> list[AnyPath]:
    """A file that has gone has not changed: the run has its own copy of the job and data."""
    digests_by_path = {located(name): digest for name, digest in given["files"].items()}
    return [path for path, digest in digests_by_path.items() if path.exists() and _digest(path) != digest]


def check_same_job_file(given: Mapping[str, Any]) -> None:
    if given["job_file"] and (path := Path(given["job_file"]["path"])).exists():
        check_same_job(given["job_file"]["tables"], as_json(read_tables(path)), str(path))


def check_same_code(run: Run) -> None:
    """Checks the files of a Python model, which are all that a stored run does not hold of its model."""
    if run.info["job"]["model"].get("file") and (given := run.info.get("input")):
        check_same_model(given, changed_files(given))


def check_same_model(given: Mapping[str, Any], changed: list[AnyPath]) -> None:
    for path in changed:
        if str(path) != given["job"]["data"].get("path"):
            raise refusal(f"{path} has changed since this run began")


def by_content(given: Mapping[str, Any]) -> dict[str, Any]:
    """The job, wherever its files now are. The data are left out, to be compared value by value."""
    text = json.dumps(given["job"] | {"data": given["job"]["data"] | {"path": None}})
    for name, digest in given["files"].items():
        text = text.replace(json.dumps(name)[1:-1], f"a file with the checksum {digest[:8]}")
    return json.loads(text)


def check_same_device(job: Mapping[str, Any], asked: Any) -> None:
    if (before := device.named(job.get("device")).name) != device.named(asked).name:
        raise InputError(
            f"This run began on the {before.upper()}, whose random numbers differ from another device's. Carry it on "
            f"with --device {before}, or start a new run in another folder."
        )


def check_same_job(before: Mapping[str, Any], now: Mapping[str, Any], name: str) -> None:
    check_same_device(before, now.get("device"))
    free = ("workers ", "device ", "data.scratch ")
    if changes := [change for change in _differences(before, now, ()) if not change.startswith(free)]:
        raise refusal(
            f"{name} has changed since this run began: {'; '.join(changes[:3])}" + "; and more" * (len(changes) > 3)
        )


def check_same_data(before: pa.Table, now: pa.Table, name: str) -> None:
    if len(before) != len(now):
        raise refusal(
            f"{name} has changed since this run began: it had {len(before):,} usable rows, and has {len(now):,}"
        )
    for column in before.column_names:
        old, new = (table[column].cast(pa.string()) for table in (before, now))
        if not old.equals(new):
            row, values = next(
                (number, pair) for number, pair in enumerate(zip(old, new, strict=True), 1) if pair[0] != pair[1]
            )
            shown = f"column {quoted(column)} was {quoted(values[0])} in usable row {row:,}, and is {quoted(values[1])}"
            raise refusal(f"{name} has changed since this run began: {shown}")


def refusal(difference: str) -> InputError:
    return InputError(f"{difference}. Put it back as it was, or start a new run in another folder.")


def _differences(before: Any, now: Any, path: tuple[str, ...]) -> Iterator[str]:
    if isinstance(before, Mapping) or isinstance(now, Mapping):
        before, now = (side if isinstance(side, Mapping) else {} for side in (before, now))
        for key in {**before, **now}:
            yield from _differences(before.get(key), now.get(key), (*path, key))
    elif before != now:
        was, became = (
            "not given" if side is None else quoted(side) if isinstance(side, str) else side for side in (before, now)
        )
        yield f"{'.'.join(path)} was {was}, and is {became}"


def _digest(path: AnyPath) -> str:
    if path.is_dir():  # of Parquet files, whose subfolders can name columns
        parts = [f"{within(path, part).as_posix()} {_digest(part)}" for part in parquet_files(path)]
        return hashlib.sha256("\n".join(parts).encode(errors="surrogatepass")).hexdigest()
    return checksum(path)
