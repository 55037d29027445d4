"""Finds the model that a job asks for, and builds it on the data."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from distsens.data.design import build_design
from distsens.job.schema import Job, ModelSpec
from distsens.models.disease_map_setup import build_disease_map
from distsens.models.families import Tobit
from distsens.models.gaussian_setup import build_gaussian
from distsens.models.generalised_setup import build_generalised
from distsens.models.problem import Problem
from distsens.models.responses import family_of
from distsens.models.state_space_setup import build_state_space
from distsens.models.two_equations_setup import build_two_equations
from distsens.models.user_setup import build_user_problem
from distsens.numerics.compiled import aligned
from distsens.priors.stated import Stated


def _from_formula(source: Any, spec: ModelSpec, given: Stated) -> Problem:
    design = build_design(source, spec)
    exact = spec.family == "gaussian" and len(design.groupings) <= 1
    problem = build_gaussian(design, given) if exact else build_generalised(design, spec, given)
    labels = tuple(grouping.units.levels for grouping in design.groupings)
    response = design.observed
    if isinstance(family := family_of(spec), Tobit):
        response += f" censored to [{family.lower:g}, {family.upper:g}]"
    return replace(problem, unit_labels=labels, response=response)


KINDS: dict[str, Callable[[Any, ModelSpec, Stated], Problem]] = {
    "regression": _from_formula,
    "choice": _from_formula,
    "iv": build_two_equations,
    "state_space": build_state_space,
    "disease_map": build_disease_map,
    "python": build_user_problem,
}


def build_problem(job: Job, source: Any) -> Problem:
    problem = KINDS[job.model.kind](source, job.model, job.priors)
    notes = [*(problem.data.notes if problem.data else []), *problem.notes]
    return replace(problem, model=aligned(problem.model), notes=notes)
