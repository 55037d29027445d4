"""Arrays with labelled axes as long tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.runs.results import schemas


def long_table(axes: Mapping[str, Sequence[Any]], numbers: Mapping[str, Any], name: str) -> pa.Table:
    """One row for each combination of the axes' labels, the last varying fastest. An Arrow array is a whole column."""
    schema: Any = schemas.TABLES[name]
    positions = np.indices([len(labels) for labels in axes.values()]).reshape(len(axes), -1)
    labels = {
        key: pa.array(axes[key], schema.field(key).type).take(rows) for key, rows in zip(axes, positions, strict=True)
    }
    columns = {key: array if isinstance(array, pa.Array) else np.ravel(array) for key, array in numbers.items()}
    return pa.table(labels | columns, schema)
