"""Predictions at new rows, of known units or new ones."""

from typing import Any

import numpy as np
import pyarrow as pa

from distsens.data.design import build_design
from distsens.errors import InputError
from distsens.job.reader import read_job
from distsens.models.families import Gamma, Poisson
from distsens.models.responses import check_trials
from distsens.results import schemas
from distsens.results.result import Result
from distsens.study.fitted import rebuilt

MOST_DRAWS = 2000


def predict(result: Result, source: Any, seed: int) -> tuple[pa.Table, list[str]]:
    """The table, and notes for the user."""
    if result.method == "external":
        raise InputError("These draws were made elsewhere, so there is no model to predict from. Predict there.")
    job = read_job(result.info["job"], seed=seed)
    if job.model.kind == "disease_map":
        raise InputError("A disease map has no new areas. Read each area's relative risk from risks.parquet.")
    if job.model.kind == "python":
        raise InputError(
            "A Python model has a density but no rule for drawing new data, so it cannot predict. "
            "Set keep_unit_draws = true, and predict from the draws."
        )
    if job.model.kind == "state_space":
        raise InputError(
            "A state-space model forecasts as it fits: add rows for the new times with an empty response, run it "
            "again, and read their states from states.parquet."
        )
    fitted = rebuilt(result, seed, MOST_DRAWS)
    design, rng = build_design(source, job.model, fitted.problem.data), fitted.stream.generator()
    check_trials(design)
    table = pa.concat_tables(
        _summarise(design.columns.rows[block.rows] + 1, block.known, fitted.mean(block), fitted.outcome(block, rng))
        for block in fitted.blocks(design, rng)
    )
    notes = design.columns.notes
    if not table["known_unit"].to_numpy().all() and isinstance(fitted.family, Poisson | Gamma):
        notes.append("For a new unit under a log link, means and sds are unstable: rely on the quantiles.")
    return table.sort_by("row"), notes


def _summarise(rows: np.ndarray, known: np.ndarray, mean: np.ndarray, outcome: np.ndarray) -> pa.Table:
    quantiles = np.quantile(mean, [0.05, 0.5, 0.95], axis=1)
    outcomes = np.quantile(1.0 * outcome, [0.05, 0.95], axis=1, method="inverted_cdf")
    columns = [
        rows,
        known,
        mean.mean(axis=1),
        mean.std(axis=1, ddof=1),
        *quantiles,
        outcome.std(axis=1, ddof=1),
        *outcomes,
    ]
    return pa.table(columns, schema=schemas.PREDICTIONS)
