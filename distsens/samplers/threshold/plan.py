"""The threshold sampler as a plan: tune, freeze, grow a fresh pilot until it can be trusted, then draw."""

import math
from dataclasses import asdict
from itertools import count
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, counted, gather, to_batch
from distsens.models.model import Model
from distsens.models.protocols import can_redraw_effects, effect_count
from distsens.numerics import rules
from distsens.numerics.checks.verdict import LARGEST_K, LEAST_ESS, overall
from distsens.numerics.compiled import on_device
from distsens.numerics.draws import Draws, Effects
from distsens.numerics.streams import Stream
from distsens.samplers.base import Context, Evidence, Outcome, is_automatic
from distsens.samplers.diagnostics import evidence, pilot
from distsens.samplers.diagnostics.quadrature import check_quadrature, evidence_correction
from distsens.samplers.ladder import ladder_ratios
from distsens.samplers.targets import Target
from distsens.samplers.threshold import refit
from distsens.samplers.threshold.kernel import Accepted, Weighted, accept, draw_thresholds
from distsens.samplers.threshold.proposals import Mixture, Proposal, SparseNormal
from distsens.samplers.threshold.tuning import run_pilot

NAME = "threshold"
# With this much more than the verdict needs, the pilot adds at most 12% to a standard error.
ESS_MARGIN = 4
LARGEST_SHARE = 0.003
PATIENCE = 50  # tries for a threshold, in units of the proposals that make one effective draw
SHORT_PATIENCE = 10  # after a pilot that failed its checks, when more tries would buy nothing
CHECKED_DRAWS = 96
MOST_PATCHES = 3

ADVICE = {
    "joint": 'The joint proposal cannot follow this many units: use proposal = "collapsed".',
    "collapsed": 'No proposal was found that fits this posterior: leave method at "auto" to try a chain.',
    "auto": "No proposal was found that fits this posterior. If a prior is flat there may be none: state a proper one.",
}


def threshold_plan(context: Context, tuning: Plan[Proposal]) -> Plan[Outcome]:
    proposal = yield from tuning
    kind = "joint" if isinstance(proposal.distribution, SparseNormal) else "collapsed"
    shared = Shared(proposal)
    wanted = context.job.sampler.draws
    needed = max(LEAST_ESS, wanted)
    budget = _budget(context)
    parts: list[Weighted] = []
    size = first_size = min(budget, round(1.5 * ESS_MARGIN * needed))
    patches = 0
    for attempt in count():
        more = size - sum(len(part.log_weight) for part in parts)
        parts.append((yield from run_pilot(context, shared, more, "Pilot", context.stream("pilot", attempt))))
        seen = Weighted(*map(np.concatenate, zip(*parts, strict=True)))
        quality = pilot.pilot_quality(seen.log_weight)
        hopeless = quality.ess / quality.size * budget < needed
        can_grow = quality.size < budget and not hopeless
        shortfall = max(ESS_MARGIN * needed / quality.ess, quality.largest_share / LARGEST_SHARE)
        size = min(budget, round(quality.size * np.clip(1.2 * shortfall, 1.5, 4)))
        is_thin = quality.largest_share > LARGEST_SHARE or quality.pareto_k >= LARGEST_K
        if can_grow and is_thin and patches < MOST_PATCHES and isinstance(proposal.distribution, Mixture):
            # Mending the proposal is far cheaper than outweighing its gap. The thresholds then need a fresh pilot.
            patched = refit.with_patch(proposal.distribution, seen.population_point, pilot.usable(seen.log_weight))
            shared = Shared(proposal := Proposal(proposal.target, patched))
            parts = []
            size = first_size
            patches += 1
            continue
        if can_grow and (shortfall > 1 or quality.pareto_k >= LARGEST_K):
            continue
        checks = pilot.check_pilot(quality, wanted, ADVICE["auto" if is_automatic(context.job) else kind])
        tries = math.ceil(PATIENCE * quality.size / quality.ess)
        patience = (tries, PATIENCE * tries) if overall(checks) == "ok" else (SHORT_PATIENCE, SHORT_PATIENCE)
        accepted = yield from _draw(context, shared, seen, patience, attempt)
        beyond, mass = pilot.mass_beyond(seen.log_weight, accepted.log_weight, accepted.proposals.sum())
        if mass < pilot.NEGLIGIBLE_MASS or not can_grow:
            break

    log_weights = pilot.usable(seen.log_weight)
    from_pilot = int(np.isnan(accepted.log_weight).sum())
    diagnostics = {
        "proposal": kind,
        "pilot": asdict(quality),
        "proposals": accepted.proposals.sum(),
        "acceptance": (wanted - from_pilot) / accepted.proposals.sum(),
        "draws_from_pilot": from_pilot,
        "proposals_beyond_pilot": beyond,
        "mass_beyond_pilot": mass,
        "histograms": _histograms(log_weights, accepted.proposals),
    }
    if isinstance(proposal.distribution, SparseNormal):
        diagnostics["scale"] = proposal.distribution.scale
    checks.append(pilot.check_mass_beyond(beyond, mass))
    log_evidence, se = evidence.log_evidence(log_weights)
    if kind == "collapsed" and (model := context.model).integrator.dimensions:
        log_ratios, further = yield from _refine(context, model, proposal.target, accepted.parameters)
        rule = rules.describe(model.integrator.dimensions, model.integrator.level)
        diagnostics["quadrature"] = {
            "rule": rule,
            "dimensions": model.integrator.dimensions,
            "sd": log_ratios.std(ddof=1),
        }
        checks.append(check_quadrature(log_ratios, rule))
        correction, error = evidence_correction(log_ratios, further)
        log_evidence = log_evidence + correction
        se = float(np.hypot(se, error))
    parameters, effects = np.hsplit(accepted.parameters, [len(context.model.layout.columns)])
    ess = pilot.effective_draws(wanted, log_weights, seen.parameters[:, : parameters.shape[1]])
    moments = np.tile([effects.mean(axis=0), effects.std(axis=0, ddof=1)], (2, 1))
    as_published = evidence.log_evidence_as_published(log_weights, accepted.proposals)
    return Outcome(
        NAME,
        Draws(parameters[None], ess, quality.ess),
        checks,
        diagnostics,
        effects=Effects(moments, np.arange(wanted), effects) if effects.size else None,
        evidence=Evidence(log_evidence, se, as_published),
    )


