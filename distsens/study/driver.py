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
from distsens.errors import InputError, RunError
from distsens.job.schema import Job
from distsens.mode.trust_region import Mode
from distsens.models.derived import build_outputs
from distsens.models.problem import Problem
from distsens.models.registry import build_problem
from distsens.numerics.compiled import aligned, enable_cache
from distsens.protocols import FieldModel, Model, QuadratureModel
from distsens.results.folder import check_free, claim
from distsens.results.result import Result
from distsens.sampling.modes import Modes, collapsed_modes, field_is_near_normal, joint_mode
from distsens.sampling.targets import Joint
from distsens.sensitivity.inputs import hyperparameter_values
from distsens.study import record, selection
from distsens.study.chains import SWEEP_OVERHEAD
from distsens.study.context import Context, Observer
from distsens.study.gibbs_plan import ROLES
from distsens.study.sampling import sample
from distsens.study.sensitivities import sensitivities
from distsens.study.unit_plan import unit_plan, units_from_draws

# About half a minute on one core. Under that, starting Ray and compiling on each actor cost more than they save.
WORTH_RAY = 1e10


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
        chosen, outputs = selection.select(job, problem.model), build_outputs(job, problem)
        folder = stack.enter_context(claim(out)) if out else None
        workers = _choose_workers(job, problem.model, chosen)
        ready_pool = stack.enter_context(starting_pool(workers, cache_environment, observer.say))
        _introduce(job, problem, workers, observer)
        with _timed(timings, "mode"):
            chosen, modes, joint = _find_modes(job, problem.model, chosen, observer)
        with _timed(timings, "waiting_for_workers"):
            pool = ready_pool()
        model = aligned(modes.model) if modes else problem.model
        context = Context(job, model, outputs, modes, pool, pool.share(model))
        scheduler = Scheduler(pool, observer.progress)
        with _timed(timings, "sampling"):
            sampled = sample(context, scheduler, chosen, joint)
        with _timed(timings, "units"):
            draws_file = folder.unit_draws if folder and job.sampler.keep_unit_draws and model.groups else None
            if sampled.effects:
                units = units_from_draws(context, problem, sampled.draws, sampled.effects, draws_file)
            else:
                (units,) = scheduler.run(unit_plan(context, problem, sampled.draws, draws_file))
        with _timed(timings, "sensitivities"):
            found = sensitivities(context, sampled, units.scores)
        with _timed(timings, "tables"):
            result = record.result_of(context, problem, sampled, units, found)
        timings["total"] = sum(timings.values())
        engine = {"workers": workers, "tasks": scheduler.task_counts(), "seconds": scheduler.stage_seconds()}
        result.info.update(engine=engine, timings=timings)
        return folder.save(result) if folder else result


def _source(job: Job) -> Any:
    return example_table(job.data.example) if job.data.example else job.data.path


def _introduce(job: Job, problem: Problem, workers: int, observer: Observer) -> None:
    what = f"{len(problem.data.rows):,} rows" if problem.data else "the density"
    if problem.model.groups:
        what += " in " + " and ".join(f"{group.units:,}" for group in problem.model.groups) + " units"
    observer.say(f"Fitting {what}, " + (f"on {workers} Ray actors" if workers else "in process"))
    for note in problem.notes:
        observer.warn(note)
    observer.priors(record.stated_priors(problem.model), record.default_priors(job, problem.model))


def _find_modes(
    job: Job, model: Model, chosen: selection.Selection, observer: Observer
) -> tuple[selection.Selection, Modes | None, tuple[Joint, Mode] | None]:
    """What is found may change the sampler. NUTS needs no mode, but starts from any that are cheap to find."""
    costly = len(model.groups) > 1 or isinstance(model, QuadratureModel | FieldModel)
    wide = len(model.layout.columns) > selection.MOST_PARAMETERS
    if not model.has_density or (chosen.method in selection.HAMILTONIAN and (costly or wide)):
        return chosen, None, None
    if isinstance(model, FieldModel) and selection.is_automatic(job) and not field_is_near_normal(model):
        return (
            selection.chain_instead(model, "with this many areas a normal proposal for them all fits poorly."),
            None,
            None,
        )
    observer.progress("Finding the mode", 0, 1)
    modes, joint = None, None
    try:
        modes = collapsed_modes(model, selection.most_nodes(job))
    except RunError:
        if not selection.is_automatic(job) or selection.chain_for(model) != "nuts":
            raise
    if modes is None or (selection.is_automatic(job) and not modes.quadrature_settled):
        chosen, modes = selection.chain_instead(model, "the units are too far from normal to be integrated out."), None
    elif chosen.joint:
        joint = joint_mode(modes.model, modes.centre)
    observer.progress("Finding the mode", 1, 1)
    return chosen, modes, joint


def _choose_workers(job: Job, model: Model, chosen: selection.Selection) -> int:
    if job.workers != "auto":
        return job.workers
    differentiated = sum(method in ROLES for method in job.sensitivity.methods)
    work = (
        (model.work + differentiated * SWEEP_OVERHEAD)
        * job.sampler.draws
        * (12 + differentiated * 30 * len(hyperparameter_values(model)))
    )
    cores = len(own_cores())
    if chosen.method in selection.HAMILTONIAN:
        work, cores = 20 * work, min(cores, job.sampler.chains)
    return cores if cores > 1 and work > WORTH_RAY else 0


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[stage] = time.perf_counter() - started
