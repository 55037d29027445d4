"""A model whose units are in shards. Its sums over units are tasks on the workers, which keep their shards.

The sampler runs in the driver, as it would on any model, and each batch of its densities is spread over the shards.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from distsens.distributions.parameters import Values
from distsens.engine.scheduler import Scheduler, in_process
from distsens.errors import RunError, quoted
from distsens.inputs.columns import dropped_notes
from distsens.inputs.job.schema import Job
from distsens.inputs.shards.suitability import CannotShard
from distsens.latent.forms.integrated import shapes_of_shards
from distsens.latent.quadrature.hierarchy import Quadrature
from distsens.latent.shards.dealt import Dealt, DealtUnits
from distsens.latent.shards.density import Form
from distsens.latent.shards.scan import Survey
from distsens.latent.shards.waves import SUMMING, Recipe, Shards
from distsens.latent.sums import LARGE, POINTS_A_CALL, compiled_sums, has_gradients
from distsens.models.charts import Coordinates
from distsens.models.integrator import Integrator, Piece
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.numerics.backend.compiled import aligned
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.trees import pytree, static

POINTS_A_WAVE = 512
NUMBERS_A_WAVE, WORK_A_TASK = 2e7, 2e8
MOST_UNADDED = 1000
MOST_TASKS = 4000  # past which a wave's points are not cut up further
FEWEST_SAMPLED, FEWEST_UNITS = 4, 1000  # shards, and units in the first, for that to stand for them all
WORK_A_ROW = 30  # of a chain's gradient, besides the columns


class Held(NamedTuple):
    """A model that has no data, as it is sent to the workers."""

    form: Model
    anchor: Values | None

    def on(self, recipe: Recipe, number: int) -> Iterator[tuple[np.ndarray, Model]]:
        """The model on each piece of a shard, with the numbers of that piece's units."""
        form = jax.device_put(self.form)
        for piece in _pieces(recipe, number):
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
    weight: float = static(default=1.0)  # of its sums, if its shards stand for more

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
        """Every batch is a wave, so it is as large as the driver's memory allows for the sums that it has not added."""
        sums = min(len(self.shards.numbers), MOST_UNADDED) * (len(model.layout.blocks[0].columns) + 1) ** 2
        return int(np.clip(NUMBERS_A_WAVE / sums, POINTS_A_CALL, POINTS_A_WAVE))

    @property
    def chunk_count(self) -> int:
        return len(self.shards.numbers)

    def anchored(self, model: Model, values: Values) -> Self:
        return replace(self, anchor=values)

    def sampled(self) -> Self | None:
        """The first shard, in the driver, standing for them all."""
        numbers = self.shards.numbers
        units = self.form.terms[0].group.units  # the term is still that shard's
        if len(numbers) < FEWEST_SAMPLED or units < FEWEST_UNITS:
            return None
        return replace(
            self, shards=Shards(in_process(), self.shards.recipe, numbers[:1]), weight=self.form.groups[0].units / units
        )

    def holding(self, piece: Piece | None) -> Any:
        return self.form.integrator.holding(piece)

    def sums_at(self, model: Model, coordinates: Coordinates, points: np.ndarray, gradients: bool) -> np.ndarray:
        affordable = WORK_A_TASK * self.chunk_count / self.cost  # points on one shard
        size = POINTS_A_CALL * math.ceil(max(affordable, len(points) * self.chunk_count / MOST_TASKS) / POINTS_A_CALL)
        wanted = gradients if has_gradients(model) else None
        slices = [(coordinates, points[start : start + size], wanted) for start in range(0, len(points), size)]
        return self.weight * np.concatenate(self.on_shards(SUMMING, _sums, slices, summed=True))

    def on_shards(
        self, label: str, function: Callable[..., Any], arguments: list[tuple[Any, ...]], *, summed: bool = False
    ) -> list[Any]:
        """A wave whose function takes the model before its other arguments."""
        held = Held(self.form, self.anchor)
        return self.shards.wave(label, function, [(held, *given) for given in arguments], summed=summed)

    def refined(self, level: int) -> Self:
        return replace(self, form=self.form.refined(level))

    def multimodal_units(self, model: Model, values: Values) -> int:
        if not self.widest or cast(Quadrature, self.form.integrator).units.log_concave:
            return 0
        return sum(self.on_shards(SUMMING, _multimodal_units, [(values,)]))


