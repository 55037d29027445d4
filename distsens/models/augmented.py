"""Regressions that are Gaussian given one latent number a row, and so have a Gibbs sweep.

The latent numbers are drawn first, so that no chain has to carry them.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from distsens.models.conjugate import conditional, draw_precision
from distsens.models.families import StudentT, Tobit
from distsens.models.rowwise import RowwiseRegression
from distsens.numerics.compiled import Array, pytree
from distsens.numerics.noise import Draw
from distsens.parameters import Values


@pytree
class AugmentedRegression(RowwiseRegression):
    whitened: Array  # (terms, rows)
    gram: Array

    @property
    def state(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.layout.blocks)

    def sweep(self, values: Values, draw: Draw) -> Values:
        precision, origin = values.get("precision", 1.0), self.guesses[0]["coef"]
        latent, weights = self._latent(self._eta(values["coef"]), precision, draw)
        weighted = self.whitened if weights is None else self.whitened * weights[None]
        gram = self.gram if weights is None else weighted @ self.whitened.T
        # The conditional does not read the last row of the squares.
        squares = jnp.pad(jnp.column_stack([gram, weighted @ (latent - self._eta(origin))]), [(0, 1), (0, 0)])
        normals = draw.normal(size=len(origin))
        coef = conditional(precision * squares, self.priors["coef"], origin, self.bases["coef"], normals).draw
        if "precision" not in values:
            return {"coef": coef}
        misfit = jnp.sum((1.0 if weights is None else weights) * (latent - self._eta(coef)) ** 2)
        return {"coef": coef, "precision": draw_precision(self.priors["precision"], len(latent), misfit, draw)}

    def _eta(self, coef: Array) -> Array:
        return self.offset[0] + coef @ self.fixed[:, 0]

    def _latent(self, eta: Array, precision: Array, draw: Draw) -> tuple[Array, Array | None]:
        """A response with Gaussian errors, and the weights of its rows."""
        family, y = self.family, self.response[0]
        if isinstance(family, StudentT):  # a scale mixture of normals
            return y, draw.gamma((family.df + 1) / 2, (family.df + precision * (y - eta) ** 2) / 2)
        # Tobit, as in Chib, and probit, as in Albert and Chib: the latent response is beyond a limit.
        side, limit = (family.side(y), y) if isinstance(family, Tobit) else (2 * y - 1, 0.0)
        beyond = draw.truncated_normal(side * (limit - eta), precision**-0.5, upper=0.0)
        return limit - side * beyond, None


def augmented(model: RowwiseRegression) -> Any:
    whitened = model.bases["coef"].T @ np.asarray(model.fixed[:, 0])
    return AugmentedRegression(**vars(model), whitened=whitened, gram=whitened @ whitened.T)
