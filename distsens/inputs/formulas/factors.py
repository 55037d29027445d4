"""What R does with factors: their contrasts, new labels for their levels, and intervals of numbers as levels."""

from collections.abc import Sequence

import numpy as np

from distsens.errors import InputError
from distsens.inputs.columns import Factor

CONTRASTS = ("treatment", "sum", "poly", "helmert", "sdif", "sas")
MOST_INTERVALS = 1000


def contrast_matrix(kind: str, levels: Sequence[str], base: int) -> tuple[list[str], np.ndarray]:
    """The names of the columns, and their values as (levels, columns). `base` is the position of the baseline."""
    count = len(levels)
    level, column = np.indices((count, count - 1))
    match kind:
        case "sum":
            return [f"S.{name}" for name in levels[:-1]], 1.0 * (level == column) - (level == count - 1)
        case "helmert":
            return [f"H.{name}" for name in levels[1:]], (column + 1.0) * (level == column + 1) - (level <= column)
        case "sdif":
            return [f"D.{name}" for name in levels[1:]], (column + 1) / count - (level <= column)
        case "poly":
            return [".L", ".Q", ".C", *(f"^{power}" for power in range(4, count))][: count - 1], _polynomials(count)
    others = np.delete(np.arange(count), count - 1 if kind == "sas" else base)
    return [f"T.{levels[other]}" for other in others.tolist()], 1.0 * (level == others)


def _polynomials(count: int) -> np.ndarray:
    """Orthonormal over evenly spaced points, each with a positive leading coefficient."""
    basis, triangle = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, count), count - 1))
    return (basis * np.sign(np.diag(triangle)))[:, 1:]


def reordered(factor: Factor, order: list[int]) -> Factor:
    return Factor(np.argsort(order)[factor.codes], tuple(factor.levels[position] for position in order))


def relabelled(factor: Factor, labels: Sequence[str]) -> Factor:
    """Levels that get the same label become one."""
    levels = tuple(dict.fromkeys(labels))
    return Factor(np.array([levels.index(label) for label in labels])[factor.codes], levels)


def without_unused(factor: Factor) -> Factor:
    used, codes = np.unique(factor.codes, return_inverse=True)
    return Factor(codes, tuple(factor.levels[position] for position in used))


def interval_ends(breaks: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """One number asks for so many equal intervals, which reach a little beyond the fitted values."""
    if len(breaks) == 1 and breaks[0] in range(2, MOST_INTERVALS + 1):
        breaks = np.linspace(fitted.min(), fitted.max(), int(breaks[0]) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(fitted) / 1000
    if len(breaks) < 2 or not np.all(np.diff(ends := np.sort(breaks)) > 0):
        raise InputError("Give breaks as a number of intervals, or as their distinct ends, such as c(0, 10, Inf).")
    return ends


def interval_codes(x: np.ndarray, ends: np.ndarray, *, right: bool, include_lowest: bool) -> np.ndarray:
    """Which interval each number is in, or -1."""
    codes = np.searchsorted(ends, x, "left" if right else "right") - 1
    if include_lowest:
        codes = np.select([x == ends[0], x == ends[-1]], [0, len(ends) - 2], codes)
    return np.where(codes < len(ends) - 1, codes, -1)


def interval_labels(ends: np.ndarray, *, right: bool, include_lowest: bool) -> list[str]:
    """With three digits, or as many more as tell the ends apart."""
    for digits in range(3, 18):
        texts = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in ends]
        if len(set(texts)) == len(texts):
            break
    count = len(ends) - 1
    opening = ["[" if not right or (include_lowest and number == 0) else "(" for number in range(count)]
    closing = ["]" if right or (include_lowest and number == count - 1) else ")" for number in range(count)]
    return [f"{opening[number]}{texts[number]},{texts[number + 1]}{closing[number]}" for number in range(count)]
