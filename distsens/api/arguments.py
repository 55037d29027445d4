"""The arguments that the Python functions share: paths, results and new rows."""

import functools
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from distsens.inputs.job.reader import read_reading, with_other_data
from distsens.inputs.job.schema import Job
from distsens.inputs.readers.remote import absolute, local, located
from distsens.runs.results import folder
from distsens.runs.results.result import Run

if TYPE_CHECKING:
    from distsens.inputs.sources import Source

PathLike = str | os.PathLike[str]
Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def expanded(given: Any) -> Any:
    """A path with its ~ spelled out. Anything else is left as it is."""
    return local(located(given)).expanduser() if isinstance(given, str | os.PathLike) else given


def opened(result: Run | PathLike) -> Run:
    return result if isinstance(result, Run) else folder.load(expanded(result))


def computing_on(device: Any, workers: Any = 0, address: str | None = None) -> AbstractContextManager[None]:
    """Within this, the work is on the device that was asked for."""
    from distsens.numerics.backend.compiled import jax_settings
    from distsens.runs.placement import device_for

    return jax_settings(device_for(device, workers, address))


def on_its_device(question: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """For a function with the keyword argument `device`."""

    @functools.wraps(question)
    def asked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        with computing_on(options.get("device")):
            return question(*arguments, **options)

    return asked


def new_rows(data: Any, read: Mapping[str, Any] | None) -> "Source":
    """Rows to predict, with how to read them."""
    from distsens.inputs.sources import Source

    return Source(located(data).expanduser() if isinstance(data, str | os.PathLike) else data, read_reading(read))


def with_data(job: Job, data: Any) -> tuple[Job, Any]:
    """A path goes into the job. A table in memory stays beside it."""
    if isinstance(data, str | os.PathLike):
        return with_other_data(job, absolute(data)), None
    return job if data is None else with_other_data(job, None), data
