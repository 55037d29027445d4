"""Raises the emulator's degree until the draws that it gives pass their checks, or gives it up."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from distsens.engine.tasks import Plan, Shared
from distsens.inputs.job.schema import Job
from distsens.latent.sums import from_sums, has_gradients
from distsens.models.protocols import unit_prior
from distsens.numerics import rules
from distsens.samplers.base import Context, Outcome, is_automatic
from distsens.samplers.diagnostics.emulator import LARGEST_MASS_OUTSIDE
from distsens.samplers.diagnostics.quadrature import LARGEST_SD
from distsens.samplers.emulator import costs
from distsens.samplers.emulator.checking import checked
from distsens.samplers.emulator.fitting import best_fit, emulated, spread_points, usable, widened
from distsens.samplers.gradients import ratio_plan
from distsens.samplers.spread import sums_plan
from distsens.samplers.threshold.cost import draws_wanted
from distsens.samplers.threshold.fine_quadrature import MOST_AFFORDABLE_NODES

Sample: TypeAlias = Callable[[Context], Plan[Outcome]]

LEARNING = "Learning the likelihood"
AIM = 0.014  # for the error on left-out points, which leaves the quadrature as much again
LEAST_GAIN, LARGEST_GAIN = 1.5, 20  # the factors by which one more degree must, and may be hoped to, cut the error
LEAST_KEPT = 0.85  # of the points that a degree needs. With fewer, the posterior is far from what was expected


def emulator_plan(context: Context, sample: Sample) -> Plan[Outcome | None]:
    """The outcome of `sample` on an emulator, or None if the exact density has to be used."""
    assert context.modes
    if len(context.modes.peaks) > 1 or not context.modes.peaks[0].converged:
        return None
    most_nodes = MOST_AFFORDABLE_NODES if is_automatic(context.job) else rules.MOST_NODES
    while True:
        outcome = yield from _by_rising_degrees(context, sample)
        if outcome is None or _has_passed(outcome):
            return outcome
        integrator = context.model.integrator
        if not rules.can_rise(integrator.dimensions, integrator.level, most_nodes):
            return outcome if outcome.diagnostics["quadrature"]["sd"] > LARGEST_SD else None
        context = yield from _with_finer_rule(context)


def _with_finer_rule(context: Context) -> Plan[Context]:
    """The mode hardly moves, but on large data its log density may change by tens."""
    assert context.modes
    model = context.model.refined(context.model.integrator.level + 1)
    shared = Shared(model)
    coordinates = context.modes.target.coordinates
    (peak,) = context.modes.peaks
    sums = yield from sums_plan(shared, coordinates, peak.point[None], LEARNING)
    peak = replace(peak, log_density=from_sums(model, coordinates, peak.point[None], sums)[0][0])
    return replace(context, model=model, shared_model=shared, modes=replace(context.modes, model=model, peaks=[peak]))


def _by_rising_degrees(context: Context, sample: Sample) -> Plan[Outcome | None]:
    """An outcome that has passed the emulator's check, or that only a finer quadrature could mend."""
    assert context.modes
    model = context.model
    modes = context.modes
    coordinates = modes.target.coordinates
    degrees = costs.degrees(model, context.job.sampler.emulate)
    exact = emulator = None
    last_error = np.inf
    for degree in degrees:
        stream = context.stream("emulator", model.integrator.level, degree)
        needed = costs.point_count(model, degree)
        spread = spread_points(modes, emulator, needed, stream)
        points = spread[: needed - (len(exact.points) if exact else 0)]
        sums = yield from sums_plan(context.shared_model, coordinates, points, LEARNING, gradients=has_gradients(model))
        if exact:
            points = np.vstack([exact.points, points])
            sums = np.vstack([exact.sums, sums])
        exact = usable(modes, points, sums)
        if len(exact.points) < LEAST_KEPT * needed:
            return None
        emulator, error = best_fit(modes, exact, spread, degree)
        if emulator and error <= AIM:
            emulator = widened(modes, emulator, stream.child("region"))
            stand_in = emulated(model, emulator)
            cheap = replace(context, job=_with_affordable_draws(context), model=stand_in, shared_model=Shared(stand_in))
            drawn = yield from sample(cheap)
            outcome = yield from checked(context, emulator, len(exact.points), drawn, stream.child("check"))
            if _has_passed(outcome) or _blames_quadrature(outcome):
                return replace(outcome, ratio=(yield from ratio_plan(cheap, outcome)))
        elif not emulator or error > min(last_error / LEAST_GAIN, AIM * LARGEST_GAIN ** (degrees[-1] - degree)):
            return None
        last_error = error
    return None


def _with_affordable_draws(context: Context) -> Job:
    """If the effects will be drawn at every draw, each still costs a pass over the rows."""
    job = context.job
    if not (job.sampler.keep_unit_draws or unit_prior(context.model)):
        return job
    sampler = job.sampler.model_copy(update={"draws": draws_wanted(context, 1.0)})
    return job.model_copy(update={"sampler": sampler})


def _has_passed(outcome: Outcome) -> bool:
    return all(check.verdict == "ok" for check in outcome.checks if check.name == "emulator")


def _blames_quadrature(outcome: Outcome) -> bool:
    quality = outcome.diagnostics["emulator"]
    quadrature_sd = outcome.diagnostics.get("quadrature", {}).get("sd", 0)
    return quality["mass_outside"] < LARGEST_MASS_OUTSIDE and quality["sd"] < min(AIM, quadrature_sd)
