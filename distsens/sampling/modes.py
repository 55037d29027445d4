"""Finds a model's modes, from which proposals are built and chains start."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from distsens.errors import RunError
from distsens.mode.trust_region import Mode, find_mode
from distsens.protocols import Model
from distsens.sampling.charts import centred_at
from distsens.sampling.targets import Collapsed, Joint, objective, parameters_at
from distsens.sampling.units import effect_moments

NEGLIGIBLE_SHARE = 1e-8


@dataclass(frozen=True)
class Modes:
    target: Collapsed
    found: list[Mode]  # the heaviest first
    centre: np.ndarray  # the reported parameters at the heaviest

    @property
    def shares(self) -> np.ndarray:
        return _shares(self.found)


def collapsed_modes(model: Model) -> Modes:
    """Searches from each of the model's starts: a prior at odds with the data makes more than one mode."""
    starts = model.starts()
    target = Collapsed(centred_at(model, starts[0], model.integrated))
    found = [find_mode(objective(model, target), np.zeros(target.coordinates.size))]
    for start in starts[1:]:
        # The later starts are far-fetched on purpose, and the density may not be computable at one.
        with suppress(RunError, np.linalg.LinAlgError):
            found.append(find_mode(objective(model, target), target.coordinates.locate(start)))
    found = _distinct(found)
    parameters = parameters_at(model, target, np.array([mode.point for mode in found]))
    values = [model.layout.read(row) for row in parameters]
    # The charts make the posterior most nearly normal when they are centred on it.
    target = Collapsed(centred_at(model, values[0], model.integrated))
    found = [find_mode(objective(model, target), target.coordinates.locate(value)) for value in values]
    return Modes(target, found, parameters[0])


def joint_mode(model: Model, centre: np.ndarray) -> tuple[Joint, Mode]:
    """Starts at the collapsed mode. From zero effects the search would fall into the funnel at Σ = 0."""
    target = Joint(centred_at(model, model.layout.read(centre)))
    shape = model.unit_shape
    means = [effect_moments(model, centre[None], chunk).mean for chunk in range(shape.chunks)]
    start = np.concatenate([*(mean.ravel() for mean in means), np.zeros(target.coordinates.size)])
    return target, find_mode(objective(model, target), start)


def _shares(found: list[Mode]) -> np.ndarray:
    """Each mode's share of the posterior, by Laplace's approximation."""
    return softmax([mode.log_density - mode.factor.log_det / 2 for mode in found])


def _distinct(found: list[Mode]) -> list[Mode]:
    highest = max(found, key=lambda mode: mode.log_density)
    best_converged = max((mode.log_density for mode in found if mode.converged), default=-np.inf)
    if highest.log_density > best_converged + 1:
        return [highest]  # higher than any mode, yet not one: the verdict must hear of it
    kept: list[Mode] = []
    for mode in found:
        if mode.converged and not any(_same(mode, other) for other in kept):
            kept.append(mode)
    shares = _shares(kept)
    return [kept[position] for position in np.argsort(-shares) if shares[position] > NEGLIGIBLE_SHARE]


def _same(mode: Mode, other: Mode) -> bool:
    sds = np.linalg.norm(other.factor.correlate(np.eye(len(other.point))), axis=0)
    return bool(np.all(np.abs(mode.point - other.point) < 0.1 * sds))
