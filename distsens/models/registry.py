"""Finds the model that a job asks for, and builds it on the data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distsens.data.design import Design, build_design
from distsens.job.schema import Job
from distsens.models.gaussian_setup import build_gaussian
from distsens.numerics.compiled import aligned
from distsens.priors.stated import Stated
from distsens.protocols import Model

FAMILIES: dict[str, Callable[[Design, Stated], tuple[Model, list[str]]]] = {
    "gaussian": build_gaussian,
}


@dataclass(frozen=True)
class Problem:
    """A model, and what the driver alone needs to label its results."""

    model: Model
    unit_labels: tuple[str, ...]
    unit_terms: tuple[str, ...]
    rows: int
    rows_dropped: int
    fingerprint: str
    notes: list[str]


def build_problem(job: Job, data: Any) -> Problem:
    design = build_design(data, job.model.formula)
    model, notes = FAMILIES[job.model.family](design, job.priors)
    return Problem(
        model=aligned(model),
        unit_labels=design.units.levels,
        unit_terms=design.varying.terms,
        rows=len(design.response),
        rows_dropped=design.columns.dropped,
        fingerprint=design.fingerprint(),
        notes=design.notes + notes,
    )
