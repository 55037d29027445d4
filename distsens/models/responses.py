"""Checks that a response is one that its family can have."""

import numpy as np

from distsens.data.columns import Factor
from distsens.data.design import Design
from distsens.errors import InputError, quoted
from distsens.job.schema import ModelSpec


def check_trials(design: Design) -> None:
    if len(bad := np.flatnonzero((design.trials < 0) | (design.trials != np.round(design.trials)))):
        raise InputError(
            f"In {design.columns.place(bad[0])}, the number of trials is {design.trials[bad[0]]:g}. "
            "It must be a whole number that is not negative: correct or remove the row."
        )


def check_response(design: Design, spec: ModelSpec) -> list[str]:
    """Gives notes for the user."""
    check_trials(design)
    family = spec.response_family
    if len(bad := np.flatnonzero(~family.allows(design.response, design.trials))):
        of = f" in {design.trials[bad[0]]:g} trials" if "trials" in family.keys else ""
        more = f" (so do {len(bad) - 1:,} more rows)" if len(bad) > 1 else ""
        raise InputError(
            f"In {design.columns.place(bad[0])}, {quoted(design.response_name)} has the value "
            f"{design.response[bad[0]]:g}{of}{more}, but a {spec.family_name} response must be {family.requirement}. "
            "Correct such rows, or choose another family."
        )
    if design.tasks:
        _check_tasks(design, design.tasks)
    return family.review(design.response, design.response_name)


def _check_tasks(design: Design, tasks: Factor) -> None:
    chosen = np.bincount(tasks.codes, design.response)
    if len(bad := np.flatnonzero(chosen[tasks.codes] != 1)):
        task = tasks.codes[bad[0]]
        found = f"{chosen[task]:.0f} choices" if chosen[task] else "no choice"
        raise InputError(
            f"Task {quoted(tasks.levels[task])}, which starts at {design.columns.place(bad[0])}, has {found}. "
            f"Exactly one of a task's rows must have {quoted(design.response_name)} equal to 1; for a choice of "
            "nothing, add a row for that."
        )
    if constant := [
        term for term, column in zip(design.fixed.terms, design.fixed.values.T, strict=True) if not column.any()
    ]:
        raise InputError(
            f"{quoted(constant[0])} never varies within a task, so it cannot change a choice. Remove it, or let it "
            "interact with an attribute, as in price:income."
        )
    for grouping in design.groupings:
        if grouping.name != design.groupings[0].name:
            raise InputError("A choice model takes one grouping, that of the people who choose. Remove the others.")
