"""A smooth function of the parameters at every draw, from its values at a few points.

With many rows the posterior is so narrow that such a function is nearly a parabola across it. Write each draw as
mean + z′A, where the coordinates z are uncorrelated with unit variance. Central differences along the rows of A give

    f(z) ≈ f(0) + Σ gᵢ zᵢ + Σ cᵢ zᵢ²,

as in the divided-difference filter of Nørgaard, Poulsen and Ravn (2000). The products zᵢ zⱼ that are left out have a
mean of zero. Whoever uses this must check it against the function's exact values at some real draws.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

SINGULAR = 1e-10  # an eigenvalue of the draws' correlation matrix


@dataclass(frozen=True)
class Stencil:
    """A function's `values` have the `points` on their last axis."""

    centre: np.ndarray
    axes: np.ndarray  # (coordinates, parameters)
    coordinates: np.ndarray  # (draws, coordinates)

    @cached_property
    def steps(self) -> np.ndarray:
        """So short that each point is a weighted mean of the draws, and therefore a value that the model allows."""
        return 1 / np.abs(self.coordinates).max(axis=0)

    @cached_property
    def points(self) -> np.ndarray:
        """The centre, and a step up and a step down each axis."""
        moves = self.steps[:, None] * self.axes
        return np.vstack([self.centre, self.centre + moves, self.centre - moves])

    @property
    def extremes(self) -> np.ndarray:
        """The numbers of the draws that are furthest out at each end of each axis."""
        return np.union1d(self.coordinates.argmin(axis=0), self.coordinates.argmax(axis=0))

    def derivatives(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients g and c."""
        above, below = np.split(values[..., 1:] - values[..., :1], 2, axis=-1)
        return (above - below) / (2 * self.steps), (above + below) / (2 * self.steps**2)

    def changes(self, values: np.ndarray, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The function at these draws, less its value at the centre."""
        gradients, curvatures = self.derivatives(values)
        coordinates = self.coordinates[draws].T
        return gradients @ coordinates + curvatures @ coordinates**2


def stencil_of(draws: np.ndarray) -> Stencil | None:
    """Returns None if the draws do not vary in every direction. Each axis is as near to one parameter as it can be."""
    centre, sds = draws.mean(axis=0), draws.std(axis=0)
    if not np.all(np.isfinite(sds) & (sds > 0)):
        return None
    standard = (draws - centre) / sds
    sizes, directions = np.linalg.eigh(standard.T @ standard / len(draws))
    if sizes[0] < SINGULAR:
        return None
    root, inverse_root = ((directions * sizes**power) @ directions.T for power in (0.5, -0.5))
    return Stencil(centre, root * sds, standard @ inverse_root)
