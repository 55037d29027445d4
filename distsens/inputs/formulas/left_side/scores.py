"""The numbers that ordered categories stand for in a mean, an effect or a replicate."""

import ast

import numpy as np
import pyarrow as pa

from distsens.inputs.columns import Columns
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.left_side.categories import are_numbers
from distsens.inputs.labels import find_labels


def scores_of(response: Variable, categories: tuple[str, ...], data: Columns) -> tuple[float, ...]:
    """A category that is a number scores that, and a label its place among the declared levels, chosen or not.

    There are no scores where they would only be the positions 1, 2, … of the categories that occur.
    """
    positions = np.arange(1.0, len(categories) + 1)
    if are_numbers(categories):
        scores = np.array(categories, float)
    else:
        places = (find_labels(categories, levels) + 1.0 for levels in _declared_levels(response, data))
        scores = next((among for among in places if among.all()), positions)
    return () if np.array_equal(scores, positions) else tuple(scores.tolist())


def _declared_levels(response: Variable, data: Columns) -> list[tuple[str, ...]]:
    """The lists of labels in the formula come first, and then the levels of a categorical column."""
    lists = [node.elts for node in ast.walk(response.tree) if isinstance(node, ast.List)]
    declared = [tuple(str(getattr(level, "value", "")) for level in levels) for levels in lists]
    for column in map(data.complete_rows().column, response.columns):
        if pa.types.is_dictionary(column.type):
            declared.append(tuple(column.combine_chunks().dictionary.cast(pa.string()).to_pylist()))
    return declared
