"""Chooses the points at which the exact density is worked out, and fits an emulator to them.

The points come from the posterior raised to a power below one, which is about 1.3 times as wide. At first that
posterior is the normal approximation at the mode, and afterwards it is that of the last emulator.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from distsens.latent.emulated import POWERS, Emulated, Emulator, Frame
from distsens.latent.sums import from_sums, has_gradients, without_data
from distsens.models.model import Model
from distsens.numerics import polynomial
from distsens.numerics.streams import Stream
from distsens.samplers.diagnostics.emulator import LARGEST_MASS_OUTSIDE, weighted_sd
from distsens.samplers.modes import Modes
from distsens.samplers.targets import log_densities_at
from distsens.samplers.threshold import refit

LEAST_SPREAD_POINTS = 500
PROPOSALS_A_POINT, TUNING_PROPOSALS = 6, 1024
FAR_OUT = 1e-7  # the posterior mass beyond a point that is too far out to be fitted
REACH = 1.35  # times the radius that holds all but one in 200 of the spread points
EDGE = 0.9  # of the radius
WIDENING, MOST_WIDENINGS = 1.25, 4
ABOVE_THE_MODE = 2.0
NUDGE = 1e-4  # in posterior sds


class Exact(NamedTuple):
    """The points at which the data have been read."""

    points: np.ndarray
    sums: np.ndarray  # with their gradients, if the model has those
    log_densities: np.ndarray


class Proposals(NamedTuple):
    points: np.ndarray
    log_densities: np.ndarray  # under an emulator
    log_proposals: np.ndarray


def tempering(size: int) -> float:
    """The power of the posterior. In many dimensions a wider density would leave no point near the posterior's."""
    return 1 / (1 + 1.6 / math.sqrt(size))


def emulated(model: Model, emulator: Emulator) -> Model:
    model = without_data(model)
    return replace(model, integrator=Emulated(model.integrator, emulator))


def spread_points(modes: Modes, emulator: Emulator | None, count: int, stream: Stream) -> np.ndarray:
    """At least so many points from the widened posterior, in random order."""
    count = max(count, LEAST_SPREAD_POINTS)
    power = tempering(modes.target.coordinates.size)
    if emulator is None:
        return modes.scatter(count, power**-0.5, stream)
    proposals = proposals_for(modes, emulator, PROPOSALS_A_POINT * count, stream)
    noise = stream.child("choice").generator().gumbel(size=len(proposals.points))
    return proposals.points[np.argsort(proposals.log_proposals - power * proposals.log_densities - noise)[:count]]


def proposals_for(modes: Modes, emulator: Emulator, count: int, stream: Stream) -> Proposals:
    """Points from a heavy-tailed proposal like the sampler's, which is fitted once to the emulated posterior."""
    model = emulated(modes.model, emulator)
    rng = stream.generator()

    def weighed(mixture: refit.Mixture, size: int) -> Proposals:
        points, log_proposals = refit.guarded(mixture).draw(size, rng)
        log_densities = log_densities_at(model, modes.target, points)
        # A polynomial that is still too coarse may turn upwards far from its points.
        is_sound = log_densities < modes.peaks[0].log_density + ABOVE_THE_MODE
        return Proposals(points, np.where(is_sound, log_densities, -np.inf), log_proposals)

    mixture = refit.at_modes(modes)
    first = weighed(mixture, TUNING_PROPOSALS)
    log_weights = first.log_densities - first.log_proposals
    if np.isfinite(log_weights).any():
        mixture = refit.with_tails(
            refit.refit(mixture, first.points, log_weights, grow=True), first.points, log_weights
        )
    return weighed(mixture, count)


def widened(modes: Modes, emulator: Emulator, stream: Stream) -> Emulator:
    """The same polynomial on a region that holds its own posterior, which may be wider than the last one's."""
    for attempt in range(MOST_WIDENINGS):
        proposals = proposals_for(modes, emulator, 2 * TUNING_PROPOSALS, stream.child(attempt))
        with np.errstate(all="ignore"):
            distances = emulator.distances(modes.target.coordinates.constrain(proposals.points)[0])
            weights = softmax(proposals.log_densities - proposals.log_proposals)
        if not weights[distances > EDGE].sum() > LARGEST_MASS_OUTSIDE / 10:
            break
        emulator = replace(emulator, reach=WIDENING * emulator.reach)
    return emulator


def usable(modes: Modes, points: np.ndarray, sums: np.ndarray) -> Exact:
    """Leaves out points so unlikely that they would only bend the polynomial away from the posterior."""
    size = points.shape[1]
    log_densities = from_sums(modes.model, modes.target.coordinates, points, _values(modes.model, sums))[0]
    lowest = modes.peaks[0].log_density - chdtri(size, FAR_OUT) / 2 / tempering(size)
    kept = (log_densities > lowest) & np.isfinite(sums).all(axis=1)
    return Exact(points[kept], sums[kept], log_densities[kept])


def best_fit(modes: Modes, exact: Exact, spread: np.ndarray, degree: int) -> tuple[Emulator | None, float]:
    """The emulator on the scale that predicts left-out points best, and the posterior sd of its error on those."""
    fits: list[tuple[Emulator | None, float]] = [(None, np.inf)]
    for power in POWERS:
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            fits.append(_fit(modes, exact, spread, degree, power))
    return min(fits, key=lambda pair: pair[1])


def _fit(modes: Modes, exact: Exact, spread: np.ndarray, degree: int, power: float) -> tuple[Emulator, float]:
    model = modes.model
    coordinates = modes.target.coordinates
    sample = coordinates.constrain(spread)[0]
    frame = Frame.standardising(model.layout, coordinates.constrain(modes.peaks[0].point)[0], power, sample)
    variables = frame(coordinates.constrain(exact.points)[0])
    if not np.isfinite(variables).all():
        raise np.linalg.LinAlgError("A covariance that is singular to rounding has no log.")
    if has_gradients(model):
        gradients = _in_frame(modes, frame, exact.points, exact.sums[:, 1:])
        fitted, left_out = polynomial.from_gradients(variables, exact.sums[:, :1], gradients, degree)
    else:
        fitted, left_out = polynomial.from_values(variables, exact.sums, degree)
    errors = from_sums(model, coordinates, exact.points, left_out)[0] - exact.log_densities
    error = weighted_sd(errors, softmax((1 - tempering(coordinates.size)) * exact.log_densities))
    reach = REACH * np.quantile(np.linalg.norm(frame(sample), axis=1), 0.995)
    return Emulator(frame, fitted, float(reach)), error if np.isfinite(error) else np.inf


def _in_frame(modes: Modes, frame: Frame, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The gradients in the frame's variables, by the chain rule with a differenced Jacobian."""
    size = points.shape[1]
    steps = NUDGE * modes.peaks[0].factor.correlate(np.eye(size))
    ahead, behind = (
        frame(modes.target.coordinates.constrain(np.concatenate(points[:, None] + sign * steps))[0]) for sign in (1, -1)
    )
    moves = (ahead - behind).reshape(-1, size, size) / 2
    return np.nan_to_num(np.linalg.solve(moves, (gradients @ steps.T)[..., None])[..., 0])


def _values(model: Model, sums: np.ndarray) -> np.ndarray:
    return sums[:, :1] if has_gradients(model) else sums
