"""The memory that the driver of a run will need, roughly."""

from distsens.engine.pools import PROCESS_BYTES
from distsens.models.protocols import effect_count
from distsens.runs.driver import Prepared
from distsens.sensitivity.inputs import hyperparameter_values

A_CELL, AN_EFFECT = 60, 500  # bytes for each value of the data, and for each row of the unit table, with their copies
COPIES_OF_DRAWS = 12


def driver_bytes(prepared: Prepared) -> float:
    problem, sampler = prepared.problem, prepared.job.sampler
    model, cells = problem.model, 0
    if problem.data:
        cells = len(problem.data.rows) * problem.data.complete_rows().num_columns
    draws = sampler.draws * (sampler.chains if prepared.choice.sampler.is_chain else 1)
    columns = len(prepared.outputs.names) + len(hyperparameter_values(model))
    of_run = A_CELL * cells + AN_EFFECT * effect_count(model) + 8 * COPIES_OF_DRAWS * draws * columns
    return PROCESS_BYTES + of_run