def _histograms(log_weights: np.ndarray, proposals: np.ndarray) -> dict[str, Any]:
    """Counts and edges, for the report. The lowest weights are left out, as they can be of any size."""
    gaps = log_weights[np.isfinite(log_weights)] - log_weights.max()
    edges = np.unique(np.geomspace(1, proposals.max() + 1, 25).round())
    return {
        "log_weights": np.histogram(gaps, 40, (min(np.quantile(gaps, 0.02), -1e-3), 0)),
        "proposals": np.histogram(proposals, edges),
    }


def _refine(context: Context, model: Model, target: Target, draws: np.ndarray) -> Plan[tuple[np.ndarray, np.ndarray]]:
    """Log ratios of finer rules to coarser ones: of the next rule at some draws, and of each later one at a few."""
    points = target.coordinates.locate(model.layout.read(draws[:CHECKED_DRAWS]))
    size = model.batch_size
    arguments = [(points[first : first + size], first == 0) for first in range(0, len(points), size)]
    work = [Task("threshold", _log_ratios, (context.shared_model, target, *piece)) for piece in arguments]
    of_batches = [gather([batch])["log_ratio"] for batch in (yield Stage("Checking the quadrature", work))]
    return np.concatenate([ratios[:, 0] for ratios in of_batches]), of_batches[0][:, 1:]


def _budget(context: Context) -> int:
    """The largest pilot. It is counted in proposals, never in seconds, so that it is the same everywhere."""
    needed = max(LEAST_ESS, context.job.sampler.draws)
    model = context.model
    in_memory = 2e7 / (len(model.layout.columns) + (not can_redraw_effects(model)) * effect_count(model))
    return int(np.clip(min(2e10 / model.work, in_memory), 20 * needed, 1000 * needed))


def _draw(context: Context, shared: Any, seen: Weighted, patience: tuple[int, int], attempt: int) -> Plan[Accepted]:
    """Draws thresholds from the pilot, and a proposal that passes each.

    A threshold gets `patience[0]` tries, and then its pilot point becomes its draw. If that point has set an earlier
    threshold it gets `patience[1]`, which is more, so that the same draw seldom comes twice.
    """
    stream = context.stream("draws", attempt)
    thresholds, setters = draw_thresholds(pilot.usable(seen.log_weight), context.job.sampler.draws, stream)
    tries = np.full(len(setters), patience[1])
    tries[np.unique(setters, return_index=True)[1]] = patience[0]
    size = max(25, context.model.batch_size)
    arguments = [
        (stream.child(first), thresholds[first : first + size], tries[first : first + size])
        for first in range(0, len(tries), size)
    ]
    work = [Task("threshold", _accept, (context.shared_model, shared, *piece)) for piece in arguments]
    accepted = Accepted(**gather((yield Stage("Threshold draws", work))))
    # To drop a hard threshold would bias the sample. The pilot point that set it passes it, and stands in.
    exhausted = np.isnan(accepted.log_weight)
    accepted.parameters[exhausted] = seen.parameters[setters[exhausted]]
    return accepted


def _accept(
    model: Model, proposal: Proposal, stream: Stream, thresholds: np.ndarray, patience: np.ndarray
) -> pa.RecordBatch:
    accepted = accept(on_device(model), proposal, stream, thresholds, patience)
    return counted(to_batch(accepted._asdict()), proposals=accepted.proposals.sum(), draws=len(thresholds))


def _log_ratios(model: Model, target: Target, points: np.ndarray, climb: bool) -> pa.RecordBatch:
    return to_batch({"log_ratio": ladder_ratios(model, target, points, climb=climb)})
