"""Chooses the samplers for a job, runs them side by side, and checks them against each other."""

from dataclasses import dataclass

import numpy as np

from distsens.diagnostics import agreement
from distsens.diagnostics.tails import check_moments
from distsens.diagnostics.verdict import Check, grade, overall
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Plan
from distsens.mode.trust_region import Mode
from distsens.sampling.draws import Draws
from distsens.sampling.targets import Joint
from distsens.sensitivity.inputs import START
from distsens.study.chain_plan import ROLES, ChainOutcome, chain_plan
from distsens.study.context import Context
from distsens.study.tables import scaled
from distsens.study.threshold_plan import ThresholdOutcome, threshold_plan
from distsens.study.tuning import tune_collapsed, tune_joint

WIDEST_FOR_THRESHOLD = 6


@dataclass(frozen=True)
class Sampled:
    method: str
    draws: Draws
    threshold: ThresholdOutcome | None
    chains: ChainOutcome | None
    checks: list[Check]
    notes: list[str]


def sample(context: Context, scheduler: Scheduler, joint: tuple[Joint, Mode] | None) -> Sampled:
    sampler = context.job.sampler
    methods = [method for method in ROLES if method in context.job.sensitivity.methods]
    automatic = sampler.method == sampler.proposal == "auto"
    notes = []
    if too_wide := automatic and context.model.unit_shape.width > WIDEST_FOR_THRESHOLD:
        notes.append(
            f"Gibbs chains were used, because they are faster with over {WIDEST_FOR_THRESHOLD} effects a unit."
        )
    by_gibbs = sampler.method == "gibbs" or too_wide
    plans: dict[str, Plan] = {}
    if not by_gibbs:
        plans["threshold"] = threshold_plan(context, tune_joint(context, *joint) if joint else tune_collapsed(context))
    # A joint proposal can miss a funnel and still look healthy, so chains always check it.
    if by_gibbs or methods or joint:
        plans["gibbs"] = chain_plan(context, methods, main=by_gibbs)
    outcomes = dict(zip(plans, scheduler.run(*plans.values()), strict=True))
    threshold: ThresholdOutcome | None = outcomes.get("threshold")
    chains: ChainOutcome | None = outcomes.get("gibbs")

    if threshold and automatic and overall(threshold.checks) != "ok":
        fault = next(check.finding for check in threshold.checks if check.verdict != "ok")
        notes.append(f"Gibbs chains were used, because the threshold sampler did not pass its checks. {fault}")
        threshold, chains = None, chains or scheduler.run(chain_plan(context, methods, main=True))[0]

    names = context.model.layout.columns
    main = threshold or chains
    assert main is not None
    checks = [_check_mode(joint[1] if joint else context.modes.found[0]), *check_moments(main.draws.values, names)]
    if threshold:
        checks += threshold.checks
    if chains:
        checks += _chain_checks(chains, beside_threshold=threshold is not None)
    if threshold and chains and overall(chains.checks) == "ok":
        checks.append(agreement.check_samplers(threshold.draws, chains.draws, names))
    if len(context.modes.found) > 1 and context.modes.shares[1] > 0.001:
        notes.append("The posterior has more than one mode, which often means that a prior is at odds with the data.")
    return Sampled("threshold" if threshold else "gibbs", main.draws, threshold, chains, checks, notes)


def _check_mode(mode: Mode) -> Check:
    outcome = "converged" if mode.converged else "stopped without converging"
    return Check(
        "mode",
        grade(ok=mode.converged),
        f"The search for the mode {outcome}.",
        "There may be none: a flat prior, or the joint proposal with few rows a unit, can cause that.",
    )


def _chain_checks(chains: ChainOutcome, *, beside_threshold: bool) -> list[Check]:
    checks = list(chains.checks)
    on_scale = {method: scaled(found, chains.inputs, chains.draws) for method, found in chains.derivatives.items()}
    if exact := [on_scale[method] for method in ("pathwise", "bump") if method in on_scale]:
        checks.append(agreement.check_start_forgotten(exact[0][..., np.char.startswith(chains.inputs.names, START)]))
    if len(exact) == 2:
        checks.append(agreement.check_bumps(*exact))
    if beside_threshold:  # poor chains spoil their derivatives, but not the threshold draws
        checks = [Check(c.name, grade(ok=c.verdict == "ok"), c.finding, c.advice) for c in checks]
    return checks
