"""Gibbs chains as a plan: run them with their derivatives, longer if they have not mixed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.diagnostics.chains import LARGEST_RHAT, Mixing, check_mixing, mean_ess, mixing
from distsens.diagnostics.verdict import LEAST_ESS, Check
from distsens.engine.tasks import Plan, Stage, Task, gather
from distsens.protocols import GibbsModel
from distsens.sampling.draws import BATCHES_A_CHAIN, Draws
from distsens.sampling.gibbs import Chain
from distsens.sensitivity.accumulate import BatchMeans, summarise
from distsens.sensitivity.inputs import Derivatives, Inputs, chain_inputs
from distsens.study import tasks
from distsens.study.context import Context

ROLES = {"pathwise": "gibbs", "bump": "bump", "bump_independent": "bump"}
LEAST_SWEEPS = 500
MOST_GROWTH = 64
MOST_INPUTS_A_TASK = 8


@dataclass(frozen=True)
class ChainOutcome:
    draws: Draws
    mixing: Mixing
    checks: list[Check]
    inputs: Inputs
    derivatives: dict[str, Derivatives]
    diagnostics: dict[str, Any]


def chain_plan(context: Context, methods: Sequence[str], *, main: bool) -> Plan[ChainOutcome]:
    """`methods` are those of ROLES whose derivatives are wanted. The main sampler owes the draws asked for."""
    model, sampler = context.model, context.job.sampler
    assert isinstance(model, GibbsModel) and context.modes
    starts = context.modes.starts(sampler.chains, context.stream("starts"))
    inputs = chain_inputs(model, context.modes.centre)
    groups = _input_groups(len(inputs.names))
    shortest = BATCHES_A_CHAIN * math.ceil(max(LEAST_SWEEPS, sampler.draws) / BATCHES_A_CHAIN)
    growth = 1
    while True:
        sweeps = growth * shortest
        warmup = sweeps // 4 if sampler.warmup is None else sampler.warmup
        chains = [Chain(start, context.stream("chain", n), warmup, sweeps) for n, start in enumerate(starts)]
        plain = [Task("gibbs", tasks.chain, (context.shared_model, chain)) for chain in chains]
        differentiated = [
            Task(
                ROLES[method],
                tasks.chain_derivatives,
                (context.shared_model, chain, method, group, context.modes.centre),
            )
            for group in groups
            for chain in chains
            for method in methods
        ]
        # The first length is usually enough, so its derivatives do not wait to hear that it was.
        alongside = differentiated if growth == 1 else []
        batches = yield Stage("Gibbs chains", [*alongside, *plain])
        by_chain = gather(batches[len(alongside) :])["parameters"].reshape(len(chains), sweeps, -1)
        found = mixing(by_chain)
        shortfall = max(LEAST_ESS, sampler.draws if main else 0) / found.ess.min()
        if (shortfall <= 1 and found.rhat.max() < LARGEST_RHAT) or growth == MOST_GROWTH or np.isnan(shortfall):
            break
        growth = min(MOST_GROWTH, math.ceil(growth * np.clip(1.3 * shortfall, 2, 8)))
    batches = batches[: len(alongside)] if growth == 1 else (yield Stage("Derivatives of the chains", differentiated))

    derivatives = {
        method: _join(batches[number :: len(methods)], len(chains), len(inputs.names))
        for number, method in enumerate(methods)
    }
    diagnostics = {"chains": len(chains), "warmup": warmup, "sweeps": sweeps}
    diagnostics |= {"largest_rhat": found.rhat.max(), "least_ess": found.ess.min()}
    checks = check_mixing(found, model.layout.columns)
    return ChainOutcome(Draws(by_chain, mean_ess(by_chain)), found, checks, inputs, derivatives, diagnostics)


def _input_groups(count: int) -> np.ndarray:
    """Groups of one size, so that one compiled kernel serves all. The last repeats inputs to fill up."""
    groups = math.ceil(count / MOST_INPUTS_A_TASK)
    return np.resize(np.arange(count), (groups, math.ceil(count / groups)))


def _join(batches: Sequence[pa.RecordBatch], chains: int, inputs: int) -> Derivatives:
    """The batches are by group of inputs, then by chain."""
    groups = [summarise(BatchMeans(**gather(batches[at : at + chains]))) for at in range(0, len(batches), chains)]
    return Derivatives(*(np.hstack(parts)[:, :inputs] for parts in zip(*groups, strict=True)))
