"""Runs a job's samplers side by side, checks them against each other, and turns to a chain if need be."""

from dataclasses import dataclass, replace

from distsens.diagnostics import agreement
from distsens.diagnostics.gradient_ratio import GradientRatio, check_gradient_ratio
from distsens.diagnostics.modes import check_converged, check_other_modes, check_prior_conflict, check_unit_modes
from distsens.diagnostics.tails import check_derived, check_moments
from distsens.diagnostics.verdict import Check, grade, is_worse, overall
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Plan, Shared
from distsens.mode.trust_region import Mode
from distsens.numerics import rules
from distsens.protocols import QuadratureModel, has_sweep
from distsens.sampling.draws import Draws, Effects
from distsens.sampling.targets import Joint
from distsens.study import selection
from distsens.study.chains import Chains
from distsens.study.context import Context
from distsens.study.gibbs_plan import ROLES, gibbs_plan
from distsens.study.hamiltonian_plan import HamiltonianChains, hamiltonian_plan
from distsens.study.metropolis_plan import metropolis_plan
from distsens.study.ratio_plan import ratio_plan
from distsens.study.threshold_plan import ThresholdOutcome, threshold_plan
from distsens.study.tuning import tune_collapsed, tune_joint


@dataclass(frozen=True)
class Sampled:
    method: str
    draws: Draws
    effects: Effects | None
    threshold: ThresholdOutcome | None
    chains: Chains | None
    ratio: GradientRatio | None
    chain_ratio: GradientRatio | None
    checks: list[Check]
    notes: list[str]


def sample(
    context: Context, scheduler: Scheduler, chosen: selection.Selection, joint: tuple[Joint, Mode] | None
) -> Sampled:
    chain = selection.chain_for(context.model) if chosen.method == "threshold" else chosen.method
    methods = [method for method in ROLES if method in context.job.sensitivity.methods]

    def plan_chains(*, main: bool) -> Plan:
        if chain in selection.HAMILTONIAN:
            return hamiltonian_plan(context, chain, main=main)
        return gibbs_plan(context, methods, main=main) if chain == "gibbs" else metropolis_plan(context)

    threshold, chains, notes = None, None, list(chosen.notes)
    if chosen.method != "threshold":
        (chains,) = scheduler.run(plan_chains(main=True))
    elif joint:  # a joint proposal can miss a funnel and still look healthy, so chains always check it
        threshold, chains = scheduler.run(threshold_plan(context, tune_joint(context, *joint)), plan_chains(main=False))
    elif methods or (has_sweep(context.model) and context.model.user_written):
        # A user's sweep and density are always checked against each other.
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
    ratios = scheduler.run(*(_ratio_plan(context, own) for own in (threshold, chains)))
    checks = [
        *_mode_checks(context, main.draws, joint[1] if joint and threshold else None),
        *check_moments(main.draws.values, names),
        *check_derived(context.outputs.at(main.draws.values)[:, len(names) :], context.outputs.derived),
    ]
    if threshold:
        checks += threshold.checks
    if chains:
        own = chains.checks + (check_gradient_ratio(ratios[1], names) if ratios[1] else [])
        # Poor chains spoil their derivatives, but not the threshold draws.
        checks += [replace(check, verdict=grade(ok=check.verdict == "ok")) for check in own] if threshold else own
    if threshold and chains and overall(chains.checks) == "ok":
        checks.append(agreement.check_samplers(threshold.draws, chains.draws, names))
    if context.modes and len(context.modes.found) > 1 and context.modes.shares[1] > 0.001:
        notes.append(
            "The posterior has more than one mode, so a mean may lie between them. A prior at odds with the data, "
            "or a symmetry in the model, can cause that."
        )
    method, ratio = ("threshold", ratios[0]) if threshold else (chain, ratios[1])
    effects = main.effects if isinstance(main, ThresholdOutcome | HamiltonianChains) and context.model.groups else None
    return Sampled(method, main.draws, effects, threshold, chains, ratio, ratios[1], checks, notes)


def _ratio_plan(context: Context, outcome: ThresholdOutcome | Chains | None) -> Plan[GradientRatio | None]:
    if isinstance(outcome, HamiltonianChains):
        return outcome.ratio
    effects = outcome.effects if isinstance(outcome, ThresholdOutcome) else None
    return (yield from ratio_plan(context, outcome.draws, effects)) if outcome else None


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
        context = replace(context, model=finer, shared_model=Shared(finer))


def _mode_checks(context: Context, draws: Draws, joint: Mode | None) -> list[Check]:
    model, modes, checks = context.model, context.modes, []
    if modes:
        checks.append(check_converged(joint or modes.found[0]))
        checks += check_other_modes(modes.shares, modes.centres, draws, model.layout.columns)
    else:
        checks += check_prior_conflict(model, draws)
    if isinstance(model, QuadratureModel):
        checks.append(check_unit_modes(model.multimodal_units(model.layout.read(draws.values[-1]))))
    return checks
