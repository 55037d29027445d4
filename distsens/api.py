"""The Python functions."""

import inspect
import logging
import traceback
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa

from distsens.actions import (
    PathLike,
    noted_prediction,
    observed_resume,
    observed_run,
    observed_sweep,
    observed_whatif,
    opened,
    quiet_check,
)
from distsens.errors import InputError
from distsens.job.reader import JobSource, read_priors
from distsens.job.schema import EPSILON
from distsens.results import comparison, folder
from distsens.results.result import LocalSensitivity, Result, Sweep, WhatIf

logger = logging.getLogger("distsens")


def run(
    job: JobSource,
    *,
    data: Any = None,
    out: PathLike | None = None,
    workers: int | str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    address: str | None = None,
    resume: bool = False,
) -> Result:
    """Runs a job: the path of a TOML file, or a mapping with the same keys.

    `data` is a path, a data frame or an Arrow table. Like `workers`, `seed` and `draws`, it replaces what the
    job says. With `out` the run is also written to that folder as it goes, and with `resume` it carries on if
    the folder holds this job already. `address` is that of a Ray cluster. Raises `InputError` for input that cannot be
    used, and warns when the verdict is not `ok`.
    """
    options: dict[str, Any] = {"workers": workers, "seed": seed, "draws": draws, "address": address, "resume": resume}
    return _with_warning(observed_run(job, _Logged(), data=data, out=out, **options))


def fit(
    data: Any,
    formula: str,
    *,
    family: str = "gaussian",
    link: str | None = None,
    trials: str | None = None,
    dispersion: str | None = None,
    df: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    priors: Mapping[str, Any] | None = None,
    sampler: Mapping[str, Any] | None = None,
    sensitivity: Mapping[str, Any] | None = None,
    derived: Mapping[str, Any] | None = None,
    read: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    address: str | None = None,
) -> Result:
    """Fits a regression. The mappings are the tables of a job; `read` is [data]. The rest is as in `run` or [model]."""
    sections = {"data": read, "priors": priors, "sampler": sampler, "sensitivity": sensitivity, "derived": derived}
    model = {"formula": formula, "family": family, "link": link, "trials": trials, "dispersion": dispersion}
    job = {"model": model | {"df": df, "lower": lower, "upper": upper}} | {
        k: v for k, v in sections.items() if v is not None
    }
    return run(job, data=data, out=out, workers=workers, seed=seed, draws=draws, address=address)


def resume(
    path: PathLike, *, draws: int | None = None, workers: int | str | None = None, address: str | None = None
) -> Result | Sweep:
    """Finishes the run or sweep in a folder. With `draws` it extends a run, whether or not that has finished."""
    found = observed_resume(path, _Logged(), draws=draws, workers=workers, address=address)
    return _with_warning(found) if isinstance(found, Result) else found


def sweep(
    job: JobSource,
    *,
    out: PathLike,
    data: PathLike | None = None,
    workers: int | str | None = None,
    seed: int | None = None,
    address: str | None = None,
) -> Sweep:
    """Runs every cell of the job's [sweep] table. Called again with the same folder, it carries on or just loads."""
    found = observed_sweep(job, _Logged(), out=out, data=data, workers=workers, seed=seed, address=address)
    if others := len(found.cells) - found.cells["verdict"].to_pylist().count("ok"):
        _warn(f"{others} of the {len(found.cells)} cells are not ok. The table `cells` says why.")
    return found


def load(path: PathLike) -> Result:
    """Opens a run folder."""
    return folder.load(Path(path).expanduser())


def predict(result: Result | PathLike, data: Any, *, seed: int = 1, read: Mapping[str, Any] | None = None) -> pa.Table:
    """The expected response, and a new outcome, at each row of `data`. Its units may be known or new."""
    table, notes = noted_prediction(result, data, seed, read)
    for note in notes:
        _warn(note)
    return table


def write_report(result: Result | PathLike, out: PathLike | None = None) -> Path:
    """Writes one HTML page, by default report.html in the run's folder, and gives its path."""
    result = opened(result)
    if out is None and result.path is None:
        raise InputError('This run has no folder. Name a file for its report, as in out="report.html".')
    from distsens.report import page  # loads JAX and Matplotlib

    page.write_report(result, path := Path(out or Path(result.path or "", "report.html")).expanduser())
    return path


def compare(*results: Result | PathLike) -> pa.Table:
    """Log Bayes factors against the best of the runs. Raises `InputError` unless they saw the same data."""
    return comparison.compare([opened(result) for result in results])


def whatif(
    result: Result | PathLike,
    changes: Mapping[str, Any] | None = None,
    *,
    refit: bool = False,
    out: PathLike | None = None,
    workers: int | str | None = None,
    address: str | None = None,
) -> WhatIf:
    """The posterior under other priors, as in `{"coef.sd": 1}`, and the changes that would tip each interval.

    It reweights the draws, and warns if it must decline. With `refit` the job is also run again, and written to
    `out` if that is given.
    """
    found = observed_whatif(
        result, changes or {}, _Logged() if refit else None, out=out, workers=workers, address=address
    )
    for note in found.notes:
        _warn(note)
    return found


def check(draws: Any, priors: JobSource, *, out: PathLike | None = None) -> Result:
    """Analyses the priors of draws that were made elsewhere: a file, a list of files, or a table in memory.

    `priors` is a TOML file with a [priors] table, or a mapping like that table. `whatif` takes the result.
    """
    result = quiet_check(draws if isinstance(draws, list | tuple) else [draws], priors, out)
    for note in result.info["notes"]:
        _warn(note)
    return _with_warning(result)


def local_sensitivity(
    prior: Mapping[str, Any], values: Any, density: Any = None, *, log_scale: bool = False, epsilon: float = EPSILON
) -> LocalSensitivity:
    """The ε-local sensitivity of one number to its prior, from its posterior draws: one row a chain.

    With `density`, the values are a grid and that is the marginal posterior on it. With `log_scale` both are of
    the number's log, as INLA gives a precision.
    """
    given = read_priors({"priors": {"prior": prior}, "sensitivity": {"epsilon": epsilon}})
    from distsens.study.single_prior import single_prior  # loads JAX

    return single_prior(given, values, density, log_scale=log_scale)


def _with_warning(result: Result) -> Result:
    if result.verdict != "ok":
        _warn(f"The verdict is {result.verdict}. {' '.join(result.reasons)}")
    return result


class _Logged:
    def say(self, text: str) -> None:
        logger.info("%s", text)

    def warn(self, text: str) -> None:
        _warn(text)

    def priors(self, stated: dict[str, dict[str, Any]], defaults: list[str]) -> None:
        logger.info("Priors: %s; defaults: %s", stated, defaults)

    def progress(self, stage: str, done: int, total: int) -> None:
        logger.debug("%s: %d of %d", stage, done, total)


def _warn(text: str) -> None:
    """From the user's own line."""
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    outside = (
        level for level, (frame, _) in frames if Path(__file__).parent not in Path(frame.f_code.co_filename).parents
    )
    warnings.warn(text, stacklevel=next(outside, 1))
