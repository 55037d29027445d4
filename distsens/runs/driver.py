"""From a job and its data to a result, on whatever pool it is given."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from distsens.engine.local import DRIVER
from distsens.engine.scheduler import Listener, Scheduler
from distsens.inputs.job.schema import Job
from distsens.latent.forms.kinds import build_problem
from distsens.models.problem import Problem
from distsens.numerics.backend import device
from distsens.runs import record
from distsens.runs.derived import build_outputs
from distsens.runs.latent_tables import latent_plan
from distsens.runs.results.result import Run
from distsens.runs.sensitivity.of_fit import sensitivities
from distsens.samplers.base import chain_methods
from distsens.samplers.chains import SWEEP_OVERHEAD
from distsens.samplers.choose import Choice, asked_for, choose
from distsens.samplers.sample import begin, sample
from distsens.samplers.spread import MODE
from distsens.sensitivity.inputs import hyperparameter_values
from distsens.sensitivity.outputs import Outputs

SUMMING_UP = "Sensitivities and tables"


class Observer(Listener, Protocol):
    """Hears how a run is going."""

    def warn(self, text: str) -> None: ...


@dataclass(frozen=True)
class Request:
    """What is asked of a run besides its job. None of it changes the tables."""

    out: Path | None
    address: str | None
    observer: Observer


@dataclass(frozen=True)
class Prepared:
    """Input that has been accepted."""

    job: Job
    problem: Problem
    outputs: Outputs
    choice: Choice
    seconds: float

    @property
    def work(self) -> float:
        """Roughly, in numbers read."""
        model, differentiated = self.problem.model, len(chain_methods(self.job))
        sweeps = differentiated * 30 * len(hyperparameter_values(model)) * self.job.sampler.draws
        of_derivatives = sweeps * (model.work + differentiated * SWEEP_OVERHEAD)
        return self.choice.sampler.expected_work(self.job, self.problem) + of_derivatives


def prepare(job: Job, source: Any) -> Prepared:
    """Raises InputError for all that is wrong with the input."""
    started = time.perf_counter()
    with threadpool_limits(1, "blas"):
        asked_for(job)  # a slip in [sampler] is named before any data are read
        problem = build_problem(job, source)
        choice, outputs = choose(job, problem), build_outputs(job, problem)
    return Prepared(job, problem, outputs, choice, time.perf_counter() - started)


def solve(prepared: Prepared, scheduler: Scheduler, observer: Observer, draws_file: Path | None) -> Run:
    job, problem, timings = prepared.job, prepared.problem, {"data": prepared.seconds}
    # Our matrices are small: BLAS threads only spin against XLA's, and would change the order of sums.
    with threadpool_limits(1, "blas"):
        with _timed(timings, "mode"):
            observer.progress(MODE, 0, 0)
            context, choice = begin(job, problem, prepared.outputs, prepared.choice, scheduler)
            observer.progress(MODE, 1, 1)
        with _timed(timings, "sampling"):
            sampled = sample(context, choice, scheduler)
        with _timed(timings, "units"):
            draws_file = draws_file if job.sampler.keep_unit_draws else None
            (units,) = scheduler.run(latent_plan(context, sampled.main, draws_file))
        observer.progress(SUMMING_UP, 0, 0)
        with _timed(timings, "sensitivities"):
            of_priors = sensitivities(context, sampled, units.scores)
        with _timed(timings, "tables"):
            result = record.result_of(context, sampled, units, of_priors)
        observer.progress(SUMMING_UP, 1, 1)
    result.info.update(engine=engine_record(scheduler), timings=timings | {"total": sum(timings.values())})
    return result


def engine_record(scheduler: Scheduler) -> dict[str, Any]:
    account = scheduler.account()
    return {"workers": len(account["tasks"].keys() - {DRIVER})} | device.record() | account


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[stage] = time.perf_counter() - started
