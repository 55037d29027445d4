"""A model whose units are in shards. Its sums over units are tasks on the workers, which keep their shards.

The sampler runs in the driver, as it would on any model, and each batch of its densities is spread over the shards.
"""

import io
import math
import os
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from distsens.distributions.parameters import Values
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Shared, Stage, Task
from distsens.errors import RunError
from distsens.inputs.columns import dropped_notes
from distsens.inputs.job.schema import Job
from distsens.inputs.job.stated import Stated
from distsens.inputs.shards.store import ROLE, Store
from distsens.inputs.shards.suitability import CannotShard
from distsens.latent.forms.choose import build_regression
from distsens.latent.forms.integrated import shapes_of_shards
from distsens.latent.quadrature.hierarchy import Quadrature
from distsens.latent.shards.scan import Survey
from distsens.latent.sums import LARGE, POINTS_A_CALL, compiled_sums, has_gradients
from distsens.models.charts import Coordinates
from distsens.models.integrator import Integrator, Piece
from distsens.models.model import Model
from distsens.models.problem import Problem, Whole
from distsens.numerics.backend.compiled import aligned
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.memory import total_bytes
from distsens.numerics.backend.trees import pytree, static

SUMMING = "Summing over the shards"
POINTS_A_WAVE = 512
NUMBERS_A_WAVE, WORK_A_TASK = 2e7, 2e8
MOST_TASKS = 4000  # past which a wave's points are not cut up further
SHARE_KEPT = 0.4  # of a node's memory, by all its actors together

_kept: dict[tuple[str, int], list[Piece]] = {}  # the shards that this process has, by scratch folder and number


class Recipe(NamedTuple):
    """All that a worker needs to build any shard."""

    store: Store
    whole: Whole
    given: Stated
    keeps: bool  # whether shards stay in memory. In process they are read from disk for each task

    def problem(self, number: int) -> Problem:
        return build_regression(self.store.table(self.store.rows_of(number)), self.store.model, self.given, self.whole)

    def pieces(self, number: int) -> list[Piece]:
        """Returns a shard's pieces from memory or the scratch folder. If neither has them, they are built and kept."""
        if (key := (str(self.store.scratch), number)) in _kept:
            return _kept[key]
        pieces = [piece._replace(arrays=jax.device_put(piece.arrays)) for piece in self._stored(number)[0]]
        if self.keeps and _bytes([pieces, *_kept.values()]) < SHARE_KEPT * total_bytes() / (os.cpu_count() or 1):
            _kept[key] = pieces
        return pieces

    def labels(self, number: int) -> tuple[str, ...]:
        return self._stored(number, with_labels=True)[1]

    def _stored(self, number: int, *, with_labels: bool = False) -> tuple[list[Piece], tuple[str, ...]]:
        path = self.store.scratch / f"{number}.pickle"
        if not path.exists():
            problem = self.problem(number)
            if not problem.model.integrator.has_chunks:
                raise RunError("The shards do not agree on the form of the model. Set shards = 0 under [data].")
            content = pickle.dumps(problem.model.integrator.pieces()) + pickle.dumps(problem.unit_labels[0])
            self.store.keep(path.name, content)
        with self.store.using_scratch():
            file = io.BytesIO(path.read_bytes())
        return pickle.load(file), pickle.load(file) if with_labels else ()


@dataclass(frozen=True, eq=False)
class Shards:
    """The driver's side of the shards."""

    workers: Scheduler
    recipe: Recipe
    numbers: list[int]

    @cached_property
    def shared(self) -> Shared:
        return Shared(self.recipe)


class Held(NamedTuple):
    """A model that has no data, as it is sent to the workers."""

    form: Model
    anchor: Values | None

    def on(self, recipe: Recipe, number: int) -> Iterator[tuple[np.ndarray, Model]]:
        """The model on each piece of a shard, with the numbers of that piece's units."""
        form = jax.device_put(self.form)
        for piece in recipe.pieces(number):
            model = replace(form, integrator=form.integrator.holding(piece))
            yield piece.units, jax.device_put(model.anchored(self.anchor) if self.anchor else model)


