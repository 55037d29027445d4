"""The table of unit effects, which the workers write in parts: one for each shard."""

from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsens.latent import moments
from distsens.latent.shards.dealt import Dealt, in_order, kept_draws, pieces_of, state_of
from distsens.latent.shards.density import Form
from distsens.latent.shards.model import Held, Sharded
from distsens.latent.shards.waves import Recipe
from distsens.models.model import Model
from distsens.models.terms.base import Group
from distsens.runs.results import schemas
from distsens.runs.results.parts import DRAWS, Parts, draws_name, part_name
from distsens.samplers.base import Outcome

MANY_UNITS = 200_000  # past which the population is so well known that a few draws of it serve every unit
UNIT_EFFECTS, FOLDER = "Unit effects", "units"


def unit_table(model: Model, draws: np.ndarray) -> tuple[Parts, float]:
    """The parts are in the scratch folder. Their largest error of quadrature is given too."""
    sharded = cast(Sharded, model.integrator)
    (folder := sharded.shards.recipe.store.scratch / FOLDER).mkdir()
    step = max(1, len(draws) // moments.FEWEST_DRAWS) if model.groups[0].units > MANY_UNITS else 1
    errors = sharded.on_shards(UNIT_EFFECTS, _write_integrated, [(draws[::step],)])
    return Parts(folder, sharded.chunk_count), float(np.max(errors))


def chain_tables(model: Model, outcome: Outcome) -> dict[str, pa.Table | Parts]:
    """The effects' draws are beside their parts, so the table `effects` only says at which draws they were kept."""
    assert outcome.effects
    units = cast(Dealt, model.integrator).units
    shards = units.shards
    (folder := shards.recipe.store.scratch / FOLDER).mkdir()
    effects = outcome.effects
    length = outcome.draws.by_chain.shape[1]
    sweeps = effects.rows[effects.rows < length] * outcome.diagnostics["thinning"]
    shared = shards.numbers[0], effects.moments, effects.values.T.astype(np.float32)
    shards.wave(UNIT_EFFECTS, _write_sampled, [(units.form, units.moves, sweeps, *shared)])
    rows = pa.table([effects.rows, [[]] * len(effects.rows)], schema=schemas.EFFECTS)
    return {"units": Parts(folder, len(shards.numbers)), "effects": rows}


def _write_integrated(recipe: Recipe, number: int, held: Held, draws: np.ndarray) -> float:
    (group,) = held.form.groups
    models = list(held.on(recipe, number))
    labels = recipe.labels(number)
    errors = []
    values = np.full((4, len(labels) + 1, len(group.terms)), np.nan)  # the last row takes the padding
    for units, model in models:
        for chunk in range(model.integrator.chunk_count):
            of_chunk, error = moments.settled_moments(model, draws, chunk)
            values[:, units[of_chunk.unit]] = of_chunk[1:]
            errors.append(error)
    _write(recipe, part_name(number), _labelled(group, labels, values[:, :-1].reshape(4, -1)))
    return float(np.max(errors)) if np.isfinite(values[:, :-1]).all() else np.inf


def _write_sampled(
    recipe: Recipe,
    number: int,
    form: Form,
    moves: int,
    sweeps: np.ndarray,
    first: int,
    shared_moments: np.ndarray,
    shared_draws: np.ndarray,
) -> None:
    """The `first` part also has the units that the shards share."""
    pieces = pieces_of(recipe, number, form)
    state = state_of(recipe, number, moves)
    tables, draws = [], []
    start = 0
    for position, group in enumerate(term.group for term in form.regression.terms):
        if position == form.dealt:
            by_place = np.stack([state.mean, np.sqrt(state.squares / state.sweeps)], axis=-1)
            tables.append(_labelled(group, recipe.labels(number), in_order(pieces, by_place).reshape(-1, 4).T))
            by_place = np.stack([kept_draws(recipe, number, sweep) for sweep in sweeps], axis=-1)
            draws.append(in_order(pieces, by_place).reshape(len(tables[-1]), -1))
        elif number == first:
            span = slice(start, start := start + group.units * len(group.terms))
            tables.append(_labelled(group, recipe.whole.shared[group.name], shared_moments[:, span]))
            draws.append(shared_draws[span])
    _write(recipe, part_name(number), pa.concat_tables(tables))
    by_effect = pa.FixedSizeListArray.from_arrays(np.concatenate(draws, axis=None), draws[0].shape[1])
    _write(recipe, draws_name(part_name(number)), pa.table({DRAWS: by_effect}), use_dictionary=False)


def _labelled(group: Group, labels: tuple[str, ...], values: np.ndarray) -> pa.Table:
    unit, term = np.divmod(np.arange(len(labels) * len(group.terms)), len(group.terms))
    names = pa.repeat(group.name, len(unit)), pa.array(labels).take(unit), pa.array(group.terms).take(term)
    return pa.table([*names, *values], schema=schemas.UNITS)


def _write(recipe: Recipe, name: str, table: pa.Table, *, use_dictionary: bool = True) -> None:
    with recipe.store.using_scratch(), (recipe.store.scratch / f"{FOLDER}/{name}").open("wb") as file:
        pq.write_table(table, file, use_dictionary=use_dictionary)
