"""The household effects that a run kept, which are far quicker to read than to draw again."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from distsens.numerics.draws import FEWEST_EFFECT_DRAWS
from distsens.posterior.posterior import Posterior, flat_effects
from distsens.runs.results.folder import read_unit_draws
from distsens.runs.results.result import Run


def with_kept_effects(run: Run, posterior: Posterior, most_draws: int) -> Posterior:
    """The posterior as it is, unless the run holds enough draws of the effects of its one term."""
    if posterior.stored or len(posterior.fitted.groupings) != 1:
        return posterior
    if len(run.effects) >= min(FEWEST_EFFECT_DRAWS, len(run.draws)):
        rows, labels = run.effects["row"].to_numpy(), run.units
        values = flat_effects(run).T
    elif (unit_draws := read_unit_draws(run)) is not None:
        rows, labels, values = _from_file(run, unit_draws)
    else:
        return posterior
    grouping, kept = posterior.fitted.groupings[0], slice(None, None, math.ceil(len(rows) / most_draws))
    units = grouping.units.positions(labels["unit"].to_pylist())
    terms = pd.Index(grouping.varying.terms).get_indexer(labels["term"].to_pylist())
    places = np.full((len(grouping.units.levels), len(grouping.varying.terms)), -1)
    places[units, terms] = np.arange(len(labels))
    if min(units.min(), terms.min(), places.min()) < 0:  # an older run named them otherwise
        return posterior
    draws = np.column_stack([run.draws[name] for name in posterior.problem.model.layout.columns])
    return replace(posterior, rows=rows[kept], draws=draws[rows[kept]], stored=(values[:, kept][places],))


def _from_file(run: Run, table: pa.Table) -> tuple[np.ndarray, pa.Table, np.ndarray]:
    """The file has the draws of one effect after those of another."""
    count = len(table) // len(run.units)
    every, first = (
        pd.MultiIndex.from_frame(part.select(["chain", "draw"]).to_pandas()) for part in (run.draws, table[:count])
    )
    labels = table.select(["unit", "term"]).take(np.arange(0, len(table), count))
    return every.get_indexer(first), labels, table["value"].to_numpy().reshape(-1, count)
