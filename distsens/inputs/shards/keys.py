"""A number for each row's unit, from its labels alone. It decides the shard, so it must never change."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.inputs.dates import DAY_AND_MONTH
from distsens.inputs.labels import spelled_alike
from distsens.inputs.shards.suitability import CannotShard
from distsens.numerics.backend.lazy import pd

WHOLE_NUMBER = r"^(0|-?[1-9]\d{0,17})$"
ONE_SPELLING = r"^(\d+|[A-Za-z_][!-~]*)$"


def unit_keys(columns: Sequence[pa.Array]) -> np.ndarray:
    """Labels that a fit takes for the same, such as 7, "7" and "7.0", have the same key."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys = pd.util.hash_array(keys ^ _keys(column))
    return keys


def _keys(column: pa.Array) -> np.ndarray:
    if pa.types.is_signed_integer(column.type):
        return column.fill_null(0).cast(pa.int64()).to_numpy().view(np.uint64)
    if pa.types.is_floating(column.type) and pc.all(pc.equal(pc.floor(column), column)).as_py():
        column = column.cast(pa.float64())  # single precision would be printed with too few digits
    encoded = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    labels = pc.utf8_trim_whitespace(encoded.dictionary.cast(pa.string()))
    others = pc.invert(pc.match_substring_regex(labels, ONE_SPELLING))
    if pc.any(pc.match_substring_regex(labels.filter(others), f"^{DAY_AND_MONTH.pattern}$")).as_py():
        raise CannotShard("its units are dates in which only the other rows show whether the day comes first")
    spelled = [spelled_alike([label])[0] for label in labels.filter(others).to_pylist()]
    labels = pc.utf8_upper(pc.replace_with_mask(labels, others, pa.array(spelled, pa.string())))
    is_whole = pc.match_substring_regex(labels, WHOLE_NUMBER)
    keys = np.append(_keys(pc.if_else(is_whole, labels, "0").cast(pa.int64())), np.uint64(0))  # the last is for a gap
    texts = np.flatnonzero(~is_whole.to_numpy(zero_copy_only=False))
    keys[texts] = pd.util.hash_array(labels.take(texts).to_numpy(zero_copy_only=False), categorize=False)
    return keys[encoded.indices.fill_null(len(labels)).to_numpy()]
