"""Checks that a response is one that its family can have, and arranges rows into observations."""

import numpy as np

from distsens.data.design import Design
from distsens.errors import InputError, quoted
from distsens.job.schema import ModelSpec
from distsens.models.families import FAMILIES, Choice, Family, Poisson, Probit, StudentT, Tobit

DEFAULT_DF = 5.0


def family_of(spec: ModelSpec) -> Family:
    if spec.kind == "choice":
        return Choice()
    if spec.kind == "disease_map":
        return Poisson()
    if spec.family == "student_t":
        return StudentT(spec.df or DEFAULT_DF)
    if spec.family == "tobit":
        lower = spec.lower if spec.lower is not None else 0.0 if spec.upper is None else -np.inf
        return Tobit(lower, np.inf if spec.upper is None else spec.upper)
    return Probit() if spec.link == "probit" else FAMILIES[spec.family or "gaussian"]


def check_trials(design: Design) -> None:
    if len(bad := np.flatnonzero((design.trials < 0) | (design.trials != np.round(design.trials)))):
        raise InputError(
            f"In {design.columns.place(bad[0])}, the number of trials is {design.trials[bad[0]]:g}. "
            "It must be a whole number that is not negative: correct or remove the row."
        )


def check_response(design: Design, spec: ModelSpec) -> None:
    check_trials(design)
    family = family_of(spec)
    if len(bad := np.flatnonzero(~family.allows(design.response, design.trials))):
        needs = "0 or 1" if spec.family == "bernoulli" else family.requirement
        of = f" in {design.trials[bad[0]]:g} trials" if spec.family == "binomial" else ""
        kind = spec.family or ("poisson" if spec.kind == "disease_map" else "choice")
        more = f" (so do {len(bad) - 1:,} more rows)" if len(bad) > 1 else ""
        raise InputError(
            f"In {design.columns.place(bad[0])}, {quoted(design.response_name)} has the value "
            f"{design.response[bad[0]]:g}{of}{more}, but a {kind} response must be {needs}. "
            "Correct such rows, or choose another family."
        )
    if isinstance(family, Tobit) and family.side(design.response).all():
        raise InputError(
            f"Every {quoted(design.response_name)} is at a limit, so nothing shows its scale. Check lower and upper, "
            'or use family = "bernoulli" with link = "probit".'
        )
    if design.tasks is None:
        return
    chosen = np.bincount(design.tasks.codes, design.response)
    if len(bad := np.flatnonzero(chosen[design.tasks.codes] != 1)):
        task = design.tasks.codes[bad[0]]
        found = f"{chosen[task]:.0f} choices" if chosen[task] else "no choice"
        raise InputError(
            f"Task {quoted(design.tasks.levels[task])}, which starts at {design.columns.place(bad[0])}, has {found}. "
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


def observation_rows(design: Design) -> np.ndarray:
    """The rows as (alternatives, observations), with -1 where a task has fewer alternatives than the largest."""
    if design.tasks is None:
        return np.arange(len(design.response))[None]
    sizes = np.bincount(design.tasks.codes)
    position = np.arange(sizes.max())[:, None]
    rows = np.argsort(design.tasks.codes, kind="stable").take(np.cumsum(sizes) - sizes + position, mode="clip")
    return np.where(position < sizes, rows, -1)


def at_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values` has one row of the table on each step of its last axis. Padding gets zero."""
    return np.where(rows >= 0, values[..., rows], 0.0)
