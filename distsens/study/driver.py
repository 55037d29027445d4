"""Runs a job from its data to its result."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from distsens.data.table import example_table
from distsens.engine.pools import own_cores, starting_pool
from distsens.engine.scheduler import Scheduler
from distsens.errors import InputError
from distsens.job.schema import Job
from distsens.models.registry import build_problem
from distsens.numerics.compiled import enable_cache
from distsens.protocols import Model
from distsens.results.folder import as_json, check_free, claim
from distsens.results.result import Result
from distsens.sampling.modes import collapsed_modes, joint_mode
from distsens.sensitivity.inputs import hyperparameter_values
from distsens.study import record
from distsens.study.chain_plan import ROLES
from distsens.study.context import Context, Observer
from distsens.study.sampling import sample
from distsens.study.unit_plan import unit_plan

# About a minute on one core. Under that, starting Ray and compiling on each actor cost more than they save.
WORTH_RAY = 2e10


def run_job(job: Job, data: Any, out: Path | None, observer: Observer) -> Result:
    """`data` is a table in memory, or None for the job's own. All input is checked before Ray starts."""
    if job.sampler.keep_unit_draws and out is None:
        raise InputError("keep_unit_draws streams the draws to a run folder. Give one with out=.")
    if out:
        check_free(out)
    cache_environment = enable_cache()
    timings: dict[str, float] = {}
    with ExitStack() as stack:
        # Our matrices are small: BLAS threads only spin against XLA's, and would change the order of sums.
        stack.enter_context(threadpool_limits(1, "blas"))
        with _timed(timings, "data"):
            problem = build_problem(job, _source(job) if data is None else data)
        model = problem.model
        folder = stack.enter_context(claim(out)) if out else None
        workers = _choose_workers(job, model)
        ready_pool = stack.enter_context(starting_pool(workers, cache_environment, observer.say))
        units = f" in {model.unit_shape.units:,} units" if model.unit_shape.units else ""
        observer.say(
            f"Fitting {problem.rows:,} rows{units}, " + (f"on {workers} Ray actors" if workers else "in process")
        )
        for note in problem.notes:
            observer.warn(note)
        observer.priors(record.stated_priors(model), record.default_priors(job, model))

        observer.progress("Finding the mode", 0, 1)
        with _timed(timings, "mode"):
            modes = collapsed_modes(model)
            wants_joint = job.sampler.proposal == "joint" and job.sampler.method != "gibbs"
            joint = joint_mode(model, modes.centre) if wants_joint else None
        observer.progress("Finding the mode", 1, 1)
        with _timed(timings, "waiting_for_workers"):
            pool = ready_pool()
        context = Context(job, model, modes, pool, pool.share(model))
        scheduler = Scheduler(pool, observer.progress)
        with _timed(timings, "sampling"):
            sampled = sample(context, scheduler, joint)
        with _timed(timings, "units"):
            draws_file = folder.unit_draws if folder and job.sampler.keep_unit_draws else None
            (unit_table,) = scheduler.run(unit_plan(context, problem, sampled.draws, draws_file))
        with _timed(timings, "tables"):
            tables = record.posterior_tables(job, model, sampled)
        timings["total"] = sum(timings.values())
        engine = {"workers": workers, "tasks": scheduler.task_counts(), "seconds": scheduler.stage_seconds()}
        info = record.run_info(job, problem, modes, sampled) | {"engine": engine, "timings": timings}
        result = Result(as_json(info), units=unit_table, **tables)
        return folder.save(result) if folder else result


def _source(job: Job) -> Any:
    if job.data.example:
        return example_table(job.data.example)
    if job.data.path is None:
        raise InputError('The job names no data. Give --data FILE, or add path = "FILE" under [data].')
    return job.data.path


def _choose_workers(job: Job, model: Model) -> int:
    if job.workers != "auto":
        return job.workers
    differentiated = sum(method in ROLES for method in job.sensitivity.methods)
    densities_a_draw = 12 + differentiated * 30 * len(hyperparameter_values(model))
    cores = len(own_cores())
    return cores if cores > 1 and model.work * job.sampler.draws * densities_a_draw > WORTH_RAY else 0


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[stage] = time.perf_counter() - started
