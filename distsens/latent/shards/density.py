"""One shard's density, for chains in lockstep, with the effects of its own units whitened.

The rows are dealt by one term, whose effects u stay with their shard. The population's parameters θ and the effects v
of the other terms are `Given`. A normal `StandIn` takes the gradient of a unit's log likelihood to be

    b + B θ + ∑ J v − A u,

where the sum is over its rows. With P the prior precision of u, and L L′ = A + P, the unit's coordinates z give

    u = L′⁻¹ (L⁻¹ (b + B θ + ∑ J v) + z).

The density of z has the true likelihood and this map's Jacobian, so it is exact whatever the stand-in. The better that
is, the nearer z is to standard normal, and the less it holds θ and v back.

A shard is cut into pieces of whole units, which stay in the processor's cache. Its arrays have the pieces on their
first axis, then units or observations, and any chains last. Padding is rows of no weight, and units with no rows.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.whitening.lockstep import (
    added_at,
    each_times,
    joined,
    lockstep_kernel,
    rows_at,
    split,
    stored,
)
from distsens.models.problem import Fitted
from distsens.models.regression import Regression, Rows, observation_places
from distsens.numerics import small
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static, tree_map
from distsens.numerics.backend.vectorised import vectorised_sum

ROWS_A_PIECE, MANY_ROWS = 4000, 5000
LARGEST_SHARE = 0.25  # of a piece, that one unit may fill
ROOM_STEP = 1.25


@pytree
class Form:
    """What all shards have in common."""

    regression: Regression
    dealt: int = static()  # the position of the term by which the rows are dealt
    blocks: tuple[tuple[str, tuple[int, ...]], ...] = static()  # the parameters that rows depend on, and their shapes
    rows: float = static()  # this and the next are those of a typical shard
    units: float = static()

    @property
    def has_many_rows(self) -> bool:
        return self.rows >= MANY_ROWS

    @property
    def has_many_look_ups(self) -> bool:
        return self.has_many_rows

    @property
    def width(self) -> int:
        return len(self.regression.terms[self.dealt].group.terms)


class Given(NamedTuple):
    """What the driver holds of each chain, or a gradient in that."""

    population: Array  # the `blocks` of the form, end to end
    precision: Array  # of the dealt term's effects
    shared: tuple[Array, ...]  # each other term's effects: (units, effects, chains)


class Pieces(NamedTuple):
    rows: Rows
    seats: Array  # each observation's unit, by its place in its piece
    codes: tuple[Array, ...]  # and its unit of each other term
    units: Array  # in each place, the unit's number in the shard, or −1


class StandIn(NamedTuple):
    """b, A, B and each other term's J, with the effects about which they were found."""

    pull: Array
    curvature: Array
    of_population: Array
    of_shared: tuple[Array, ...]
    centre: Array


def cut_into_pieces(form: Form, fitted: Fitted) -> Pieces:
    """Nearly all shards get the same shapes, so that a worker compiles each kernel once."""
    places = observation_places(fitted.design)
    codes = [grouping.units.codes[places[0]] for grouping in fitted.groupings]
    dealt_codes = codes.pop(form.dealt)
    sizes = np.bincount(dealt_codes)
    count = 2 ** int(math.log2(max(1, min(form.rows / ROWS_A_PIECE, LARGEST_SHARE * len(dealt_codes) / sizes.max()))))
    seat, piece = np.divmod(np.argsort(np.argsort(-sizes, kind="stable")), count)  # in turn, the largest first
    lengths = np.bincount(piece, sizes, count).astype(int)
    spare = 1 + 3 / math.sqrt(form.units)
    units = np.full((count, _room(seat.max() + 1, spare * form.units / count)), -1)
    units[piece, seat] = np.arange(len(sizes))
    observations = np.full((count, _room(lengths.max(), spare * form.rows / len(places) / count)), -1)
    is_real = np.arange(observations.shape[1]) < lengths[:, None]
    observations[is_real] = np.lexsort([seat[dealt_codes], piece[dealt_codes]])
    rows = form.regression.rows(fitted.design, fitted.groupings, np.where(is_real, places[:, observations], -1))
    rows = rows._replace(weights=1.0 * is_real[None] if rows.weights is None else rows.weights)
    return Pieces(
        tree_map(lambda array: np.moveaxis(array, -2, 0)[..., None].copy(), rows),
        seat[dealt_codes][observations].astype(np.int32),
        tuple(of_term[observations].astype(np.int32) for of_term in codes),
        units,
    )


def _room(needed: int, usual: float) -> int:
    return math.ceil(usual * ROOM_STEP ** max(0, math.ceil(math.log(needed / usual, ROOM_STEP))))


