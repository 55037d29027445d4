"""The collapsed Gibbs sampler as a plan: find the centre, fit the proposals in a short warm-up, and run until mixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, cast

import numpy as np
import pyarrow as pa

from distsens.distributions.priors.conjugacy import is_conjugate
from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, to_batch
from distsens.inputs.job.schema import Job
from distsens.latent.forms.eliminated import TOO_PRECISE, is_plain_normal
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.terms.structures import INDEPENDENT
from distsens.numerics.backend import device
from distsens.numerics.checks.verdict import LEAST_ESS, Check, grade, overall
from distsens.numerics.streams import Stream
from distsens.samplers.base import Context, Declined, Outcome, Sampler, given_start, is_automatic
from distsens.samplers.budget import Budget
from distsens.samplers.chains import Advanced, Arrays, Chain, side_by_side, until_mixed
from distsens.samplers.crossed.blocks import Block
from distsens.samplers.crossed.centre import MOST_MEMORY, Centre, find_centre, peaks_of
from distsens.samplers.crossed.moves import Proposal
from distsens.samplers.crossed.sweep import State, Sweeper
from distsens.samplers.diagnostics.modes import check_other_modes
from distsens.samplers.hamiltonian.effects import effects_afforded, effects_of, no_moments, recorded, with_totals
from distsens.samplers.modes import OVERDISPERSION, Modes
from distsens.samplers.stretches import Stretch
from distsens.samplers.targets import Evaluate

NAME = "crossed"
BATCH = 10  # sweeps that share a random stream, and whose effects are held at once
TOGETHER = (1, 2, 4, 8, 16)  # chains in one task
CALL_WORK = 2e6  # the fixed cost of a block's calls to NumPy, in numbers read
PASSES_A_READ = 2  # that NumPy makes in an elimination, where a kernel would make one
FEWEST_CANDIDATES = 2
WINDOW_DRAWS = 25  # for each dimension of a proposal, over all chains
SWEEPS_A_DRAW = 1.5  # in the first round, which is then enough for most models with intercepts alone
SWEEPS_A_MEMORY = 20  # over all chains, which is about 100 effective draws of the slowest combination of effects
SLOW = "the crossed terms are so entangled that drawing one given the others would crawl."

BlocksAndCharts: TypeAlias = tuple[list[Block], Coordinates]


@dataclass(frozen=True)
class CrossedChain(Chain):
    centre: Centre
    shared: Shared  # BlocksAndCharts
    proposals: list[Proposal]
    states: list[Arrays]

    budget = Budget(
        work_a_run=4e11,
        most_sweeps=2e5,
        work_a_task=1e10,
        most_sweeps_a_task=1000,
        least_multiple=8,
        growth=(1.2, 3),
        patience=0,
    )
    shows_ess = True

    @property
    def sweep_work(self) -> float:
        return self._work_of_one(self.together)

    @property
    def together(self) -> int:
        """The fewest chains that share the cost of NumPy's calls well. Fewer make more tasks for the workers."""
        works = {chains: self._work_of_one(chains) for chains in TOGETHER}
        return next(chains for chains, work in works.items() if work < 1.1 * min(works.values()))

    def _work_of_one(self, chains: int) -> float:
        """A chain's work in a sweep of so many, whose responses are further columns of every elimination."""
        return sum(
            CALL_WORK / chains
            + block.draw_work
            + PASSES_A_READ * (2 + proposal.candidates) * block.products.work_with(chains - 1)
            for block, proposal in zip(self.centre.blocks, self.proposals, strict=True)
        )

    @property
    def branches(self) -> int:
        return max(1, self.together // self.context.job.sampler.chains)

    @property
    def effect_draws(self) -> int:
        return effects_afforded(self.context)

    @property
    def shortest(self) -> int:
        draws = SWEEPS_A_DRAW * max(self.context.job.sampler.draws, LEAST_ESS)
        return self.rounded(max(2 * BATCH, max(draws, SWEEPS_A_MEMORY * self.centre.memory) / self.count))

    def rounded(self, sweeps: float) -> int:
        return BATCH * math.ceil(sweeps / BATCH)

    def start(self) -> Plan[list[Arrays]]:
        yield from ()
        return [state | no_moments(self.context.model) for state in self.states]

    def advance_together(self, states: list[Arrays], stretch: Stretch, keep_every: int) -> Task:
        return Task(NAME, _advance, (*self.arguments, states, stretch, keep_every))

    @property
    def arguments(self) -> tuple[Shared, Shared, list[Proposal]]:
        return self.context.shared_model, self.shared, self.proposals


class Crossed(Sampler):
    name = NAME
    subject = "The collapsed Gibbs sampler was"
    passes_a_draw = 3

    def objection(self, job: Job, model: Model) -> str | None:
        is_gaussian = isinstance(model, RowwiseRegression) and is_plain_normal(model.regression, model.rows.further)
        parts = [term.prior(model.guesses[0]) for term in model.terms] if is_gaussian else []
        if len(parts) < 2 or not all(len(prior) == 1 and prior[0].structure is INDEPENDENT for prior in parts):
            return 'method = "crossed" is for Gaussian rows with several unit terms or smooths. Use method = "auto".'
        if not is_conjugate(model.priors["coef"]):
            return 'method = "crossed" needs a normal or flat prior on coef. Use method = "auto".'
        if model.integrator.obstacle == TOO_PRECISE:
            return f'method = "crossed" cannot be used, because {TOO_PRECISE} Use method = "auto".'
        return None

    def expected_work(self, job: Job, problem: Problem) -> float:
        """It runs only on the CPU, and is for effects that cannot all be integrated out at once."""
        is_wanted = problem.model.integrator.obstacle and not device.on_gpu()
        return super().expected_work(job, problem) if is_wanted else math.inf

    def most_workers(self, job: Job) -> int | None:
        return job.sampler.chains

    def find_modes(self, job: Job, model: Model, evaluate: Evaluate) -> Modes | None:
        """The plan searches for the centre itself, a block at a time."""
        return None

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        model = cast(RowwiseRegression, context.problem.model)
        start = model.starts()[0] | given_start(context.job, model)
        centre = find_centre(model, start, context.stream(NAME, "centre").generator())
        may_decline = is_automatic(context.job) and not context.modes  # with modes, it is another sampler's last resort
        if may_decline and centre.memory >= MOST_MEMORY:
            raise Declined(SLOW)
        peaks = [peaks_of(centre, posterior) for posterior in centre.posteriors(1)]
        if may_decline and max(of_block.log_masses.max() for of_block in peaks) > 0:
            raise Declined("the posterior has several modes, which a search one term at a time cannot compare.")
        chain, warmup = yield from _warmed_up(context, centre)
        mixed = yield from until_mixed(chain, main=main)
        outcome = mixed.outcome
        if may_decline and overall(outcome.checks) != "ok":
            raise Declined(SLOW)
        outcome.diagnostics.update(warmup=warmup, blocks=len(centre.blocks), memory=centre.memory)
        outcome.checks.append(_check_memory(centre.memory))
        for of_block in peaks:
            outcome.checks.extend(check_other_modes(*of_block, outcome.draws, model.layout.columns, rough=True))
        return replace(outcome, effects=effects_of(mixed))


def _warmed_up(context: Context, centre: Centre) -> Plan[tuple[CrossedChain, int]]:
    """The chains start apart, and the proposals are fitted again after each of a few windows."""
    columns = [posterior.columns for posterior in centre.posteriors(1)]
    proposals = [
        Proposal.like(mode.point, spread.T @ spread, _candidates(block, len(spread)))
        for block, mode in zip(centre.blocks, centre.modes, strict=True)
        for spread in [mode.factor.correlate(np.eye(len(mode.point)))]
    ]
    chain = CrossedChain(context, NAME, centre, Shared((centre.blocks, centre.coordinates)), proposals, [])
    state = centre.copies(chain.count)
    rng = context.stream(NAME, "starts").generator()
    for of_block, proposal in zip(columns, proposals, strict=True):
        moves = OVERDISPERSION * rng.standard_normal((chain.count, len(of_block))) @ proposal.root.T * proposal.reach
        state.points[:, of_block] = proposal.mean + np.clip(moves, -3, 3)
    states = _by_chain(state)
    dimensions = max(map(len, columns))
    windows = 2 + dimensions // 3
    needed = max(BATCH, WINDOW_DRAWS * dimensions / chain.count, centre.memory / 2 / windows)
    length = math.ceil(needed if context.job.sampler.warmup is None else context.job.sampler.warmup / windows)
    history = []
    for window in range(windows if length else 0):
        work = [
            Task(NAME, _window, (*chain.arguments, states[part], length, context.stream(NAME, window, part.start)))
            for part in chain.tasks_of(chain.count)
        ]
        drawn = gather((yield Stage("Crossed warm-up", work, (window, windows))))
        states = _by_chain(State(drawn["points"][:, -1], drawn["positions"].T, state.coef))
        history.append(drawn["points"][:, 0 if window else length // 3 :].reshape(-1, state.points.shape[1]))
        points = np.concatenate(history[len(history) // 3 :])
        fits = zip(chain.proposals, columns, drawn["moved"].mean(axis=0), strict=True)
        chain = replace(chain, proposals=[last.refitted(points[:, of_block], moved) for last, of_block, moved in fits])
    state = _joined(context.model, states)
    proposals = []
    for posterior, proposal in zip(centre.posteriors(len(states)), chain.proposals, strict=True):
        posterior.condition_on(state)
        proposals.append(proposal.sharpened(posterior.log_densities, len(states), rng))
    return replace(chain, proposals=proposals, states=states), windows * length


def _candidates(block: Block, dimensions: int) -> int:
    """The candidates of a move cost about what the block's draw does. Many dimensions need more of them."""
    affordable = dimensions / 2 * max(1, block.draw_work / block.products.work)
    return int(np.clip(affordable, FEWEST_CANDIDATES, 1 + dimensions))


def _check_memory(memory: int) -> Check:
    is_short = memory < MOST_MEMORY
    finding = f"The effects forget where they started in {'' if is_short else 'over '}{memory} sweeps."
    return Check("memory", grade(ok=is_short), finding, 'The crossed terms are too entangled: use method = "whitened".')


def _by_chain(state: State) -> list[Arrays]:
    return [
        {"point": point, "position": position} for point, position in zip(state.points, state.positions.T, strict=True)
    ]


def _joined(model: Model, states: Sequence[Arrays]) -> State:
    points, positions = (np.array([state[name] for state in states]) for name in ("point", "position"))
    return State(points, positions.T.copy(), np.zeros((len(states), len(model.guesses[0]["coef"]))))


def _window(
    model: Model, shared: BlocksAndCharts, proposals: list[Proposal], states: list[Arrays], sweeps: int, stream: Stream
) -> pa.RecordBatch:
    sweeper = Sweeper(model, *shared, proposals, _joined(model, states))
    rng = stream.generator()
    moved, points = zip(*((sweeper.sweep(rng), sweeper.state.points.copy()) for _ in range(sweeps)), strict=True)
    positions = sweeper.state.positions.T
    return to_batch({"points": np.stack(points, axis=1), "positions": positions, "moved": np.mean(moved, axis=0)})


def _advance(
    model: Model,
    shared: BlocksAndCharts,
    proposals: list[Proposal],
    states: list[Arrays],
    stretch: Stretch,
    keep_every: int,
) -> pa.RecordBatch:
    sweeper = Sweeper(model, *shared, proposals, _joined(model, states))
    parameters = np.empty((len(states), stretch.sweeps, len(model.layout.columns)))
    effects = np.empty((len(states), BATCH, len(sweeper.state.positions)))
    kept: list[list[np.ndarray]] = [[] for _ in states]
    for done in range(0, stretch.sweeps, BATCH):
        rng = stretch.stream.child(NAME, stretch.first + done).generator()
        for sweep in range(BATCH):
            sweeper.sweep(rng)
            parameters[:, done + sweep] = sweeper.parameters()
            effects[:, sweep] = sweeper.effects()
        batch = Stretch(stretch.stream, stretch.first + done, BATCH)
        states = list(states)
        for chain, state in enumerate(states):
            both = with_totals(model, model.layout.read(parameters[chain, done : done + BATCH]), effects[chain])
            states[chain], _, latest = recorded(model, state, [{"effects": both}], batch, keep_every)
            kept[chain].append(latest)
    ends = zip(states, _by_chain(sweeper.state), parameters, kept, strict=True)
    return side_by_side(
        [Advanced(state | end, {"parameters": draws}, np.concatenate(parts)) for state, end, draws, parts in ends]
    )
