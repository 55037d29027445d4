"""The functions that ask a fit about rows."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from distsens.actions import PathLike, predict_with_notes
from distsens.api.notes import warn
from distsens.results.result import Run


def predict(result: Run | PathLike, data: Any, *, seed: int = 1, read: Mapping[str, Any] | None = None) -> pa.Table:
    """Gives the expected response, and the spread of a new outcome, at each row. It warns if some units are new.

    Args:
        result: A result, or its folder.
        data: The rows, as a path, a data frame or an Arrow table. They need no response.
        seed: The same seed gives the same table.
        read: How to read a file, like a job's table [data].

    Example:
        distsens.predict(result, {"price": [1.0, 2.0], "household": [7, 7]})
    """
    table, notes = predict_with_notes(result, data, seed, read)
    warn(*notes)
    return table
