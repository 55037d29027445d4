"""Refuses the spellings that would be read here as another model than in R, and gives the line to write.

Only new fits are checked. A stored run that has such a spelling keeps the model that it was fitted with.
"""

import ast
from dataclasses import replace

import pyarrow as pa

from distsens.distributions.families import split_name
from distsens.distributions.families.names import left_side
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.formula import Formula, parse_formula
from distsens.inputs.formulas.functions import AS_NUMBERS
from distsens.inputs.formulas.structured import Smooth
from distsens.inputs.job.schema import ModelSpec

HAVE_PHI = ("beta", "ordered_beta", "beta_binomial")  # brms's name for their shape
MOST_LISTED = 12


def check_keys(spec: ModelSpec) -> None:
    """Checks what can be told without the data."""
    if spec.responses:
        for of_response in spec.responses.values():
            check_keys(of_response)
        return
    if spec.zero:
        _check_zero(spec, spec.zero)
    if spec.dispersion and "~" in spec.dispersion:
        _check_dispersion(spec, spec.dispersion)
    # Only the data can say whether pi is a column, and as one it is never refused.
    if (
        spec.dispersion
        and parse_formula(spec.formula or "", ["pi"], spec.nonlinear or ()).additions.keeps_sigma is False
    ):
        raise InputError(
            "se(s, sigma = FALSE) says that there is no sigma, but dispersion is a model for one. Leave dispersion "
            "out, or write se(s, sigma = TRUE)."
        )


def _check_zero(spec: ModelSpec, zero: str) -> None:
    name, (prefix, rest) = left_side(zero), split_name(spec.family_name)
    if name not in ("", "zero", "ziformula", "zi", "hu"):
        raise InputError(
            f"zero is a formula for {quoted(name)}, which is not the chance of a zero. For that chance, write "
            f"zero = {_without_left_side(zero)}."
        )
    meant = {"zi": "zero_inflated_", "hu": "hurdle_"}.get(name, prefix)
    if meant != prefix and spec.response_family.discrete:  # else the two are one model
        raise InputError(
            f'{name} belongs to family = "{meant}{rest}", which is not the model of "{spec.family_name}". Write that '
            f"family, or zero = {_without_left_side(zero)}."
        )


def _check_dispersion(spec: ModelSpec, dispersion: str) -> None:
    name, parameter = left_side(dispersion), spec.response_family.parameters[0].block.columns[0]
    is_phi = name == "phi" and split_name(spec.family_name)[1] in HAVE_PHI
    if name not in ("", "dispersion", "dispformula", parameter) and not is_phi:
        advice = " The degrees of freedom are the same in all rows." if name == "nu" else ""
        raise InputError(
            f'dispersion is a formula for {quoted(name)}, but with family = "{spec.family_name}" it can be only for '
            f"{parameter}.{advice} For {parameter}, write dispersion = {_without_left_side(dispersion)}."
        )


def _without_left_side(formula: str) -> str:
    return f'"~ {formula.partition("~")[2].strip()}"'


def check_columns(formula: Formula, data: Columns) -> None:
    """Checks what depends on the types of the columns."""
    for variable in filter(None, [*formula.outcomes, *formula.predictors]):
        for call in variable.calls(AS_NUMBERS):
            if isinstance(call.args[0], ast.Name):
                _check_as_numbers(variable, variable.part(call.args[0]).name, data)
    for term in formula.structured:
        if isinstance(term, Smooth) and term.unpenalised and term.by and isinstance(term.by.value(data), Factor):
            _check_curves(term, term.by, formula, data)
    for further in formula.further.values():
        if further.structured:
            check_columns(replace(further, response=formula.response), data)


def _check_as_numbers(variable: Variable, column: str, data: Columns) -> None:
    if not pa.types.is_dictionary(data.complete_rows()[column].type) or data.holds_dates(column):
        return
    levels = data.factor(column).levels
    if levels != tuple(str(number + 1) for number in range(len(levels))):
        listed = ", ".join(f'"{level}"' for level in levels[:MOST_LISTED]) + ", ..." * (len(levels) > MOST_LISTED)
        raise InputError(
            f"In {quoted(variable.name)}, {quoted(column)} is categorical, and R would take the numbers of its levels. "
            f"For those, write as.numeric(factor({column}, levels = c({listed}))). For what its labels say, write "
            f"as.numeric(as.character({column}))."
        )


def _check_curves(smooth: Smooth, by: Variable, formula: Formula, data: Columns) -> None:
    """mgcv centres each level's curve and adds no main effect, and it gives an ordered factor's first level none."""
    x = ", ".join(variable.name for variable in smooth.inputs)
    if by.is_ordered or (by.is_column and getattr(data.complete_rows()[by.columns[0]].type, "ordered", False)):
        column, last = by.columns[0], by.factor(data).levels[-1]
        raise InputError(
            f"{quoted(by.name)} is ordered, so in mgcv s({x}, by = {by.name}) has no curve for its first level. For "
            f'that, write s({x}, by = dummy({column}, "{last}")), and likewise for each level but the first. For a '
            f"curve at every level, write factor({column}) + s({x}, by = factor({column}))."
        )
    written = formula.without_smooths or formula.fixed
    for term in written.expanded:
        variables = [written.variables[key] for key in term]
        has_same_columns = {column for variable in variables for column in variable.columns} == set(by.columns)
        if has_same_columns and all(isinstance(variable.value(data), Factor) for variable in variables):
            return
    raise InputError(
        f"In mgcv and brms, s({x}, by = {by.name}) alone gives every level the same mean, which distsens cannot do. "
        f"To let their means differ, write {by.name} + s({x}, by = {by.name})."
    )
