"""The columns of runs that version 0.1 stored, whose draws suit only the formula as it was read then."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

from distsens.data.columns import Columns
from distsens.data.formulas.empty_cells import estimable_matrix
from distsens.data.formulas.expressions import Variable
from distsens.data.formulas.formula import Terms
from distsens.data.formulas.matrices import Matrix, model_matrix
from distsens.data.readers.table import LABELS_KEY, VERBATIM
from distsens.errors import listed


def is_from_earlier_run(data: Columns) -> bool:
    return data.fitted.complete_rows().schema.metadata[LABELS_KEY] == VERBATIM


def earlier_matrix(terms: Terms, data: Columns, limit: int, task: Sequence[Variable]) -> Matrix:
    """A comparison was a number, brackets hid a 0 or -1, and an empty cell kept its column."""
    intercept = [()] if terms.outer_intercept else []
    as_read_then = replace(terms, expanded=(*intercept, *(term for term in terms.expanded if term)))
    matrix = model_matrix(as_read_then, data, limit, task, comparisons_as_numbers=True)[0]
    # A copy takes the notes on dropped columns, which do not hold here.
    fitted = copy(data.fitted)
    fitted.fitted, fitted.remarks = fitted, []
    if (present := estimable_matrix(terms, fitted, limit, task).terms) != matrix.terms:
        data.remarks.append(
            f"These data are from a run of an earlier version, so the formula has the columns that it had then: "
            f"{listed(matrix.terms)}. For lme4's, {listed(present)}, fit it again from the original data."
        )
    return matrix
