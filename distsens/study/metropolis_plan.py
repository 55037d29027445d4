"""Metropolis chains as a plan: tune their proposal, warm them up, and run them until they have mixed."""

from typing import Any

import numpy as np

from distsens.engine.tasks import Plan, Shared, Stage, Task, first_row, gather
from distsens.sampling.gibbs import Stretch
from distsens.sampling.metropolis import State, plan_walk
from distsens.study import chains, tasks
from distsens.study.context import Context
from distsens.study.tuning import tune_collapsed

WARMUP, WARMUP_A_COORDINATE = 1000, 100


def metropolis_plan(context: Context) -> Plan[chains.Chains]:
    model, sampler, modes = context.model, context.job.sampler, context.modes
    assert modes
    kind = "random_walk" if sampler.proposal == "auto" else sampler.proposal
    plan: Any = plan_walk(modes, by_block=kind == "within_gibbs")
    log_steps = np.zeros(len(plan.aims))
    if kind == "independence":
        plan = yield from tune_collapsed(context)
    shared, coordinates = (context.shared_model, Shared(plan)), modes.target.coordinates

    def carry_on(state: State, stretch: Stretch, tune: bool = False) -> Task:
        return Task("metropolis", tasks.metropolis_sweeps, (*shared, state, stretch, tune))

    # With no density yet, a chain takes its first proposal.
    states = [
        State(coordinates.locate(model.layout.read(row)), np.asarray(-np.inf), row, log_steps)
        for row in context.starts()
    ]
    warmup = max(1, WARMUP + WARMUP_A_COORDINATE * coordinates.size if sampler.warmup is None else sampler.warmup)
    work = [carry_on(state, Stretch(context.stream("warm-up", n), 0, warmup), True) for n, state in enumerate(states)]
    found, last = yield from chains.until_mixed(
        context,
        "metropolis",
        (yield Stage("Burn-in", work)),
        lambda batch, stretch: carry_on(State(*(first_row(batch)[name] for name in State._fields)), stretch),
        main=True,
    )
    found.diagnostics.update(proposal=kind, warmup=warmup, acceptance=gather(last)["acceptance"].mean())
    return found
