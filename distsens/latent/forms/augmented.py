"""The form of a regression that is Gaussian given one latent number a row, and so has a Gibbs sweep.

The latent numbers are drawn first, so that no chain has to carry them.
"""

from distsens.distributions.parameters import Values
from distsens.inputs.job.stated import Stated
from distsens.latent.forms.rowwise import RowwiseRegression, rowwise
from distsens.models.conjugate import conditional, draw_precision
from distsens.models.model import Model
from distsens.models.problem import Fitted
from distsens.models.scales.working import RoughFit
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jnp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.noise import Draw


@pytree
class AugmentedRegression(RowwiseRegression):
    whitened: Array  # (terms, rows)
    gram: Array

    @property
    def state(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.layout.blocks)

    @property
    def can_sweep(self) -> bool:
        return True

    def sweep(self, values: Values, draw: Draw) -> Values:
        precision, origin = values.get("precision", 1.0), self.guesses[0]["coef"]
        now, at_origin = (self.rows.population_part(coef)[0] for coef in (values["coef"], origin))
        latent, weights = self.regression.family.augment(now, self.rows.seen.y[0], precision, draw)
        weighted = self.whitened if weights is None else self.whitened * weights[None]
        gram = self.gram if weights is None else weighted @ self.whitened.T
        # The conditional does not read the last row of the squares.
        squares = jnp.pad(jnp.column_stack([gram, weighted @ (latent - at_origin)]), [(0, 1), (0, 0)])
        normals = draw.normal(size=len(origin))
        coef = conditional(precision * squares, self.priors["coef"], origin, self.bases["coef"], normals).draw
        if "precision" not in values:
            return {"coef": coef}
        misfit = jnp.sum((1.0 if weights is None else weights) * (latent - self.rows.population_part(coef)[0]) ** 2)
        return {
            "coef": coef,
            "precision": draw_precision(self.priors["precision"], values["precision"], len(latent), misfit, draw),
        }


def augmented(
    population: Model, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]
) -> AugmentedRegression | None:
    if fitted.regression.terms or not (fitted.is_plain and fitted.regression.family.can_augment):
        return None
    model = rowwise(population, fitted)
    whitened = model.bases["coef"].T @ model.rows.fixed[:, 0]
    return AugmentedRegression(**vars(model), whitened=whitened, gram=whitened @ whitened.T)
