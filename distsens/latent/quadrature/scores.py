"""The gradient of a sum of integrals over units, from the nodes of the integrals themselves.

By Fisher's identity the gradient of a unit's log integral is a mean over the posterior of its effects u:

    ∇ log ∫ p(y, u | θ) du = E[∇ log p(y, u | θ) | y, θ].

Quadrature finds that mean only approximately, so this is not quite the derivative of the quadrature's own value. See
Louis (1982), Finding the observed information matrix when using the EM algorithm.
"""

from typing import Any, cast

from distsens.latent.quadrature import adaptive as quadrature
from distsens.latent.quadrature.hierarchy import Bucket, Quadrature
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import row_size


def sum_and_gradient(model: Model, coordinates: Coordinates, point: Array, wanted: Array) -> Array:
    """The units' log integrals summed, followed by the gradient in `point`, which is left at zero unless `wanted`."""

    def of_chunk(chunk: Bucket) -> Array:
        return _of_chunk(model, coordinates, point, chunk, wanted)

    return sum(
        device.mapped(of_chunk, bucket, row_size(bucket)).sum(axis=0)
        for bucket in cast(Quadrature, model.integrator).buckets
    )


def _of_chunk(model: Model, coordinates: Coordinates, point: Array, chunk: Bucket, wanted: Array) -> Array:
    integrator = cast(Quadrature, model.integrator)
    rule = integrator.rules[chunk.dimensions]

    def split(point: Array) -> tuple[list[Array], Any]:
        """What a density works out before it sees the effects is differentiated once, and not at every node."""
        density = integrator.units.density(coordinates.constrain(point)[0], model.priors, chunk.data)
        of_effects, prepared = jax.closure_convert(density, chunk.anchors)
        return prepared, jax.tree_util.Partial(of_effects)

    prepared, pull_back, of_effects = jax.vjp(split, point, has_aux=True)

    def density(effects: Array) -> Array:
        return of_effects(effects, *prepared)

    modes = quadrature.unit_modes(density, chunk.anchors)
    log_integrals = quadrature.log_integral(density, modes, rule)

    def add_node(index: Array, carried: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        effects, slopes = carried
        log_density, slopes_of = jax.vjp(lambda prepared: of_effects(effects, *prepared), prepared)
        weights = chunk.counted(jnp.exp(log_density + modes.log_volume + rule.log_weights[index] - log_integrals))
        return modes.at(rule.nodes[index + 1, :, None]), jax.tree.map(jnp.add, slopes, slopes_of(weights)[0])

    start = modes.at(rule.nodes[0, :, None]), jax.tree.map(jnp.zeros_like, prepared)
    slopes = jax.lax.fori_loop(0, wanted * rule.count, add_node, start)[1]
    return jnp.append(chunk.counted(log_integrals).sum(), pull_back(slopes)[0])
