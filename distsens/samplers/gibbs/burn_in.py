"""Burn-in from derivatives: a chain has forgotten its start when its draws have ceased to move with it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsens.models.model import Model
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.streams import Stream
from distsens.samplers.gibbs import kernel as gibbs
from distsens.samplers.gibbs.pathwise import Pathwise
from distsens.samplers.stretches import ROUND, Stretch
from distsens.sensitivity.inputs import Changes, hyperparameter_values, state_columns

DIED_OUT = 1e-3
MOST_DIRECTIONS = 24


class Trace(NamedTuple):
    """The sizes of each sweep's derivatives in the starting values.

    Scaled, they are in posterior sds, for a start that is off by its distance from the posterior or by one sd.
    """

    largest: np.ndarray
    average: np.ndarray
    largest_scaled: np.ndarray
    average_scaled: np.ndarray

    @property
    def needed(self) -> int:
        """The sweeps up to the last at which the start mattered."""
        return int(np.max(np.flatnonzero(~(self.largest_scaled < DIED_OUT)), initial=-1)) + 1

    @property
    def died_out(self) -> bool:
        """The derivatives can flare up again, so they must stay small for as long as they took to fall."""
        return len(self.largest) >= 2 * self.needed + 10


@np.errstate(all="ignore")
def trace(model: Model, start: np.ndarray, stretch: Stretch, least_width: int) -> Trace:
    """Follows the derivatives until they die out. The directions are padded with zeros up to `least_width`."""
    later = gibbs.run(jax.device_put(model), start, replace(stretch, sweeps=ROUND))[ROUND // 2 :]
    sd = np.fmax(later.std(axis=0), 1e-300)
    columns = state_columns(model)
    reach = np.maximum(sd, np.abs(start - later.mean(axis=0)))[columns]
    # Too many starting values are moved in a few sets, with random signs. Only the scaled sizes then mean anything.
    singly = len(columns) <= MOST_DIRECTIONS
    directions = min(len(columns), MOST_DIRECTIONS)
    changes = np.zeros((max(directions, least_width), len(start)))
    signs = Stream(0).generator().choice([-1, 1], len(columns))
    changes[np.arange(len(columns)) % MOST_DIRECTIONS, columns] = signs * reach
    method = Pathwise(Changes(np.zeros((len(changes), len(hyperparameter_values(model)))), changes))
    so_far = Trace(*np.zeros((4, 0)))
    for _, padded in method.blocks(model, method.begin(start), stretch):
        derivatives = padded[:, :directions]
        sizes = np.abs(derivatives) / (reach[:, None] if singly else np.nan), np.abs(derivatives) / sd
        so_far = Trace(
            *np.hstack([so_far, [reduce(size, axis=(1, 2)) for size in sizes for reduce in (np.max, np.mean)]])
        )
        if so_far.died_out or not np.isfinite(so_far.largest_scaled[-1]):
            break
    return so_far
