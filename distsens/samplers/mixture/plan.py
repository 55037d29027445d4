"""The mixture's chain as a sampler. Each chain starts from a mixture of its own, and tunes itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.distributions.parameters import Values
from distsens.engine.tasks import Plan, Shared, Stage, Task, counted, first_row, one_row
from distsens.inputs.job.schema import Job
from distsens.latent.forms.rowwise import rowwise
from distsens.models.model import Model
from distsens.models.protocols import shared_count
from distsens.numerics.backend.compiled import aligned, resident
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.checks.chains import mixing
from distsens.numerics.streams import Stream
from distsens.samplers.base import Context, Outcome, Sampler, given_start
from distsens.samplers.budget import Budget
from distsens.samplers.chains import Arrays, Chain, until_mixed
from distsens.samplers.diagnostics import mixtures
from distsens.samplers.hamiltonian.effects import effects_afforded, effects_of, no_moments, recorded
from distsens.samplers.mixture.households import Laplace, derivatives, laplace_from
from distsens.samplers.mixture.state import State, Target, target_of
from distsens.samplers.mixture.sweep import BLOCK, Steps, block
from distsens.samplers.modes import Modes
from distsens.samplers.step_size import tuned_log_step
from distsens.samplers.stretches import Stretch
from distsens.samplers.targets import Evaluate

NAME = "mixture"
WARM_UP, FIRST_STEP, LONGEST_STEP, ACCEPTANCE = 1260, 0.3, 0.9, 0.7
SHAPE_SPREAD = 0.5  # of the components' first means, in sds of the population
SWEEP_OVERHEAD = 2e5  # a sweep's fixed cost, in numbers read
GRADIENTS = 8  # in a sweep


@dataclass(frozen=True)
class MixtureChain(Chain):
    target: Shared

    budget = Budget(
        work_a_run=2e12,
        most_sweeps=5e5,
        work_a_task=1e10,
        most_sweeps_a_task=5000,
        least_multiple=8,
        growth=(1.2, 2),
        patience=0.25,
    )
    shows_ess = True

    @property
    def sweep_work(self) -> float:
        return GRADIENTS * self.target.value.model.work + SWEEP_OVERHEAD

    @property
    def effect_draws(self) -> int:
        return effects_afforded(self.context)

    @property
    def most_kept(self) -> int:
        return max(2000, self.shortest)

    def start(self) -> Plan[list[Arrays]]:
        job = self.context.job
        model = self.context.model
        arguments = self.target, model.starts()[0] | given_start(job, model), warm_up_sweeps(job)
        streams = [self.context.stream(NAME, "warm-up", chain) for chain in range(job.sampler.chains)]
        warmed = yield Stage("Mixture warm-up", [Task(NAME, _warm_up, (*arguments, stream)) for stream in streams])
        return [first_row(batch) | no_moments(model) for batch in warmed]

    def advance(self, state: Arrays, stretch: Stretch, keep_every: int) -> Task:
        return Task(NAME, _advance, (self.target, state, stretch, keep_every))

    def shortfall_beside(self, series: Arrays) -> float:
        return mixtures.shortfall(mixing(series["shape"]))


class Mixture(Sampler):
    name = NAME
    subject = "The chain for mixtures was"

    def objection(self, job: Job, model: Model) -> str | None:
        return None if shared_count(model) else 'This model is not a mixture. Leave method at "auto".'

    def most_workers(self, job: Job) -> int | None:
        return job.sampler.chains

    def find_modes(self, job: Job, model: Model, evaluate: Evaluate) -> Modes | None:
        return None

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        model = context.problem.model
        fitted = context.problem.fitted
        assert fitted
        target = Shared(aligned(target_of(rowwise(model, fitted))))
        mixed = yield from until_mixed(MixtureChain(context, NAME, target), main=main)
        households = slice(-shared_count(model))
        means = np.array([state["effect_mean"][1, households] for state in mixed.states])
        variances = np.array([state["effect_squares"][1, households] / state["effect_count"] for state in mixed.states])
        checks = mixtures.check_same_mixture(mixing(mixed.series["shape"]), model.groups[0].terms, means, variances)
        mixed.outcome.checks.extend(checks)
        mixed.outcome.diagnostics.update(warmup=warm_up_sweeps(context.job))
        return replace(mixed.outcome, effects=effects_of(mixed))


def warm_up_sweeps(job: Job) -> int:
    return BLOCK * math.ceil((WARM_UP if job.sampler.warmup is None else job.sampler.warmup) / BLOCK)


def first_state(target: Target, values: Values, rng: np.random.Generator) -> State:
    count = target.term.components
    width = target.term.width
    coef = np.asarray(values["coef"])
    spread = np.linalg.cholesky(target.term.covariance(values)[::-1, ::-1])[::-1, ::-1]
    means = coef[list(target.of_effects)] + SHAPE_SPREAD * rng.standard_normal((count, width)) @ spread.T
    labels = rng.integers(count, size=target.term.group.units)
    totals = means[labels] + SHAPE_SPREAD * rng.standard_normal((len(labels), width)) @ spread.T
    spreads = np.tile(spread, (count, 1, 1))
    return State(totals, labels, np.full(count, -np.log(count)), means, spreads, coef[list(target.of_others)])


def _warm_up(target: Target, values: Values, sweeps: int, stream: Stream) -> pa.RecordBatch:
    """Tunes the steps after each block, and refits the Laplace approximation after windows that double in length."""
    state = first_state(target, values, stream.generator())
    target = resident(target)
    laplace = laplace_from([derivatives(target, state)])
    seen = []
    steps = Steps(np.full(len(state.labels), FIRST_STEP), np.array(FIRST_STEP), np.array(FIRST_STEP))
    for done in range(1, sweeps // BLOCK + 1):
        state, acceptances, _ = block(target, laplace, steps, state, stream.child(done).key_data())
        log_steps = [
            tuned_log_step(np.log(step), acceptance, ACCEPTANCE, done - 1, LONGEST_STEP)
            for step, acceptance in zip(steps, jax.device_get(acceptances), strict=True)
        ]
        steps = Steps(*map(np.exp, log_steps))
        seen.append(derivatives(target, state))
        if (done + 1).bit_count() == 1:
            laplace = laplace_from(seen)
            seen = []
    return counted(one_row(_named(state, laplace, steps)), sweeps=sweeps)


def _advance(target: Target, arrays: Arrays, stretch: Stretch, keep_every: int) -> pa.RecordBatch:
    state, laplace, steps = (_unnamed(kind, arrays) for kind in (State, Laplace, Steps))
    fixed = resident(target), *jax.device_put((laplace, steps))

    def blocks() -> Iterator[Arrays]:
        nonlocal state
        for first in range(stretch.first, stretch.first + stretch.sweeps, BLOCK):
            state, _, series = block(*fixed, state, stretch.stream.child(NAME, first).key_data())
            yield jax.device_get(series)

    advanced = recorded(target.model, arrays, blocks(), stretch, keep_every)
    advanced.state.update(_named(state))
    return advanced.batch()


def _named(*parts: State | Laplace | Steps) -> Arrays:
    return {
        f"{type(part).__name__} {name}": np.asarray(array) for part in parts for name, array in part._asdict().items()
    }


def _unnamed(kind: Any, arrays: Arrays) -> Any:
    return kind(*(arrays[f"{kind.__name__} {name}"] for name in kind._fields))
