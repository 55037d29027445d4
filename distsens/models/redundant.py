"""Drops the fixed columns that earlier ones span, as lme4 does, unless the job's prior tells them apart."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsens.errors import listed
from distsens.inputs.design import Design
from distsens.inputs.formulas.columns.collinearity import Redundancy, dependent_columns, describe_dependent
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.models.problem import Whole
from distsens.models.scales.measure import has_own_width
from distsens.models.scales.summaries import Totals
from distsens.models.scales.working import Rough
from distsens.models.terms.base import MEAN
from distsens.numerics.least_squares import triangle

CLEARLY_INDEPENDENT = 1e-8  # the least eigenvalue of the columns' cosines that spares a factorisation


class Reduced(NamedTuple):
    design: Design
    whole: Whole | None
    dropped: tuple[str, ...]  # the coefficients that are gone, which a run records under [model] dropped
    notes: list[str]


def without_redundant(
    design: Design, spec: ModelSpec, given: stated.Stated, whole: Whole | None = None, block: str = "coef"
) -> Reduced:
    """Every predictor loses its redundant columns. A shard loses those that are redundant in the `whole`."""
    parts, roughs = {MEAN: design} | design.further, dict(whole.roughs) if whole else {}
    dropped, notes = list[str](), []
    for key, part in parts.items():
        has_cutpoints = key == MEAN and spec.response_family.has_cutpoints
        root = _root_of_whole(roughs[key]) if whole else _root(part, has_cutpoints=has_cutpoints)
        if root is None:
            continue
        terms, name = ("Intercept",) * has_cutpoints + part.fixed.terms, key or block
        # A stored run states all its priors, so only its record shows that these columns went.
        dependent = {
            position: weights
            for position, weights in dependent_columns(root).items()
            if not has_own_width(given, name, terms[position]) or f"{name}[{terms[position]}]" in (spec.dropped or ())
        }
        of_constraints = {position for total in part.logs for position in total.coefs}
        if len(dependent) in (0, len(terms)) or of_constraints & dependent.keys():
            continue  # what cannot be dropped is refused when the columns are checked
        redundancy = Redundancy.of(root, dependent, has_constant=has_cutpoints)
        parts[key] = _without(part, redundancy)
        if whole:
            roughs[key] = _rough_without(roughs[key], redundancy.dropped)
        dropped += [f"{name}[{terms[position]}]" for position in dependent]
        notes.append(_note(dependent, terms, name))
    design = replace(parts.pop(MEAN), further=parts)
    return Reduced(design, whole and replace(whole, roughs=roughs), tuple(dropped), notes)


def _root(design: Design, *, has_cutpoints: bool) -> np.ndarray | None:
    """The triangle of the weighted columns, after a constant for the cutpoints. None if they are far from collinear."""
    columns = design.fixed.values
    if has_cutpoints:
        columns = np.column_stack([np.ones(len(columns)), columns])
    if design.weights is not None:
        columns = columns * np.sqrt(design.weights)[:, None]
    products = columns.T @ columns
    norms = np.sqrt(np.diag(products))
    if norms.all() and np.all(np.linalg.eigvalsh(products / np.outer(norms, norms)) > CLEARLY_INDEPENDENT):
        return None
    return triangle(columns)


def _root_of_whole(rough: Rough) -> np.ndarray:
    totals = rough.by_grouping[0]
    root = totals.pooled[:-1, :-1]
    if rough.centres is None:
        return root
    return np.vstack([np.sqrt(totals.rows) * np.append(1, rough.centres[:-2]), np.pad(root, [(0, 0), (1, 0)])])


def _without(design: Design, redundancy: Redundancy) -> Design:
    def moved(position: int) -> int:
        return position - sum(other < position for other in redundancy.dropped)

    return replace(
        design,
        fixed=redundancy.of_fitted_rows(design.fixed),
        logs=tuple(total._replace(coefs=tuple(map(moved, total.coefs))) for total in design.logs),
        with_borrowed=design.with_borrowed and _without(design.with_borrowed, redundancy),
        redundancy=redundancy,
    )


def _rough_without(rough: Rough, dropped: list[int]) -> Rough:
    def without(totals: Totals) -> Totals:
        pooled, within = (triangle(np.delete(root, dropped, axis=1)) for root in (totals.pooled, totals.within))
        ranges = np.delete(totals.ranges, dropped, axis=1)
        return replace(totals, pooled=pooled, within=within, means=np.delete(totals.means, dropped), ranges=ranges)

    return replace(
        rough,
        by_grouping=tuple(map(without, rough.by_grouping)),
        joined=rough.joined and without(rough.joined),
        centres=None if rough.centres is None else np.delete(rough.centres, dropped),
    )


def _note(dependent: dict[int, np.ndarray], terms: tuple[str, ...], block: str) -> str:
    names = listed(terms[position] for position in dependent)
    subject = f"The redundant column {names} was" if len(dependent) == 1 else f"The redundant columns {names} were"
    return (
        f"{subject} dropped{f' from {block}' * (block != 'coef')}: {describe_dependent(dependent, terms)}. The "
        "coefficients that remain take up what was dropped, and any mean, effect or prediction that would depend on "
        "it is marked as not estimable."
    )
