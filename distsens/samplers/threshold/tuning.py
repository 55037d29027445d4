"""Tunes each kind of proposal on small pilots. The last of them, which no tuning has used, counts for the estimates."""

import math
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, counted, gather, to_batch
from distsens.errors import RunError
from distsens.models.model import Model
from distsens.numerics.checks.verdict import LARGEST_K
from distsens.numerics.mode.trust_region import Mode
from distsens.numerics.streams import Stream
from distsens.samplers.base import Context
from distsens.samplers.diagnostics.pilot import pilot_quality, shares_of, usable
from distsens.samplers.targets import Joint
from distsens.samplers.threshold import cost, plateaus, refit
from distsens.samplers.threshold.kernel import Pilot, proposals_a_draw, propose
from distsens.samplers.threshold.proposals import Proposal, SparseNormal

TUNING = "Tuning the proposal"
MOST_ROUNDS = 12
TELLING_ROUND = 3  # earlier ones can be a hundred times less efficient than the last
GOOD_ENOUGH, LOWERING = 1.75, 1.25  # proposals for each draw, and the factor by which each round lowers that standard
JOINT_PILOT = 5000
THOROUGH = 4  # how many times as large the rounds are where the posterior may have plateaus, if a density is cheap


class Tuned(NamedTuple):
    proposal: Proposal
    pilot: Pilot  # drawn from it


def run_pilot(context: Context, shared_proposal: Any, size: int, label: str, stream: Stream) -> Plan[Pilot]:
    """Draws and weighs at least `size` proposals."""
    batch = context.model.batch_size
    a_task = batch * max(1, int(min(2e8 // context.model.work, max(1024, size // 32))) // batch)
    size = batch * math.ceil(size / batch)
    arguments = [(stream.child(start), min(a_task, size - start)) for start in range(0, size, a_task)]
    work = [Task("threshold", _pilot, (context.shared_model, shared_proposal, *piece)) for piece in arguments]
    pilot = Pilot(**gather((yield Stage(label, work))))
    if not np.isfinite(pilot.log_weight).any():
        raise RunError("The density cannot be computed near its mode. Rescale the data, or use proper priors.")
    return pilot


def tune_collapsed(context: Context) -> Plan[Tuned]:
    """Refits a mixture of Student-t's to all pilots so far, until another round would cost more than it saves."""
    assert context.modes
    target = context.modes.target
    mixture = refit.at_modes(context.modes)
    dimensions = target.coordinates.size
    is_thorough = plateaus.may_have_plateaus(context.modes)
    size = cost.round_size(dimensions) * (THOROUGH if is_thorough and context.model.integrator.dimensions < 2 else 1)
    first_kept = TELLING_ROUND if is_thorough else 1
    draws = context.job.sampler.draws
    cost.check_worthwhile(context, cost.expected_densities(dimensions, draws))
    used = [refit.guarded(mixture)]
    points = np.zeros((0, dimensions))
    log_densities = np.zeros(0)
    best = math.inf
    for number in range(MOST_ROUNDS + 1):
        # A unit's integral may fail at a far-fetched point, so a proposal that could be kept has none such.
        if is_thorough and (number < first_kept or not context.model.groups):
            used[-1] = plateaus.with_priors(used[-1], context.model, target.coordinates)
        proposal = Proposal(target, used[-1])
        pilot = yield from run_pilot(context, Shared(proposal), size, TUNING, context.stream("tuning", number))
        # The first proposal is never kept, because it knows nothing of the tails.
        if number == MOST_ROUNDS or (number >= first_kept and _is_good_enough(pilot, number)):
            break
        if number >= TELLING_ROUND:
            best = min(best, proposals_a_draw(shares_of(pilot.log_weight)))
            cost.check_worthwhile(context, size + best * draws, pilot)
        points = np.vstack([points, pilot.population_point])
        log_proposals = used[-1].log_density(pilot.population_point)
        log_densities = np.append(log_densities, usable(pilot.log_weight) + log_proposals)
        log_weights = refit.pooled_log_weights(used, points, log_densities)
        mixture = refit.refit(mixture, points, log_weights, grow=True)
        used.append(refit.guarded(refit.with_tails(mixture, points, log_weights)))
    return Tuned(proposal, pilot)


def _is_good_enough(pilot: Pilot, number: int) -> bool:
    is_efficient = proposals_a_draw(shares_of(pilot.log_weight)) <= GOOD_ENOUGH * LOWERING**number
    return is_efficient and pilot_quality(pilot.log_weight).pareto_k < LARGEST_K


def tune_joint(context: Context, target: Joint, mode: Mode) -> Plan[Tuned]:
    """Raises the scale until Φ ≤ 1 on a whole pilot, as Braun and Damien do by hand."""
    excess = 0.25 / math.sqrt(len(mode.point))
    for number in range(3 * MOST_ROUNDS):
        normal = SparseNormal(mode, 1 + excess)
        proposal = Proposal(target, normal)
        pilot = yield from run_pilot(context, Shared(proposal), JOINT_PILOT, TUNING, context.stream("tuning", number))
        if np.nanmax(pilot.log_weight) <= mode.log_density - normal.log_peak or not mode.converged:
            break
        excess *= 1.3
    return Tuned(proposal, pilot)


def _pilot(model: Model, proposal: Proposal, stream: Stream, count: int) -> pa.RecordBatch:
    pilot = propose(model, proposal, stream, count)
    # These are the draws that the proposals would give with no repeats, which is all that one task can know.
    draws = 1 / shares_of(pilot.log_weight).max() if np.isfinite(pilot.log_weight).any() else 0
    return counted(to_batch(pilot._asdict()), proposals=count, draws=round(draws))
