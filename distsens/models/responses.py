"""Checks that a response is one that its family can have."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from distsens.distributions.families import INTERVAL, LEFT, RIGHT
from distsens.distributions.families.base import Family
from distsens.distributions.families.known_errors import KnownErrors
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.ordinal import Ordinal
from distsens.distributions.families.wrappers.censored import Censored
from distsens.distributions.families.wrappers.curved import Curved
from distsens.distributions.families.wrappers.several import Several
from distsens.distributions.families.wrappers.truncated import truncated
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Factor
from distsens.inputs.design import Design
from distsens.inputs.formulas.left_side.additions import Added
from distsens.inputs.job.schema import ModelSpec
from distsens.models.scales.working import sample_of


def check_trials(design: Design) -> None:
    if len(bad := np.flatnonzero((design.trials < 0) | (design.trials != np.round(design.trials)))):
        raise InputError(
            f"In {design.columns.place(bad[0])}, the number of trials is {design.trials[bad[0]]:g}. "
            "It must be a whole number that is not negative: correct or remove the row."
        )


def family_for(design: Design, spec: ModelSpec) -> Family:
    """The job's family, with the known errors, the bounds, the censoring and the curve that the design has."""
    if spec.responses:
        return _of_several(design, spec)
    family, added = spec.response_family, design.added
    if isinstance(family, Ordinal):
        family = replace(family, scores=design.scores)
    family = family.with_knots(sample_of(design), partial(design.columns.design.numbers, "knots", design.observed))
    family = family.around(partial(_as_observed, added))
    family = family.suited_to(design.response, design.trials)
    return Curved(family.link, family, design.curve.parameters, design.curve.tree) if design.curve else family


def _as_observed(added: Added, family: Family) -> Family:
    if added.se is not None:
        family = KnownErrors(family.link, cast(Gaussian, family), added.keeps_sigma)
    if added.lowest is not None or added.highest is not None:
        family = truncated(family, added.constant_bounds)
    return family if added.side is None else Censored(family.link, family)


def _of_several(design: Design, spec: ModelSpec) -> Several:
    families = {name: family_for(design.further[name], own) for name, own in spec.responses.items()}
    normal = tuple(name for name, family in families.items() if family.is_normal)
    if spec.rescor and len(normal) < 2:
        raise InputError("rescor needs two Gaussian responses that have no censoring or known errors. Remove it.")
    correlated = normal if len(normal) > 1 and spec.rescor is not False else ()
    if correlated and spec.dispersion:
        raise InputError("Correlated errors have one covariance in all rows. Remove dispersion, or add rescor = false.")
    asked = families[spec.asked]
    return Several(asked.link, asked, tuple(families), tuple(families.values()), correlated, spec.asked)


def with_closed_intervals(design: Design, spec: ModelSpec) -> Design:
    """An interval that starts or ends where the family's range does is censored on one side only."""
    if spec.responses:
        parts = {name: with_closed_intervals(design.further[name], own) for name, own in spec.responses.items()}
        asked = parts[spec.asked]
        return replace(design, response=asked.response, added=asked.added, further=design.further | parts)
    family = spec.response_family
    added = design.added
    if added.upper is None or added.side is None:
        return design
    with np.errstate(all="ignore"):
        from_start, to_end = family.stored(design.response) == -np.inf, family.stored(added.upper) == np.inf
    is_interval = (added.side == INTERVAL) & (from_start != to_end)
    side = np.select([is_interval & from_start, is_interval & to_end], [LEFT, RIGHT], added.side)
    response = np.where(is_interval & from_start, added.upper, design.response)
    added = replace(added, side=side, upper=np.where(side == INTERVAL, added.upper, response))
    further = {key: replace(part, response=response, added=added) for key, part in design.further.items()}
    return replace(design, response=response, added=added, further=further)


def check_response(design: Design, spec: ModelSpec) -> list[str]:
    """Gives notes for the user."""
    if spec.responses:
        return [note for name, own in spec.responses.items() for note in check_response(design.further[name], own)]
    check_trials(design)
    family, ends = spec.response_family, {quoted(design.response_name): design.response}
    if design.added.upper is not None:
        ends["the interval's upper end"] = design.added.upper
    for name, values in ends.items():
        if len(bad := np.flatnonzero(~family.allows(values, design.trials))):
            of = f" in {design.trials[bad[0]]:g} trials" if "trials" in family.keys else ""
            more = f" (so do {len(bad) - 1:,} more rows)" if len(bad) > 1 else ""
            raise InputError(
                f"In {design.columns.place(bad[0])}, {name} has the value {values[bad[0]]:g}{of}{more}, but a "
                f"{spec.family_name} response must be {family.requirement}. {family.advice(values[bad[0]])}"
            )
    if (side := design.added.side) is not None and np.ptp(side) == 0 and side[0] in (LEFT, RIGHT):
        raise InputError(
            f"Every {quoted(design.response_name)} is censored on the same side, so nothing shows where its values "
            "lie. Check the codes: in cens(), 0 is an exact value, and 1 is right-censored."
        )
    if family.has_baseline and not design.curve and not _holds_a_constant(design.fixed.values):
        raise InputError("The intercept is the level of the baseline hazard, so it is needed. Remove the 0 or the - 1.")
    if design.tasks and not design.categories:
        _check_tasks(design, design.tasks)
    return family.review(design.response, design.response_name)


def _holds_a_constant(columns: np.ndarray) -> bool:
    ones = np.ones(len(columns))
    return bool(np.all(columns == 1, axis=0).any() or np.allclose(columns @ np.linalg.lstsq(columns, ones)[0], ones))


def _check_tasks(design: Design, tasks: Factor) -> None:
    chosen = np.bincount(tasks.codes, design.response)
    if len(bad := np.flatnonzero(chosen[tasks.codes] != 1)):
        task = tasks.codes[bad[0]]
        choices = f"{chosen[task]:.0f} choices" if chosen[task] else "no choice"
        raise InputError(
            f"Task {quoted(tasks.levels[task])}, which starts at {design.columns.place(bad[0])}, has {choices}. "
            f"Exactly one of a task's rows must have {quoted(design.response_name)} equal to 1; for a choice of "
            "nothing, add a row for that."
        )
    if design.weights is not None:
        heaviest = np.zeros(len(tasks.levels))
        np.maximum.at(heaviest, tasks.codes, design.weights)
        if len(bad := np.flatnonzero(design.weights != heaviest[tasks.codes])):
            raise InputError(
                f"In {design.columns.place(bad[0])}, the weight is not that of the other rows of its task. A weight "
                "belongs to a whole choice: give all of a task's rows the same one."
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
