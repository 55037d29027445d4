"""Threshold-conditioned rejection sampling, in logs throughout.

The weight of a point is Φ = p/q, its posterior density over its proposal density. A threshold u is drawn with

    density(u) ∝ P(Φ > u),

which a pilot of proposals estimates. The first fresh proposal with Φ > u is then a posterior draw. See Braun and Damien
(2016), Scalable Rejection Sampling for Bayesian Hierarchical Models.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from distsens.models.model import Model
from distsens.numerics.streams import Stream
from distsens.samplers.targets import evaluate_batch
from distsens.samplers.threshold.proposals import Proposal


class Weighted(NamedTuple):
    log_weight: np.ndarray
    parameters: np.ndarray
    population_point: np.ndarray  # in the target's coordinates, without unit effects


class Accepted(NamedTuple):
    log_weight: np.ndarray  # NaN where patience ran out
    parameters: np.ndarray
    proposals: np.ndarray


def propose(model: Model, proposal: Proposal, stream: Stream) -> Iterator[Weighted]:
    """Yields weighted batches without end. A point where the density cannot be computed has a NaN weight."""
    rng = stream.generator()
    size = model.batch_size
    while True:
        points, log_proposal = proposal.distribution.draw(size, rng)
        normals = rng.standard_normal((size, model.completion_size))
        log_density, parameters = evaluate_batch(model, proposal.target, points, normals)
        computed = np.isfinite(parameters).all(axis=1) & (log_density < np.inf)
        log_weight = np.where(computed, log_density - log_proposal, np.nan)
        yield Weighted(log_weight, parameters, points[:, -proposal.target.coordinates.size :].copy())


def pilot(model: Model, proposal: Proposal, stream: Stream, batches: int) -> Weighted:
    parts = zip(*islice(propose(model, proposal, stream), batches), strict=True)
    return Weighted(*map(np.concatenate, parts))


def draw_thresholds(log_weights: np.ndarray, count: int, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
    """Log thresholds, and the pilot point that set each.

    Taking a pilot point in proportion to Φ, and then a uniform below its Φ, gives the density ∝ q̂(u) that
    Braun and Damien's equations 14 and 15 reach interval by interval.
    """
    rng = stream.generator()
    setters = rng.choice(len(log_weights), size=count, p=softmax(log_weights))
    return log_weights[setters] - rng.standard_exponential(count), setters


def accept(model: Model, proposal: Proposal, stream: Stream, thresholds: np.ndarray, patience: np.ndarray) -> Accepted:
    """One draw a threshold, in the thresholds' order. Each proposal is offered to one threshold only."""
    batches = propose(model, proposal, stream)
    batch = next(batches)
    position = 0
    log_weights = np.full(len(thresholds), np.nan)
    parameters = np.full((len(thresholds), batch.parameters.shape[1]), np.nan)
    tried = np.zeros(len(thresholds), dtype=int)
    for row, threshold in enumerate(thresholds):
        while tried[row] < patience[row]:
            if position == len(batch.log_weight):
                batch = next(batches)
                position = 0
            passes = batch.log_weight[position : position + patience[row] - tried[row]] > threshold
            used = int(np.argmax(passes)) + 1 if passes.any() else len(passes)
            position += used
            tried[row] += used
            if passes.any():
                log_weights[row] = batch.log_weight[position - 1]
                parameters[row] = batch.parameters[position - 1]
                break
    return Accepted(log_weights, parameters, tried)
