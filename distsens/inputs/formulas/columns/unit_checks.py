"""Names, before any sampling, the unit terms that are hopeless or that may not mean what their author thinks."""

from collections.abc import Sequence

import numpy as np

from distsens.errors import InputError, listed, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.columns.matrices import values_of
from distsens.inputs.formulas.terms import UnitTerm

FEW_UNITS = 10
FAR_FROM_ZERO = 3.0  # standard deviations


def check_binary_units(name: str, repeated: int, units: int) -> list[str]:
    """The variance of effects on a chance shows only in how alike the outcomes of one unit are. Gives notes.

    `repeated` of the `units` have more than one outcome.
    """
    if not repeated:
        raise InputError(
            f"Each unit of {quoted(name)} has one row with a 0/1 outcome, and one 0/1 row a unit cannot tell the "
            "variance of the unit effects. Remove that unit term, or group by something that several rows share."
        )
    if repeated >= min(FEW_UNITS, units / FEW_UNITS):
        return []
    return [
        f"Only {repeated} of the {units:,} units of {quoted(name)} have more than one 0/1 outcome. The others cannot "
        "tell the variance of the unit effects, so its prior will. Consider removing that unit term."
    ]


def note_split_terms(unit: UnitTerm, name: str, data: Columns) -> None:
    """lme4 splits `||` by term, and we split it by column."""
    if unit.correlated:
        return
    variables = unit.terms.variables
    wide = [
        variables[key].name
        for key, value in values_of(unit.terms, data).items()
        if isinstance(value, Factor) or variables[key].is_comparison(data) or value.size > len(value)
    ]
    if wide:
        data.remarks.append(
            f"With || each column of {listed(wide)} has an independent effect for {quoted(name)}, as in brms. In lme4 "
            f"they stay correlated: for that, give them a unit term with one bar, as in (0 + {wide[0]} | {name})."
        )


def note_distant_origins(units: Sequence[UnitTerm], data: Columns) -> None:
    """A slope that is independent of the intercept says that units differ least where its column is zero."""
    groupings = [sorted(variable.name for variable in unit.grouping) for unit in units]
    for unit, grouping in zip(units, groupings, strict=True):
        is_split = not unit.correlated and len(unit.terms.expanded) > 1
        if not is_split and groupings.count(grouping) == 1:
            continue
        values = values_of(unit.terms, data)
        factors = {key for key, value in values.items() if isinstance(value, Factor)}
        numeric_parts = [set(term) - factors for term in unit.terms.expanded]
        for key, value in values.items():
            if isinstance(value, Factor) or value.ndim > 1 or not _is_far_from_zero(value):
                continue
            # A free covariance with the term's margin absorbs any change of origin.
            if unit.correlated and all(part - {key} in numeric_parts for part in numeric_parts):
                continue
            column = unit.terms.variables[key].name
            data.remarks.append(
                f"Uncorrelated effects depend on the origin of {quoted(column)}, and its zero is far from its values "
                f"({value.min():g} to {value.max():g}). The model says that the units of {quoted(':'.join(grouping))} "
                f"differ least at zero, and may be slow to sample. Centre it, with center({column}), or let the "
                "effects be correlated in one unit term."
            )


def _is_far_from_zero(values: np.ndarray) -> bool:
    return bool(values.min() * values.max() > 0 and abs(values.mean()) > FAR_FROM_ZERO * values.std() > 0)
