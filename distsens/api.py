"""The Python functions: `run`, `fit` and `load`."""

import logging
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from distsens.job.reader import JobSource, read_job
from distsens.job.schema import DataSpec
from distsens.results import folder
from distsens.results.result import Result

if TYPE_CHECKING:
    from distsens.study.context import Observer

PathLike = str | os.PathLike[str]
logger = logging.getLogger("distsens")


def run(
    job: JobSource,
    *,
    data: Any = None,
    out: PathLike | None = None,
    workers: int | str | None = None,
    seed: int | None = None,
    draws: int | None = None,
) -> Result:
    """Runs a job: the path of a TOML file, or a mapping with the same keys.

    `data` is a path, a data frame or an Arrow table. Like `workers`, `seed` and `draws`, it replaces what the
    job says. With `out` the run is also written to that folder. Raises `InputError` for input that cannot be
    used, and warns when the verdict is not `ok`.
    """
    result = observed_run(job, _Logged(), data=data, out=out, workers=workers, seed=seed, draws=draws)
    if result.verdict != "ok":
        _warn(f"The verdict is {result.verdict}. {' '.join(result.reasons)}")
    return result


def fit(
    data: Any,
    formula: str,
    *,
    family: str = "gaussian",
    priors: Mapping[str, Any] | None = None,
    sampler: Mapping[str, Any] | None = None,
    sensitivity: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | str | None = None,
    seed: int | None = None,
    draws: int | None = None,
) -> Result:
    """Fits a regression. `priors`, `sampler` and `sensitivity` are the tables of a job; the rest is as in `run`."""
    sections = {"priors": priors, "sampler": sampler, "sensitivity": sensitivity}
    job = {"model": {"formula": formula, "family": family}} | {k: v for k, v in sections.items() if v is not None}
    return run(job, data=data, out=out, workers=workers, seed=seed, draws=draws)


def load(path: PathLike) -> Result:
    """Opens a run folder."""
    return folder.load(Path(path))


def observed_run(
    source: JobSource, observer: "Observer", *, data: Any, out: PathLike | None, **overrides: Any
) -> Result:
    """What `run` and the command line share."""
    job = read_job(source, **overrides)
    if isinstance(data, str | os.PathLike):
        job, data = job.model_copy(update={"data": DataSpec(path=str(Path(data).absolute()))}), None
    elif data is not None:
        job = job.model_copy(update={"data": DataSpec()})
    from distsens.study.driver import run_job  # loads JAX

    return run_job(job, data, None if out is None else Path(out), observer)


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
    warnings.warn(text, stacklevel=2)
