"""Runs a job's samplers side by side, checks them against each other, and turns to a chain if need be."""

from dataclasses import dataclass, replace

import numpy as np

from distsens.diagnostics import agreement
from distsens.diagnostics.modes import check_converged, check_other_modes, check_unit_modes
from distsens.diagnostics.tails import check_moments
from distsens.diagnostics.verdict import Check, grade, is_worse, overall
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Plan
from distsens.mode.trust_region import Mode
from distsens.numerics import rules
from distsens.protocols import QuadratureModel
from distsens.sampling.draws import Draws
from distsens.sampling.targets import Joint
from distsens.sensitivity.inputs import START
from distsens.study import selection
from distsens.study.chain_plan import ROLES, ChainOutcome, chain_plan
from distsens.study.context import Context
from distsens.study.nuts_plan import NutsOutcome, nuts_plan
from distsens.study.tables import scaled
from distsens.study.threshold_plan import ThresholdOutcome, threshold_plan
from distsens.study.tuning import tune_collapsed, tune_joint


@dataclass(frozen=True)
class Sampled:
    method: str
    draws: Draws
    threshold: ThresholdOutcome | None
    chains: ChainOutcome | NutsOutcome | None
    checks: list[Check]
    notes: list[str]


def sample(
    context: Context, scheduler: Scheduler, chosen: selection.Selection, joint: tuple[Joint, Mode] | None
) -> Sampled:
    chain = selection.chain_for(context.model) if chosen.method == "threshold" else chosen.method
    methods = [method for method in ROLES if method in context.job.sensitivity.methods]

    def plan_chains(*, main: bool) -> Plan:
        return chain_plan(context, methods, main=main) if chain == "gibbs" else nuts_plan(context, main=main)

    threshold, chains, notes = None, None, list(chosen.notes)
    if chosen.method != "threshold":
        (chains,) = scheduler.run(plan_chains(main=True))
    elif joint:  # a joint proposal can miss a funnel and still look healthy, so chains always check it
        threshold, chains = scheduler.run(threshold_plan(context, tune_joint(context, *joint)), plan_chains(main=False))
    elif methods:
        threshold, chains = scheduler.run(_collapsed_plan(context), plan_chains(main=False))
    else:
        (threshold,) = scheduler.run(_collapsed_plan(context))

    if threshold and selection.is_automatic(context.job) and overall(threshold.checks) != "ok":
        instead = chains or scheduler.run(plan_chains(main=True))[0]
        if is_worse(overall(threshold.checks), overall(instead.checks)):
            fault = next(check.finding for check in threshold.checks if check.verdict != "ok")
            notes += selection.chain_instead(
                context.model, f"the threshold sampler did not pass its checks. {fault}"
            ).notes
            threshold, chains = None, instead
        else:
            notes.append("Chains were tried in place of the threshold sampler, and did no better.")

    main = threshold or chains
    assert main is not None
    names = context.model.layout.columns
    checks = [
        *_mode_checks(context, main.draws, joint[1] if joint and threshold else None),
        *check_moments(main.draws.values, names),
    ]
    if threshold:
        checks += threshold.checks
    if chains:
        checks += _chain_checks(chains, beside_threshold=threshold is not None)
    if threshold and chains and overall(chains.checks) == "ok":
        checks.append(agreement.check_samplers(threshold.draws, chains.draws, names))
    if context.modes and len(context.modes.found) > 1 and context.modes.shares[1] > 0.001:
        notes.append(
            "The posterior has more than one mode, so a mean may lie between them. A prior at odds with the data, "
            "or a symmetry in the model, can cause that."
        )
    return Sampled("threshold" if threshold else chain, main.draws, threshold, chains, checks, notes)


def _collapsed_plan(context: Context) -> Plan[ThresholdOutcome]:
    """The quadrature was chosen on approximate draws. If the real ones find it too coarse, they are made again."""
    while True:
        outcome = yield from threshold_plan(context, tune_collapsed(context))
        model = context.model
        coarse = any(check.name == "quadrature" and check.verdict != "ok" for check in outcome.checks)
        if not (coarse and isinstance(model, QuadratureModel)):
            return outcome
        if not rules.can_rise(model.dimensions, int(model.level), selection.most_nodes(context.job)):
            return outcome
        finer = model.refined(int(model.level) + 1)
        context = replace(context, model=finer, shared_model=context.pool.share(finer))


def _mode_checks(context: Context, draws: Draws, joint: Mode | None) -> list[Check]:
    model, modes, checks = context.model, context.modes, []
    if modes:
        checks.append(check_converged(joint or modes.found[0]))
        checks += check_other_modes(modes.shares, modes.centres, draws, model.layout.columns)
    if isinstance(model, QuadratureModel):
        checks.append(check_unit_modes(model.multimodal_units(model.layout.read(draws.values[-1]))))
    return checks


def _chain_checks(chains: ChainOutcome | NutsOutcome, *, beside_threshold: bool) -> list[Check]:
    checks = list(chains.checks)
    if isinstance(chains, ChainOutcome):
        on_scale = {method: scaled(found, chains.inputs, chains.draws) for method, found in chains.derivatives.items()}
        if exact := [on_scale[method] for method in ("pathwise", "bump") if method in on_scale]:
            checks.append(
                agreement.check_start_forgotten(exact[0][..., np.char.startswith(chains.inputs.names, START)])
            )
        if len(exact) == 2:
            checks.append(agreement.check_bumps(*exact))
    if beside_threshold:  # poor chains spoil their derivatives, but not the threshold draws
        checks = [replace(check, verdict=grade(ok=check.verdict == "ok")) for check in checks]
    return checks
