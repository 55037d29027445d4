"""The whitened chain as a sampler: find the centre, warm up a few chains, and carry on with many short ones."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, to_batch
from distsens.inputs.job.schema import Job
from distsens.latent.forms.rowwise import rowwise
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.protocols import effect_count, shared_count
from distsens.numerics.backend import device
from distsens.numerics.backend.traced import UntraceableError
from distsens.numerics.checks.chains import LARGEST_RHAT, Mixing, check_divergences
from distsens.numerics.checks.verdict import LEAST_ESS
from distsens.numerics.streams import Stream
from distsens.samplers.base import A_MIXTURE, PASS_OVERHEAD, Context, Outcome, Sampler, given_start
from distsens.samplers.budget import Budget
from distsens.samplers.chains import Advanced, Arrays, Chain, side_by_side, until_mixed
from distsens.samplers.diagnostics.gradient_ratio import gradient_ratio
from distsens.samplers.gradients import by_column
from distsens.samplers.hamiltonian.effects import effects_afforded, effects_of, no_moments, recorded, with_totals
from distsens.samplers.modes import Modes
from distsens.samplers.stretches import Stretch
from distsens.samplers.targets import Evaluate
from distsens.samplers.whitened.centre import find_centres
from distsens.samplers.whitened.costs import cheapest, gradient_work, most_gradients, numpy_lanes
from distsens.samplers.whitened.frame import Frame, Shaper, Target
from distsens.samplers.whitened.kernel import Dynamics, Sweeps, Tuning, positions_of
from distsens.samplers.whitened.other_modes import other_mode_checks
from distsens.samplers.whitened.regression import RegressionShaper
from distsens.samplers.whitened.units import UnitShaper
from distsens.samplers.whitened.warm_up import NAME, Warmed, warm_up

BLOCK = 10  # a chain's length is a multiple of this
LANES = 8  # chains in a team. As many numbers fill the widest registers of a processor
MOST_LANES = 32  # on a GPU, whose threads go in groups of so many. Each further chain would have to warm up
MOST_IN_LOCKSTEP = 4e6  # effects of a whole team, which it holds some fifty times over
TYPICAL_LANES = 48  # on NumPy, for a first reckoning of the work
MOST_TEAMS = 32
SHORTEST_CHAIN = 30  # in effective draws. A shorter one would spend too much on parting from its twins
LEAST_INEFFICIENCY = 1.25  # a short window often seems to have less
MOST_HELD = 4e6  # effects of the sweeps that are held at once
COUNTS = ("divergences", "met_rounding", "gradients")
MOST_ROUNDED = 0.002  # of the transitions
WORK_A_TEAM = 4e9
MOST_KEPT_NUMBERS = 5e6
MORE_DRAWS, AFFORDABLE_WORK = (4000, 2000), 1e10  # for a job that does not say how many


@dataclass(frozen=True)
class WhitenedChain(Chain):
    target: Shared
    frame: Shared
    warmed: Warmed

    budget = Budget(
        work_a_run=1e12,
        most_sweeps=2e5,
        work_a_task=4e10,
        most_sweeps_a_task=2000,
        least_multiple=8,
        growth=(1.1, 2),  # the least of many effective sizes is too low in a short run, so a long leap would overshoot
        patience=0,
        margin=1.05,
    )
    shows_ess = True

    @property
    def sweep_work(self) -> float:
        return gradient_work(self.target.value, TYPICAL_LANES) * self.warmed.gradients_a_sweep

    @property
    def together(self) -> int:
        return self.target.value.lanes

    @property
    def draws(self) -> int:
        sampler = self.context.job.sampler
        work = self.sweep_work * max(self.warmed.inefficiency, LEAST_INEFFICIENCY)
        affordable = (draws for draws in MORE_DRAWS if draws * work <= AFFORDABLE_WORK)
        return sampler.draws if sampler.states_draws else next(affordable, sampler.draws)

    @property
    def copies(self) -> int:
        """How many short chains carry on from each that warmed up: as many as make teams that are worth a task.

        On NumPy they make one large team. Their number never depends on the workers.
        """
        teams = min(self.draws * self.warmed.inefficiency * self.sweep_work / device.a_task(WORK_A_TEAM), MOST_TEAMS)
        chains = teams * self.together if self.target.value.is_compiled else numpy_lanes(self.target.value)
        return 2 ** int(np.log2(max(1, min(chains, self.draws / SHORTEST_CHAIN * 1.1) / len(self.warmed.positions))))

    @property
    def branches(self) -> int:
        return self.copies * len(self.warmed.positions) // self.context.job.sampler.chains

    @property
    def effect_draws(self) -> int:
        return effects_afforded(self.context)

    @property
    def shortest(self) -> int:
        draws = max(self.draws, LEAST_ESS)
        sweeps = min(draws * np.clip(self.warmed.inefficiency, LEAST_INEFFICIENCY, 2), self._affordable_sweeps / 16)
        return self.rounded(max(2 * BLOCK, sweeps / self.count))

    @property
    def longest(self) -> int:
        return max(self.shortest, min(super().longest, self.rounded(self._affordable_sweeps / self.count)))

    @property
    def trial(self) -> float:
        return min(super().trial, self._affordable_sweeps / self.count / 8)

    @property
    def _affordable_sweeps(self) -> float:
        return most_gradients(self.context.job) / self.warmed.gradients_a_sweep

    @property
    def most_kept(self) -> int:
        affordable = min(40_000, MOST_KEPT_NUMBERS / len(self.context.model.layout.columns))
        return self.rounded(max(4 * self.draws, 4 * LEAST_ESS, affordable) / self.count)

    def rounded(self, sweeps: float) -> int:
        return BLOCK * math.ceil(sweeps / BLOCK)

    def start(self) -> Plan[list[Arrays]]:
        """Short chains that begin at the same state are first given time to part."""
        positions = np.repeat(self.warmed.positions, self.copies, axis=0)
        teams = positions.reshape(-1, self.together, positions.shape[1])
        stream = self.context.stream(NAME, "parting")
        if self.copies > 1:
            arguments = self.target, self.frame, self.warmed.tuning, math.ceil(2 * self.warmed.inefficiency)
            work = [Task(NAME, _part, (*arguments, team, stream.child(number))) for number, team in enumerate(teams)]
            positions = gather((yield Stage("Whitened warm-up", work)))["position"]
        counts = dict.fromkeys(COUNTS, np.asarray(0))
        return [{"position": position} | counts | no_moments(self.context.model) for position in positions]

    def advance_together(self, states: list[Arrays], stretch: Stretch, keep_every: int) -> Task:
        return Task(NAME, _advance, (self.target, self.frame, self.warmed.tuning, states, stretch, keep_every))

    def stops_early(self, states: list[Arrays], convergence: Mixing, sweeps: int) -> bool:
        """Draws beyond those that the job asks for are given up if they prove costly."""
        by_team = np.reshape([state["gradients"] for state in states], (-1, self.together))
        spent = self.together * by_team.max(axis=1).sum()
        ess = convergence.ess.min()
        if ess >= max(LEAST_ESS, self.context.job.sampler.draws) and convergence.rhat.max() < LARGEST_RHAT:
            return spent * gradient_work(self.target.value, self.together) * self.draws / ess > AFFORDABLE_WORK
        has_diverged = sweeps >= self.trial and divergences_in(states, sweeps) > 0
        return has_diverged or spent > most_gradients(self.context.job)


class Whitened(Sampler):
    name = NAME
    subject = "The whitened chain was"
    passes_a_draw = 25

    def objection(self, job: Job, model: Model) -> str | None:
        return A_MIXTURE if shared_count(model) else super().objection(job, model)

    def expected_work(self, job: Job, problem: Problem) -> float:
        """A gradient reads the rows once, whatever it would take to integrate the effects out."""
        if not (problem.model.groups or problem.model.regression):  # it has nothing to whiten
            return math.inf
        rows = problem.fitted.design.fixed.values if problem.fitted else None
        work = problem.model.work if rows is None else rows.size + 10 * len(rows)
        return self.passes_a_draw * job.sampler.draws * (work + 5 * PASS_OVERHEAD)

    def most_workers(self, job: Job) -> int | None:
        return max(MOST_TEAMS, job.sampler.chains)

    def find_modes(self, job: Job, model: Model, evaluate: Evaluate) -> Modes | None:
        """The plan searches for the centre itself, which needs no effect to be integrated out."""
        return None

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        model = context.model
        shaper = shaper_for(context)
        starts = [*map(model.layout.read, context.modes.centres if context.modes else []), *model.starts()]
        if given := given_start(context.job, model):
            starts.insert(0, starts[0] | given)
        stream = context.stream(NAME, "centre")
        try:
            centres = find_centres(shaper, starts, stream.generator())
        except UntraceableError:  # a few families and priors have gradients only in JAX
            shaper = shaper_for(context, compiled=True)
            centres = find_centres(shaper, starts, stream.generator())
        warmed = yield from warm_up(context, shaper, centres[0])
        chain = _chain_from(context, warmed)
        mixed = yield from until_mixed(chain, main=main)

        outcome = mixed.outcome
        divergences = divergences_in(mixed.states, outcome.diagnostics["sweeps"] // chain.branches)
        gradient_count = int(sum(state["gradients"] for state in mixed.states))
        outcome.diagnostics.update(
            warmup=warmed.sweeps, divergences=divergences, gradients=gradient_count, modes=len(centres)
        )
        outcome.diagnostics.update(step_size=warmed.tuning.step_size)
        outcome.checks.append(check_divergences(divergences))
        outcome.checks.extend((yield from other_mode_checks(context, warmed.target, warmed.tuning, centres, outcome)))
        points, gradients = (np.concatenate(mixed.series[name]) for name in ("points", "gradients"))
        ratio = gradient_ratio(
            *by_column(model, warmed.frame.coordinates, points, warmed.frame.metric.in_points(points, gradients))
        )
        return replace(outcome, ratio=ratio, effects=effects_of(mixed) if model.groups else None)


def _chain_from(context: Context, warmed: Warmed) -> WhitenedChain:
    gradients = context.job.sampler.draws * warmed.inefficiency * warmed.gradients_a_sweep
    target = cheapest(warmed.target, gradients, TYPICAL_LANES)
    chain = WhitenedChain(context, NAME, target, Shared(warmed.frame), warmed)
    if target.value.is_compiled:
        return chain
    return replace(chain, target=Shared(replace(target.value, lanes=chain.count)))


def shaper_for(context: Context, *, compiled: bool = False) -> Shaper:
    model = context.problem.model
    fitted = context.problem.fitted
    effects = max(1, effect_count(model))
    wanted = device.at_once(min(LANES, MOST_IN_LOCKSTEP / effects), 2 * effects, MOST_LANES)
    lanes = lanes_for(context.job.sampler.chains, wanted)
    if fitted and model.regression:
        return RegressionShaper(rowwise(model, fitted), lanes, compiled=compiled)
    return UnitShaper(context.model, lanes)


def lanes_for(chains: int, wanted: float) -> int:
    """The size of a team that is nearest to the one wanted, among the multiples and the divisors of the chains."""
    sizes = [size for size in range(1, chains + math.ceil(wanted)) if size % chains == 0 or chains % size == 0]
    return min(sizes, key=lambda size: abs(math.log(size / wanted)))


def divergences_in(states: list[Arrays], sweeps: int) -> int:
    """The divergences that count against the verdict.

    A prior that lets a variance be zero sends a chain, now and then, so near to zero that rounding stops it. Such
    stops are excused while rare: what lies beyond is as small a share of the posterior, and like its neighbourhood.
    """
    diverged, rounded = (int(sum(state[name] for state in states)) for name in ("divergences", "met_rounding"))
    return diverged - rounded if rounded <= MOST_ROUNDED * sweeps * len(states) else diverged


def _part(
    target: Target, frame: Frame, tuning: Tuning, sweeps: int, positions: np.ndarray, stream: Stream
) -> pa.RecordBatch:
    dynamics = Dynamics(target, frame)
    rng = stream.generator()
    team = dynamics.team_at(positions)
    for _ in range(sweeps):
        team = dynamics.advance(team, 1, tuning, rng)[0]
    return to_batch({"position": positions_of(team)})


def _advance(
    target: Target, frame: Frame, tuning: Tuning, states: list[Arrays], stretch: Stretch, keep_every: int
) -> pa.RecordBatch:
    dynamics = Dynamics(target, frame)
    model = target.model
    team = dynamics.team_at(np.array([state["position"] for state in states]))
    rng = stretch.stream.child(NAME, stretch.first).generator()
    held = max(2, int(MOST_HELD / target.lanes / dynamics.size))
    states = list(states)
    parts: list[list[Arrays]] = [[] for _ in states]
    for done in range(0, stretch.sweeps, held):
        team, sweeps = dynamics.advance(team, min(held, stretch.sweeps - done), tuning, rng)
        for chain, (state, position) in enumerate(zip(states, positions_of(team), strict=True)):
            chain_sweeps = Sweeps(*(array[chain] for array in sweeps))
            block = {
                "parameters": chain_sweeps.parameters,
                "points": chain_sweeps.point,
                "gradients": chain_sweeps.gradient[:, target.counts[1] :],
            }
            block["effects"] = with_totals(model, model.layout.read(chain_sweeps.parameters), chain_sweeps.effects)
            state = (
                state | {name: state[name] + getattr(chain_sweeps, name) for name in COUNTS} | {"position": position}
            )
            part = recorded(model, state, [block], replace(stretch, first=stretch.first + done), keep_every)
            states[chain] = part.state
            parts[chain].append(part.series | {"effects": part.effects})
    chains = []
    for state, of_chain in zip(states, parts, strict=True):
        series = {name: np.concatenate([part[name] for part in of_chain]) for name in of_chain[0]}
        effects = series.pop("effects")
        chains.append(Advanced(state, series, effects))
    return side_by_side(chains)
