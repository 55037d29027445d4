"""Threshold-conditioned rejection sampling, from one pilot of weighted proposals.

The weight of a point is Φ = p/q, its posterior density over its proposal density. If a threshold u has

    density(u) ∝ P(Φ > u),

then a proposal with Φ > u is a posterior draw. To make n draws from m proposals, each proposal is offered one threshold
that is uniform below c = (m/n) mean Φ. The thresholds that are passed have that density, so the proposals that pass are
independent draws. A threshold above c would take a long wait, and to drop it would bias the sample. It goes to a
proposal that has passed already, so that one with Φ > c is drawn Φ/c times on average. The pilot is made so large that
such repeats are rare. See Braun and Damien (2016), Scalable Rejection Sampling for Bayesian Hierarchical Models.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distsens.models.model import Model
from distsens.numerics.streams import Stream
from distsens.samplers.targets import evaluate_all
from distsens.samplers.threshold.proposals import Proposal

REPEATS = 0.01  # the share of the draws that may repeat another


class Pilot(NamedTuple):
    log_weight: np.ndarray  # NaN where the density cannot be computed
    parameters: np.ndarray
    population_point: np.ndarray  # in the target's coordinates, without unit effects


def joined(pilots: Sequence[Pilot]) -> Pilot:
    return Pilot(*map(np.concatenate, zip(*pilots, strict=True)))


def propose(model: Model, proposal: Proposal, stream: Stream, count: int) -> Pilot:
    """Draws so many proposals, and weighs them."""
    rng = stream.generator()
    points, log_proposal = proposal.distribution.draw(count, rng)
    normals = rng.standard_normal((count, model.completion_size))
    log_density, parameters = evaluate_all(model, proposal.target, points, normals)
    computed = np.isfinite(parameters).all(axis=1) & (log_density < np.inf)
    log_weight = np.where(computed, log_density - log_proposal, np.nan)
    return Pilot(log_weight, parameters, points[:, -proposal.target.coordinates.size :].copy())


def proposals_a_draw(shares: np.ndarray) -> float:
    """The least m/n at which no more than `REPEATS` of the draws are repeats, given weights that sum to one.

    The repeats are the mass above c. If the k largest weights are above it, then c = (their sum − REPEATS)/k.
    """
    largest_first = np.sort(shares)[::-1]
    return float(len(shares) * np.max((np.cumsum(largest_first) - REPEATS) / np.arange(1, len(shares) + 1)))


def times_drawn(shares: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """How many thresholds each proposal passes. They are spaced evenly, so that there are exactly `draws` in all."""
    passed = np.cumsum(shares)
    return np.diff(np.floor(draws * (passed / passed[-1]) + rng.random()).astype(int), prepend=0)
