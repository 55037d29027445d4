"""The functions that compare models."""

import pyarrow as pa

from distsens.actions import PathLike, opened
from distsens.results import comparison
from distsens.results.result import Run


def compare(*results: Run | PathLike) -> pa.Table:
    """Gives log Bayes factors against the best of the runs. It raises `InputError` unless they saw the same data.

    Args:
        results: Two or more results, or their folders.

    Example:
        distsens.compare(with_slope, without_slope)
    """
    return comparison.compare([opened(result) for result in results])
