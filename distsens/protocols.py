"""What the algorithms know of a model. Models are pytrees, and all but `starts` run inside kernels."""

from typing import NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from distsens.numerics.compiled import Array
from distsens.parameters import Layout, Values
from distsens.priors.base import Prior


class UnitShape(NamedTuple):
    """Units are held in equal chunks, the last one padded, so that memory and compile time are bounded."""

    units: int
    width: int  # effects a unit
    chunks: int
    chunk_size: int


class Noise(NamedTuple):
    """All that is random in one Gibbs sweep."""

    normals: Array
    gammas: Array  # unit-rate variates, one for each of the model's `gamma_shapes`


class Model(Protocol):
    @property
    def layout(self) -> Layout: ...

    @property
    def priors(self) -> dict[str, Prior]:
        """One for each block of the layout."""

    @property
    def unit_shape(self) -> UnitShape: ...

    @property
    def work(self) -> int:
        """About how many numbers one collapsed density reads. It sizes batches and budgets."""

    @property
    def bases(self) -> dict[str, Array]:
        """For each vector block, a matrix whose columns are well-scaled directions."""

    @property
    def integrated(self) -> tuple[str, ...]:
        """The blocks that `collapsed` integrates out, besides the units."""

    def starts(self) -> list[Values]:
        """Where to look for modes, the best guess first."""

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        """log p(data, blocks not integrated), and the values completed by an exact draw of the others."""

    def joint(self, values: Values, effects: Array) -> Array:
        """log p(data, values, effects), for effects of shape (units, width)."""

    def unit_moments(self, values: Values, chunk: Array) -> tuple[Array, Array]:
        """Conditional means and variances of one chunk's effects, each (width, chunk size)."""

    def unit_draw(self, values: Values, chunk: Array, normals: Array) -> Array:
        """A conditional draw of one chunk's effects, from standard normals of the same shape."""

    def unit_centre(self, values: Values) -> Array:
        """The population coefficient that each effect is a deviation from, or zero."""


@runtime_checkable
class GibbsModel(Model, Protocol):
    @property
    def state(self) -> tuple[str, ...]:
        """The blocks that a sweep reads: those with starting values."""

    @property
    def normal_count(self) -> int: ...

    def gamma_shapes(self) -> Array:
        """These may depend on the hyperparameters, but not on the chain."""

    def with_priors(self, priors: dict[str, Prior]) -> Self: ...

    def sweep(self, values: Values, noise: Noise) -> Values:
        """One sweep: a smooth function of the values and of the priors' hyperparameters."""


def log_prior(model: Model, values: Values) -> Array:
    return sum(prior.log_density(values[name]) for name, prior in model.priors.items())


def chunked(count: int, width: int, largest: int = 512) -> UnitShape:
    """The fewest equal chunks that hold the units."""
    chunks = int(np.ceil(count / largest))
    return UnitShape(count, width, chunks, int(np.ceil(count / max(chunks, 1))))
