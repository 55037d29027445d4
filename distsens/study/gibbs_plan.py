"""Gibbs chains as a plan: find their burn-in, run them until they have mixed, then differentiate them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from distsens.diagnostics.chains import check_burn_in
from distsens.diagnostics.verdict import LEAST_ESS
from distsens.engine.tasks import Plan, Shared, Stage, Task, first_row, gather
from distsens.protocols import GibbsModel
from distsens.sampling.gibbs import ROUND, Stretch
from distsens.sensitivity.accumulate import Method, Sums, Tally
from distsens.sensitivity.bump import Bump, bump_scales
from distsens.sensitivity.burn_in import Trace
from distsens.sensitivity.inputs import Inputs, chain_inputs, hyperparameter_values, unit_changes
from distsens.sensitivity.pathwise import Pathwise
from distsens.sensitivity.statistics import Derivatives, differentiate, stacked, statistics_of
from distsens.study import chains, tasks
from distsens.study.context import Context

ROLES = {"pathwise": "gibbs", "bump": "bump", "bump_independent": "bump"}
LONGEST_TRACE = 40_000
LEAST_WARMUP = 10


@dataclass(frozen=True)
class Jacobians:
    inputs: Inputs
    derivatives: dict[str, Derivatives]
    values: np.ndarray  # of single draws: (chains, draws, outputs)
    of_draws: np.ndarray  # (chains, draws, inputs, outputs)


@dataclass(frozen=True)
class GibbsChains(chains.Chains):
    traces: list[Trace]
    jacobians: Jacobians | None


def gibbs_plan(context: Context, methods: Sequence[str], *, main: bool) -> Plan[GibbsChains]:
    """`methods` are those of ROLES whose derivatives are wanted."""
    model, shared, given = context.model, context.shared_model, context.job.sampler.warmup
    assert isinstance(model, GibbsModel)
    starts = context.starts()
    streams = [context.stream("warm-up", chain) for chain in range(len(starts))]
    traces, warmup = [], chains.shortest(context) if given is None else given
    if model.smooth:
        most = ROUND * math.ceil(max(min(chains.longest(context) / 4, LONGEST_TRACE), 2 * (given or 0) + 10) / ROUND)
        work = [
            Task("gibbs", tasks.burn_in, (shared, start, Stretch(stream, 0, most)))
            for start, stream in zip(starts, streams, strict=True)
        ]
        traces = [Trace(**gather([batch])) for batch in (yield Stage("Burn-in", work))]
        if given is None:
            warmup = max(LEAST_WARMUP, *(trace.needed for trace in traces))
    warmups = [Stretch(stream, 0, warmup) for stream in streams]
    work = [Task("gibbs", tasks.gibbs_sweeps, (shared, *own)) for own in zip(starts, warmups, strict=True)]
    found, _ = yield from chains.until_mixed(
        context,
        "gibbs",
        (yield Stage("Burn-in", work)),
        lambda batch, stretch: Task("gibbs", tasks.gibbs_sweeps, (shared, first_row(batch)["state"], stretch)),
        main=main,
    )
    found.diagnostics["warmup"] = warmup
    if traces:
        needed = max(trace.needed for trace in traces) if all(trace.died_out for trace in traces) else None
        found.diagnostics["burn_in"] = needed
        found.checks.append(check_burn_in(needed, warmup, max(len(trace.largest) for trace in traces)))
    # Beside another sampler the derivatives need only as many sweeps as make their errors trustworthy.
    enough = max(chains.shortest(context), LEAST_ESS * np.nan_to_num(found.inefficiency).max() / len(starts))
    sweeps = found.diagnostics["sweeps"]
    sweeps = sweeps if main else min(sweeps, ROUND * math.ceil(enough / ROUND))
    jacobians = (yield from _differentiate(context, methods, found, starts, warmups, sweeps)) if methods else None
    return GibbsChains(**vars(found), traces=traces, jacobians=jacobians)


def _differentiate(
    context: Context,
    names: Sequence[str],
    plain: chains.Chains,
    starts: np.ndarray,
    warmups: list[Stretch],
    sweeps: int,
) -> Plan[Jacobians]:
    """Runs the same chains again, once for each method and group of inputs."""
    model, draws = context.model, context.of_outputs(plain.draws)
    assert isinstance(model, GibbsModel)
    inputs = chain_inputs(model, starts, plain.draws)
    groups, statistics = _input_groups(len(inputs.names), model.work), statistics_of(draws)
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
    label, shared = "Derivatives of the chains", context.shared_model
    work = [Task(ROLES[name], tasks.derivative_warm_up, (shared, own, starts[c], warmups[c])) for name, own, c in runs]
    pairs = [tuple(first_row(batch).values()) for batch in (yield Stage(label, work))]
    totals: list[Sums] = []
    for which, round_ in chains.rounds(context, 0, sweeps, copies=groups.shape[1]):
        work = [
            Task(ROLES[name], tasks.derivative_sums, (shared, own, pair, round_[chain], tallies[name]))
            for (name, own, chain), pair in zip(runs, pairs, strict=True)
        ]
        sums = [Sums(**first_row(batch)) for batch in (yield Stage(label, work, which))]
        totals = list(map(_added, totals, sums)) if totals else sums
        pairs = [own[:2] for own in totals]

    def joined(name: str, field: str) -> np.ndarray:
        """(groups, chains, ...)."""
        arrays = np.array([getattr(own, field) for own in totals[names.index(name) :: len(names)]])
        return arrays.reshape(len(groups), len(starts), *arrays.shape[1:])

    derivatives, count = {}, len(inputs.names)
    for name in names:
        changes = np.concatenate(np.concatenate(joined(name, "changes"), axis=3))[:, :, :count]
        corrections = np.concatenate(joined(name, "corrections")[0])
        by_output = zip(changes.swapaxes(0, 1), corrections.swapaxes(0, 1), strict=True)
        derivatives[name] = stacked(
            [differentiate(*own, draws, len(hyperparameter_values(model))) for own in by_output]
        )
    of_draws = np.concatenate(joined(names[0], "jacobians"), axis=2)[:, :, :count]
    return Jacobians(inputs, derivatives, joined(names[0], "values")[0], of_draws)


def _input_groups(count: int, work: int) -> np.ndarray:
    """Groups of one size, so that one compiled kernel serves all. The last repeats inputs to fill up.

    A small sweep is mostly overhead, which its inputs share.
    """
    groups = math.ceil(count / np.clip(1e5 / work, 8, 96))
    return np.resize(np.arange(count), (groups, math.ceil(count / groups)))


def _added(total: Sums, more: Sums) -> Sums:
    return more._replace(
        changes=total.changes + more.changes,
        corrections=total.corrections + more.corrections,
        values=np.concatenate([total.values, more.values]),
        jacobians=np.concatenate([total.jacobians, more.jacobians]),
    )
