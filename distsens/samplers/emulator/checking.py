"""Compares an emulator with the exact density, after the sampler has drawn from it.

The sampler's own proposals are ranked by their distance from the middle, and checked in strata of posterior mass that
get thinner towards the edge. A polynomial goes wrong from the outside in, so a small false mass there is still seen.
"""

from dataclasses import asdict, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from distsens.engine.tasks import Plan
from distsens.latent.emulated import Emulator
from distsens.latent.sums import from_sums
from distsens.numerics import rules
from distsens.numerics.streams import Stream
from distsens.samplers.base import Context, Outcome
from distsens.samplers.diagnostics.emulator import EmulatorQuality, check_emulator, weighted_sd
from distsens.samplers.diagnostics.quadrature import check_quadrature, evidence_correction
from distsens.samplers.emulator.fitting import EDGE, emulated, proposals_for
from distsens.samplers.ladder import SETTLED_EVIDENCE
from distsens.samplers.modes import Modes
from distsens.samplers.spread import sums_plan
from distsens.samplers.targets import evaluate_all, log_densities_at

CHECKING = "Checking the emulator"
BULK, TAIL, FEWEST_OUTSIDE = 24, 16, 12  # points
WORK_OUTSIDE = 1e7
STRATA = np.concatenate([np.linspace(1, 0.1, BULK + 1), np.geomspace(0.1, 1e-5, TAIL)[1:], [0]])  # the mass beyond
PROPOSALS = 4000
CLIMBING_POINTS = 2
PLAINLY_FINE = 0.006  # an sd of 0.02 seems as small as this, at eight points, once in a thousand


class Outside(NamedTuple):
    points: np.ndarray
    log_scales: np.ndarray  # added to their exact log densities, these give the logs of the masses they stand for


def checked(
    context: Context, emulator: Emulator, fitted_points: int, outcome: Outcome, stream: Stream
) -> Plan[Outcome]:
    """The outcome with the checks of the emulator and of any quadrature, and with its evidence corrected by them."""
    assert context.modes and outcome.weighted and outcome.evidence
    model = context.model
    coordinates = context.modes.target.coordinates
    distances = emulator.distances(model.layout.read(outcome.weighted.values))
    rows = _one_a_stratum(distances, outcome.weighted.weights, stream)
    points = coordinates.locate(model.layout.read(outcome.weighted.values[rows]))
    outside = _outside(context.modes, emulator, stream.child("outside"))

    every_point = np.vstack([points, outside.points])
    sums = yield from sums_plan(context.shared_model, coordinates, every_point, CHECKING)
    exact, parameters = from_sums(model, coordinates, every_point, sums, 1.0)
    learned, learned_parameters = evaluate_all(emulated(model, emulator), context.modes.target, points, 1.0)
    masses = -np.diff(STRATA)
    errors = exact[: len(points)] - learned
    # Coefficients that were integrated out are drawn from the same sums, so their errors count too, in posterior sds.
    shifts = (parameters[: len(points)] - learned_parameters) / outcome.draws.values.std(axis=0)
    sd = float(np.maximum(weighted_sd(errors, masses), np.sqrt(masses @ shifts**2).max()))
    beyond = np.nansum(np.exp(np.minimum(exact[len(points) :] + outside.log_scales, 0)))
    at_edge = outcome.weighted.weights[distances > EDGE].sum()
    quality = EmulatorQuality(emulator.polynomial.degree, fitted_points, len(every_point), sd, float(beyond + at_edge))

    checks = []
    diagnostics = outcome.diagnostics | {"emulator": asdict(quality)}
    correction = logsumexp(errors, b=masses) + np.log1p(beyond)
    variance = sd**2 * (masses @ masses)
    quadrature_sd = 0.0
    if dimensions := model.integrator.dimensions:
        log_ratios, further = yield from _finer_rules(context, points[:BULK], sums[:BULK, 0])
        rule = rules.describe(dimensions, model.integrator.level)
        quadrature_sd = float(log_ratios.std(ddof=1))
        diagnostics["quadrature"] = {"rule": rule, "dimensions": dimensions, "sd": quadrature_sd}
        checks.append(check_quadrature(log_ratios, rule))
        of_rules, error = evidence_correction(log_ratios, further)
        correction += of_rules
        variance += error**2
    evidence = outcome.evidence
    evidence = evidence._replace(
        log_evidence=float(evidence.log_evidence + correction),
        log_evidence_se=float(np.sqrt(evidence.log_evidence_se**2 + variance)),
    )
    checks = [*outcome.checks, *checks, check_emulator(quality, quadrature_sd)]
    return replace(outcome, checks=checks, diagnostics=diagnostics, evidence=evidence)


