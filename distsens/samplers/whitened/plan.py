"""The whitened chain as a sampler: find the centre, warm up a few chains, and carry on with many short ones."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, one_row
from distsens.inputs.job.schema import Job
from distsens.latent.forms.rowwise import rowwise
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.protocols import shared_count
from distsens.numerics.arrays import Array
from distsens.numerics.checks.chains import Mixing, check_divergences
from distsens.numerics.checks.verdict import LEAST_ESS
from distsens.numerics.compiled import kernel
from distsens.numerics.lazy_jax import jax
from distsens.numerics.streams import Stream
from distsens.samplers.base import A_MIXTURE, PASS_OVERHEAD, Context, Outcome, Sampler, given_start
from distsens.samplers.budget import Budget
from distsens.samplers.chains import Arrays, Chain, until_mixed
from distsens.samplers.diagnostics.gradient_ratio import gradient_ratio
from distsens.samplers.gradients import by_column
from distsens.samplers.hamiltonian.effects import effects_afforded, effects_of, no_moments, recorded, with_totals
from distsens.samplers.modes import Modes
from distsens.samplers.stretches import Stretch
from distsens.samplers.targets import Evaluate
from distsens.samplers.whitened.adaptation import Tuning
from distsens.samplers.whitened.centre import find_centres
from distsens.samplers.whitened.frame import Frame, Shaper, Target
from distsens.samplers.whitened.kernel import Dynamics
from distsens.samplers.whitened.other_modes import other_mode_checks
from distsens.samplers.whitened.regression import RegressionShaper
from distsens.samplers.whitened.units import UnitShaper
from distsens.samplers.whitened.warm_up import NAME, Warmed, warm_up

BLOCK = 10  # sweeps that share a random stream, and whose effects are held at once
MOST_SHORT_CHAINS = 32
COUNTS = ("divergences", "met_rounding", "gradients")
MOST_ROUNDED = 0.002  # of the transitions
GRADIENT_OVERHEAD = 1e5  # a gradient's fixed cost, in numbers read
WORK_A_SHORT_CHAIN = 5e8
MOST_KEPT_NUMBERS = 5e6


@dataclass(frozen=True)
class WhitenedChain(Chain):
    target: Shared
    frame: Shared
    warmed: Warmed

    budget = Budget(
        work_a_run=1e12,
        most_sweeps=2e5,
        work_a_task=1e10,
        most_sweeps_a_task=2000,
        least_multiple=8,
        growth=(1.2, 2),  # the least of many effective sizes is too low in a short run, so a long leap would overshoot
        patience=0,
    )
    shows_ess = True

    @property
    def sweep_work(self) -> float:
        tuning = self.warmed.tuning
        return (self.target.value.work + GRADIENT_OVERHEAD) * (tuning.mean_time / tuning.step_size + 1)

    @property
    def branches(self) -> int:
        """Short chains are as many as are worth a task each. Their number never depends on the workers."""
        chains = len(self.warmed.positions)
        worthwhile = 1000 * self.warmed.inefficiency * self.sweep_work / WORK_A_SHORT_CHAIN
        return 2 ** int(np.log2(max(1, min(worthwhile, MOST_SHORT_CHAINS) / chains)))

    @property
    def effect_draws(self) -> int:
        return effects_afforded(self.context)

    @property
    def shortest(self) -> int:
        draws = max(self.context.job.sampler.draws, LEAST_ESS)
        return self.rounded(max(2 * BLOCK, draws * np.clip(self.warmed.inefficiency, 1.2, 3) / self.count))

    @property
    def most_kept(self) -> int:
        affordable = min(40_000, MOST_KEPT_NUMBERS / len(self.context.model.layout.columns))
        return self.rounded(max(4 * self.context.job.sampler.draws, 4 * LEAST_ESS, affordable) / self.count)

    def rounded(self, sweeps: float) -> int:
        return BLOCK * math.ceil(sweeps / BLOCK)

    def start(self) -> Plan[list[Arrays]]:
        """Short chains that begin at the same state are first given time to part."""
        positions = np.repeat(self.warmed.positions, self.branches, axis=0)
        stream = self.context.stream(NAME, "parting")
        if self.branches > 1:
            arguments = self.target, self.frame, self.warmed.tuning, math.ceil(2 * self.warmed.inefficiency)
            work = [
                Task(NAME, _part, (*arguments, position, stream.child(chain)))
                for chain, position in enumerate(positions)
            ]
            positions = gather((yield Stage("Whitened warm-up", work)))["position"]
        counts = dict.fromkeys(COUNTS, np.asarray(0))
        return [{"position": position} | counts | no_moments(self.context.model) for position in positions]

    def advance(self, state: Arrays, stretch: Stretch, keep_every: int) -> Task:
        return Task(NAME, _advance, (self.target, self.frame, self.warmed.tuning, state, stretch, keep_every))

    def stops_early(self, states: list[Arrays], convergence: Mixing, sweeps: int) -> bool:
        return sweeps >= self.trial and divergences_in(states, sweeps) > 0


class Whitened(Sampler):
    name = NAME
    subject = "The whitened chain was"
    passes_a_draw = 25

    def objection(self, job: Job, model: Model) -> str | None:
        return A_MIXTURE if shared_count(model) else super().objection(job, model)

    def reluctance(self, model: Model) -> str | None:
        return None if model.groups or model.regression else "it has no effects to whiten."

    def expected_work(self, job: Job, problem: Problem) -> float:
        """A gradient reads the rows once, whatever it would take to integrate the effects out."""
        rows = problem.fitted.design.fixed.values if problem.fitted else None
        work = problem.model.work if rows is None else rows.size + 10 * len(rows)
        return self.passes_a_draw * job.sampler.draws * (work + 5 * PASS_OVERHEAD)

    def most_workers(self, job: Job) -> int | None:
        return max(MOST_SHORT_CHAINS, job.sampler.chains)

    def find_modes(self, job: Job, model: Model, evaluate: Evaluate) -> Modes | None:
        """The plan searches for the centre itself, which needs no effect to be integrated out."""
        return None

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        model = context.model
        shaper = shaper_for(context)
        starts = [*map(model.layout.read, context.modes.centres if context.modes else []), *model.starts()]
        if given := given_start(context.job, model):
            starts.insert(0, starts[0] | given)
        centres = find_centres(shaper, starts, context.stream(NAME, "centre").generator())
        target = Shared(shaper.target)
        warmed = yield from warm_up(context, shaper, target, centres[0])
        chain = WhitenedChain(context, NAME, target, Shared(warmed.frame), warmed)
        mixed = yield from until_mixed(chain, main=main)

        outcome = mixed.outcome
        divergences = divergences_in(mixed.states, outcome.diagnostics["sweeps"] // chain.branches)
        gradient_count = int(sum(state["gradients"] for state in mixed.states))
        outcome.diagnostics.update(
            warmup=warmed.sweeps, divergences=divergences, gradients=gradient_count, modes=len(centres)
        )
        outcome.diagnostics.update(step_size=warmed.tuning.step_size)
        outcome.checks.append(check_divergences(divergences))
        outcome.checks.extend((yield from other_mode_checks(context, target, warmed.tuning, centres, outcome)))
        points, gradients = (np.concatenate(mixed.series[name]) for name in ("points", "gradients"))
        ratio = gradient_ratio(
            *by_column(model, warmed.frame.coordinates, points, warmed.frame.metric.in_points(points, gradients))
        )
        return replace(outcome, ratio=ratio, effects=effects_of(mixed) if model.groups else None)


def shaper_for(context: Context) -> Shaper:
    model = context.problem.model
    fitted = context.problem.fitted
    if fitted and model.regression:
        return RegressionShaper(rowwise(model, fitted))
    return UnitShaper(context.model)


def divergences_in(states: list[Arrays], sweeps: int) -> int:
    """The divergences that count against the verdict.

    A prior that lets a variance be zero sends a chain, now and then, so near to zero that rounding stops it. Such
    stops are excused while rare: what lies beyond is as small a share of the posterior, and like its neighbourhood.
    """
    diverged, rounded = (int(sum(state[name] for state in states)) for name in ("divergences", "met_rounding"))
    return diverged - rounded if rounded <= MOST_ROUNDED * sweeps * len(states) else diverged


def _part(
    target: Target, frame: Frame, tuning: Tuning, sweeps: int, position: np.ndarray, stream: Stream
) -> pa.RecordBatch:
    dynamics = Dynamics(target, frame)
    rng = stream.generator()
    state = dynamics.state_at(position)
    for _ in range(sweeps):
        state = dynamics.transition(state, tuning.step_size, tuning.mean_time, rng).state
    return one_row({"position": state.position})


def _advance(
    target: Target, frame: Frame, tuning: Tuning, state: Arrays, stretch: Stretch, keep_every: int
) -> pa.RecordBatch:
    dynamics = Dynamics(target, frame)
    now = dynamics.state_at(state["position"])
    transitions = []

    def blocks() -> Iterator[Arrays]:
        nonlocal now
        for first in range(stretch.first, stretch.first + stretch.sweeps, BLOCK):
            rng = stretch.stream.child(NAME, first).generator()
            states = []
            for _ in range(BLOCK):
                moved = dynamics.transition(now, tuning.step_size, tuning.mean_time, rng)
                states.append(now := moved.state)
                transitions.append((moved.diverged, moved.met_rounding, moved.steps))
            block = {name: np.array([getattr(each, name) for each in states]) for name in ("parameters", "effects")}
            arguments = dynamics.target.model, block["parameters"], block["effects"]
            yield {
                "parameters": block["parameters"],
                "effects": np.asarray(_with_totals(*arguments)),
                "points": np.array([each.point for each in states]),
                "gradients": np.array([each.gradient[-len(each.point) :] for each in states]),
            }

    advanced = recorded(target.model, state, blocks(), stretch, keep_every)
    counts = {name: state[name] + more for name, more in zip(COUNTS, np.sum(transitions, axis=0), strict=True)}
    advanced.state.update(counts, position=now.position)
    return advanced.batch()


@kernel
def _with_totals(model: Model, parameters: Array, effects: Array) -> Array:
    return jax.vmap(lambda row, effects: with_totals(model, model.layout.read(row), effects))(parameters, effects)
