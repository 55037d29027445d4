"""A run's record of which rows of its table it used, which its copy of them cannot show."""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from distsens.inputs.columns import Columns


def gaps_of(data: Columns) -> dict[str, Any] | None:
    """The columns that had missing values, and a compressed bit for each row. None if no row was dropped."""
    if not data.dropped:
        return None
    is_used = np.packbits(np.bincount(data.rows) > 0).tobytes()
    return {"columns": list(data.missing), "used": base64.b64encode(zlib.compress(is_used)).decode()}


def used_rows(gaps: Mapping[str, Any]) -> np.ndarray:
    """Their positions in the table, from zero."""
    is_used = zlib.decompress(base64.b64decode(gaps["used"]))
    return np.flatnonzero(np.unpackbits(np.frombuffer(is_used, np.uint8)))
