"""Hamiltonian chains as a plan: warm up, sample until they have mixed, and start again with care if they diverge."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Stage, Task
from distsens.inputs.job.schema import Job
from distsens.models.charts import centred_at
from distsens.models.model import Model
from distsens.models.protocols import shared_count
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.checks.chains import LARGEST_RHAT, Mixing, check_divergences
from distsens.numerics.checks.verdict import LEAST_ESS
from distsens.numerics.mode.trust_region import NotFinite
from distsens.numerics.streams import Stream
from distsens.samplers.base import A_MIXTURE, MOST_PARAMETERS, Context, Outcome, Sampler, given_start
from distsens.samplers.budget import Budget
from distsens.samplers.chains import LEAST_SWEEPS, Advanced, Arrays, Chain, advanced, until_mixed
from distsens.samplers.diagnostics.gradient_ratio import gradient_ratio
from distsens.samplers.gradients import by_column
from distsens.samplers.hamiltonian import kernel
from distsens.samplers.hamiltonian.effects import effects_of, effects_wanted, no_moments
from distsens.samplers.hamiltonian.kernel import Setting
from distsens.samplers.modes import Modes
from distsens.samplers.stretches import Stretch, whole_rounds
from distsens.samplers.targets import Evaluate

WARMUP = 600
LONGEST_TIME = math.pi  # half an orbit, when the masses are the inverse variances


@dataclass(frozen=True)
class HamiltonianChain(Chain):
    setting: Setting
    starts: np.ndarray
    attempt: int
    longest_time: float | None  # of a trajectory; NUTS has none

    # The cost of a sweep is not known beforehand, so only the sweeps are limited.
    budget = Budget(
        work_a_run=0,
        most_sweeps=0,
        work_a_task=math.inf,
        most_sweeps_a_task=200,
        least_multiple=16,
        growth=(1.5, 8),
        patience=0,
    )

    @property
    def label(self) -> str:
        return f"{self.method.upper()} draws"

    @property
    def effect_draws(self) -> int:
        return effects_wanted(self.context)

    @property
    def shortest(self) -> int:
        return whole_rounds(max(LEAST_SWEEPS, self.context.job.sampler.draws / len(self.starts)))

    def start(self) -> Plan[list[Arrays]]:
        shared = (self.context.shared_model, self.setting)
        stream = self.context.stream("nuts", self.attempt)
        work = [
            Task(self.method, _warm_up, (*shared, start, stream.child(chain)))
            for chain, start in enumerate(self.starts)
        ]
        states = [advanced(batch).state for batch in (yield Stage(f"{self.method.upper()} warm-up", work))]
        step_size = self.context.job.sampler.step_size
        return [state | {"step_size": np.asarray(step_size)} for state in states] if step_size else states

    def advance(self, state: Arrays, stretch: Stretch, keep_every: int) -> Task:
        arguments = self.context.shared_model, self.setting, state, self.longest_time, stretch, keep_every
        return Task(self.method, _advance, arguments)

    def stops_early(self, states: list[Arrays], convergence: Mixing, sweeps: int) -> bool:
        """A divergence starts the chains again. After their trial, the verdict's bound on the draws is enough."""
        enough = convergence.ess.min() >= LEAST_ESS and convergence.rhat.max() < LARGEST_RHAT
        return any(state["divergences"] for state in states) or (sweeps >= self.trial and enough)


class Nuts(Sampler):
    name = "nuts"
    subject = "NUTS was"
    passes_a_draw = 240

    def objection(self, job: Job, model: Model) -> str | None:
        return A_MIXTURE if shared_count(model) else super().objection(job, model)

    def most_workers(self, job: Job) -> int | None:
        return job.sampler.chains

    def find_modes(self, job: Job, model: Model, evaluate: Evaluate) -> Modes | None:
        """NUTS needs no mode, but starts from any that are cheap to find."""
        if len(model.groups) <= 1 and model.differentiable and len(model.layout.columns) <= MOST_PARAMETERS:
            with suppress(NotFinite):
                return super().find_modes(job, model, evaluate)
        return None

    def longest_time(self, job: Job) -> float | None:
        return None

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        model = context.model
        sampler = context.job.sampler
        if context.modes:
            coordinates = centred_at(model, model.layout.read(context.modes.centre))
            starts = coordinates.locate(model.layout.read(context.starts()))
        else:
            given = given_start(context.job, model)
            coordinates = centred_at(model, model.starts()[0] | given)
            starts = context.stream("starts").generator().uniform(-2, 2, (sampler.chains, coordinates.size))
            for name in given:
                starts[:, coordinates.positions[name]] = 0
        warmup = max(20, WARMUP if sampler.warmup is None else sampler.warmup)
        # Divergences come from a funnel, which the non-centred form removes, or from too long a step.
        attempts = [(model.well_observed, 0.8), (False, 0.95), (False, 0.995)]
        for number, (centred, acceptance) in enumerate(attempts[:1] if sampler.step_size else attempts):
            setting = Setting(coordinates, acceptance, centred, warmup)
            chain = HamiltonianChain(context, self.name, setting, starts, number, self.longest_time(context.job))
            mixed = yield from until_mixed(chain, main=main)
            if not (divergences := int(sum(state["divergences"] for state in mixed.states))):
                break
        mixed.outcome.diagnostics.update(warmup=warmup, divergences=divergences, centred=centred)
        mixed.outcome.checks.append(check_divergences(divergences))
        points, gradients = (np.concatenate(mixed.series[name]) for name in ("points", "gradients"))
        ratio = gradient_ratio(*by_column(model, coordinates, points, gradients))
        return replace(mixed.outcome, ratio=ratio, effects=effects_of(mixed) if model.groups else None)


class Hmc(Nuts):
    """HMC with a random trajectory time, tuned by a warm-up of NUTS."""

    name = "hmc"
    subject = "HMC was"
    keys = ("step_size", "trajectory_time")
    automatic = False

    def longest_time(self, job: Job) -> float | None:
        return job.sampler.trajectory_time or LONGEST_TIME


def _warm_up(model: Model, setting: Setting, start: np.ndarray, stream: Stream) -> pa.RecordBatch:
    state = kernel.warm_up(jax.device_put(model), setting, start, stream)
    return Advanced(state._asdict() | no_moments(model) | {"divergences": np.asarray(0)}, {}).batch()


def _advance(
    model: Model, setting: Setting, state: Arrays, longest_time: float | None, stretch: Stretch, keep_every: int
) -> pa.RecordBatch:
    return kernel.advance(model, setting, state, longest_time, stretch, keep_every).batch()
