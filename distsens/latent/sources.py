"""Where the effects of fitted units come from: drawn again by a model's integrator, or stored by its run.

Effects are named by their `places` in the model's flat vector. `draws` are rows of population parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from distsens.latent.moments import averaged_moments, settled_moments
from distsens.models.model import Model
from distsens.models.protocols import effect_count, has_independent_units
from distsens.models.terms.base import Group
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel, on_device, row_kernel
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.trees import size_of, tree_map
from distsens.numerics.streams import Stream

EFFECTS_A_CALL = 2_000_000
DRAWS_A_CALL = 100
NUMBERS_A_BATCH = 2_000_000  # of a chunk's data, times the draws
VALUES_A_BATCH = 10_000_000


def places_of(groups: Sequence[Group], units: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each group, the places of the effects of these units, as (units, effects)."""
    places = []
    first = 0
    for group, codes in zip(groups, units, strict=True):
        width = len(group.terms)
        places.append(first + width * codes[:, None] + np.arange(width))
        first += width * group.units
    return places


class Moments(NamedTuple):
    places: np.ndarray
    values: np.ndarray  # (mean, sd, total mean, total sd; places)
    error: float  # of quadrature, in sds


class EffectSource:
    def draw(self, places: np.ndarray, draws: np.ndarray, stream: Stream) -> np.ndarray:
        """These effects as (places, draws). Calls with one stream give parts of the same draws."""
        raise NotImplementedError

    def chunk_of(self, units: np.ndarray) -> np.ndarray:
        """Units of the first group that share a chunk are best asked for together. It is −1 for a unit that is in
        no chunk, as a new unit (−1) is."""
        return np.full(len(units), -1)


@dataclass(frozen=True)
class StoredEffects(EffectSource):
    """Those that a run kept. They go with the draws at which they were kept, and with no others."""

    values: np.ndarray  # (effects, draws)

    def draw(self, places: np.ndarray, draws: np.ndarray, stream: Stream) -> np.ndarray:
        if len(places) and np.all(np.diff(places) == 1):  # the usual request, which needs no copy
            return self.values[places[0] : places[-1] + 1]
        return self.values[places]


@dataclass(frozen=True)
class EffectsByChunk(EffectSource):
    """Those of independent units, which the integrator draws a chunk at a time, exactly or by Metropolis steps."""

    model: Model

    @property
    def chunk_count(self) -> int:
        """That of `moments`, which are worked out once for like units."""
        return self.model.integrator.without_copies()[0].chunk_count

    def moments(self, draws: np.ndarray, chunk: int) -> Moments:
        integrator, twins = self.model.integrator.without_copies()
        (units, *moments), error = settled_moments(replace(self.model, integrator=integrator), draws, chunk)
        if twins is not None:
            slots = np.full(len(twins), -1)
            slots[units] = np.arange(len(units))
            units = np.flatnonzero(slots[twins] >= 0)
            moments = [moment[slots[twins[units]]] for moment in moments]
        return Moments(self._places(units), np.reshape(moments, (4, -1)), error)

    def batches(self, draw_count: int) -> list[np.ndarray]:
        """All the places, in the pieces that are cheapest to draw."""
        return [self._places(units[units >= 0]) for units in self.model.integrator.chunk_units]

    def draw(self, places: np.ndarray, draws: np.ndarray, stream: Stream) -> np.ndarray:
        units, columns = np.divmod(places, len(self.model.groups[0].terms))
        chunks, slots = self._seats[:, units]
        effects = np.empty((len(places), len(draws)))
        for number in np.unique(chunks).tolist():
            _, chunk = self.model.integrator.chunk(number)
            drawn = _chunk_draws(self.model, draws, chunk, stream.child(number))
            inside = chunks == number
            effects[inside] = drawn.T[slots[inside], columns[inside]]
        return effects

    def chunk_of(self, units: np.ndarray) -> np.ndarray:
        return self._seats[0, units]

    @cached_property
    def _seats(self) -> np.ndarray:
        """Each unit's chunk, and its slot in that. A spare last entry serves padding and new units."""
        seats = np.empty((2, self.model.groups[0].units + 1), int)
        for number, units in enumerate(self.model.integrator.chunk_units):
            seats[0, units] = number
            seats[1, units] = np.arange(len(units))
        seats[:, -1] = -1
        return seats

    def _places(self, units: np.ndarray) -> np.ndarray:
        return places_of(self.model.groups, [units])[0].ravel()


@dataclass(frozen=True)
class JointEffects(EffectSource):
    """Those that are jointly normal. The integrator draws them all at once, and those not wanted are dropped."""

    model: Model

    @property
    def chunk_count(self) -> int:
        return 1

    def moments(self, draws: np.ndarray, chunk: int) -> Moments:
        values = averaged_moments(self.model, draws, None)
        return Moments(np.arange(values.shape[1]), values, 0.0)

    def batches(self, draw_count: int) -> list[np.ndarray]:
        """All the places, in pieces as large as memory allows, since each costs a draw of the whole."""
        count = effect_count(self.model)
        size = max(1, VALUES_A_BATCH // draw_count)
        return np.split(np.arange(count), np.arange(size, count, size))

    def draw(self, places: np.ndarray, draws: np.ndarray, stream: Stream) -> np.ndarray:
        effects = np.empty((len(places), len(draws)))
        if not len(places):
            return effects
        model = on_device(self.model)
        count = effect_count(model)
        size = int(np.clip(EFFECTS_A_CALL // count, 1, model.batch_size if model.is_slight else DRAWS_A_CALL))
        rng = stream.child("effects").generator()
        for start in range(0, len(draws), size):
            block = draws[start : start + size]
            drawn = (_at_draws if model.is_slight else _joint_draws)(
                model, np.resize(block, (size, draws.shape[1])), None, rng.standard_normal((size, count))
            )
            effects[:, start : start + size] = np.asarray(drawn)[: len(block), places].T
        return effects


def integrated_effects(model: Model) -> EffectsByChunk | JointEffects:
    """The source for a model whose integrator can draw its effects again."""
    return EffectsByChunk(model) if has_independent_units(model) else JointEffects(model)


@np.errstate(all="ignore")
def _at_draws(model: Model, draws: Array, chunk: Any, noise: Array) -> Array:
    return model.integrator.effect_draw(model, model.layout.read(draws), chunk, noise)


def _at_each_draw(model: Model, draws: Array, chunk: Any, noise: Array) -> Array:
    numbers = model.work if chunk is None else size_of(chunk)
    return device.mapped(lambda pair: _at_draws(model, pair[0], chunk, pair[1]), (draws, noise), numbers)


_joint_draws = kernel(_at_each_draw)


def _chunk_draws(model: Model, draws: np.ndarray, chunk: Any, stream: Stream) -> np.ndarray:
    """A chunk's effects, as (draws, effects a unit, units)."""
    if not (model.is_slight or model.integrator.dimensions):
        return np.asarray(_compiled_chunk_draws(model, draws, chunk, stream.key_data()))
    rng = stream.generator()
    size = max(1, NUMBERS_A_BATCH // size_of(chunk))
    batches = np.array_split(draws, -(-len(draws) // size))
    return np.concatenate([_at_draws(tree_map(np.asarray, model), batch, chunk, rng) for batch in batches])


@row_kernel
def _compiled_chunk_draws(model: Model, draws: Array, chunk: Any, key_data: Array) -> Array:
    return _at_each_draw(model, draws, chunk, jax.random.split(jax.random.wrap_key_data(key_data), len(draws)))