def whitened_effects(root: small.Root, pull: Array, standard: Array) -> Array:
    """L′⁻¹ (L⁻¹ pull + standard) for each unit. The effects are on the second axis, but on the first of the root's."""
    solved = jnp.stack(root.solve(pull.swapaxes(0, 1)[:, None]))
    return root.solve_transposed(solved + standard.swapaxes(0, 1)[:, None])[:, 0].swapaxes(0, 1)


@lockstep_kernel
def log_density(form: Form, pieces: Pieces, stand_in: StandIn, standard: Array, given: Given) -> Array:
    """Each chain's log density, and then its gradient in all that is given, as one column."""

    def add(sums: tuple[Array, Given], parts: tuple[Pieces, StandIn, Array]) -> tuple[tuple[Array, Given], None]:
        total, gradient = sums
        piece, of_piece, standard = stored(parts)

        def of_rows(by_row: Given) -> Array:
            root, pull = _conditional(piece, of_piece, by_row)
            effects = stored(whitened_effects(root, pull, standard))
            log_likelihoods = _log_likelihoods(form, piece, by_row, rows_at(effects, piece.seats))
            log_priors = _log_priors(by_row.precision, effects) - root.log_det() / 2
            of_precision = len(effects) * small.cholesky(by_row.precision).log_det() / 2
            return vectorised_sum(log_likelihoods, (0,)) + vectorised_sum(log_priors, (0,)) + of_precision

        part, backwards = jax.vjp(of_rows, _at_rows(given, piece))
        (pulled,) = backwards(jnp.ones_like(part))
        shared = tuple(map(added_at, gradient.shared, piece.codes, pulled.shared))
        gradient = Given(gradient.population + pulled.population, gradient.precision + pulled.precision, shared)
        return (total + part, gradient), None

    zeros = jnp.zeros(standard.shape[-1]), tree_map(jnp.zeros_like, given)
    total, gradient = jax.lax.scan(add, zeros, (pieces, stand_in, standard))[0]
    return joined([total[None], *jax.tree.leaves(gradient)])


class Noise(NamedTuple):
    momentum: Array
    step: Array  # this and the next have a number for each unit and chain
    uniform: Array


@lockstep_kernel
def transition(
    form: Form, pieces: Pieces, stand_in: StandIn, standard: Array, given: Given, noise: Noise, steps: Array
) -> tuple[Array, Array, Array]:
    """A Hamiltonian transition of each unit by itself. Gives its coordinates, its effects, and its chance of moving.

    The steps are those of `samplers/hamiltonian/integrator.py`, which are exact for a standard normal.
    """

    def of_piece(parts: tuple[Pieces, StandIn, Array, Noise]) -> tuple[Array, Array, Array]:
        piece, of_piece, start, noise = stored(parts)
        by_row = _at_rows(given, piece)
        root, pull = _conditional(piece, of_piece, by_row)

        def log_densities(standard: Array) -> Array:
            effects = stored(whitened_effects(root, pull, standard))
            log_likelihoods = stored(_log_likelihoods(form, piece, by_row, rows_at(effects, piece.seats)))
            return _by_unit(piece, log_likelihoods) + _log_priors(given.precision, effects)

        def one_step(done: Array, carried: tuple[Array, ...]) -> tuple[Array, ...]:
            """The first has no length, and finds the force and the energy at the start."""
            position, momentum, force, first_energy, _ = carried
            step = (done > 0) * noise.step[:, None]
            cosine, sine = (jnp.where(done > 0, turn, rest) for turn, rest in zip(turns, (1.0, 0.0), strict=True))
            momentum = momentum + step / 2 * force
            position, momentum = cosine * position + sine * momentum, cosine * momentum - sine * position
            here, backwards = jax.vjp(log_densities, position)
            force = backwards(jnp.ones_like(here))[0] + position
            momentum = momentum + step / 2 * force
            energy = (momentum**2).sum(axis=1) / 2 - here
            return position, momentum, force, jnp.where(done > 0, first_energy, energy), energy

        turns = stored((jnp.cos(noise.step)[:, None], jnp.sin(noise.step)[:, None]))
        carried = start, noise.momentum, jnp.zeros_like(start), *[jnp.zeros_like(noise.step)] * 2
        end, _, _, first_energy, energy = jax.lax.fori_loop(0, steps + 1, one_step, carried)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(first_energy - energy, 0)))
        end = jnp.where((noise.uniform < chance)[:, None], end, start)
        return end, whitened_effects(root, pull, end), chance

    return jax.lax.map(of_piece, (pieces, stand_in, standard, noise))


