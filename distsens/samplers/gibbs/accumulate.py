"""From the derivatives of single draws to those of statistics, summed in batches as a chain runs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from distsens.models.model import Model
from distsens.numerics.draws import BATCHES_A_CHAIN
from distsens.samplers.stretches import Stretch
from distsens.sensitivity.inputs import Changes
from distsens.sensitivity.outputs import Outputs
from distsens.sensitivity.statistics import CORRECTIONS, FEATURES, Statistics

Pair: TypeAlias = tuple[np.ndarray, np.ndarray]


class Method(Protocol):
    """A way to differentiate a chain. It carries a pair of arrays from sweep to sweep."""

    @property
    def changes(self) -> Changes: ...

    def begin(self, start: np.ndarray) -> Pair: ...

    def blocks(self, model: Model, pair: Pair, stretch: Stretch) -> Iterator[Pair]:
        """The pair after each sweep, a block of sweeps at a time."""

    def derivatives(self, outputs: Outputs, block: Pair) -> Pair:
        """A block's outputs, and their derivatives as (sweeps, inputs, outputs)."""

    def feature_sums(self, statistics: Statistics, draws: np.ndarray, derivatives: np.ndarray) -> Pair:
        """The sums over sweeps of the features' derivatives, as (outputs, inputs, features), and of the corrections."""


@dataclass(frozen=True)
class Tally:
    """The statistics to differentiate over a whole chain, and which single draws' derivatives to keep."""

    outputs: Outputs
    statistics: Statistics
    sweeps: int
    single: np.ndarray  # the sweeps whose own Jacobians are kept


class Sums(NamedTuple):
    first: np.ndarray  # these two are the pair to carry on from
    second: np.ndarray
    changes: np.ndarray  # (batches, outputs, inputs, features), over the length of a batch
    corrections: np.ndarray
    values: np.ndarray  # at the single sweeps of this stretch
    jacobians: np.ndarray


def accumulate(model: Model, method: Method, pair: Pair, stretch: Stretch, tally: Tally) -> Sums:
    """Runs a stretch and sums its derivatives. Only the single Jacobians take more memory as the sweeps grow."""
    inputs = len(method.changes.state)
    outputs = len(tally.outputs.names)
    length = tally.sweeps // BATCHES_A_CHAIN
    changes = np.zeros((BATCHES_A_CHAIN, outputs, inputs, FEATURES))
    corrections = np.zeros((BATCHES_A_CHAIN, outputs, CORRECTIONS))
    values = [np.zeros((0, outputs))]
    jacobians = [np.zeros((0, inputs, outputs))]
    done = stretch.first
    for block in method.blocks(model, pair, stretch):
        pair = (block[0][-1], block[1][-1])
        draws, derivatives = method.derivatives(tally.outputs, block)
        sweeps = done + np.arange(len(draws))
        done += len(draws)
        for batch in range(sweeps[0] // length, sweeps[-1] // length + 1):
            span = slice(max(batch * length - sweeps[0], 0), (batch + 1) * length - sweeps[0])
            sums = method.feature_sums(tally.statistics, draws[span], derivatives[span])
            changes[batch] += sums[0] / length
            corrections[batch] += sums[1] / length
        if len(tally.single) and (kept := np.isin(sweeps, tally.single)).any():
            values.append(draws[kept])
            jacobians.append(derivatives[kept])
    return Sums(*pair, changes, corrections, np.concatenate(values), np.concatenate(jacobians))


def feature_sums(statistics: Statistics, draws: np.ndarray, derivatives: np.ndarray) -> Pair:
    """The sums of the features' derivatives, by the chain rule, and of the corrections."""
    by_output = np.ascontiguousarray(derivatives.transpose(2, 1, 0))
    return by_output @ statistics.slopes(draws).swapaxes(0, 1), statistics.corrections(draws).sum(axis=0)


def warm_up(model: Model, method: Method, start: np.ndarray, stretch: Stretch) -> Pair:
    pair = method.begin(start)
    for block in method.blocks(model, pair, stretch):
        pair = block[0][-1], block[1][-1]
    return pair
