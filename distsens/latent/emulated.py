"""A model whose sums over units are a polynomial that was fitted to them. Its priors stay exact.

With n units, a term of degree k in the log likelihood is of the order n^(1 − k/2) over the posterior, so a few degrees
serve. How few depends on the scale of a covariance Σ, which is that of Box and Cox, with Σ₀ the covariance at the mode:

    (Σ₀^−½ Σ Σ₀^−½)^λ / λ,    or its log if λ = 0.

The likelihood is smooth through Σ = 0 for λ = 1, which suits noisy units. Where each unit's rows say much, the log or
the power −1/3 of Wilson and Hilferty (1931) does better. The emulator is fitted on each scale, and the best is kept.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distsens.distributions.parameters import Covariance, Layout, Values
from distsens.models.charts import Coordinates
from distsens.models.integrator import Integrator, Piece
from distsens.models.model import Model
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.polynomial import Polynomial

POWERS = (0.0, 1.0, -1 / 3)
WORK_A_DENSITY, WORK_A_SUM = 1000, 10  # besides that of the polynomial
WORK_A_BATCH = 4e6


@dataclass(frozen=True)
class Frame:
    """The variables of the polynomial: the parameters on the scales of one power, standardised."""

    layout: Layout
    centre: Values  # of the blocks that are not integrated out
    power: float
    mean: np.ndarray
    whitening: np.ndarray

    @classmethod
    def standardising(cls, layout: Layout, centre: Values, power: float, sample: Values) -> Self:
        """The frame in which the sample has mean zero and the identity for its covariance."""
        scaled = cls(layout, centre, power, np.zeros(0), np.zeros(0))._scaled(sample)
        mean = scaled.mean(axis=0)
        triangle = np.linalg.qr(scaled - mean, mode="r")
        return cls(layout, centre, power, mean, np.linalg.inv(triangle) * np.sqrt(len(scaled)))

    @np.errstate(all="ignore")
    def __call__(self, values: Values) -> np.ndarray:
        return (self._scaled(values) - self.mean) @ self.whitening

    def _scaled(self, values: Values) -> np.ndarray:
        columns = []
        for block in (block for block in self.layout.blocks if block.name in self.centre):
            value = values[block.name]
            if isinstance(block, Covariance):
                columns.append(symmetric.pack(self._of_matrices(value, self.centre[block.name])))
            elif block.support == "positive":  # a precision or a shape, whose inverse is like a variance
                columns.append(self._box_cox(self.centre[block.name] / value)[:, None])
            else:
                columns.append(value if value.ndim == 2 else value[:, None])
        return np.hstack(columns)

    def _of_matrices(self, matrices: np.ndarray, centre: np.ndarray) -> np.ndarray:
        inverse_root = np.linalg.inv(np.linalg.cholesky(centre))
        relative = inverse_root @ matrices @ inverse_root.T
        if self.power == 1:
            return relative
        sizes, axes = np.linalg.eigh(np.where(np.abs(relative) < 1e100, relative, 0))  # whose zeros give infinities
        return axes * self._box_cox(sizes)[:, None] @ axes.mT

    def _box_cox(self, ratios: np.ndarray) -> np.ndarray:
        return ratios**self.power / self.power if self.power else np.log(ratios)


@dataclass(frozen=True, eq=False)
class Emulator:
    frame: Frame
    polynomial: Polynomial
    reach: float  # the radius, in the frame, of the region that it stands for

    def distances(self, values: Values) -> np.ndarray:
        """From the middle of the region, as shares of the way to its edge."""
        return np.nan_to_num(np.linalg.norm(self.frame(values), axis=1) / self.reach, nan=np.inf)

    def sums(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The sums, and which points are inside the region. The others get the sums of its middle."""
        variables = self.frame(values)
        with np.errstate(all="ignore"):
            inside = np.linalg.norm(variables, axis=1) < self.reach
        return self.polynomial(np.where(inside[:, None], variables, 0)), inside


@pytree
class Emulated(Integrator):
    """It holds no data, and gives a density of zero outside the emulator's region."""

    empty: Integrator  # the exact one, without its units
    emulator: Emulator | None = static()

    has_chunks: ClassVar[bool] = True
    sums_elsewhere: ClassVar[bool] = True

    @property
    def linear(self) -> tuple[str, ...]:
        return self.empty.linear

    @property
    def work(self) -> int:
        assert self.emulator
        polynomial = self.emulator.polynomial
        terms, sums = polynomial.coefficients.shape
        return WORK_A_DENSITY + terms * polynomial.degree + sums * (WORK_A_SUM + terms // 8)

    @property
    def is_slight(self) -> bool:
        return True

    def batch_size(self, model: Model) -> int:
        return int(np.clip(WORK_A_BATCH // self.work, 16, 1024))

    def holding(self, piece: Piece | None) -> Self:
        return replace(self, emulator=None)

    def sums_at(self, model: Model, coordinates: Coordinates, points: np.ndarray, gradients: bool) -> np.ndarray:
        """A last column holds what is added to the log density."""
        assert self.emulator
        with np.errstate(all="ignore"):
            sums, inside = self.emulator.sums(coordinates.constrain(points)[0])
        return np.column_stack([sums, np.where(inside, 0, -np.inf)])

    def from_sums(self, model: Model, values: Values, sums: Array, normals: Array) -> tuple[Array, Values]:
        log_density, values = self.empty.from_sums(model, values, sums[..., :-1], normals)
        return log_density + sums[..., -1], values
