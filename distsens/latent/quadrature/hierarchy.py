"""Any model whose units are independent given the population. They are integrated out by quadrature."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any, ClassVar, Protocol, Self, cast

import numpy as np

from distsens.distributions.parameters import Covariance, Values
from distsens.latent.quadrature import adaptive as quadrature
from distsens.latent.quadrature.kernels import Integrand, blocks_of
from distsens.latent.quadrature.linear_units import LinearUnits
from distsens.latent.quadrature.second_modes import ModeSearch
from distsens.models.integrator import Integrator, Piece
from distsens.models.model import Model, sum_over_chunks
from distsens.models.protocols import collapsed_size, log_prior
from distsens.numerics import rules, small
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.lazy_jax import jnp
from distsens.numerics.backend.trees import batch_first, pytree, size_of, static, tree_map, with_spare_axes

REMOTE = 1e6  # a squared distance, in prior sds
MANY_ROWS = 50_000  # in the units of `work`
WORK_OF_COMPILING = 3e8  # over which NumPy loses as much time as a kernel takes to compile
PASSES_FOR_DRAWS = 300  # what NumPy loses on a fit's draws of the effects, whose chains it stops sooner
WORTH_A_GRADIENT = 6e6
FEWEST_SAMPLED = 4  # chunks


class Units(Protocol):
    """What differs between hierarchies. `data` is one chunk's, and its last axis is the units.

    The point that is integrated over may have fewer dimensions than the effects.
    """

    @property
    def log_concave(self) -> bool: ...

    def density(self, values: Values, priors: dict[str, Any], data: Any) -> quadrature.UnitDensity:
        """log p(a unit's rows, its point)."""

    def joint(self, values: Values, priors: dict[str, Any], data: Any, effects: Array) -> Array:
        """log p(a unit's rows, its effects)."""

    def population(self, values: Values) -> Array:
        """Any part of the log density that belongs to no unit and to no declared prior."""

    def effect_moments(self, values: Values, data: Any, mean: Array, cov: Array) -> tuple[Array, Array]:
        """The effects' means and variances, from the mean and covariance of the point."""

    def effect_draw(self, values: Values, data: Any, point: Array, noise: Array) -> Array: ...


@pytree
class Bucket:
    """Every array has the chunks on its first axis, unless this is a single chunk."""

    units: Array  # -1 is padding
    anchors: Array  # where Newton's method starts: (dimensions, units)
    data: Any
    copies: Array  # how many units each stands for

    def counted(self, by_unit: Array) -> Array:
        """Each unit's term times its copies, and zero for padding. Further axes may follow that of the units."""
        real, copies = with_spare_axes((self.units >= 0, self.copies), by_unit.ndim - self.units.ndim)
        return xp.where(real, copies * by_unit, 0)

    @property
    def dimensions(self) -> int:
        return self.anchors.shape[-2]

    def sampled(self) -> Self:
        """A few chunks of the same shape, with units from all chunks, which stand for those that are left out."""
        count, width = self.units.shape
        kept = math.ceil(math.sqrt(count) / 4)
        slots = np.arange(width)
        chunks = (np.arange(kept)[:, None] + kept * slots) % count
        sample = tree_map(lambda array: np.moveaxis(np.asarray(array)[chunks, ..., slots], 1, -1).copy(), self)
        return replace(sample, copies=count / kept * sample.copies)


@pytree
class Quadrature(Integrator):
    units: Units
    buckets: tuple[Bucket, ...]  # those that are summed over, in which one unit may stand for all that are like it
    with_copies: tuple[Bucket, ...]  # every unit, if `buckets` lacks some
    twins: Array | None  # and then the unit that stands for each
    rules: dict[int, rules.Rule]
    rung: Any  # the level, as an array so that a change of it compiles nothing
    cost: int = static()
    on_numpy: bool = static()
    can_use_numpy: bool = static()  # only a regression can, and a shard's kernel serves too many others to be skipped

    has_chunks: ClassVar[bool] = True
    batch_limits: ClassVar[tuple[float, int]] = (1e6, 16)

    @property
    def work(self) -> int:
        return self.cost

    @property
    def level(self) -> int:
        return int(self.rung)

    @property
    def dimensions(self) -> int:
        return max(bucket.dimensions for bucket in self.buckets)

    @property
    def every_unit(self) -> tuple[Bucket, ...]:
        return self.with_copies or self.buckets

    @property
    def is_slight(self) -> bool:
        return self.on_numpy

    @property
    def has_many_rows(self) -> bool:
        return self.work >= MANY_ROWS

    @property
    def chunk_count(self) -> int:
        return sum(len(bucket.units) for bucket in self.every_unit)

    @property
    def chunk_units(self) -> list[np.ndarray]:
        return [units for bucket in self.every_unit for units in np.asarray(bucket.units)]

    def without_copies(self) -> tuple[Self, np.ndarray | None]:
        return replace(self, with_copies=(), twins=None), self.twins

    def chunk(self, number: int) -> tuple[np.ndarray, Bucket]:
        bucket, index = [(bucket, index) for bucket in self.every_unit for index in range(len(bucket.units))][number]
        chunk = tree_map(lambda array: np.asarray(array)[index], bucket)
        return chunk.units, chunk

    def pieces(self) -> list[Piece]:
        pieces = []
        for bucket in self.buckets:
            for number, units in enumerate(bucket.units):
                chunk = tree_map(itemgetter(slice(number, number + 1)), bucket)
                places = np.where(units >= 0, np.arange(len(units)), -1)
                pieces.append(Piece(units, replace(chunk, units=places[None])))
        return pieces

    def holding(self, piece: Piece | None) -> Self:
        if piece is None:
            return replace(self, buckets=())
        return replace(self, buckets=(piece.arrays,)).refined(self.level)

    def sampled(self) -> Self | None:
        if all(len(bucket.units) < FEWEST_SAMPLED for bucket in self.buckets):
            return None
        return replace(self, buckets=tuple(bucket.sampled() for bucket in self.buckets), with_copies=(), twins=None)

    def refined(self, level: int) -> Self:
        ladder = {
            bucket.dimensions: rules.rule(bucket.dimensions, int(level)) for bucket in self.buckets + self.with_copies
        }
        return replace(self, rules=ladder, rung=np.asarray(level))

    def for_passes(self, passes: float) -> Self:
        return replace(self, on_numpy=True) if self.can_use_numpy and passes * self.work < WORK_OF_COMPILING else self

    def anchored(self, model: Model, values: Values) -> Self:
        return self._with_anchors(
            np.where(np.isfinite(modes.log_density[:, None]), modes.point, np.asarray(bucket.anchors))
            for bucket, modes in zip(self.buckets, self._all_modes(model, values), strict=True)
        )

    def multimodal_units(self, model: Model, values: Values) -> int:
        if self.units.log_concave:
            return 0

        def climb(values: Values, starts: list[np.ndarray]) -> list[quadrature.UnitModes]:
            return self._with_anchors(starts)._all_modes(model, values)

        covariances = [block.name for block in model.layout.blocks if isinstance(block, Covariance)]
        search = ModeSearch(climb, values, covariances, model.groups[0].units)
        rivalled = [np.zeros(bucket.units.shape, dtype=bool) for bucket in self.buckets]
        for rival in search.rivals([bucket.anchors for bucket in self.buckets]):
            rivalled[rival.piece] |= rival.matters
        return int(sum(bucket.counted(flags).sum() for flags, bucket in zip(rivalled, self.buckets, strict=True)))

    def unit_sums(self, model: Model, values: Values, *, differentiated: bool = False) -> Array:
        def log_integrals(chunk: Bucket) -> Array:
            density, modes = self._modes(model, values, chunk)
            return quadrature.log_integral(modes, quadrature.node_sums(density, modes, self.rules[chunk.dimensions]))

        return _summed(self.buckets, log_integrals, model.layout.batch_shape(values))

    def compiled_sums(self, model: Model, values: Values, gradients: bool | None) -> np.ndarray:
        """`Integrand.sums` over all units. `gradients` is None if they will never be wanted."""
        integrand = replace(self._integrand(model), has_gradients=gradients is not None)
        by_bucket = [
            integrand.sums(blocks_of(bucket, size_of(self)), self.rules[bucket.dimensions], values, bool(gradients))
            for bucket in self.buckets
        ]
        return np.sum(by_bucket, axis=0)

    def from_sums(self, model: Model, values: Values, sums: Array, normals: Array) -> tuple[Array, Values]:
        return model.constant + log_prior(model, values) + self.units.population(values) + sums[..., 0], values

    def joint(self, model: Model, values: Values, effects: Array) -> Array:
        effects = jnp.reshape(effects, (model.groups[0].units, -1))

        def log_densities(chunk: Bucket) -> Array:
            return self.units.joint(values, model.priors, chunk.data, effects[jnp.abs(chunk.units)].T)

        return self.from_sums(model, values, _summed(self.every_unit, log_densities, ()), effects)[0]

    # These two take a batch of values on NumPy, and call the kernels themselves.

    def effect_moments(self, model: Model, values: Values, chunk: Bucket) -> tuple[Array, Array]:
        if self.on_numpy:
            density, modes = self._modes(model, values, chunk)
            sums = quadrature.node_sums(density, modes, self.rules[chunk.dimensions], moments=True)
        else:
            modes, sums = self._integrand(model).by_unit(_alone(chunk), self.rules[chunk.dimensions], values)
        mean, cov = quadrature.moments(modes, sums)
        mean, variance = self.units.effect_moments(values, _data(model, values, chunk), mean, cov)
        return batch_first(mean), batch_first(variance)

    def effect_draw(self, model: Model, values: Values, chunk: Bucket, noise: Array) -> Array:
        if self.on_numpy:
            point = quadrature.draw(*self._modes(model, values, chunk), noise)
        else:
            integrand = self._integrand(model)
            modes = integrand.modes(_alone(chunk), self.rules[chunk.dimensions], values)
            if self.for_passes(PASSES_FOR_DRAWS).on_numpy:
                point = quadrature.draw(self._batch_density(model, values, chunk), modes, noise)
            else:
                point = integrand.draws(chunk, modes, values, noise)
        return batch_first(self.units.effect_draw(values, _data(model, values, chunk), point, noise))

    def _integrand(self, model: Model) -> Integrand:
        return tree_map(np.asarray, Integrand(self.units, model.priors, self.has_many_rows, has_gradients(model)))

    @np.errstate(all="ignore")
    def _all_modes(self, model: Model, values: Values) -> list[quadrature.UnitModes]:
        """The modes of each bucket, whose arrays have the chunks on their first axis."""
        batch = tree_map(lambda value: np.asarray(value)[None], values)

        def by_block(bucket: Bucket) -> Iterable[quadrature.UnitModes]:
            if not self.on_numpy:
                integrand = self._integrand(model)
                rule = self.rules[bucket.dimensions]
                return (integrand.modes(chunks, rule, batch) for chunks in blocks_of(bucket, size_of(self)))
            plain, of_model, bucket = tree_map(np.asarray, (self, model, bucket))
            chunks = (tree_map(itemgetter(number), bucket) for number in range(len(bucket.units)))
            return (plain._modes(of_model, batch, chunk)[1] for chunk in chunks)

        def joined(blocks: Iterable[quadrature.UnitModes]) -> quadrature.UnitModes:
            chunks_first = [[np.moveaxis(array[..., 0], -1, 0).copy() for array in modes] for modes in blocks]
            return quadrature.UnitModes(*map(np.concatenate, zip(*chunks_first, strict=True)))

        return [joined(by_block(bucket)) for bucket in self.buckets]

    def _modes(
        self, model: Model, values: Values, chunk: Bucket
    ) -> tuple[quadrature.UnitDensity, quadrature.UnitModes]:
        if not model.layout.batch_shape(values):
            density = self.units.density(values, model.priors, chunk.data)
            return density, quadrature.unit_modes(density, chunk.anchors)
        density = self._batch_density(model, values, chunk)
        anchors = with_spare_axes(chunk.anchors, 2)
        # Where a variance is nearly zero, the density at the anchor is so low that its differences have no digits.
        is_remote = np.sum(anchors * small.matvec(density.precision, anchors), axis=0) > REMOTE
        return density, quadrature.unit_modes(density, np.where(is_remote, 0.0, anchors))

    def _batch_density(self, model: Model, values: Values, chunk: Bucket) -> quadrature.BatchDensity:
        units = cast(LinearUnits, self.units)
        data = _data(model, values, chunk)

        def of_values(places: Array) -> quadrature.UnitDensity:
            return units.density(tree_map(itemgetter(places), values), model.priors, data)

        return quadrature.BatchDensity(of_values, units.prior_precision(values, data), data.rows.offset.size)

    def _with_anchors(self, anchors: Iterable[np.ndarray]) -> Self:
        return replace(self, buckets=tuple(replace(b, anchors=a) for b, a in zip(self.buckets, anchors, strict=True)))


def hierarchy(
    population: Model,
    units: Units,
    buckets: Sequence[Bucket],
    cells: Sequence[int],
    with_copies: Sequence[Bucket] = (),
    twins: np.ndarray | None = None,
    *,
    on_numpy: bool = False,
    can_use_numpy: bool = False,
) -> Model:
    """`cells` are the padded rows of each bucket."""
    work = sum(work_of(count, bucket.dimensions) for bucket, count in zip(buckets, cells, strict=True))
    integrator = Quadrature(units, tuple(buckets), tuple(with_copies), twins, {}, 0, work, on_numpy, can_use_numpy)
    return replace(population, integrator=integrator.refined(0))


def has_gradients(model: Model) -> bool:
    """Whether the passes that gradients save, which go as the square of the parameters, repay compiling them."""
    size = collapsed_size(model)
    is_compiled_quadrature = model.integrator.dimensions > 0 and not model.is_slight
    return is_compiled_quadrature and model.work * size * (size - 3) > WORTH_A_GRADIENT


def work_of(cells: int, dimensions: int) -> int:
    """The nodes of the coarsest rule and the steps of Newton's method, in each cell."""
    return cells * (3 ** min(dimensions, 6) + 10 * dimensions)


def _summed(buckets: Sequence[Bucket], by_unit: Callable[[Bucket], Array], batch: tuple[int, ...]) -> Array:
    def of_chunk(chunk: Bucket) -> Array:
        return chunk.counted(by_unit(chunk)).sum(axis=0).reshape(*batch, 1)

    return sum(sum_over_chunks(of_chunk, bucket, (np if batch else jnp).zeros((*batch, 1))) for bucket in buckets)


def _data(model: Model, values: Values, chunk: Bucket) -> Any:
    """The chunk's data, with the spare axes of a `BatchDensity` if the values are a batch."""
    return with_spare_axes(chunk.data, 2 * len(model.layout.batch_shape(values)))


def _alone(chunk: Bucket) -> Bucket:
    return tree_map(itemgetter(None), chunk)
