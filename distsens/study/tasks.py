"""What the workers run. Each task is a pure function that returns an Arrow batch."""

import jax
import numpy as np
import pyarrow as pa

from distsens.engine.tasks import counted, one_row, to_batch
from distsens.numerics.streams import Stream
from distsens.protocols import GibbsModel, Model, QuadratureModel, SeriesModel, UnitModel, summed_unit_scores
from distsens.sampling import gibbs, hamiltonian, metropolis, targets, threshold, units
from distsens.sampling.gradients import collapsed_gradients, joint_gradients
from distsens.sampling.ladder import ladder_ratios
from distsens.sampling.proposals import Proposal
from distsens.sampling.targets import Collapsed, Target
from distsens.sensitivity import accumulate
from distsens.sensitivity.burn_in import trace


def unit_sums(model: UnitModel, target: Target, points: np.ndarray, part: int, parts: int) -> pa.RecordBatch:
    return to_batch({"sums": targets.unit_sums(jax.device_put(model), target, points, part, parts)})


def pilot(model: Model, proposal: Proposal, stream: Stream, batches: int) -> pa.RecordBatch:
    found = threshold.pilot(jax.device_put(model), proposal, stream, batches)
    return counted(to_batch(found._asdict()), proposals=len(found.log_weight))


def accept(
    model: Model, proposal: Proposal, stream: Stream, thresholds: np.ndarray, patience: np.ndarray
) -> pa.RecordBatch:
    found = threshold.accept(jax.device_put(model), proposal, stream, thresholds, patience)
    return counted(to_batch(found._asdict()), proposals=found.proposals.sum(), draws=len(thresholds))


def log_ratios(model: QuadratureModel, target: Target, points: np.ndarray, climb: bool) -> pa.RecordBatch:
    return to_batch({"log_ratio": ladder_ratios(model, target, points, climb=climb)})


def gradients(model: Model, target: Collapsed, draws: np.ndarray, effects: np.ndarray | None) -> pa.RecordBatch:
    found = collapsed_gradients(model, target, draws) if effects is None else joint_gradients(model, draws, effects)
    return to_batch(dict(zip(("points", "gradients"), found, strict=True)))


def burn_in(model: GibbsModel, start: np.ndarray, stretch: gibbs.Stretch) -> pa.RecordBatch:
    return to_batch(trace(model, start, stretch)._asdict())


def gibbs_sweeps(model: GibbsModel, state: np.ndarray, stretch: gibbs.Stretch) -> pa.RecordBatch:
    sweeps = gibbs.run(jax.device_put(model), state, stretch)
    return counted(one_row({"sweeps": sweeps, "state": sweeps[-1] if len(sweeps) else state}), sweeps=len(sweeps))


def derivative_warm_up(
    model: GibbsModel, method: accumulate.Method, start: np.ndarray, stretch: gibbs.Stretch
) -> pa.RecordBatch:
    return one_row(dict(zip(("first", "second"), accumulate.warm_up(model, method, start, stretch), strict=True)))


def derivative_sums(
    model: GibbsModel, method: accumulate.Method, pair: accumulate.Pair, stretch: gibbs.Stretch, tally: accumulate.Tally
) -> pa.RecordBatch:
    return counted(one_row(accumulate.accumulate(model, method, pair, stretch, tally)._asdict()), sweeps=stretch.sweeps)


def metropolis_sweeps(
    model: Model, plan: metropolis.Walk | Proposal, state: metropolis.State, stretch: gibbs.Stretch, tune: bool
) -> pa.RecordBatch:
    if isinstance(plan, Proposal):
        state, sweeps, acceptance = metropolis.independence(jax.device_put(model), plan, state, stretch)
    else:
        state, sweeps, acceptance = metropolis.walk(jax.device_put(model), plan, state, stretch, tune=tune)
    return counted(one_row(state._asdict() | {"sweeps": sweeps, "acceptance": acceptance}), sweeps=len(sweeps))


def hamiltonian_warm_up(
    model: Model, setting: hamiltonian.Setting, start: np.ndarray, stream: Stream
) -> pa.RecordBatch:
    return one_row(hamiltonian.warm_up(jax.device_put(model), setting, start, stream)._asdict())


def hamiltonian_segment(
    model: Model,
    setting: hamiltonian.Setting,
    state: hamiltonian.State,
    longest_time: float | None,
    stream: Stream,
    length: int,
    stride: int,
) -> pa.RecordBatch:
    state, segment = hamiltonian.sample(model, setting, state, longest_time, stream, length, stride)
    return counted(one_row(state._asdict() | segment._asdict()), sweeps=length)


def effect_moments(model: UnitModel, draws: np.ndarray, number: int) -> pa.RecordBatch:
    found, error = units.settled_moments(model, draws, number)
    return to_batch(found._asdict() | {"error": np.full(len(found.unit), error)})


def effect_draws(model: UnitModel, draws: np.ndarray, number: int, stream: Stream) -> pa.RecordBatch:
    return to_batch(dict(zip(("unit", "value"), units.effect_draws(model, draws, number, stream), strict=True)))


def unit_scores(model: UnitModel, draws: np.ndarray, number: int, stream: Stream) -> pa.RecordBatch:
    _, effects = units.effect_draws(model, draws, number, stream)
    return one_row({"scores": [summed_unit_scores(model, last) for last in effects[:, -1].T]})


def state_moments(model: SeriesModel, draws: np.ndarray) -> pa.RecordBatch:
    return to_batch(dict(zip(("mean", "sd"), units.state_moments(model, draws), strict=True)))
