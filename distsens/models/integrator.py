"""How a model's effects are integrated out. A model has one integrator, which holds the data in the form that it needs.

An integrator is a pytree. A method that takes `values` runs inside a kernel, unless it says otherwise, and is given
the model for its priors and terms. If the integrator `is_slight`, the same methods also run on NumPy, with a batch of
points on the first axis of every value and of every result.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from distsens.distributions.parameters import Values
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.noise import Draw

if TYPE_CHECKING:
    from distsens.models.model import Model

SLIGHT_WORK = 200_000
SLIGHT_BATCH = (4e6, 1024)  # NumPy's cost for each operation is spread over the points of a batch
MOST_POINTS_ON_GPU = 128


class Piece(NamedTuple):
    """Some units of a shard. The model of any shard can hold them in place of its own, and numbers them from zero."""

    units: np.ndarray  # their numbers in their shard, with -1 for padding
    arrays: Any


class Integrator:
    """Callers read these facts, and then use the methods that go with them."""

    integrates: ClassVar[bool] = True  # so that a sampler need only draw the population parameters
    has_chunks: ClassVar[bool] = False  # the units are independent, and are summed over and drawn chunk by chunk
    draws_jointly: ClassVar[bool] = False  # the effects are jointly normal, and can only be drawn all at once
    proposes_effects: ClassVar[bool] = False  # beside the parameters and outside JAX, as `latent.field` does
    is_sharded: ClassVar[bool] = False  # its sums over units are tasks on the workers
    sums_elsewhere: ClassVar[bool] = False  # they come from `sums_at`, and not from rows that it holds
    differentiable: ClassVar[bool] = False  # JAX is to differentiate `collapsed` and batch it
    allows_flat_variances: ClassVar[bool] = False  # its builder can tell whether they give a posterior
    batch_limits: ClassVar[tuple[float, int]] = (1e6, 128)  # the work and the points of a kernel call

    @property
    def linear(self) -> tuple[str, ...]:
        """The blocks that it integrates out with the effects, if their priors are normal."""
        return ()

    @property
    def work(self) -> int:
        """About how many numbers one collapsed density reads."""
        return 0

    @property
    def obstacle(self) -> str | None:
        """Why `auto` should leave the effects to a chain. It completes "because …"."""
        return None

    @property
    def can_sweep(self) -> bool:
        return False

    @property
    def has_many_rows(self) -> bool:
        return False

    @property
    def is_slight(self) -> bool:
        """Whether NumPy gives a fit's densities sooner than a kernel could be compiled and run."""
        return False

    def batch_size(self, model: Model) -> int:
        """The power of two, from 8 up, whose densities take about the work of a call."""
        work, most = SLIGHT_BATCH if model.is_slight else self.batch_limits
        if device.on_gpu():
            work, most = device.current().step, MOST_POINTS_ON_GPU
        return int(2 ** np.clip(np.log2(work / model.work), 3, np.log2(most)).astype(int))

    def completion_size(self, model: Model) -> int:
        return sum(len(block.columns) for block in model.layout.blocks if block.name in model.integrated)

    def collapsed(self, model: Model, values: Values, normals: Array) -> tuple[Array, Values]:
        return self.from_sums(model, values, self.unit_sums(model, values, differentiated=True), normals)

    def joint(self, model: Model, values: Values, effects: Array) -> Array:
        """The joint density of a model that keeps its rows nowhere else."""
        raise NotImplementedError

    def sweep(self, model: Model, values: Values, draw: Draw) -> Values:
        raise NotImplementedError

    def anchored(self, model: Model, values: Values) -> Self:
        """The same density, quicker to compute near these values. Not for use in a kernel."""
        return self

    def for_passes(self, passes: float) -> Self:
        """The same density, on NumPy if so few passes over the rows would not repay compiling."""
        return self

    # Quadrature is approximate, and better at each higher level. Any other integrator has no dimensions.

    @property
    def dimensions(self) -> int:
        """The dimensions of the widest integral."""
        return 0

    @property
    def level(self) -> int:
        return 0

    def refined(self, level: int) -> Self:
        return self

    def sampled(self) -> Self | None:
        """A far cheaper density that is roughly the same, from a sample of the units; or None if they are few."""
        return None

    def multimodal_units(self, model: Model, values: Values) -> int:
        """How many units have a second mode that matters, given these values. Not for use in a kernel."""
        return 0

    # With `has_chunks`:

    @property
    def chunk_count(self) -> int:
        return 0

    @property
    def chunk_units(self) -> list[np.ndarray]:
        """The units of each chunk, with -1 for padding."""
        raise NotImplementedError

    def chunk(self, number: int) -> tuple[np.ndarray, Any]:
        """The chunk's units, with -1 for padding, and its data."""
        raise NotImplementedError

    def without_copies(self) -> tuple[Self, np.ndarray | None]:
        """The integrator whose chunks hold one unit of each kind; and, if that drops any, each unit's twin in them."""
        return self, None

    def pieces(self) -> list[Piece]:
        raise NotImplementedError

    def holding(self, piece: Piece | None) -> Self:
        """The same integrator on other units, or on none."""
        raise NotImplementedError

    def in_parts(self, most: float) -> list[Self]:
        """Integrators whose `unit_sums` add up to its own, each with about so many numbers of data at the most."""
        return [self]

    def unit_sums(self, model: Model, values: Values, *, differentiated: bool = False) -> Array:
        """What `collapsed` sums over units, as a vector. It may be quicker if JAX need not differentiate it."""
        raise NotImplementedError

    def sums_at(self, model: Model, coordinates: Any, points: np.ndarray, gradients: bool) -> np.ndarray:
        """With `sums_elsewhere`, what `latent.sums.sums_at` gives. Not for use in a kernel."""
        raise NotImplementedError

    def from_sums(self, model: Model, values: Values, sums: Array, normals: Array) -> tuple[Array, Values]:
        """The rest of `collapsed`."""
        raise NotImplementedError

    # With `has_chunks`, these give a chunk's effects as (terms, units). With `draws_jointly` the chunk is None, and
    # they give the flat vector of all effects. `latent.sources` runs them over draws, and hides the difference.

    def effect_moments(self, model: Model, values: Values, chunk: Any) -> tuple[Array, Array]:
        """The effects' means and variances, given the population."""
        raise NotImplementedError

    def effect_draw(self, model: Model, values: Values, chunk: Any, noise: Array) -> Array:
        """`noise` is a random key for a chunk, or NumPy's generator for a batch. With no chunk it is
        a standard normal for each effect."""
        raise NotImplementedError


@pytree
class NoIntegrator(Integrator):
    """A chain samples any effects, in coordinates that `latent.whitening` gives it."""

    reason: str | None = static(default=None)

    integrates: ClassVar[bool] = False
    differentiable: ClassVar[bool] = True

    @property
    def obstacle(self) -> str | None:
        return self.reason

    def collapsed(self, model: Model, values: Values, normals: Array) -> tuple[Array, Values]:
        """The density of a model that has no effects."""
        return model.joint(values, jnp.zeros(0)), values
