"""Leave-one-out for a sharded run. Each shard is scored in one task, as a run of its own would be."""

from pathlib import Path

import numpy as np
import pyarrow as pa

from distsens.engine.scheduler import Scheduler, in_process
from distsens.engine.tasks import Shared
from distsens.inputs.labels import sort_order
from distsens.inputs.shards.files import ROW
from distsens.inputs.shards.store import on_workers
from distsens.numerics.memory import check_fits
from distsens.posterior.comparison import psis
from distsens.posterior.comparison.cross_validation import (
    MOST_DRAWS,
    first_few,
    loo_plan,
    unreliable_note,
    validation_of,
)
from distsens.posterior.comparison.outcomes import CrossValidation
from distsens.posterior.posterior import posterior_on
from distsens.runs.results.result import Run, with_verdict
from distsens.runs.shards.stored import Reopened, reopened

A_SCORE = 200  # bytes for a row of the table, with its copies


def loo_of_shards(result: Run, by: str | None, seed: int, workers: Scheduler, scratch: Path | None) -> CrossValidation:
    things = "units" if by else "rows"
    check_fits(A_SCORE * result.info["data"][things], "The table of scores", "Leave out whole units, with `by`.")
    with reopened(result, workers).dealt(workers, scratch) as data:
        shared = Shared(result), Shared(data)
        work = [(*shared, number, by, seed) for number in data.record["filled"]]
        tables, draws = zip(*on_workers(workers, "Leaving out", _scores, work), strict=True)
    table = pa.concat_tables(tables)
    if by:
        table = table.take(sort_order(table["unit"]))
    else:  # they are numbered among the complete rows, as in any run
        table = table.sort_by("row").set_column(0, "row", pa.array(np.arange(len(table)) + 1))
    notes, bad = [], np.flatnonzero(~table["reliable"].to_numpy())
    if len(bad):
        which = first_few(table.column_names[0], table.column(0).take(bad[:6]).to_pylist())
        notes.append(unreliable_note(psis.largest_k(draws[0]), len(bad), len(table), things, which))
    return CrossValidation(table, things, None, with_verdict(result, notes))


def _scores(result: Run, data: Reopened, number: int, by: str | None, seed: int) -> tuple[pa.Table, int]:
    """Rows are given by their positions in the files. The number of draws comes second."""
    posterior = posterior_on(result, data.problem(rows := data.store.rows_of(number)), seed, MOST_DRAWS, number)
    table = in_process().run(loo_plan(validation_of(result, by, seed, posterior), refit=False))[0].table
    return table if by else table.set_column(0, "row", rows[ROW].take(table["row"].to_numpy() - 1)), len(
        posterior.draws
    )
