"""What all Markov chains have in common: their outcome, and being made longer until they have mixed."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.diagnostics.chains import LARGEST_RHAT, Mixing, check_mixing, mean_ess, mixing
from distsens.diagnostics.verdict import LEAST_ESS, Check
from distsens.engine.tasks import Plan, Stage, Task, gather
from distsens.errors import RunError
from distsens.sampling.draws import BATCHES_A_CHAIN, Draws
from distsens.sampling.gibbs import ROUND, Stretch
from distsens.study.context import Context

LEAST_SWEEPS = 500
MOST_KEPT = 10_000  # draws a chain; longer chains are thinned
# Work is counted in numbers read, and a sweep's fixed cost as so many more.
SWEEP_OVERHEAD, WORK_A_TASK, WORK_A_RUN = 2000, 2e9, 4e10
MOST_SWEEPS = 2e6  # over all chains


@dataclass(frozen=True)
class Chains:
    method: str
    draws: Draws
    mixing: Mixing
    inefficiency: np.ndarray  # sweeps for each effective draw
    checks: list[Check]
    diagnostics: dict[str, Any]


def shortest(context: Context) -> int:
    return ROUND * math.ceil(max(LEAST_SWEEPS, context.job.sampler.draws) / ROUND)


def longest(context: Context) -> int:
    """In sweeps a chain, and never in seconds, so that it is the same everywhere."""
    model = context.model
    affordable = min(WORK_A_RUN / (model.work + SWEEP_OVERHEAD), MOST_SWEEPS)
    return shortest(context) * max(16, int(affordable / context.job.sampler.chains / shortest(context)))


def rounds(context: Context, first: int, last: int, copies: int = 1) -> Iterator[tuple[tuple[int, int], list[Stretch]]]:
    """Cuts the sweeps into rounds of one task a chain, each of which is a checkpoint. Gives which of how many it is.

    The cuts do not move with the length, so a longer chain can use the rounds of a shorter one.
    """
    length = ROUND * math.ceil(WORK_A_TASK / (copies * (context.model.work + SWEEP_OVERHEAD)) / ROUND)
    length = min(length, 2 * MOST_KEPT)
    early = [1000 << power for power in range(5) if 1000 << power < length]
    cuts = [first, *(cut for cut in [*early, *range(length, last, length)] if first < cut < last), last]
    for number, (start, stop) in enumerate(pairwise(cuts)):
        streams = (context.stream("chain", chain) for chain in range(context.job.sampler.chains))
        yield (number, len(cuts) - 1), [Stretch(stream, start, stop - start) for stream in streams]


def until_mixed(
    context: Context,
    method: str,
    warmed: Sequence[pa.RecordBatch],
    carry_on: Callable[[pa.RecordBatch, Stretch], Task],
    *,
    main: bool,
) -> Plan[tuple[Chains, Sequence[pa.RecordBatch]]]:
    """`carry_on` makes the task that follows a chain's last batch. The main sampler owes the draws asked for."""
    sampler, batches = context.job.sampler, warmed
    parts: list[np.ndarray] = []
    done, sweeps, stride, unthinned = 0, shortest(context), 1, np.zeros(0)
    while True:
        while sweeps > stride * max(MOST_KEPT, shortest(context)):
            parts, stride = [np.concatenate(parts, axis=1)[:, ::2].copy()], 2 * stride
        for which, round_ in rounds(context, done, sweeps):
            batches = yield Stage(f"{method.title()} chains", list(map(carry_on, batches, round_)), which)
            latest = gather(batches)["sweeps"]
            if not np.isfinite(latest).all():
                raise RunError(
                    "A chain drew a value that is not a finite number. Check its starting values and priors."
                )
            parts.append(latest[:, -round_[0].first % stride :: stride].copy())
            unthinned = max(unthinned, latest, key=np.size)
        kept, done = np.concatenate(parts, axis=1), sweeps
        kept = kept[:, : kept.shape[1] // BATCHES_A_CHAIN * BATCHES_A_CHAIN]
        found = mixing(kept)
        shortfall = max(LEAST_ESS, sampler.draws if main else 0) / found.ess.min()
        if (shortfall <= 1 and found.rhat.max() < LARGEST_RHAT) or sweeps == longest(context) or np.isnan(shortfall):
            break
        sweeps = min(longest(context), ROUND * math.ceil(sweeps * np.clip(1.2 * shortfall, 1.5, 8) / ROUND))
    ess = mean_ess(kept)
    inefficiency = stride * kept[..., 0].size / ess
    if stride > 1:  # thinning hides how fast the fast parameters are, and one stretch is long enough to show it
        inefficiency = np.where(inefficiency > 4 * stride, inefficiency, unthinned[..., 0].size / mean_ess(unthinned))
    diagnostics = {"chains": sampler.chains, "sweeps": sweeps, "thinning": stride} | found.extremes
    checks = check_mixing(found, context.model.layout.columns)
    return Chains(method, Draws(kept, ess), found, inefficiency, checks, diagnostics), batches
