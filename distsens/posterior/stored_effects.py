"""Reads the draws of unit effects that a run kept, and puts them in the order of its model."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distsens.errors import InputError
from distsens.inputs.columns import Factor
from distsens.latent.sources import StoredEffects
from distsens.models.problem import Fitted
from distsens.numerics.backend.lazy import pd
from distsens.runs.results.migration import migrate_effect_labels
from distsens.runs.results.result import Run, with_parts_read

LABELS = ["group", "unit", "term"]


class KeptDraws(NamedTuple):
    rows: np.ndarray  # of the run's table of draws
    labels: pa.Table  # which effect each row of `values` is; any further rows are numbers that units share
    values: np.ndarray  # (effects, draws)

    def thinned(self, most: int | None) -> "KeptDraws":
        kept = evenly(len(self.rows), most)
        return KeptDraws(self.rows[kept], self.labels, self.values[:, kept])

    def source(self, fitted: Fitted) -> StoredEffects:
        labels = migrate_effect_labels(self.labels.select(LABELS).to_pandas())
        order = []
        for term, grouping in zip(fitted.regression.terms, fitted.groupings, strict=True):
            left = labels[labels["group"] == term.group.name]
            by_column = []
            for _ in term.group.terms:  # a term's effects are the first that its group has left
                column = left[left["term"] == left["term"].iloc[0]].drop_duplicates("unit")
                places = Factor(np.arange(len(column)), tuple(column["unit"])).positions(grouping.units.levels)
                if places.min() < 0:
                    raise InputError(
                        f"The units of {term.group.name} are not those of the fit, so the file of its graph or matrix "
                        "has changed. Put that back as it was, or fit again."
                    )
                by_column.append(column.index[places])
                left = left.drop(column.index)
                labels = labels.drop(column.index)
            order.append(np.column_stack(by_column))
        return StoredEffects(self.values[np.concatenate(order, axis=None)])


def evenly(count: int, most: int | None) -> slice:
    """Takes at most so many of `count` draws, at equal steps."""
    return slice(None, None, math.ceil(count / (most or count)))


def from_effects_table(run: Run) -> KeptDraws:
    run = with_parts_read(run)
    values = run.effects["values"].combine_chunks().flatten().to_numpy().reshape(len(run.effects), -1)
    return KeptDraws(run.effects["row"].to_numpy(), run.units, values.T)


def from_unit_draws(run: Run, table: pa.Table) -> KeptDraws:
    """The table has the draws of one effect after those of another."""
    count = len(table) // len(run.units)
    every, first = (
        pd.MultiIndex.from_frame(part.select(["chain", "draw"]).to_pandas()) for part in (run.draws, table[:count])
    )
    labels = table.select(LABELS).take(np.arange(0, len(table), count))
    return KeptDraws(every.get_indexer(first), labels, table["value"].to_numpy().reshape(-1, count))
