"""The one loop that makes any Markov chains longer until they have mixed."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Stage, Task, counted, first_row, one_row
from distsens.errors import RunError
from distsens.inputs.job.schema import MOST_DRAWS
from distsens.numerics.checks.chains import LARGEST_RHAT, Mixing, check_mixing, end_to_end, mean_ess, mixing
from distsens.numerics.checks.verdict import LEAST_ESS
from distsens.numerics.draws import BATCHES_A_CHAIN, Draws
from distsens.samplers.base import Context, Outcome
from distsens.samplers.budget import Budget
from distsens.samplers.stretches import Stretch, whole_rounds

LEAST_SWEEPS = 500
MOST_KEPT = 10_000
SWEEP_OVERHEAD = 2000  # a sweep's fixed cost, in numbers read

Arrays: TypeAlias = dict[str, np.ndarray]


class Advanced(NamedTuple):
    """What a task of one chain gives."""

    state: Arrays  # all that the chain needs to carry on. The loop does not look inside
    series: Arrays  # one row a sweep. "parameters" are those that the tables report
    effects: np.ndarray = np.zeros((0, 0))  # one row for each sweep whose number is a multiple of `keep_every`

    def batch(self) -> pa.RecordBatch:
        arrays = {
            f"{part}.{name}": array for part in ("state", "series") for name, array in getattr(self, part).items()
        }
        return counted(one_row(arrays | {"effects": self.effects}), sweeps=len(self.series.get("parameters", ())))


def side_by_side(chains: list[Advanced]) -> pa.RecordBatch:
    """The result of a task that advances several chains: a row for each."""
    sweeps = sum(len(chain.series["parameters"]) for chain in chains)
    return counted(pa.concat_batches([chain.batch().replace_schema_metadata() for chain in chains]), sweeps=sweeps)


def advanced(batch: pa.RecordBatch) -> Advanced:
    arrays = first_row(batch)

    def part(prefix: str) -> Arrays:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    return Advanced(part("state."), part("series."), arrays["effects"])


@dataclass(frozen=True)
class Chain:
    """A kind of chain. It says how to start and how to advance a state; lengths are in sweeps, never in seconds."""

    context: Context
    method: str

    budget: ClassVar[Budget] = Budget(
        work_a_run=4e10,
        most_sweeps=2e6,
        work_a_task=2e9,
        most_sweeps_a_task=2 * MOST_KEPT,
        least_multiple=16,
        growth=(1.5, 8),
        patience=1,
    )
    shows_ess: ClassVar[bool] = False  # whether its progress tells the effective draws so far

    def start(self) -> Plan[list[Arrays]]:
        """Warms up, and gives the state of each chain."""
        raise NotImplementedError

    def advance(self, state: Arrays, stretch: Stretch, keep_every: int) -> Task:
        """A task that gives an `Advanced` as its batch. `keep_every` is zero if no effects are wanted."""
        raise NotImplementedError

    @property
    def together(self) -> int:
        """How many chains one task advances."""
        return 1

    def advance_together(self, states: list[Arrays], stretch: Stretch, keep_every: int) -> Task:
        """A task that gives its chains `side_by_side`. They share the stream of the first."""
        return self.advance(states[0], stretch, keep_every)

    def tasks_of(self, chains: int) -> list[slice]:
        """Which of so many chains each task advances."""
        return [slice(first, first + self.together) for first in range(0, chains, self.together)]

    @property
    def label(self) -> str:
        return f"{self.method.title()} chains"

    def label_after(self, convergence: Mixing) -> str:
        """The label of the rounds that lengthen the chains. It also names their checkpoints."""
        so_far = f", with {convergence.ess.min():,.0f} effective draws so far"
        return self.label + so_far if self.shows_ess else self.label

    @property
    def sweep_work(self) -> float:
        return self.context.model.work + SWEEP_OVERHEAD

    @property
    def count(self) -> int:
        """The number of chains, with each branch counted."""
        return self.branches * self.context.job.sampler.chains

    @property
    def branches(self) -> int:
        """How many short chains carry on from each one that warmed up. The tables give them end to end, as one."""
        return 1

    @property
    def draws(self) -> int:
        """The effective draws that it owes as the main sampler."""
        return self.context.job.sampler.draws

    @property
    def effect_draws(self) -> int:
        """How many draws of the effects to keep, at least, over all chains."""
        return 0

    @property
    def shortest(self) -> int:
        return whole_rounds(max(LEAST_SWEEPS, self.context.job.sampler.draws))

    @property
    def longest(self) -> int:
        return self.rounded(self.budget.longest(self.shortest, self.sweep_work, self.count))

    @property
    def trial(self) -> float:
        return self.budget.trial(self.shortest, self.longest)

    @property
    def most_kept(self) -> int:
        """The most draws that are kept of each chain. Longer chains are thinned."""
        return max(MOST_KEPT, self.shortest)

    def rounded(self, sweeps: float) -> int:
        """The next length at which a chain can be cut."""
        return whole_rounds(sweeps)

    def shortfall_beside(self, series: Arrays) -> float:
        """How many times longer the chains should be for anything else that must mix, besides the parameters."""
        return 0.0

    def stops_early(self, states: list[Arrays], convergence: Mixing, sweeps: int) -> bool:
        """Whether this kind of chain has a reason to stop short of its aim, other than mixing too slowly."""
        return False

    def gives_up(self, convergence: Mixing, sweeps: int) -> bool:
        """Whether the budget is spent, or would be far too small at the rate of mixing so far."""
        hopeless = not convergence.ess.min() * self.longest / sweeps > LEAST_ESS / 2
        return sweeps == self.longest or (sweeps >= self.trial and hopeless)

    def rounds(self, first: int, last: int, chains: int, copies: int = 1) -> Iterator[tuple[Any, list[Stretch]]]:
        """Cuts the sweeps into rounds of one task a chain, each of which is a checkpoint.

        A round comes with its number and the count of rounds. The cuts do not move with the length, so a longer chain
        can use the rounds of a shorter one. A task runs `copies` of its chain side by side.
        """
        length = self.rounded(self.budget.sweeps_a_task(copies * self.sweep_work))
        early = [1000 << power for power in range(5) if 1000 << power < length]
        cuts = [first, *(cut for cut in [*early, *range(length, last, length)] if first < cut < last), last]
        streams = [self.context.stream("chain", chain) for chain in range(chains)]
        for number, (start, stop) in enumerate(pairwise(cuts)):
            yield (number, len(cuts) - 1), [Stretch(stream, start, stop - start) for stream in streams]


class Mixed(NamedTuple):
    outcome: Outcome
    states: list[Arrays]
    series: Arrays  # (chains, kept draws, ...)
    effect_rows: np.ndarray  # the rows of the table of draws at which the effects were kept
    effects: np.ndarray


def until_mixed(chain: Chain, *, main: bool) -> Plan[Mixed]:
    """Lengthens the chains until they have mixed. The main sampler owes as many effective draws as were asked for."""
    states = yield from chain.start()
    needed = max(LEAST_ESS, chain.draws if main else 0)
    parts: list[Arrays] = []
    effects: dict[int, np.ndarray] = {}  # by sweep: (chains, effects)
    done = 0
    sweeps = chain.shortest
    stride = 1
    unthinned = np.zeros(0)
    label = chain.label
    while True:
        while sweeps > stride * chain.most_kept:
            parts = [{name: array[:, ::2].copy() for name, array in _joined(parts).items()}]
            stride *= 2
        keep_every = _keep_every(len(states) * sweeps, chain.effect_draws, stride)
        effects = {sweep: kept for sweep, kept in effects.items() if not sweep % keep_every}
        for which, stretches in chain.rounds(done, sweeps, len(states), chain.together):
            tasks = chain.tasks_of(len(states))
            work = [chain.advance_together(states[task], stretches[task.start], keep_every) for task in tasks]
            batches = yield Stage(label, work, which)
            results = [advanced(batch.slice(row, 1)) for batch in batches for row in range(len(batch))]
            first = stretches[0].first
            states = [result.state for result in results]
            latest = {name: np.stack([result.series[name] for result in results]) for name in results[0].series}
            if not np.isfinite(latest["parameters"]).all():
                raise RunError(
                    "A chain drew a value that is not a finite number. Check its starting values and priors."
                )
            parts.append({name: array[:, -first % stride :: stride].copy() for name, array in latest.items()})
            unthinned = max(unthinned, latest["parameters"], key=np.size)
            if keep_every:
                kept_at = range(first + -first % keep_every, first + stretches[0].sweeps, keep_every)
                effects |= zip(kept_at, np.stack([result.effects for result in results], axis=1), strict=True)
        series = _joined(parts)
        done = sweeps
        length = series["parameters"].shape[1] // BATCHES_A_CHAIN * BATCHES_A_CHAIN
        series = {name: array[:, :length] for name, array in series.items()}
        convergence = mixing(series["parameters"], chain.branches)
        shortfall = np.maximum(needed / convergence.ess.min(), chain.shortfall_beside(series))
        if (shortfall <= 1 and convergence.rhat.max() < LARGEST_RHAT) or np.isnan(shortfall):
            break
        if chain.gives_up(convergence, sweeps) or chain.stops_early(states, convergence, sweeps):
            break
        sweeps = min(
            chain.longest, chain.rounded(sweeps * np.clip(chain.budget.margin * shortfall, *chain.budget.growth))
        )
        label = chain.label_after(convergence)
    outcome = _outcome(chain, series["parameters"], convergence, sweeps, stride, unthinned)
    return Mixed(outcome, states, series, *_by_row(effects, len(states), length, stride))


def _joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}


def _keep_every(sweeps: int, wanted: int, stride: int) -> int:
    """The gap between kept effects. As a power of two, it lets a longer chain use what a shorter one kept."""
    return max(stride, 1 << max(sweeps // wanted, 1).bit_length() - 1) if wanted else 0


def _by_row(effects: Mapping[int, np.ndarray], chains: int, length: int, stride: int) -> tuple[np.ndarray, np.ndarray]:
    sweeps = [sweep for sweep in effects if sweep // stride < length]
    rows = [chain * length + sweep // stride for chain in range(chains) for sweep in sweeps]
    return np.array(rows, int), np.array([effects[sweep][chain] for chain in range(chains) for sweep in sweeps])


def _outcome(
    chain: Chain, kept: np.ndarray, convergence: Mixing, sweeps: int, stride: int, unthinned: np.ndarray
) -> Outcome:
    kept, unthinned = (end_to_end(draws, chain.branches) for draws in (kept, unthinned))
    ess = mean_ess(kept)
    inefficiency = stride * kept[..., 0].size / ess
    if stride > 1:  # thinning hides how fast the fast parameters are, and one stretch is long enough to show it
        inefficiency = np.where(inefficiency > 4 * stride, inefficiency, unthinned[..., 0].size / mean_ess(unthinned))
    diagnostics = {"chains": len(kept), "sweeps": chain.branches * sweeps, "thinning": stride} | convergence.extremes
    diagnostics |= {"short_chains": chain.branches * len(kept)} if chain.branches > 1 else {}
    # The chains may have grown to 16 times the draws that were asked for or more, so a few more would change nothing.
    growth = np.fmax(2, 2 * LEAST_ESS / convergence.ess.min())
    enough = min(growth * max(chain.draws, sweeps / 8), MOST_DRAWS)
    checks = check_mixing(convergence, chain.context.model.layout.columns, int(float(f"{enough:.1g}")))
    return Outcome(chain.method, Draws(kept, ess), checks, diagnostics, mixing=convergence, inefficiency=inefficiency)
