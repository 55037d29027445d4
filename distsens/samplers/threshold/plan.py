"""The threshold sampler as a plan: tune a proposal, grow its pilot until that can be trusted, and draw from it."""

import math
from dataclasses import asdict
from itertools import count
from typing import Any, cast

import numpy as np

from distsens.engine.tasks import Plan, Shared
from distsens.models.protocols import can_redraw_effects, effect_count
from distsens.numerics.checks.verdict import LARGEST_K, LEAST_ESS, USELESS_ESS
from distsens.numerics.draws import Draws, Effects, WeightedDraws
from distsens.numerics.streams import Stream
from distsens.samplers.base import Context, Evidence, Outcome, is_automatic
from distsens.samplers.diagnostics import evidence
from distsens.samplers.diagnostics.pilot import (
    NEGLIGIBLE_MASS,
    check_mass_beyond,
    check_pilot,
    mass_beyond,
    pilot_quality,
    shares_of,
    usable,
)
from distsens.samplers.diagnostics.quadrature import check_quadrature, evidence_correction
from distsens.samplers.threshold import cost, refit
from distsens.samplers.threshold.cost import LEAST_A_DRAW, LEAST_PILOT
from distsens.samplers.threshold.fine_quadrature import with_fine_quadrature
from distsens.samplers.threshold.kernel import Pilot, joined, proposals_a_draw, times_drawn
from distsens.samplers.threshold.proposals import Mixture, Proposal, SparseNormal
from distsens.samplers.threshold.tuning import Tuned, run_pilot

NAME = "threshold"
PILOT = "Pilot"
MARGIN = 1.1  # on a size that is foretold from a smaller pilot
LUCK = 3  # one heavy proposal can make a pilot seem this many times less efficient than it is
LARGEST_SHARE = 0.003
GAP = 20  # a weight of this many times the mean shows one
MOST_PATCHES, PATCH_SHARE = 8, 0.125
LEAST_PATCHED_ESS = 20  # a proposal that misses the bulk of the posterior is past mending

ADVICE = {
    "joint": 'The joint proposal cannot follow this many units: use proposal = "collapsed".',
    "collapsed": 'No proposal was found that fits this posterior: leave method at "auto" to try a chain.',
    "auto": "No proposal was found that fits this posterior. If a prior is flat there may be none: state a proper one.",
}


def threshold_plan(context: Context, tuning: Plan[Tuned]) -> Plan[Outcome]:
    tuned = yield from tuning
    ladder = None
    if context.model.integrator.dimensions and isinstance(tuned.proposal.distribution, Mixture):
        if pilot_quality(tuned.pilot.log_weight).ess < USELESS_ESS:  # a few draws would pass any rule
            tuned = yield from _grown(context, tuned, LEAST_ESS)
        context, tuned, ladder = yield from with_fine_quadrature(context, tuned)
    wanted = cost.draws_wanted(context, proposals_a_draw(shares_of(tuned.pilot.log_weight)))
    proposal, pilot = yield from _grown(context, tuned, wanted)
    kind = "joint" if isinstance(proposal.distribution, SparseNormal) else "collapsed"
    quality = pilot_quality(pilot.log_weight)
    log_weights = usable(pilot.log_weight)
    shares = shares_of(log_weights)
    rng = context.stream("draws").generator()
    times = times_drawn(shares, wanted, rng)
    rows = rng.permutation(np.repeat(np.arange(len(times)), times))
    parameters, effects = np.hsplit(pilot.parameters, [len(context.model.layout.columns)])
    draws_ess = wanted**2 / (times @ times)
    draws = Draws.independent(parameters[rows], draws_ess, WeightedDraws.of(parameters, times / wanted).ess)

    beyond, mass = mass_beyond(log_weights)
    checks = check_pilot(quality, wanted, ADVICE["auto" if is_automatic(context.job) else kind])
    checks.append(check_mass_beyond(beyond, mass))
    diagnostics = {
        "proposal": kind,
        "pilot": asdict(quality),
        "proposals": quality.size,
        "acceptance": np.count_nonzero(times) / quality.size,
        "repeated_draws": wanted - np.count_nonzero(times),
        "draws_ess": draws_ess,
        "proposals_beyond_pilot": beyond,
        "mass_beyond_pilot": mass,
        "histograms": _histograms(log_weights, np.diff(np.flatnonzero(times), prepend=-1)),
    }
    if isinstance(proposal.distribution, SparseNormal):
        diagnostics["scale"] = proposal.distribution.scale
    log_evidence, se = evidence.log_evidence(log_weights)
    if ladder:
        diagnostics["quadrature"] = ladder.record()
        checks.append(check_quadrature(ladder.log_ratios, ladder.rule))
        correction, error = evidence_correction(ladder.log_ratios, ladder.further)
        log_evidence = log_evidence + correction
        se = float(np.hypot(se, error))
    return Outcome(
        NAME,
        draws,
        checks,
        diagnostics,
        weighted=WeightedDraws.of(parameters, shares),
        effects=_effects(effects[rows]) if effects.size else None,
        evidence=Evidence(log_evidence, se, evidence.log_evidence_as_published(log_weights)),
    )


