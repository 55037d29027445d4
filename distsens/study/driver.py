"""From a job and its data to a result, on whatever pool it is given."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from distsens.engine.local import DRIVER
from distsens.engine.scheduler import Scheduler
from distsens.job.schema import Job
from distsens.mode.trust_region import Mode, NotFinite
from distsens.models.derived import build_outputs
from distsens.models.problem import Problem
from distsens.models.registry import build_problem
from distsens.numerics.compiled import aligned
from distsens.protocols import FieldModel, Model, QuadratureModel
from distsens.results.result import Result
from distsens.sampling.modes import Modes, collapsed_modes, field_is_near_normal, joint_mode
from distsens.sampling.targets import Joint
from distsens.sensitivity.inputs import hyperparameter_values
from distsens.sensitivity.outputs import Outputs
from distsens.study import record, selection
from distsens.study.chains import SWEEP_OVERHEAD
from distsens.study.context import Context, Observer
from distsens.study.gibbs_plan import ROLES
from distsens.study.sampling import sample
from distsens.study.sensitivities import sensitivities
from distsens.study.spread import MODE, SpreadDensities
from distsens.study.unit_plan import unit_plan, units_from_draws


@dataclass(frozen=True)
class Prepared:
    """Input that has been accepted."""

    job: Job
    problem: Problem
    outputs: Outputs
    chosen: selection.Selection
    seconds: float

    @property
    def work(self) -> float:
        """Roughly, in numbers read."""
        model, differentiated = self.problem.model, sum(method in ROLES for method in self.job.sensitivity.methods)
        work = (model.work + differentiated * SWEEP_OVERHEAD) * self.job.sampler.draws
        work *= 12 + differentiated * 30 * len(hyperparameter_values(model))
        return work * (20 if self.chosen.method in selection.HAMILTONIAN else 1)

    @property
    def roles(self) -> list[str]:
        """Those of its tasks that are worth an actor's name."""
        methods = self.job.sensitivity.methods
        return list(dict.fromkeys([self.chosen.method, *(role for name, role in ROLES.items() if name in methods)]))


def prepare(job: Job, source: Any) -> Prepared:
    """Raises InputError for all that is wrong with the input."""
    started = time.perf_counter()
    with threadpool_limits(1, "blas"):
        problem = build_problem(job, source)
        chosen, outputs = selection.select(job, problem.model), build_outputs(job, problem)
    return Prepared(job, problem, outputs, chosen, time.perf_counter() - started)


def solve(prepared: Prepared, scheduler: Scheduler, observer: Observer, draws_file: Path | None) -> Result:
    job, problem, timings = prepared.job, prepared.problem, {"data": prepared.seconds}
    # Our matrices are small: BLAS threads only spin against XLA's, and would change the order of sums.
    with threadpool_limits(1, "blas"):
        with _timed(timings, "mode"):
            densities = SpreadDensities(scheduler)
            chosen, modes, joint = _find_modes(job, problem.model, prepared.chosen, densities, observer)
        model = aligned(modes.model) if modes else problem.model
        context = Context(job, model, prepared.outputs, modes, densities.shared(modes.model if modes else model))
        with _timed(timings, "sampling"):
            sampled = sample(context, scheduler, chosen, joint)
        with _timed(timings, "units"):
            draws_file = draws_file if job.sampler.keep_unit_draws and model.groups else None
            if sampled.effects:
                units = units_from_draws(context, problem, sampled.draws, sampled.effects, draws_file)
            else:
                (units,) = scheduler.run(unit_plan(context, problem, sampled.draws, draws_file))
        with _timed(timings, "sensitivities"):
            found = sensitivities(context, sampled, units.scores)
        with _timed(timings, "tables"):
            result = record.result_of(context, problem, sampled, units, found)
    account = scheduler.account()
    workers = len(account["tasks"].keys() - {DRIVER})
    result.info.update(engine={"workers": workers} | account, timings=timings | {"total": sum(timings.values())})
    return result


def _find_modes(
    job: Job, model: Model, chosen: selection.Selection, densities: SpreadDensities, observer: Observer
) -> tuple[selection.Selection, Modes | None, tuple[Joint, Mode] | None]:
    """What is found may change the sampler. NUTS needs no mode, but starts from any that are cheap to find."""
    costly = len(model.groups) > 1 or isinstance(model, QuadratureModel | FieldModel)
    wide = len(model.layout.columns) > selection.MOST_PARAMETERS
    if not model.has_density or (chosen.method in selection.HAMILTONIAN and (costly or wide)):
        return chosen, None, None
    if isinstance(model, FieldModel) and selection.is_automatic(job) and not field_is_near_normal(model):
        return selection.chain_instead(model, "one normal proposal fits so many areas poorly."), None, None
    observer.progress(MODE, 0, 0)
    modes, joint = None, None
    try:
        modes = collapsed_modes(model, selection.most_nodes(job), densities)
    except NotFinite:
        if not selection.is_automatic(job) or selection.chain_for(model) != "nuts":
            raise
    if modes is None or (selection.is_automatic(job) and not modes.quadrature_settled):
        chosen, modes = selection.chain_instead(model, "the units are too far from normal to be integrated out."), None
    elif chosen.joint:
        joint = joint_mode(modes.model, modes.centre)
    observer.progress(MODE, 1, 1)
    return chosen, modes, joint


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    timings[stage] = time.perf_counter() - started
