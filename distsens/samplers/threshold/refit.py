"""Builds the collapsed proposal from the modes, and refits it to weighted pilots.

The proposal is a mixture of Student-t's in d dimensions. A step of EM gives point i, of importance weight wᵢ, to
component k in the share rᵢₖ. With δᵢₖ its squared distance from that component and uᵢₖ = (ν + d)/(ν + δᵢₖ),

    mean = ∑ w r u x / ∑ w r u,    scale = ∑ w r u (x − mean)(x − mean)′ / ∑ w r.

See Cappé, Douc, Guillin, Marin and Robert (2008), Adaptive importance sampling in general mixture classes.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from distsens.numerics.least_squares import triangle
from distsens.samplers.modes import Modes
from distsens.samplers.threshold.proposals import Mixture, StudentT

GUARD_SHARE, GUARD_DF, GUARD_WIDTH = 0.08, 3.0, 1.5
LEAST_SHARE = 0.02
MOST_COMPONENTS = 6
EM_STEPS = 15
LONG_TAIL_SKEW, TAIL_REACH, TAIL_SHARE = -0.7, 3.0, 0.06


def at_modes(modes: Modes) -> Mixture:
    size = modes.target.coordinates.size
    # With as many degrees of freedom as dimensions, heavy tails cost an eighth of the ESS at most.
    df = max(6.0, float(size))
    components = [StudentT(mode.point, triangle(mode.factor.correlate(np.eye(size))).T, df) for mode in modes.peaks]
    return Mixture(_floored(modes.shares), components)


def guarded(mixture: Mixture) -> Mixture:
    """Adds a wide, heavy-tailed copy of each component, which bounds the weights where the fit is poor."""
    wide = [StudentT(part.mean, GUARD_WIDTH * part.root, GUARD_DF) for part in mixture.components]
    shares = np.concatenate([(1 - GUARD_SHARE) * mixture.shares, GUARD_SHARE * mixture.shares])
    return Mixture(shares, [*mixture.components, *wide])


def with_tails(mixture: Mixture, points: np.ndarray, log_weights: np.ndarray) -> Mixture:
    """Adds a component that reaches far down each axis along which the weighted points have a long lower tail.

    The log of an sd that may be zero has one. A guard that is wide in all directions is spread too thinly to cover it.
    """
    weights = softmax(log_weights)
    gaps = points - weights @ points
    sds = np.sqrt(weights @ gaps**2)
    steps = np.diag(TAIL_REACH * sds)[weights @ gaps**3 < LONG_TAIL_SKEW * sds**3]
    main = mixture.components[int(np.argmax(mixture.shares))]
    tails = [StudentT(main.mean - step, triangle(np.vstack([main.root.T, step])).T, main.df) for step in steps]
    shares = np.append(mixture.shares, np.full(len(tails), TAIL_SHARE))
    return Mixture(shares / shares.sum(), [*mixture.components, *tails]) if tails else mixture


def patch(mixture: Mixture, points: np.ndarray, log_weights: np.ndarray) -> StudentT:
    """A component for where a pilot's weights were largest, which is where the proposal is too thin.

    Where one sd is near zero, the other parameters shift and spread. A tail that has the bulk's shape misses that.
    """
    main = mixture.components[int(np.argmax(mixture.shares))]
    heaviest = np.argsort(log_weights)[-int(3 * np.sqrt(len(points))) :]  # the tail that Pareto k is fitted to
    points, tail = points[heaviest], np.exp(log_weights[heaviest] - log_weights.max())
    weights = _tempered(2 * np.log(tail - tail[0] + 1e-12), least_ess=2.0 * points.shape[1])
    mean = weights @ points
    root = triangle(np.vstack([np.sqrt(weights)[:, None] * (points - mean), main.root.T])).T
    return StudentT(mean, root, main.df)


def pooled_log_weights(used: Sequence[Mixture], points: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    """Weights for equal pilots from several proposals, taken as one pilot from their mixture."""
    return log_densities - logsumexp([mixture.log_density(points) for mixture in used], axis=0)


def refit(mixture: Mixture, points: np.ndarray, log_weights: np.ndarray, *, grow: bool) -> Mixture:
    """Refits by weighted EM. With `grow` it adds a component, if the pilot has the effective size to fit one."""
    size = points.shape[1]
    weights = _tempered(log_weights, least_ess=min(10.0 * size, len(points) / 10))
    weights /= weights @ weights  # they now sum to the effective sample size
    count = len(mixture.components)
    if grow and count < MOST_COMPONENTS and weights.sum() > (count + 1) * size * (size + 3):
        mixture = _split(mixture, points, weights)
    anchors = mixture.components
    for _ in range(EM_STEPS if len(anchors) > 1 else EM_STEPS // 3):
        belonging = weights * softmax(mixture.component_log_densities(points), axis=0)
        parts = zip(mixture.components, anchors, belonging, strict=True)
        components = [_update(part, anchor, points, share) for part, anchor, share in parts]
        mixture = Mixture(_floored(belonging.sum(axis=1)), components)
    return mixture


def _update(part: StudentT, anchor: StudentT, points: np.ndarray, weights: np.ndarray) -> StudentT:
    """The anchor counts as a few points, so that a component with little weight keeps its shape."""
    size = points.shape[1]
    anchor_weight = size + 2.0
    pull = weights * (part.df + size) / (part.df + part.distances(points))
    whitened = anchor.whiten(points)  # where the scatter is near the identity, and so safe to form
    mean = pull @ whitened / (pull.sum() + anchor_weight)
    rows = np.sqrt(pull)[:, None] * (whitened - mean)
    total = weights.sum() + anchor_weight
    scatter = (rows.T @ rows + anchor_weight * np.eye(size)) / total
    # In many dimensions new correlations are mostly noise. Only the share that exceeds it is kept.
    sds = np.sqrt(np.diag(scatter))
    correlations = scatter / np.outer(sds, sds) - np.eye(size)
    kept = max(0.0, 1 - size * (size - 1) / total / max(np.sum(correlations**2), 1e-300))
    root = sds[:, None] * np.linalg.cholesky(np.eye(size) + kept * correlations)
    return StudentT(anchor.mean + anchor.root @ mean, anchor.root @ root, part.df)


def _split(mixture: Mixture, points: np.ndarray, weights: np.ndarray) -> Mixture:
    """Splits the largest component along the direction in which its points are most skewed."""
    largest = int(np.argmax(mixture.shares))
    part = mixture.components[largest]
    belonging = weights * softmax(mixture.component_log_densities(points), axis=0)[largest]
    skew = (belonging * part.distances(points)) @ (points - part.mean)
    step = skew / np.sqrt(part.distances((part.mean + skew)[None])[0]) / 2
    components = [*mixture.components, StudentT(part.mean + step, part.root, part.df)]
    components[largest] = StudentT(part.mean - step, part.root, part.df)
    shares = np.append(mixture.shares, mixture.shares[largest] / 2)
    shares[largest] /= 2
    return Mixture(shares, components)


def _tempered(log_weights: np.ndarray, least_ess: float) -> np.ndarray:
    """Flattens weights that rest on a few points, so that the proposal moves there by steps."""
    for power in 0.8 ** np.arange(60):
        weights = softmax(power * log_weights)
        if 1 / (weights @ weights) >= least_ess:
            break
    return weights


def _floored(shares: np.ndarray) -> np.ndarray:
    shares = np.maximum(shares / shares.sum(), LEAST_SHARE)
    return shares / shares.sum()
