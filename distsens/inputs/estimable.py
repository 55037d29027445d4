"""Gives new rows the columns that a fit kept, and tells the rows that it can predict from those that it cannot."""

from dataclasses import replace

import numpy as np

from distsens.errors import InputError
from distsens.inputs.design import Design


def like_fitted(new: Design, fitted: Design) -> Design:
    """The design of new rows without the columns that the model dropped. Its matrices then have gaps."""
    fixed = fitted.redundancy.of_new_rows(new.fixed) if fitted.redundancy else new.fixed
    further = {key: like_fitted(part, fitted.further[key]) for key, part in new.further.items()}
    return replace(new, fixed=fixed, further=further)


def estimable(design: Design) -> Design:
    """Refuses a row with a gap, for those who have no way to mark it."""
    for part in (design, *design.further.values()):
        for matrix in (part.fixed, *(grouping.varying for grouping in part.groupings)):
            if matrix.gaps is not None and matrix.gaps.any():
                raise InputError(
                    f"In {design.columns.place(int(np.argmax(matrix.gaps.any(axis=1))))}, the prediction is not "
                    "estimable: it depends on a column that the fit dropped as redundant. Use a combination of values "
                    "that the fitted rows had, or fit with fewer terms."
                )
    return design
