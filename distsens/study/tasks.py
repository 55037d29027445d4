"""What the workers run. Each task is a pure function that returns an Arrow batch."""

import jax
import numpy as np
import pyarrow as pa

from distsens.engine.tasks import to_batch
from distsens.numerics.streams import Stream
from distsens.protocols import GibbsModel, Model
from distsens.sampling import gibbs, threshold, units
from distsens.sampling.proposals import Proposal
from distsens.sensitivity import bump, pathwise
from distsens.sensitivity.accumulate import batch_means


def pilot(model: Model, proposal: Proposal, stream: Stream, batches: int) -> pa.RecordBatch:
    return to_batch(threshold.pilot(jax.device_put(model), proposal, stream, batches)._asdict())


def accept(model: Model, proposal: Proposal, stream: Stream, thresholds: np.ndarray, patience: int) -> pa.RecordBatch:
    return to_batch(threshold.accept(jax.device_put(model), proposal, stream, thresholds, patience)._asdict())


def chain(model: GibbsModel, chain: gibbs.Chain) -> pa.RecordBatch:
    return to_batch({"parameters": gibbs.run_chain(jax.device_put(model), chain)})


def chain_derivatives(
    model: GibbsModel, chain: gibbs.Chain, method: str, chosen: np.ndarray, centre: np.ndarray
) -> pa.RecordBatch:
    model = jax.device_put(model).with_priors(model.priors)  # the priors stay in NumPy, for their scales
    if method == "pathwise":
        blocks = pathwise.differentiate(model, chain, chosen)
    else:
        blocks = bump.differentiate(model, chain, chosen, common=method == "bump")
    return to_batch(batch_means(blocks, chain, centre)._asdict())


def effect_moments(model: Model, draws: np.ndarray, chunk: int) -> pa.RecordBatch:
    return to_batch(units.effect_moments(jax.device_put(model), draws, chunk)._asdict())


def effect_draws(model: Model, draws: np.ndarray, chunk: int, stream: Stream) -> pa.RecordBatch:
    return to_batch({"value": units.effect_draws(jax.device_put(model), draws, chunk, stream).ravel()})
