"""What the Python functions and the command line share. Each loads JAX only once its input has been read."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from distsens.errors import InputError
from distsens.job.reader import JobSource, read_job, read_priors, read_reading, read_tables, with_data_file
from distsens.job.schema import DataSpec
from distsens.results import folder, sweeps
from distsens.results.result import Result, Sweep, WhatIf

if TYPE_CHECKING:
    from distsens.study.context import Observer

PathLike = str | os.PathLike[str]


def quiet_check(sources: Sequence[Any], priors: JobSource, out: PathLike | None) -> Result:
    given = read_priors(priors)
    from distsens.study.external import check_draws

    return check_draws(sources, given, None if out is None else Path(out).expanduser())


def observed_whatif(
    source: Result | PathLike, changes: Mapping[str, Any], refitting: "Observer | None", **options: Any
) -> WhatIf:
    result = opened(source)
    if refitting and result.method == "external":
        raise InputError("These draws were made elsewhere, so there is no model to refit. Leave out --refit.")
    if refitting and not changes:
        raise InputError("A refit needs a change of prior. Add one, as in --set coef.sd=1.")
    from distsens.study.inputs import check_same_model
    from distsens.study.whatif import what_if

    def refit(priors: Mapping[str, Any]) -> Result:
        assert refitting
        job = result.info["job"] | {"priors": priors, "derived": {}}
        if options["out"] is None:
            job["sampler"] = job["sampler"] | {"keep_unit_draws": False}
        if given := result.info.get("input"):
            check_same_model(given)
        return observed_run(job, refitting, data=result.data if len(result.data) else None, **options)

    return what_if(result, changes, refit if refitting else None)


def noted_prediction(
    result: Result | PathLike, data: Any, seed: int, read: Mapping[str, Any] | None
) -> tuple[pa.Table, list[str]]:
    result = opened(result)
    from distsens.data.sources import Source
    from distsens.study import prediction

    table, notes = prediction.predict(result, Source(data, read_reading(read)), seed)
    if result.verdict != "ok":
        notes.append(f"The run's verdict is {result.verdict}, and that goes for these predictions too.")
    return table, notes


def opened(result: Result | PathLike) -> Result:
    return result if isinstance(result, Result) else folder.load(Path(result).expanduser())


def observed_run(
    source: JobSource,
    observer: "Observer",
    *,
    data: Any,
    out: PathLike | None,
    address: str | None = None,
    resume: bool = False,
    **overrides: Any,
) -> Result:
    job = read_job(source, **overrides)
    if isinstance(data, str | os.PathLike):
        job, data = with_data_file(job, Path(data).expanduser().absolute()), None
    elif data is not None:
        job = job.model_copy(update={"data": DataSpec(missing=job.data.missing)})
    from distsens.study import runs

    request = runs.Request(None if out is None else Path(out).expanduser(), address, observer)
    return runs.start(job, data, None if isinstance(source, Mapping) else Path(source), request, resume=resume)


def observed_resume(
    path: PathLike, observer: "Observer", *, draws: Any, workers: Any, address: str | None
) -> Result | Sweep:
    from distsens.study import runs, sweep

    request = runs.Request(Path(path).expanduser(), address, observer)
    if not sweeps.is_sweep(Path(path).expanduser()):
        return runs.resume(request, workers=workers, draws=draws)
    if draws is not None:
        raise InputError(f"{path} is a sweep, which cannot be extended. Start a new one with more draws.")
    return sweep.resume(request, workers)


def observed_sweep(
    source: JobSource, observer: "Observer", *, out: PathLike, data: Any, workers: Any, seed: Any, address: str | None
) -> Sweep:
    job_file = None if isinstance(source, Mapping) else Path(source)
    tables = dict(source) if isinstance(source, Mapping) else read_tables(Path(source))
    if data is not None:
        if not isinstance(data, str | os.PathLike):
            raise InputError(
                "A sweep reads its data from a file, so that it can be resumed. Save them, and give the path."
            )
        kept = {key: own for key, own in tables.get("data", {}).items() if key not in ("example", "simulate", "units")}
        tables["data"] = kept | {"path": str(Path(data).expanduser().absolute())}
    tables |= {} if seed is None else {"seed": seed}
    from distsens.study import runs, sweep

    return sweep.start(tables, job_file, runs.Request(Path(out).expanduser(), address, observer), workers)