def first_shard(job: Job, surveyed: Survey, workers: Scheduler) -> tuple[Shards, Problem]:
    """The driver builds the first shard, whose priors are those of the whole."""
    recipe = Recipe(surveyed.store, surveyed.whole, job.priors)
    return Shards(workers, recipe, surveyed.filled), recipe.problem(surveyed.filled[0])


def integrated_problem(surveyed: Survey, shards: Shards, first: Problem) -> Problem:
    """The problem of all the shards, whose one unit term is integrated out."""
    assert first.fitted
    form = first.model
    whole = _of_all_shards(surveyed, first, form)
    widest = max(shape.dimensions for shape in shapes_of_shards(first.fitted)) if form.integrator.dimensions else 0
    empty = replace(whole, integrator=whole.integrator.holding(None))
    model = replace(whole, integrator=Sharded(empty, None, shards, form.work * len(surveyed.filled), widest))
    return replace(first, model=aligned(model), unit_labels=(), notes=surveyed.notes + _notes(first, surveyed))


def dealt_problem(surveyed: Survey, shards: Shards, first: Problem) -> Problem:
    """The problem of all the shards, whose effects a chain samples."""
    assert first.data and first.fitted
    regression = first.fitted.regression
    dealt = [position for position, group in enumerate(first.model.groups) if group.name == surveyed.store.dealt_by]
    if len(dealt) > 1:
        raise CannotShard(f"the terms of {quoted(surveyed.store.dealt_by)} are collinear, or are not side by side")
    population = Model(**{field.name: getattr(first.model, field.name) for field in fields(Model)})
    of_terms = {block.name for term in regression.terms for block in term.blocks}
    guess = population.starts()[0]
    blocks = tuple(
        (block.name, np.shape(guess[block.name])) for block in population.layout.blocks if block.name not in of_terms
    )
    rows = surveyed.rows * len(first.fitted.design.response) / len(first.data.rows)  # a category has a row of its own
    count = len(surveyed.filled)
    units = DealtUnits(shards, Form(regression, dealt[0], blocks, rows / count, surveyed.whole.units / count))
    columns = len(guess["coef"]) + sum(len(group.terms) for group in population.groups)
    model = replace(
        _of_all_shards(surveyed, first, population), integrator=Dealt(units, int(rows * (WORK_A_ROW + columns)))
    )
    return replace(first, model=model, notes=surveyed.notes + _notes(first, surveyed))


def _of_all_shards(surveyed: Survey, first: Problem, model: Model) -> Model:
    assert first.fitted
    constant = model.constant - first.fitted.regression.constant(first.fitted.design) + surveyed.constant
    whole = surveyed.whole
    groups = tuple(group if group.name in whole.shared else group._replace(units=whole.units) for group in model.groups)
    return replace(model, constant=constant, groups=groups)


def _notes(first: Problem, surveyed: Survey) -> list[str]:
    """Returns the notes on the first shard. If one counts rows, it counts only that shard's."""
    assert first.data
    data = first.data.fitted
    counts = f"{len(data.rows):,} rows", "of the tasks"
    on_dropped = dropped_notes(data.dropped, data.missing, len(data.rows))  # the survey has one for all shards
    notes = [note for note in [*data.notes, *first.notes] if note not in on_dropped]
    opening = f"In the first of {len(surveyed.filled)} shards: "
    return [opening * any(count in note for count in counts) + note for note in notes]


def _sums(
    recipe: Recipe, number: int, held: Held, coordinates: Coordinates, points: np.ndarray, gradients: bool | None
) -> np.ndarray:
    by_piece = [compiled_sums(model, coordinates, points, gradients) for _, model in held.on(recipe, number)]
    return np.sum(by_piece, axis=0)


def _multimodal_units(recipe: Recipe, number: int, held: Held, values: Values) -> int:
    return sum(model.integrator.multimodal_units(model, values) for _, model in held.on(recipe, number))


def _pieces(recipe: Recipe, number: int) -> list[Piece]:
    def build() -> list[Piece]:
        problem = recipe.problem(number)
        if not problem.model.integrator.has_chunks:
            raise RunError("The shards do not agree on the form of the model. Set shards = 0 under [data].")
        recipe.keep_labels(number, problem.unit_labels[0])
        return problem.model.integrator.pieces()

    def placed(pieces: list[Piece]) -> list[Piece]:
        return [piece._replace(arrays=jax.device_put(piece.arrays)) for piece in pieces]

    return recipe.built(f"pieces-{number}", build, placed)
