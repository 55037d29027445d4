"""The coordinates that a whitened chain moves in, and what it needs to know of a model to find them."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.whitening.lockstep import split
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.compiled import stored
from distsens.numerics.backend.trees import pytree
from distsens.samplers.whitened.metric import Metric


class Placed(NamedTuple):
    """Each array has the chains on its last axis."""

    log_density: Array  # with the Jacobian of the effects
    values: Values
    effects: Array


class Target(Protocol):
    """A pytree: the model's density, given the coordinates of its effects and a `shape` that maps them.

    Whitened coordinates are nearly standard normal once the shape is fitted. Plain ones are only shifted and scaled.
    """

    @property
    def model(self) -> Model: ...

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of whitened and of plain coordinates."""

    @property
    def work(self) -> int:
        """About how many numbers a gradient reads."""

    @property
    def lanes(self) -> int:
        """The number of chains that advance together."""

    @property
    def is_compiled(self) -> bool:
        """Otherwise it runs on NumPy."""

    @property
    def needs_correction(self) -> bool:
        """Whether it has so many effects, each with its own skew, that a frame's correction pays."""

    @property
    def has_many_rows(self) -> bool: ...

    @property
    def has_many_look_ups(self) -> bool: ...

    def place(self, frame: "Frame", point: Array, log_dilation: Array, whitened: Array, plain: Array) -> Placed:
        """Maps the effects' coordinates to effects, at the population's `point`. Chains come last."""

    def curvature(self, parameters: np.ndarray, effects: np.ndarray) -> dict[str, np.ndarray]:
        """The derivatives of the density that a shape is fitted to, averaged over these rows, one for each lane."""


class Average(NamedTuple):
    """The means of some draws, to which a shape is fitted."""

    point: np.ndarray
    values: Values
    effects: np.ndarray
    curvature: dict[str, np.ndarray]


class Shaper(Protocol):
    """What fits the shapes of a target. It stays in the driver."""

    @property
    def target(self) -> Target: ...

    def shape(self, coordinates: Coordinates, average: Average, *, anchored: bool) -> tuple[Any, float]:
        """A shape, and the largest sd that it is known to leave.

        An anchored one maps zero to the average effects. Otherwise zero is a Newton step on from there.
        """


@pytree
class Frame:
    """A position is the whitened coordinates, the plain ones, and the population's.

    Rows that only bound a unit's effect, as when all its responses are alike, say the same at any scale. The effect
    then grows with its sd, which no normal approximation foresees. So a regression's map is used on a scale that is
    dilated by exp(tanh(slopes · point + shift)): sds and coefficients are divided by that, and effects multiplied.
    """

    coordinates: Coordinates
    metric: Metric
    shape: Any
    plain_centre: Array
    plain_sds: Array
    dilation: Array  # its slopes, and then its shift
    correction: Metric | None = None  # of the whitened coordinates

    def place(self, target: Target, position: Array) -> tuple[Placed, Array]:
        """The values, effects and log density at a position, and the population's point there."""
        shapes = [(count,) for count in (*target.counts, len(self.metric.sds))]
        whitened, plain, standard = stored(split(position, shapes))
        whitened, of_correction = stored(self.correction.point(whitened)) if self.correction else (whitened, 0.0)
        plain = self.plain_centre[:, None] + self.plain_sds[:, None] * plain
        point, log_jacobian = self.metric.point(standard)
        placed = target.place(self, point, xp.tanh(self.dilation[:-1] @ point + self.dilation[-1]), whitened, plain)
        return placed._replace(log_density=placed.log_density + log_jacobian + of_correction), point