@lockstep_kernel
def expansion(form: Form, pieces: Pieces, given: Given, effects: Array, is_whole: Array) -> tuple[Array, StandIn]:
    """Each unit's log likelihood, and the stand-in that matches its derivatives, averaged over the last axis.

    `given` is one point. Unless the stand-in `is_whole`, its B and J are left at zero.
    """
    lanes = effects.shape[-1]
    widths = [form.width, len(given.population), *(table.shape[1] for table in given.shared)]

    def of_piece(parts: tuple[Pieces, Array]) -> tuple[Array, StandIn]:
        piece, effects = stored(parts)
        by_row = _at_rows(given, piece)

        def slopes_at(shifts: Array) -> tuple[Array, Array]:
            of_own, of_population, *of_shared = split(jnp.tile(shifts[:, None], lanes), [(width,) for width in widths])
            shared = tuple(rows + shift[None] for rows, shift in zip(by_row.shared, of_shared, strict=True))
            moved = by_row._replace(population=by_row.population + of_population, shared=shared)
            dealt_effects = rows_at(effects, piece.seats) + of_own[None]
            log_likelihoods, backwards = jax.vjp(
                lambda dealt_effects: _log_likelihoods(form, piece, moved, dealt_effects), dealt_effects
            )
            return backwards(jnp.ones_like(log_likelihoods))[0].mean(axis=-1), log_likelihoods.mean(axis=-1)

        slopes, change, log_likelihoods = jax.linearize(slopes_at, jnp.zeros(sum(widths)), has_aux=True)
        changes = jax.lax.fori_loop(
            0,
            jnp.where(is_whole, sum(widths), form.width),
            lambda column, changes: changes.at[column].set(change(jnp.eye(sum(widths))[column])),
            jnp.zeros((sum(widths), *slopes.shape)),
        )
        of_own, of_population, *of_shared = jnp.split(jnp.moveaxis(changes, 0, -1), np.cumsum(widths[:-1]), axis=-1)
        linear = _by_unit(piece, of_population), tuple(of_shared)
        stand_in = StandIn(jnp.zeros(effects.shape[:2]), -_by_unit(piece, of_own), *linear, effects.mean(axis=-1))
        pull = _by_unit(piece, slopes) - _pull(piece, stand_in, by_row)[..., 0]
        return _by_unit(piece, log_likelihoods), stand_in._replace(pull=pull)

    return jax.lax.map(of_piece, (pieces, effects))


def _at_rows(given: Given, piece: Pieces) -> Given:
    return given._replace(shared=tuple(map(rows_at, given.shared, piece.codes)))


def _by_unit(piece: Pieces, by_row: Array) -> Array:
    return added_at(jnp.zeros((len(piece.units), *by_row.shape[1:])), piece.seats, by_row)


def _pull(piece: Pieces, stand_in: StandIn, by_row: Given) -> Array:
    """b + B θ + ∑ J v."""
    pull = stand_in.pull[..., None] + jnp.tensordot(stand_in.of_population, by_row.population, 1)
    if not by_row.shared:
        return pull
    return pull + _by_unit(piece, sum(map(each_times, stand_in.of_shared, by_row.shared)))


def _conditional(piece: Pieces, stand_in: StandIn, by_row: Given) -> tuple[small.Root, Array]:
    precision = jnp.moveaxis(stand_in.curvature, 0, -1)[..., None] + by_row.precision[:, :, None]
    return small.cholesky(precision), stored(_pull(piece, stand_in, by_row))


def _log_priors(precision: Array, effects: Array) -> Array:
    """Each unit's, less the terms that do not hold its effects."""
    return -(jnp.einsum("ijc,ujc->uic", precision, effects) * effects).sum(axis=1) / 2


def _log_likelihoods(form: Form, piece: Pieces, by_row: Given, dealt_effects: Array) -> Array:
    """Each observation's, given the effects of its units as (observations, effects, chains)."""
    blocks = split(by_row.population, [shape for _, shape in form.blocks])
    values: Values = {name: block[..., None, None, :] for (name, _), block in zip(form.blocks, blocks, strict=True)}
    by_term = [*by_row.shared[: form.dealt], dealt_effects, *by_row.shared[form.dealt :]]
    effects: Sequence[Any] = [list(of_term.swapaxes(0, 1)[:, None]) for of_term in by_term]
    distribution = form.regression.distribution(values, piece.rows, effects)
    pointwise = form.regression.pointwise(distribution._replace(eta=stored(distribution.eta)))
    return (piece.rows.weights * pointwise)[0]
