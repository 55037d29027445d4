"""What the Python functions and the command line share. Each loads JAX only once its input has been read."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distsens.errors import InputError
from distsens.job.reader import (
    JobSource,
    for_other_data,
    read_job,
    read_priors,
    read_reading,
    read_tables,
    with_other_data,
)
from distsens.job.schema import Job
from distsens.results import folder, sweeps
from distsens.results.prior_predictive import PriorPredictive
from distsens.results.result import Run, Sweep, WhatIf, is_sharded, made_elsewhere

if TYPE_CHECKING:
    from distsens.data.sources import Source
    from distsens.runs.driver import Observer

PathLike = str | os.PathLike[str]


def check_external_draws(sources: Sequence[Any], priors: JobSource, out: PathLike | None) -> Run:
    given = read_priors(_expanded(priors))
    from distsens.runs.external import check_draws

    return check_draws([*map(_expanded, sources)], given, _expanded(out))


def under_other_priors(
    source: Run | PathLike,
    changes: Mapping[str, Any],
    refitting: "Observer | None",
    width: float | None = None,
    **options: Any,
) -> WhatIf:
    result = opened(source)
    if refitting and made_elsewhere(result):
        raise InputError("These draws were made elsewhere, so there is no model to refit. Leave out --refit.")
    if refitting and not changes:
        raise InputError("A refit needs a change of prior. Add one, as in --set coef.sd=1.")
    from distsens.posterior.whatif import what_if
    from distsens.questions.quantities import interval_ends
    from distsens.runs.inputs import changed_files, check_same_model
    from distsens.shards.stored import reopened

    def refit(priors: Mapping[str, Any]) -> Run:
        assert refitting
        job = result.info["job"] | {"priors": priors, "derived": {}}
        if len(result.data):  # which are cut to their rows already
            job["data"] = {key: value for key, value in job["data"].items() if key != "rows"}
        if options["out"] is None:
            job["sampler"] = job["sampler"] | {"keep_unit_draws": False}
        if given := result.info.get("input"):
            check_same_model(given, changed_files(given))
        if is_sharded(result):
            reopened(result)  # which checks that the files are the same
        return run_job(job, refitting, data=result.data if len(result.data) else None, is_refit=True, **options)

    interval_ends(width)
    return what_if(result, changes, refit if refitting else None, width=width or 0.9)


def new_rows(data: Any, read: Mapping[str, Any] | None) -> "Source":
    """Rows to predict, with how to read them."""
    from distsens.data.sources import Source

    return Source(_expanded(data), read_reading(read))


def opened(result: Run | PathLike) -> Run:
    return result if isinstance(result, Run) else folder.load(_expanded(result))


def run_job(
    source: JobSource,
    observer: "Observer",
    *,
    data: Any,
    out: PathLike | None,
    address: str | None = None,
    resume: bool = False,
    is_refit: bool = False,
    **overrides: Any,
) -> Run:
    job, data = _with_data(read_job(source := _expanded(source), **overrides), data)
    from distsens.data.formulas.misreadings import check_keys
    from distsens.runs import single
    from distsens.runs.driver import Request

    if not is_refit:
        check_keys(job.model)
    request = Request(_expanded(out), address, observer)
    return single.start(job, data, None if isinstance(source, Mapping) else Path(source), request, resume=resume)


def simulate_from_priors(source: JobSource, *, data: Any, draws: int, seed: int | None) -> PriorPredictive:
    job, data = _with_data(read_job(_expanded(source), seed=seed, draws=draws), data)
    from distsens.data.formulas.misreadings import check_keys
    from distsens.runs import inputs, prior_predictive

    check_keys(job.model)
    return prior_predictive.from_priors(job, inputs.source_of(job, data), job.sampler.draws)


def _with_data(job: Job, data: Any) -> tuple[Job, Any]:
    """A path goes into the job. A table in memory stays beside it."""
    if isinstance(data, str | os.PathLike):
        return with_other_data(job, _expanded(data).absolute()), None
    return job if data is None else with_other_data(job, None), data


def resume_folder(
    path: PathLike, observer: "Observer", *, draws: Any, workers: Any, address: str | None
) -> Run | Sweep:
    from distsens.runs import grid, single
    from distsens.runs.driver import Request

    request = Request(_expanded(path), address, observer)
    if not sweeps.is_sweep(_expanded(path)):
        return single.resume_run(request, workers=workers, draws=draws)
    if draws is not None:
        raise InputError(f"{path} is a sweep, which cannot be extended. Start a new one with more draws.")
    return grid.resume(request, workers)


def run_grid(
    source: JobSource, observer: "Observer", *, out: PathLike, data: Any, workers: Any, seed: Any, address: str | None
) -> Sweep:
    job_file = None if isinstance(source, Mapping) else _expanded(source)
    tables = dict(source) if isinstance(source, Mapping) else read_tables(_expanded(source))
    if data is not None:
        if not isinstance(data, str | os.PathLike):
            raise InputError(
                "A sweep reads its data from a file, so that it can be resumed. Save them, and give the path."
            )
        tables["data"] = for_other_data(tables.get("data", {}), _expanded(data).absolute())
    tables |= {} if seed is None else {"seed": seed}
    from distsens.runs import grid
    from distsens.runs.driver import Request

    return grid.start(tables, job_file, Request(_expanded(out), address, observer), workers)


def _expanded(given: Any) -> Any:
    """A path with its ~ spelled out. Anything else is left as it is."""
    return Path(given).expanduser() if isinstance(given, str | os.PathLike) else given
