"""Runs a job's samplers side by side, checks them against each other, and turns to a fallback if need be."""

import math
from dataclasses import dataclass, replace

from distsens.engine.scheduler import Scheduler
from distsens.inputs.job.schema import Job
from distsens.models.problem import Problem
from distsens.numerics.backend.compiled import aligned
from distsens.numerics.checks.tails import check_derived, check_moments
from distsens.numerics.checks.verdict import Check, grade, is_worse, overall
from distsens.samplers.base import Context, Costlier, Declined, Outcome, is_automatic
from distsens.samplers.choose import Choice
from distsens.samplers.diagnostics import agreement
from distsens.samplers.diagnostics.gradient_ratio import check_gradient_ratio
from distsens.samplers.diagnostics.modes import check_converged, check_other_modes, check_prior_conflict
from distsens.samplers.gradients import ratio_plan
from distsens.samplers.spread import SpreadDensities
from distsens.samplers.unit_modes import unit_mode_checks
from distsens.sensitivity.outputs import Outputs

NOT_EMULATED = (
    "The exact density was used, although emulate = true. An emulator needs the threshold sampler, one grouping, and "
    "a posterior with one mode that a polynomial can follow."
)


@dataclass(frozen=True)
class Sampled:
    main: Outcome
    beside: Outcome | None  # a chain that checked it, or gave its derivatives
    checks: list[Check]
    notes: list[str]

    @property
    def chains(self) -> Outcome | None:
        return self.main if self.main.mixing else self.beside


def begin(job: Job, problem: Problem, outputs: Outputs, choice: Choice, scheduler: Scheduler) -> tuple[Context, Choice]:
    """Finds the modes. What is found may change the sampler."""
    densities = SpreadDensities(scheduler)
    while True:
        try:
            modes = choice.sampler.find_modes(job, problem.model, densities)
            break
        except Declined as reason:
            if not choice.fallbacks:
                raise
            choice = choice.instead(str(reason))
    model = modes.model if modes else problem.model
    return Context(job, problem, aligned(model) if modes else model, outputs, modes, densities.shared(model)), choice


def sample(context: Context, choice: Choice, scheduler: Scheduler) -> Sampled:
    sampler = choice.sampler
    notes = list(choice.notes)
    beside = rival = None
    if sampler.wants_checking(context):
        main, beside = scheduler.run(sampler.plan(context, main=True), choice.fallbacks[0].plan(context, main=False))
    else:
        # A chain may never cross between modes, so no saving is worth that.
        most_work = math.inf if _has_other_modes(context) else choice.most_work(context.job, context.problem)
        try:
            (main,) = scheduler.run(sampler.plan(replace(context, most_work=most_work), main=True))
        except Costlier as reason:
            (rival,) = scheduler.run(choice.fallbacks[0].plan(context, main=True))
            if overall(rival.checks) == "ok":
                main = rival
                notes += choice.instead(str(reason)).notes
            else:
                (main,) = scheduler.run(sampler.plan(context, main=True))
        except Declined as reason:
            return sample(context, choice.instead(str(reason)), scheduler)

    # A chain has had its chance by growing longer. Independent draws that fail have a chain to fall back on.
    # No sampler can mend parameters that the data cannot tell apart.
    can_be_mended = choice.fallbacks and all(check.name != "identification" for check in context.problem.checks)
    if is_automatic(context.job) and not sampler.is_chain and can_be_mended and overall(main.checks) != "ok":
        instead = beside or rival or scheduler.run(choice.fallbacks[0].plan(context, main=True))[0]
        if is_worse(overall(main.checks), overall(instead.checks)):
            fault = next(check.finding for check in main.checks if check.verdict != "ok")
            notes += choice.instead(f"the {sampler.name} sampler did not pass its checks. {fault}").notes
            main, beside = instead, None
        else:
            notes.append(f"Chains were tried in place of the {sampler.name} sampler, and did no better.")

    ratios = scheduler.run(*(ratio_plan(context, outcome) for outcome in (main, beside) if outcome))
    main, beside = replace(main, ratio=ratios[0]), beside and replace(beside, ratio=ratios[1])
    if context.job.sampler.emulate and "emulator" not in main.diagnostics:
        notes.append(NOT_EMULATED)
    if _has_other_modes(context):
        notes.append(
            "The posterior has more than one mode, so a mean may lie between them. A prior at odds with the data, "
            "or a symmetry in the model, can cause that."
        )
    return Sampled(main, beside, _checks(context, main, beside), notes)


def _has_other_modes(context: Context) -> bool:
    return bool(context.modes and len(context.modes.peaks) > 1 and context.modes.shares[1] > 0.001)


def _checks(context: Context, main: Outcome, beside: Outcome | None) -> list[Check]:
    model = context.model
    modes = context.modes
    draws = main.draws
    names = context.model.layout.columns
    if modes:
        checks = [check_converged(main.mode or modes.peaks[0])]
        checks += check_other_modes(modes.log_masses, modes.centres, draws, names)
    else:
        checks = check_prior_conflict(model, draws)
    checks += unit_mode_checks(model, context.problem.fitted, draws, main.effects)
    checks += [check for term in model.terms for check in term.checks(model.layout.read(draws.values))]
    checks += check_moments(draws.values, names, main.weighted)
    checks += check_derived(context.outputs.at(draws.values)[:, len(names) :], context.outputs.derived)
    checks += _with_gradient_checks(main, names)
    if beside:  # poor chains spoil their derivatives, but not the main draws
        of_chains = _with_gradient_checks(beside, names)
        checks += [replace(check, verdict=grade(ok=check.verdict == "ok")) for check in of_chains]
        if overall(beside.checks) == "ok":
            checks.append(agreement.check_samplers(draws, beside.draws, names))
    return checks


def _with_gradient_checks(outcome: Outcome, names: list[str]) -> list[Check]:
    return outcome.checks + (check_gradient_ratio(outcome.ratio, names) if outcome.ratio and outcome.mixing else [])