def _one_a_stratum(distances: np.ndarray, weights: np.ndarray, stream: Stream) -> np.ndarray:
    farthest_first = np.argsort(-distances)
    beyond = stream.generator().uniform(STRATA[1:], STRATA[:-1])
    return farthest_first[np.searchsorted(np.cumsum(weights[farthest_first])[:-1], beyond)]


def _outside(modes: Modes, emulator: Emulator, stream: Stream) -> Outside:
    """The proposals that fall outside the region, whose exact densities weigh what the emulator leaves out.

    If the data are too large for them all, half are those that the exact prior and the quadratic part of the polynomial
    make heaviest, as at a second mode that the prior causes. The other half are a sample of the rest.
    """
    proposals = proposals_for(modes, emulator, PROPOSALS, stream)
    with np.errstate(all="ignore"):
        rows = np.flatnonzero(emulator.distances(modes.target.coordinates.constrain(proposals.points)[0]) >= 1)
    log_scales = -proposals.log_proposals - logsumexp(proposals.log_densities - proposals.log_proposals)
    half = max(FEWEST_OUTSIDE, int(WORK_OUTSIDE / modes.model.work)) // 2
    if len(rows) > 2 * half:
        quadratic = emulator.polynomial.truncated(2, modes.target.coordinates.size)
        everywhere = emulated(modes.model, replace(emulator, polynomial=quadratic, reach=np.inf))
        log_masses = log_densities_at(everywhere, modes.target, proposals.points[rows]) + log_scales[rows]
        heaviest = rows[np.argsort(-log_masses)[:half]]
        rest = np.setdiff1d(rows, heaviest)
        log_scales[rest] += np.log(len(rest) / half)
        rows = np.append(heaviest, rest[:half])
    return Outside(proposals.points[rows], log_scales[rows])


def _finer_rules(context: Context, points: np.ndarray, coarse: np.ndarray) -> Plan[tuple[np.ndarray, np.ndarray]]:
    """Log ratios of finer rules to coarser ones: of the next rule at many points, and of each later one at a few."""
    assert context.modes
    integrator = context.model.integrator
    sums_of = partial(sums_plan, context.shared_model, context.modes.target.coordinates, label=CHECKING)
    order = np.argsort(np.arange(len(points)) % 3 != 1, kind="stable")  # a third of the strata, evenly spaced, go first
    points = points[order]
    coarse = coarse[order]
    count = len(points) // 3
    finer = (yield from sums_of(points[:count], level=integrator.level + 1))[:, 0]
    if not np.std(finer - coarse[:count], ddof=1) < PLAINLY_FINE:
        finer = np.append(finer, (yield from sums_of(points[count:], level=integrator.level + 1))[:, 0])
    ratios = [finer - coarse[: len(finer)]]
    for level in range(integrator.level + 2, rules.finest_level(integrator.dimensions) + 1):
        if not abs(ratios[-1].mean()) > SETTLED_EVIDENCE:
            break
        coarse = finer[:CLIMBING_POINTS]
        finer = (yield from sums_of(points[:CLIMBING_POINTS], level=level))[:, 0]
        ratios.append(finer - coarse)
    return ratios[0], np.reshape(ratios[1:], (-1, CLIMBING_POINTS)).T
