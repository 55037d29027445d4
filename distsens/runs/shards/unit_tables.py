"""The table of unit effects, which the workers write in parts: one for each shard."""

from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsens.latent import moments
from distsens.latent.shards.model import Held, Recipe, Sharded
from distsens.models.model import Model
from distsens.runs.results import schemas
from distsens.runs.results.parts import Parts

MANY_UNITS = 200_000  # past which the population is so well known that a few draws of it serve every unit


def unit_table(model: Model, draws: np.ndarray) -> tuple[Parts, float]:
    """The parts are in the scratch folder. Their largest error of quadrature is given too."""
    sharded = cast(Sharded, model.integrator)
    (folder := sharded.shards.recipe.store.scratch / "units").mkdir()
    step = max(1, len(draws) // moments.FEWEST_DRAWS) if model.groups[0].units > MANY_UNITS else 1
    errors = sharded.on_shards("Unit effects", _write_part, [(draws[::step],)])
    return Parts(folder, sharded.chunk_count), float(np.max(errors))


def _write_part(held: Held, recipe: Recipe, number: int, draws: np.ndarray) -> float:
    labels, (group,), errors = recipe.labels(number), held.form.groups, []
    values = np.full((4, len(labels) + 1, len(group.terms)), np.nan)  # the last row takes the padding
    for units, model in held.on(recipe, number):
        for chunk in range(model.integrator.chunk_count):
            of_chunk, error = moments.settled_moments(model, draws, chunk)
            values[:, units[of_chunk.unit]] = of_chunk[1:]
            errors.append(error)
    unit, term = np.divmod(np.arange(len(labels) * len(group.terms)), len(group.terms))
    names = pa.repeat(group.name, len(unit)), pa.array(labels).take(unit), pa.array(group.terms).take(term)
    table = pa.table([*names, *values[:, :-1].reshape(4, -1)], schema=schemas.UNITS)
    with recipe.store.using_scratch(), (recipe.store.scratch / f"units/part-{number:05}.parquet").open("wb") as file:
        pq.write_table(table, file)
    return float(np.max(errors)) if np.isfinite(values[:, :-1]).all() else np.inf
