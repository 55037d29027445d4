"""Any other density as the target of a whitened chain. Its units, if it has any, are independent given the population.

Nothing is known of how a unit's density is made up, so its mean and its log sds follow the population's point θ to
first order. With R a root of the unit's covariance at θ₀, and z its whitened coordinates, its effects are

    m + A(θ − θ₀) + R (exp(B(θ − θ₀)) ∘ z).
"""

from functools import partial

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.factor.units import UnitFactor
from distsens.latent.whitening.lockstep import by_chain
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.models.protocols import effect_count
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import row_kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.samplers.whitened.frame import Average, Frame, Placed

MOST_DERIVATIVES = 2e7  # effects × population coordinates. With more, units do not follow the population
MOST_WORK_IN_LOCKSTEP = 1e5
NUDGE = 1e-5
FLATTEST = 0.05  # of the curvature that is typical of the units


@pytree
class UnitShape:
    point: Array
    mean: Array  # (units, effects a unit)
    roots: Array  # of each unit's covariance
    derivatives: Array | None  # of the means and of the log sds: (population coordinates, 2 × effects)
    log_det: Array


@pytree
class UnitTarget:
    model: Model
    work: int = static()
    lanes: int = static()
    is_compiled: bool = static(default=True)  # always, since a user's density is written for JAX

    @property
    def counts(self) -> tuple[int, int]:
        return effect_count(self.model), 0

    @property
    def has_many_rows(self) -> bool:
        return self.model.has_many_rows

    has_many_look_ups = has_many_rows
    needs_correction = False

    def place(self, frame: Frame, point: Array, log_dilation: Array, whitened: Array, plain: Array) -> Placed:
        return by_chain(partial(self._place_one, frame.shape, frame.coordinates))(point, whitened)

    def curvature(self, parameters: np.ndarray, effects: np.ndarray) -> dict[str, np.ndarray]:
        by_draw = list(map(self.derivatives, map(self.model.layout.read, parameters), effects))
        return {name: np.mean([at_draw[name] for at_draw in by_draw], axis=0) for name in by_draw[0]}

    def derivatives(self, values: Values, effects: np.ndarray) -> dict[str, np.ndarray]:
        """Each unit's gradient, and minus its Hessian."""
        values = {name: np.asarray(value) for name, value in values.items()}
        return jax.device_get(_derivatives(self, values, effects)) if self.model.groups else {}

    def _place_one(self, shape: UnitShape | None, coordinates: Coordinates, point: Array, whitened: Array) -> Placed:
        values, log_jacobian = coordinates.constrain(point)
        effects = whitened
        if shape is not None:
            changes = (
                jnp.zeros(2 * len(whitened)) if shape.derivatives is None else (point - shape.point) @ shape.derivatives
            )
            shift, log_sds = changes.reshape(2, *shape.mean.shape)
            spread = jnp.einsum("uij,uj->ui", shape.roots, jnp.exp(log_sds) * whitened.reshape(shift.shape))
            effects = (shape.mean + shift + spread).ravel()
            log_jacobian = log_jacobian + shape.log_det + log_sds.sum()
        return Placed(self.model.joint(values, effects) + log_jacobian, values, effects)


@row_kernel
def _derivatives(target: UnitTarget, values: Values, effects: Array) -> dict[str, Array]:
    """Units are independent, so one product with the Hessian gives a row of every unit's."""
    model = target.model
    effects = effects.reshape(model.groups[0].units, -1)
    gradients, change = jax.linearize(jax.grad(lambda effects: model.joint(values, effects.ravel())), effects)
    rows = jax.lax.map(lambda which: change(which[None] + jnp.zeros(effects.shape)), jnp.eye(effects.shape[1]))
    return {"gradients": gradients, "precisions": -jnp.moveaxis(rows, 0, 1)}


class UnitShaper:
    def __init__(self, model: Model, lanes: int) -> None:
        """Only a cheap density gains by advancing chains together, since its arrays are not laid out for that."""
        work = 20 * (sum(np.size(array) for array in jax.tree.leaves(model)) + effect_count(model))
        self.target = UnitTarget(model, work, lanes if work <= MOST_WORK_IN_LOCKSTEP else 1)

    def shape(self, coordinates: Coordinates, average: Average, *, anchored: bool) -> tuple[UnitShape | None, float]:
        if not self.target.model.groups:
            return None, 1.0
        central = self.target.derivatives(coordinates.constrain(average.point)[0], average.effects)
        averaged = average.curvature or central
        factor = UnitFactor(_positive(averaged["precisions"]).T)
        roots = np.moveaxis(factor.roots(), -1, 0)

        def solved(vectors: np.ndarray) -> np.ndarray:
            return factor.draw(np.nan_to_num(vectors, posinf=0, neginf=0).T).T

        def derivatives_along(direction: np.ndarray) -> np.ndarray:
            values = coordinates.constrain(average.point + NUDGE * direction)[0]
            nudged = self.target.derivatives(values, average.effects)
            change = {name: (nudged[name] - central[name]) / NUDGE for name in central}
            log_sds = -np.sum(roots * (np.nan_to_num(change["precisions"], posinf=0, neginf=0) @ roots), axis=1) / 2
            return np.append(solved(change["gradients"]), np.clip(log_sds, -2, 2))

        size = len(average.point)
        mean = average.effects.reshape(roots.shape[:2])
        derivatives = (
            np.array([derivatives_along(row) for row in np.eye(size)]) if size * mean.size <= MOST_DERIVATIVES else None
        )
        log_det = -factor.log_dets.sum() / 2
        return UnitShape(
            average.point, mean if anchored else mean + solved(averaged["gradients"]), roots, derivatives, log_det
        ), 1.0


def _positive(precisions: np.ndarray) -> np.ndarray:
    """A density that is not log-concave is flat, or curves the wrong way, at some units."""
    precisions = np.nan_to_num(precisions, posinf=0, neginf=0)
    typical = np.median(np.abs(np.diagonal(precisions, axis1=1, axis2=2)), axis=0)
    scales = np.sqrt(np.outer(*[np.where(typical > 0, typical, 1)] * 2))
    standard = (precisions + precisions.mT) / 2 / scales
    return symmetric.clipped(standard, lambda sizes: FLATTEST * (np.median(sizes.min(axis=1)) or 1)) * scales
