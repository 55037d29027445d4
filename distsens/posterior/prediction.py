"""Predictions at new rows, of known units or new ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, listed
from distsens.models.kinds import KINDS
from distsens.posterior.blocks import Block
from distsens.posterior.posterior import Points, posterior_of
from distsens.results import schemas
from distsens.results.result import Run, made_elsewhere

MOST_DRAWS = 2000


def predict(result: Run, source: Any, seed: int) -> tuple[pa.Table, list[str]]:
    """The table, and notes for the user."""
    if made_elsewhere(result):
        raise InputError("These draws were made elsewhere, so there is no model to predict from. Predict there.")
    if reason := KINDS[result.info["job"]["model"]["kind"]].why_no_prediction:
        raise InputError(reason)
    posterior = posterior_of(result, seed, MOST_DRAWS)
    points = posterior.new_points(source)
    table, notes = posterior.ask(_summaries, points), points.design.columns.notes
    if new := table["known_unit"].to_pylist().count(False):
        notes.append(
            f"{new:,} of the {len(table):,} rows are in units that the fit never saw, whose effects are drawn from "
            f"the population: {_new_units(points)}."
        )
        if posterior.fitted.regression.family.links[0] == "log":
            notes.append("For a new unit under a log link, means and sds are unstable: rely on the quantiles.")
    return table.sort_by("row"), notes


def _new_units(points: Points) -> str:
    pairs = zip(points.groupings, points.fitted_units, strict=True)
    named = {grouping.name: np.array(grouping.units.levels)[fitted < 0] for grouping, fitted in pairs}
    return "; ".join(f"{name} {listed(labels, 3)}" for name, labels in named.items() if len(labels))


def _summaries(blocks: Iterator[Block]) -> pa.RecordBatch:
    return pa.concat_batches([_summary(block) for block in blocks])


def _summary(block: Block) -> pa.RecordBatch:
    mean, outcome = block.by_row(block.mean()), block.by_row(block.outcome())
    columns = [
        block.design.columns.rows[block.by_row(block.places)] + 1,
        block.by_row(np.broadcast_to(block.known, block.places.shape)),
        mean.mean(axis=1),
        mean.std(axis=1, ddof=1),
        *np.quantile(mean, [0.05, 0.5, 0.95], axis=1),
        outcome.std(axis=1, ddof=1),
        *np.quantile(outcome, [0.05, 0.95], axis=1, method="inverted_cdf"),
    ]
    return pa.record_batch(columns, schema=schemas.PREDICTIONS)
