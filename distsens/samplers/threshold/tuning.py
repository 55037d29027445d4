"""Tunes each kind of proposal on throw-away pilots."""

import math
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, counted, gather, to_batch
from distsens.errors import RunError
from distsens.models.model import Model
from distsens.numerics.compiled import on_device
from distsens.numerics.mode.trust_region import Mode
from distsens.numerics.streams import Stream
from distsens.samplers.base import Context
from distsens.samplers.diagnostics.pilot import pilot_quality, usable
from distsens.samplers.targets import Joint
from distsens.samplers.threshold import kernel, refit
from distsens.samplers.threshold.kernel import Weighted
from distsens.samplers.threshold.proposals import Mixture, Proposal, SparseNormal

TUNING = "Tuning the proposal"
MOST_ROUNDS = 12
GOOD_EFFICIENCY, FAIR_EFFICIENCY = 0.6, 0.3
JOINT_PILOT = 5000


def run_pilot(context: Context, shared_proposal: Any, size: int, label: str, stream: Stream) -> Plan[Weighted]:
    """Draws and weighs at least `size` proposals."""
    batch = context.model.batch_size
    a_task = int(np.clip(2e8 // (context.model.work * batch), 1, max(1024, size // 32) // batch))
    batches = math.ceil(size / batch)
    arguments = [(stream.child(start), min(a_task, batches - start)) for start in range(0, batches, a_task)]
    work = [Task("threshold", _pilot, (context.shared_model, shared_proposal, *piece)) for piece in arguments]
    pilot = Weighted(**gather((yield Stage(label, work))))
    if not np.isfinite(pilot.log_weight).any():
        raise RunError("The density cannot be computed near its mode. Rescale the data, or use proper priors.")
    return pilot


def tune_collapsed(context: Context) -> Plan[Proposal]:
    """Refits a mixture of Student-t's to all pilots so far, until it is efficient or the rounds run out."""
    assert context.modes
    target = context.modes.target
    mixture = refit.at_modes(context.modes)
    dimensions = target.coordinates.size
    size = int(np.clip(4 * dimensions**2, 1024, 4096))
    used: list[Mixture] = []
    points = np.zeros((0, dimensions))
    log_densities = np.zeros(0)
    for number in range(MOST_ROUNDS):
        used.append(refit.guarded(mixture))
        shared = Shared(Proposal(target, used[-1]))
        pilot = yield from run_pilot(context, shared, size, TUNING, context.stream("tuning", number))
        points = np.vstack([points, pilot.population_point])
        log_densities = np.append(
            log_densities, usable(pilot.log_weight) + used[-1].log_density(pilot.population_point)
        )
        log_weights = refit.pooled_log_weights(used, points, log_densities)
        mixture = refit.refit(mixture, points, log_weights, grow=number > 0)
        quality = pilot_quality(pilot.log_weight)
        if quality.ess / quality.size > (GOOD_EFFICIENCY if number < 5 else FAIR_EFFICIENCY) and quality.pareto_k < 0.5:
            break
    return Proposal(target, refit.guarded(refit.with_tails(mixture, points, log_weights)))


def tune_joint(context: Context, target: Joint, mode: Mode) -> Plan[Proposal]:
    """Raises the scale until Φ ≤ 1 on a whole pilot, as Braun and Damien do by hand."""
    excess = 0.25 / math.sqrt(len(mode.point))
    for number in range(3 * MOST_ROUNDS):
        normal = SparseNormal(mode, 1 + excess)
        shared = Shared(Proposal(target, normal))
        pilot = yield from run_pilot(context, shared, JOINT_PILOT, TUNING, context.stream("tuning", number))
        if np.nanmax(pilot.log_weight) <= mode.log_density - normal.log_peak or not mode.converged:
            break
        excess *= 1.3
    return Proposal(target, normal)


def _pilot(model: Model, proposal: Proposal, stream: Stream, batches: int) -> pa.RecordBatch:
    pilot = kernel.pilot(on_device(model), proposal, stream, batches)
    return counted(to_batch(pilot._asdict()), proposals=len(pilot.log_weight))
