"""Settles which entries of a column are missing, and which columns of text hold categories and not numbers."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError, quoted
from distsens.inputs.dates import ANY_DATE
from distsens.inputs.labels import DRESSED_NUMBER, MAY_BE_LABELS, MISSING, NO_AND_YES, NUMBER, R_MISSING
from distsens.inputs.readers.table import Table, sorted_categories

# These could be levels of a factor, so they count only among numbers; and the second only among many distinct ones.
MISSING_NUMBER = r"^((?i:n\.?/?a\.?|nan|null|#n/a|#null!|#nv)|None|[-–—]{1,3}|\?|\.\.|\.[a-z]|\\N)$"
MISSING_MEASURE = r"(?i)^(none|missing|unknown|not available)$"
MANY_LEVELS, MOST_CLASSES = 12, 25
# A class of numbers, such as 3+, <5, 5-9 or 10 or more.
CLASS = r"(?i)^([<>≤≥]=? ?[\d.]+|[\d.]+ ?(\+|(or|and) [a-z]+|(-|–|to) ?[\d.]+)|(under|over|(less|more) than) [\d.]+)$"
MISTYPED_NUMBER = r"^[-+]?[\d.,OoIl]*\d[\d.,OoIl]*$"
CAPITAL_CODE = r"^[A-Z]{2,5}$"


def cleaned(table: Table, name: str, fitted: pa.Array | None = None) -> pa.Array:
    """A column with every spelling of a missing value made null, and text trimmed. New rows have a `fitted` one."""
    array, is_label = table.columns[name], name in table.labels
    if is_number(array.type):
        if pa.types.is_floating(array.type):
            array = _widened(array) if is_label and pa.types.is_float32(array.type) else array.cast(pa.float64())
        values = array.cast(pa.float64(), safe=False)
        codes = pa.array(() if table.is_stored else R_MISSING, pa.float64())
        is_missing = pc.or_(pc.is_nan(values), pc.is_in(values, codes))
        return pc.if_else(is_missing, None, array) if pc.any(is_missing).as_py() else array
    if pa.types.is_duration(array.type):
        raise InputError(f"Column {quoted(name)} holds durations. Convert them to numbers, in a unit of your choice.")
    is_categorical = pa.types.is_dictionary(array.type)
    try:
        text = (array.dictionary if is_categorical else array).cast(pa.string())
    except pa.ArrowException:
        raise InputError(f"Column {quoted(name)} holds {array.type}. Convert it to numbers or text.") from None
    marks = MISSING.filter(pc.invert(pc.is_in(MISSING, _marks_that_are_labels(table, name, text, fitted))))
    text = pc.utf8_trim_whitespace(text)
    text = pc.if_else(pc.is_in(text, marks), None, text)
    if is_categorical:
        levels = text.unique().drop_null()
        codes = pc.index_in(text, levels).take(array.indices)
        return pa.DictionaryArray.from_arrays(codes, levels, ordered=array.type.ordered)
    with suppress(pa.ArrowInvalid):  # plain numbers need no closer look
        text.cast(pa.float64())
        return pc.if_else(pc.equal(text, "NAN"), None, text)
    text = text if is_label else _without_gaps(text)
    distinct = text.unique().drop_null()
    own_rows = text[: len(text) - table.borrowed]
    if not is_label and not table.is_stored and _are_classes(own_rows, distinct, name in table.text):
        return sorted_categories(text)
    if len(distinct) > len(NO_AND_YES) or (answers := pc.index_in(pc.utf8_lower(distinct), NO_AND_YES)).null_count:
        return text
    # Booleans are a factor with R's two levels, however they are spelled. Mixed yeses and noes become one pair.
    if set(answers.to_pylist()) <= {2, 3}:
        return pc.utf8_upper(text)
    if not is_label and len(distinct) > 2 and len({word.lower()[0] for word in distinct.to_pylist()}) <= 2:
        return pa.array(["no", "yes"]).take(pc.bit_wise_and(pc.index_in(pc.utf8_lower(text), NO_AND_YES), 1))
    return text


def is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def matches(array: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(array, pattern).to_numpy(zero_copy_only=False)


def _marks_that_are_labels(table: Table, name: str, text: pa.Array, fitted: pa.Array | None) -> pa.Array:
    """NA is also Namibia, and null a genotype. Delimited text has them here only where they stood in quotes."""
    if table.is_stored:  # its missing values are null already
        return MISSING[1:]
    present = MAY_BE_LABELS.filter(pc.is_in(MAY_BE_LABELS, text))
    if not len(present):
        return present
    if fitted is not None:
        return present.filter(pc.is_in(present, fitted.cast(pa.string())))
    others = text.filter(pc.invert(pc.is_in(text, MISSING))).unique().drop_null()
    are_answers = pc.is_in(pc.utf8_lower(others), NO_AND_YES).to_numpy(zero_copy_only=False)
    if np.all(are_answers | matches(others, ANY_DATE)) or np.mean(matches(others, NUMBER)) >= 0.5:
        return present[:0]
    if name in table.in_quotes:
        return present
    are_codes = matches(others, CAPITAL_CODE).all() and matches(others, "^..$").any()
    return present.filter(pc.equal(present, "NA")) if are_codes else present[:0]


def _are_classes(text: pa.Array, distinct: pa.Array, is_marked_as_text: bool) -> bool:
    """Whether a few numbers stand among other categories, as in 0, 1, 2 and 3+. A slip among measurements does not."""
    if len(distinct) > MOST_CLASSES or not (are_numbers := matches(distinct, NUMBER)).any() or are_numbers.all():
        return False
    words = distinct.filter(~are_numbers)
    if matches(words, CLASS).all():
        return len(text) >= 2 * len(distinct) or not matches(distinct, r"\.").any()
    is_slip = matches(words, MISTYPED_NUMBER) | matches(words, DRESSED_NUMBER) | matches(words, MISSING_NUMBER)
    is_repeated = np.bincount(pc.index_in(text, words).drop_null().to_numpy(), minlength=len(words)) > 1
    are_categories = matches(words, CLASS) | (is_repeated & ~is_slip)
    return is_marked_as_text and len(text) >= 2 * len(distinct) and bool(are_categories.all())


def _widened(single: pa.Array) -> pa.Array:
    """Single precision as double, such that the label 0.1 does not become 0.10000000149."""
    is_whole = pc.equal(pc.floor(single), single)
    return pc.if_else(is_whole, single.cast(pa.float64()), single.cast(pa.string()).cast(pa.float64()))


def _without_gaps(text: pa.Array) -> pa.Array:
    """In a column that is otherwise numbers or answers, the words for a missing value made null."""
    distinct = text.unique().drop_null()
    answers = pc.is_in(pc.utf8_lower(distinct), NO_AND_YES).to_numpy(zero_copy_only=False)
    words, many = distinct.filter(~(matches(distinct, NUMBER) | answers)), len(distinct) > MANY_LEVELS
    if not np.all(matches(words, MISSING_NUMBER) | (matches(words, MISSING_MEASURE) & many)):
        return text
    gaps = pc.is_in(text, words)
    return pc.if_else(gaps, None, text) if many or 2 * gaps.true_count <= len(text) else text
