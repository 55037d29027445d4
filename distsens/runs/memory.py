"""The memory that a run will need on the driver's machine, roughly."""

from distsens.core.protocols import effect_count
from distsens.engine.pools import Where
from distsens.runs.driver import Prepared
from distsens.sensitivity.inputs import hyperparameter_values

PROCESS, RAY = 0.55e9, 1.0e9
A_CELL, AN_EFFECT = 60, 500  # bytes for each value of the data, and for each row of the unit table, with their copies
COPIES_OF_DRAWS = 12


def estimate(prepared: Prepared, where: Where) -> float:
    actors = where.actors_here
    problem, sampler = prepared.problem, prepared.job.sampler
    model, cells = problem.model, 0
    if problem.data:
        cells = len(problem.data.rows) * problem.data.complete_rows().num_columns
    draws = sampler.draws * (sampler.chains if prepared.choice.sampler.is_chain else 1)
    columns = len(prepared.outputs.names) + len(hyperparameter_values(model))
    of_run = A_CELL * cells + AN_EFFECT * effect_count(model) + 8 * COPIES_OF_DRAWS * draws * columns
    return of_run + PROCESS * (1 + actors) + RAY * bool(actors)
