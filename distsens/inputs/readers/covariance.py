"""Reads a known covariance of units, such as a pedigree's or a phylogeny's, from a labelled square table."""

from collections import Counter
from pathlib import Path

import numpy as np
from scipy.linalg import lapack

from distsens.errors import InputError, quoted
from distsens.inputs.labels import find_labels
from distsens.inputs.readers.text_files import cells_of, numbered_lines
from distsens.numerics.backend.memory import check_fits

HOW_TO_WRITE = "Write it with its units as the header and as the first column, as R's write.csv(A, FILE) does."
BYTES_AN_ENTRY = 48  # while it is read and factorised
LEAST_NEW_VARIANCE = 1e-10  # the share of a unit's variance that the units before it must leave unexplained


def read_covariance(path: Path, name: str) -> tuple[tuple[str, ...], np.ndarray]:
    """The labels and the matrix, which is positive definite. `name` is what the formula calls it."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the matrix {name} from {path}: {error.strerror}. Check [model] matrices."
        ) from None
    lines = [line for _, line in numbered_lines(raw, path.name)]
    if len(lines) < 3:
        raise InputError(f"{path.name} does not hold a matrix of two units or more. {HOW_TO_WRITE}")
    labels, matrix = _table(lines, path.name)
    _check(matrix, labels, path.name)
    return labels, (matrix + matrix.T) / 2


def _table(lines: list[str], file: str) -> tuple[tuple[str, ...], np.ndarray]:
    size = len(lines) - 1
    rows = cells_of(lines, size)
    header = next(rows)
    if len(header) not in (size, size + 1):
        raise InputError(
            f"{file} has {size:,} rows under a header of {len(header):,}: it is not square. {HOW_TO_WRITE}"
        )
    check_fits(BYTES_AN_ENTRY * size**2, f"A matrix of {size:,} units", "Keep only the units that the data have.")
    labels, row_labels, matrix = tuple(header[-size:]), [], np.empty((size, size))
    for position, row in enumerate(rows):
        if len(row) not in (len(header), size + 1):
            raise InputError(f"{file}, row {position + 1}, has {len(row):,} fields for {size:,} units. {HOW_TO_WRITE}")
        row_labels.append(row[0] if len(row) > size else labels[position])
        matrix[position] = [_number(cell) for cell in row[-size:]]
        if len(bad := np.flatnonzero(~np.isfinite(matrix[position]))):
            raise InputError(
                f"In {file}, the row of {quoted(row_labels[position])} has {quoted(row[bad[0] - size])} for "
                f"{quoted(labels[bad[0]])}. Give every entry as a number, on both sides of the diagonal."
            )
    for listing in (labels, row_labels):
        if twice := [label for label, count in Counter(listing).items() if count > 1]:
            raise InputError(f"{file} has the label {quoted(twice[0])} twice. {HOW_TO_WRITE}")
    order = find_labels(labels, row_labels)
    if order.min() < 0 or len(set(order)) < size:
        missing = labels[int(np.argmin(order))]
        raise InputError(f"{file} has a column for {quoted(missing)}, but no row of its own. {HOW_TO_WRITE}")
    return labels, matrix[order]


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _check(matrix: np.ndarray, labels: tuple[str, ...], file: str) -> None:
    sds = np.sqrt(np.abs(np.diag(matrix)))
    if len(uneven := np.argwhere(np.abs(matrix - matrix.T) > 1e-6 * np.outer(sds, sds))):
        first, second = uneven[0]
        raise InputError(
            f"{file} is not symmetric: the row of {quoted(labels[first])} has {matrix[first, second]:g} for "
            f"{quoted(labels[second])}, whose row has {matrix[second, first]:g}. Make the two equal."
        )
    root, failed_at = lapack.dpotrf(matrix, lower=True)
    dependent = [failed_at - 1] if failed_at else np.flatnonzero(np.diag(root) ** 2 < LEAST_NEW_VARIANCE * sds**2)
    if len(dependent):
        raise InputError(
            f"{file} is not positive definite: row {dependent[0] + 1}, of {quoted(labels[dependent[0]])}, has no "
            "variance left given the rows above it. Give covariances, not distances, with all their digits. If units "
            "are identical, merge them, or add a little to the diagonal."
        )