@pytree
class Sharded(Integrator):
    """Adds up what the integrator of each shard sums over its units."""

    form: Model  # that of the first shard, without its data
    anchor: Values | None
    shards: Shards = static(compare=False)  # so not in the keys of checkpoints
    cost: int = static()
    widest: int = static()  # the dimensions of any quadrature, over all shards

    has_chunks: ClassVar[bool] = True
    is_sharded: ClassVar[bool] = True
    sums_elsewhere: ClassVar[bool] = True

    @property
    def linear(self) -> tuple[str, ...]:
        return self.form.linear

    @property
    def dimensions(self) -> int:
        return self.widest

    @property
    def level(self) -> int:
        return self.form.integrator.level

    @property
    def work(self) -> int:
        return max(self.cost, int(LARGE))

    def batch_size(self, model: Model) -> int:
        """Every batch ends with a wait for the slowest task, so it is as large as the driver's memory allows."""
        sums = len(self.shards.numbers) * (len(model.layout.blocks[0].columns) + 1) ** 2
        return int(np.clip(NUMBERS_A_WAVE / sums, POINTS_A_CALL, POINTS_A_WAVE))

    @property
    def chunk_count(self) -> int:
        return len(self.shards.numbers)

    def anchored(self, model: Model, values: Values) -> Self:
        return replace(self, anchor=values)

    def holding(self, piece: Piece | None) -> Any:
        return self.form.integrator.holding(piece)

    def sums_at(self, model: Model, coordinates: Coordinates, points: np.ndarray, gradients: bool) -> np.ndarray:
        """The shards are added on the way back, to the same last digit whoever worked on them."""
        affordable = WORK_A_TASK * self.chunk_count / self.cost  # points on one shard
        size = POINTS_A_CALL * math.ceil(max(affordable, len(points) * self.chunk_count / MOST_TASKS) / POINTS_A_CALL)
        wanted = gradients if has_gradients(model) else None
        slices = [(coordinates, points[start : start + size], wanted) for start in range(0, len(points), size)]
        return np.concatenate(self.on_shards(SUMMING, _sums, slices, summed=True))

    def on_shards(
        self, label: str, function: Callable[..., Any], arguments: list[tuple[Any, ...]], *, summed: bool = False
    ) -> list[Any]:
        """Returns function(held, recipe, number, *those) for each of the `arguments` and each shard, or the sums."""
        shared = function, Shared(Held(self.form, self.anchor)), self.shards.shared
        tasks = [
            Task(ROLE, _on_shard, (*shared, number, given), shards=(number,), term=(index, place) if summed else None)
            for index, given in enumerate(map(Shared, arguments))
            for place, number in enumerate(self.shards.numbers)
        ]
        return self.shards.workers.run_stage(Stage(label, tasks))

    def refined(self, level: int) -> Self:
        return replace(self, form=self.form.refined(level))

    def multimodal_units(self, model: Model, values: Values) -> int:
        if not self.widest or cast(Quadrature, self.form.integrator).units.log_concave:
            return 0
        return sum(self.on_shards(SUMMING, _multimodal_units, [(values,)]))


def sharded_problem(job: Job, surveyed: Survey, workers: Scheduler, *, keeps: bool) -> tuple[Problem, Model]:
    """The driver builds the first shard, whose priors are those of the whole. Its model is given too."""
    recipe = Recipe(surveyed.store, surveyed.whole, job.priors, keeps)
    first = recipe.problem(surveyed.filled[0])
    if not (form := first.model).integrator.has_chunks:
        raise CannotShard("its unit terms cannot be integrated out as one")
    assert first.data and first.fitted
    constant = form.constant - first.fitted.regression.constant(first.fitted.design) + surveyed.constant
    whole = replace(form, constant=constant, groups=(form.groups[0]._replace(units=surveyed.whole.units),))
    shards = Shards(workers, recipe, surveyed.filled)
    widest = max(shape.dimensions for shape in shapes_of_shards(first.fitted)) if form.integrator.dimensions else 0
    empty = replace(whole, integrator=whole.integrator.holding(None))
    model = replace(whole, integrator=Sharded(empty, None, shards, form.work * len(surveyed.filled), widest))
    return replace(first, model=aligned(model), unit_labels=(), notes=surveyed.notes + _notes(first, surveyed)), form


def _notes(first: Problem, surveyed: Survey) -> list[str]:
    """Returns the notes on the first shard. If one counts rows, it counts only that shard's."""
    assert first.data
    data = first.data.fitted
    count = f"{len(data.rows):,} rows"
    on_dropped = dropped_notes(data.dropped, data.missing, len(data.rows))  # the survey has one for all shards
    notes = [note for note in [*data.notes, *first.notes] if note not in on_dropped]
    return [f"In the first of {len(surveyed.filled)} shards: {note}" if count in note else note for note in notes]


def _on_shard(function: Callable[..., Any], held: Held, recipe: Recipe, number: int, given: tuple[Any, ...]) -> Any:
    return function(held, recipe, number, *given)


def _sums(
    held: Held, recipe: Recipe, number: int, coordinates: Coordinates, points: np.ndarray, gradients: bool | None
) -> np.ndarray:
    by_piece = [compiled_sums(model, coordinates, points, gradients) for _, model in held.on(recipe, number)]
    return np.sum(by_piece, axis=0)


def _multimodal_units(held: Held, recipe: Recipe, number: int, values: Values) -> int:
    return sum(model.integrator.multimodal_units(model, values) for _, model in held.on(recipe, number))


def _bytes(tree: Any) -> int:
    return sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tree))
