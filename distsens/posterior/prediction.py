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
    each = len(points.design.categories) or 1
    if new := table["known_unit"].to_pylist().count(False) // each:
        notes.append(
            f"{new:,} of the {len(table) // each:,} rows are in units that the fit never saw, whose effects are "
            f"drawn from the population: {_new_units(points)}."
        )
        if posterior.fitted.regression.family.links[0] == "log":
            notes.append("For a new unit under a log link, means and sds are unstable: rely on the quantiles.")
    if (se := points.design.added.se) is not None and not se.any():
        notes.append("The new rows have no standard errors, so their outcomes are those of exact measurements.")
    return table.sort_by("row"), notes


def _new_units(points: Points) -> str:
    pairs = zip(points.groupings, points.fitted_units, strict=True)
    named = {grouping.name: np.array(grouping.units.levels)[fitted < 0] for grouping, fitted in pairs}
    return "; ".join(f"{name} {listed(labels, 3)}" for name, labels in named.items() if len(labels))


def _summaries(blocks: Iterator[Block]) -> pa.RecordBatch:
    return pa.concat_batches([_summary(block) for block in blocks])


def _summary(block: Block) -> pa.RecordBatch:
    """A response with categories gets a row for each, on its chance and on whether a new response falls in it."""
    places, outcome, categories = block.places, block.outcome(), block.design.categories
    if categories and len(places) == 1:
        places = places.repeat(len(categories), axis=0)
        outcome = 1.0 * (outcome == np.arange(1, len(categories) + 1)[:, None, None])
    mean, outcome = (block.chances() if categories else block.mean())[places >= 0], outcome[places >= 0]
    columns = [
        block.design.columns.rows[places[places >= 0]] + 1,
        np.broadcast_to(block.known, places.shape)[places >= 0],
        mean.mean(axis=1),
        mean.std(axis=1, ddof=1),
        *np.quantile(mean, [0.05, 0.5, 0.95], axis=1),
        outcome.std(axis=1, ddof=1),
        *np.quantile(outcome, [0.05, 0.95], axis=1, method="inverted_cdf"),
    ]
    batch = pa.record_batch(columns, schema=schemas.PREDICTIONS)
    return batch.add_column(1, "category", pa.array(np.repeat(categories, places.shape[1]))) if categories else batch
