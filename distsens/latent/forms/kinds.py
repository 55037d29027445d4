"""The kinds of model that a job can ask for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from distsens.inputs.job.schema import Job, ModelSpec
from distsens.inputs.job.stated import Stated
from distsens.latent.forms.choose import build_regression
from distsens.latent.forms.user.builder import build_user_problem
from distsens.models.iv.builder import build_two_equations
from distsens.models.problem import Problem
from distsens.models.state_space.builder import build_state_space
from distsens.numerics.backend.compiled import aligned


class Kind(NamedTuple):
    build: Callable[[Any, ModelSpec, Stated], Problem]
    why_no_prediction: str | None = None
    why_no_rows: str | None = None  # no pointwise likelihood, and no replicates of the data


KINDS = {
    "regression": Kind(build_regression),
    "choice": Kind(build_regression),
    "disease_map": Kind(
        build_regression, "A disease map has no new areas. Read each area's relative risk from risks.parquet."
    ),
    "iv": Kind(build_two_equations),
    "state_space": Kind(
        build_state_space,
        "A state-space model forecasts as it fits: add rows for the new times with an empty response, run it "
        "again, and read their states from states.parquet.",
        "the rows of a series are not independent, and its states are integrated out",
    ),
    "python": Kind(
        build_user_problem,
        "A Python model has a density but no rule for drawing new data, so it cannot predict. "
        "Set keep_unit_draws = true, and predict from the draws.",
        "a Python model gives a density for whole units, and no rule for drawing data",
    ),
}


def build_problem(job: Job, source: Any) -> Problem:
    problem = KINDS[job.model.kind].build(source, job.model, job.priors)
    notes = [*(problem.data.notes if problem.data else []), *problem.notes]
    return replace(problem, model=aligned(problem.model), notes=notes)