def _grown(context: Context, tuned: Tuned, wanted: int) -> Plan[Tuned]:
    """Adds proposals to the pilot until it serves so many draws, or until the budget is spent."""
    proposal, pilot = tuned
    needed = max(LEAST_ESS, wanted)
    budget = _budget(context, needed)
    patches = 0
    for attempt in count():
        quality = pilot_quality(pilot.log_weight)
        size = _size_needed(context, pilot, needed)
        has_long_tail = quality.pareto_k >= LARGEST_K or mass_beyond(pilot.log_weight)[1] >= NEGLIGIBLE_MASS
        is_hopeless = LUCK * quality.ess / quality.size * budget < needed and quality.size >= LEAST_PILOT
        if (size <= quality.size and not has_long_tail) or is_hopeless or quality.size >= budget:
            break
        stream = context.stream("pilot", attempt)
        has_gap = quality.largest_share * quality.size > GAP or (has_long_tail and size <= quality.size)
        can_patch = patches < MOST_PATCHES and quality.ess >= LEAST_PATCHED_ESS
        if has_gap and can_patch and isinstance(proposal.distribution, Mixture):
            proposal, pilot = yield from _patched(context, Tuned(proposal, pilot), stream)
            patches += 1
        else:
            aim = MARGIN * size if size > quality.size else 1.5 * quality.size
            cost.check_worthwhile(context, min(aim, budget) - quality.size, pilot)
            more = int(min(aim, budget, max(4 * quality.size, 2.5 * needed))) - quality.size
            pilot = joined([pilot, (yield from run_pilot(context, Shared(proposal), more, PILOT, stream))])
    return Tuned(proposal, pilot)


def _patched(context: Context, tuned: Tuned, stream: Stream) -> Plan[Tuned]:
    """Adds proposals in the pilot's gap, which is far cheaper than outweighing it.

    Old and new are then weighed as one sample from a mixture, in which the patch has its share of the proposals.
    """
    target, mixture, old = tuned.proposal.target, cast(Mixture, tuned.proposal.distribution), tuned.pilot
    patch = refit.patch(mixture, old.population_point, usable(old.log_weight))
    alone = Shared(Proposal(target, Mixture(np.ones(1), [patch])))
    new = yield from run_pilot(context, alone, math.ceil(PATCH_SHARE * len(old.log_weight)), PILOT, stream)
    both = joined([old, new])
    shares = np.append(len(old.log_weight) * mixture.shares, len(new.log_weight)) / len(both.log_weight)
    mended = Mixture(shares, [*mixture.components, patch])
    log_proposals = np.append(mixture.log_density(old.population_point), patch.log_density(new.population_point))
    both = both._replace(log_weight=both.log_weight + log_proposals - mended.log_density(both.population_point))
    order = stream.child("order").generator().permutation(len(log_proposals))  # any stretch of a pilot is a sample
    return Tuned(Proposal(target, mended), Pilot(*(array[order] for array in both)))


def _size_needed(context: Context, pilot: Pilot, draws: int) -> float:
    """The size at which few draws repeat, no proposal weighs much, and each mean is worth all the draws."""
    shares = shares_of(pilot.log_weight)
    size = len(shares)
    ess = WeightedDraws.of(pilot.parameters[:, : len(context.model.layout.columns)], shares).ess
    least_ess = max(min(ess.min(), 1 / (shares @ shares)), 1)
    a_draw = max(LEAST_A_DRAW, proposals_a_draw(shares), size / least_ess)
    return max(LEAST_PILOT, a_draw * draws, size * shares.max() / LARGEST_SHARE)


def _budget(context: Context, draws: int) -> int:
    """The largest pilot. It is counted in proposals, never in seconds, so that it is the same everywhere."""
    model = context.model
    in_memory = 2e7 / (len(model.layout.columns) + (not can_redraw_effects(model)) * effect_count(model))
    return int(max(20 * draws, min(2e10 / cost.density_work(model), in_memory, 1000 * draws, 1e6)))


def _effects(values: np.ndarray) -> Effects:
    moments = np.tile([values.mean(axis=0), values.std(axis=0, ddof=1)], (2, 1))
    return Effects(moments, np.arange(len(values)), values)


def _histograms(log_weights: np.ndarray, proposals: np.ndarray) -> dict[str, Any]:
    """Counts and edges, for the report. The lowest weights are left out, as they can be of any size."""
    gaps = log_weights[np.isfinite(log_weights)] - log_weights.max()
    edges = np.unique(np.geomspace(1, proposals.max() + 1, 25).round())
    return {
        "log_weights": np.histogram(gaps, 40, (min(np.quantile(gaps, 0.02), -1e-3), 0)),
        "proposals": np.histogram(proposals, edges),
    }
