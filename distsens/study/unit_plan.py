"""Unit effects as a plan: their moments always, and their draws streamed to a file on request."""

import math
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsens.engine.tasks import Plan, Stage, Task, gather
from distsens.models.registry import Problem
from distsens.results import schemas
from distsens.sampling.draws import Draws
from distsens.study import tasks
from distsens.study.context import Context

VALUES_IN_FLIGHT = 2e7


def unit_plan(context: Context, problem: Problem, draws: Draws, draws_file: Path | None) -> Plan[pa.Table]:
    shape = context.model.unit_shape
    if not shape.units:
        return schemas.UNITS.empty_table()
    # Long chains are thinned: they are long because neighbouring draws are alike.
    stride = math.ceil(len(draws.values) / max(4000, context.job.sampler.draws))
    kept = np.arange(0, len(draws.values), stride)
    shared = context.shared_model, context.pool.share(draws.values[kept])
    work = [Task("units", tasks.effect_moments, (*shared, chunk)) for chunk in range(shape.chunks)]
    moments = gather((yield Stage("Unit effects", work)))
    unit, term = np.divmod(np.arange(shape.units * shape.width), shape.width)
    labels = {"unit": pa.array(problem.unit_labels).take(unit), "term": pa.array(problem.unit_terms).take(term)}
    table = pa.table(labels | {name: values.ravel() for name, values in moments.items()}, schemas.UNITS)
    if draws_file is None:
        return table

    work = [
        Task("units", tasks.effect_draws, (*shared, chunk, context.stream("units", chunk)))
        for chunk in range(shape.chunks)
    ]
    wave = math.ceil(VALUES_IN_FLIGHT / (len(kept) * shape.width * shape.chunk_size))
    chain, draw = np.divmod(kept, draws.by_chain.shape[1])
    written = 0
    with draws_file.open("wb") as file, pq.ParquetWriter(file, schemas.UNIT_DRAWS) as writer:
        for start in range(0, len(work), wave):
            for batch in (yield Stage("Unit draws", work[start : start + wave])):
                row, position = np.divmod(written + np.arange(len(batch)), len(kept))
                columns = {name: column.take(row) for name, column in labels.items()}
                columns |= {"chain": chain[position], "draw": draw[position], "value": batch["value"]}
                writer.write_table(pa.table(columns, schemas.UNIT_DRAWS))
                written += len(batch)
    return table
