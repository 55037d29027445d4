"""Keeps, as columns, the means and other summaries that a formula takes over rows of which some are then dropped.

R works out ave(x, g) and mean(x) before it drops the rows that lack another variable. A run stores only its complete
rows, so it stores these values with them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from distsens.inputs.columns import Columns
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.functions import SUMMARIES
from distsens.inputs.readers.table import Table


def summaries_in(variables: Sequence[Variable]) -> dict[str, Variable]:
    """By the names of their columns."""
    parts = (variable.part(call) for variable in variables for call in variable.calls([*SUMMARIES, "ave"]))
    return {part.name: part for part in parts if part.columns}


def with_summaries(table: Table, summaries: dict[str, Variable]) -> Table:
    """Each is taken over all the rows that have its own columns."""
    columns = dict(table.columns)
    for name, summary in summaries.items():
        if name not in columns:
            rows = Columns(replace(table, columns={column: columns[column] for column in summary.columns}))
            values = np.full(len(rows.rows) + rows.dropped, np.nan)
            values[rows.rows] = summary.unchecked(rows)
            columns[name] = pa.array(values)
    return replace(table, columns=columns)
