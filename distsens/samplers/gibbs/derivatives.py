"""Runs Gibbs chains again, carrying their derivatives in the priors and the starting values."""

import math
from itertools import product

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, counted, first_row, one_row
from distsens.errors import InputError
from distsens.inputs.job.schema import Job
from distsens.models.model import Model
from distsens.models.protocols import has_sweep
from distsens.samplers.base import CHAIN_METHODS, Jacobians, Outcome, Sampler, chain_methods
from distsens.samplers.chains import Chain
from distsens.samplers.gibbs.accumulate import Method, Pair, Sums, Tally, accumulate, warm_up
from distsens.samplers.gibbs.bump import Bump, bump_scales
from distsens.samplers.gibbs.pathwise import Pathwise
from distsens.samplers.stretches import Stretch
from distsens.sensitivity.inputs import chain_inputs, hyperparameter_values, state_columns, unit_changes
from distsens.sensitivity.statistics import differentiate, stacked, statistics_of

MOST_DRAW_JACOBIANS = 2e7


def check_differentiable(job: Job, model: Model, asked: Sampler | None) -> None:
    """Raises InputError if the job wants derivatives through a chain that cannot give them."""
    if not (methods := chain_methods(job)):
        return
    reason = "runs through Gibbs chains, which this model with these priors cannot have."
    if (asked and asked.accepts_or_rejects) or (has_sweep(model) and not model.smooth):
        reason = (
            "cannot pass through a Metropolis step, which this sampler has: accepting or rejecting makes a draw jump "
            "as a prior moves, and its derivative misses the jumps."
        )
    elif has_sweep(model) and (because := model.integrator.obstacle) and not (asked and asked.is_chain):
        reason = f'runs through Gibbs chains, which only method = "gibbs" starts here, because {because}'
    elif has_sweep(model):
        count = job.sensitivity.draw_jacobians * job.sampler.chains * len(model.layout.columns) * _input_count(model)
        if count <= MOST_DRAW_JACOBIANS:
            return
        raise InputError(
            f"draw_jacobians would make {count:,} rows; {MOST_DRAW_JACOBIANS:,.0f} is the limit. Lower it."
        )
    raise InputError(
        f'[sensitivity] "{methods[0]}" {reason} Use "score", which gives the same derivatives from any draws.'
    )


def differentiated(
    chains: Chain, plain: Outcome, starts: np.ndarray, warmups: list[Stretch], sweeps: int
) -> Plan[Jacobians]:
    """Runs the same chains again, once for each method and group of inputs."""
    context = chains.context
    model = context.model
    draws = context.of_outputs(plain.draws)
    names = chain_methods(context.job)
    assert has_sweep(model)
    inputs = chain_inputs(model, starts, plain.draws)
    groups = input_groups(model)
    statistics = statistics_of(draws)
    single = np.arange(0, sweeps, plain.diagnostics["thinning"])[: context.job.sensitivity.draw_jacobians]
    tallies = {
        name: Shared(Tally(context.outputs, statistics, sweeps, single if name == "pathwise" else single[:0]))
        for name in names
    }

    def method(name: str, group: np.ndarray) -> Method:
        changes = unit_changes(model, group)
        if name == "pathwise":
            return Pathwise(changes)
        return Bump(changes, bump_scales(model, inputs.scales)[group], name == "bump")

    runs = [(name, method(name, group), chain) for group, chain, name in product(groups, range(len(starts)), names)]
    label = "Derivatives of the chains"
    shared = context.shared_model
    work = [
        Task(CHAIN_METHODS[name], _warm_up, (shared, how, starts[chain], warmups[chain])) for name, how, chain in runs
    ]
    pairs = [tuple(first_row(batch).values()) for batch in (yield Stage(label, work))]
    totals: list[Sums] = []
    for which, round_ in chains.rounds(0, sweeps, len(starts), copies=groups.shape[1]):
        work = [
            Task(CHAIN_METHODS[name], _sums, (shared, how, pair, round_[chain], tallies[name]))
            for (name, how, chain), pair in zip(runs, pairs, strict=True)
        ]
        sums = [Sums(**first_row(batch)) for batch in (yield Stage(label, work, which))]
        totals = list(map(_added, totals, sums)) if totals else sums
        pairs = [total[:2] for total in totals]

    def joined(name: str, field: str) -> np.ndarray:
        """One field of a method's totals, as (groups, chains, ...)."""
        arrays = np.array([getattr(total, field) for total in totals[names.index(name) :: len(names)]])
        return arrays.reshape(len(groups), len(starts), *arrays.shape[1:])

    derivatives = {}
    count = len(inputs.names)
    for name in names:
        changes = np.concatenate(np.concatenate(joined(name, "changes"), axis=3))[:, :, :count]
        corrections = np.concatenate(joined(name, "corrections")[0])
        by_output = zip(changes.swapaxes(0, 1), corrections.swapaxes(0, 1), strict=True)
        derivatives[name] = stacked(
            [
                differentiate(change, correction, draws, len(hyperparameter_values(model)))
                for change, correction in by_output
            ]
        )
    of_draws = np.concatenate(joined(names[0], "jacobians"), axis=2)[:, :, :count]
    return Jacobians(inputs, derivatives, joined(names[0], "values")[0], of_draws)


def input_groups(model: Model) -> np.ndarray:
    """The inputs in groups of one size, so that one compiled kernel serves all.

    The last group repeats inputs to fill up. A small sweep is mostly overhead, which its inputs share.
    """
    count = _input_count(model)
    groups = math.ceil(count / np.clip(1e5 / model.work, 8, 96))
    return np.resize(np.arange(count), (groups, math.ceil(count / groups)))


def _input_count(model: Model) -> int:
    return len(hyperparameter_values(model)) + len(state_columns(model))


def _added(total: Sums, more: Sums) -> Sums:
    return more._replace(
        changes=total.changes + more.changes,
        corrections=total.corrections + more.corrections,
        values=np.concatenate([total.values, more.values]),
        jacobians=np.concatenate([total.jacobians, more.jacobians]),
    )


def _warm_up(model: Model, method: Method, start: np.ndarray, stretch: Stretch) -> pa.RecordBatch:
    return one_row(dict(zip(("first", "second"), warm_up(model, method, start, stretch), strict=True)))


def _sums(model: Model, method: Method, pair: Pair, stretch: Stretch, tally: Tally) -> pa.RecordBatch:
    return counted(one_row(accumulate(model, method, pair, stretch, tally)._asdict()), sweeps=stretch.sweeps)
