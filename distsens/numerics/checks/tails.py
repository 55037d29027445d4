"""Pareto k, the weight of a tail: above 0.5 it has no variance, and above 1 no mean."""

from collections.abc import Sequence

import numpy as np

from distsens.numerics.checks.verdict import LARGEST_K, Check, grade
from distsens.numerics.draws import WeightedDraws
from distsens.numerics.pareto import generalised_pareto

FEWEST_JUDGED = 500


def pareto_k(values: np.ndarray) -> float:
    """The shape of the right tail. It is infinite when too few values differ to fit one."""
    count = int(3 * np.sqrt(len(values))) if len(values) > 225 else len(values) // 5
    top = np.sort(values)[-count - 1 :]
    return float(generalised_pareto(top[None, 1:] - top[0])[0][0]) if count >= 5 and top[-1] > top[1] else np.inf


@np.errstate(all="ignore")
def _hill(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The index of each column's right tail, as the mean log of its largest values over the next one."""
    count = int(2 * np.sqrt(len(values)))
    rows = np.argpartition(values, -count, axis=0)[-count:]
    top = np.take_along_axis(values, rows, axis=0)
    return np.where(top[0] > 0, np.average(np.log(top[1:] / top[0]), axis=0, weights=weights[rows[1:]]), 0)


def check_derived(values: np.ndarray, names: Sequence[str]) -> list[Check]:
    """A ratio or a log can fail, or have no mean, where the parameters are well behaved."""
    if len(broken := np.flatnonzero(~np.isfinite(values).all(axis=0))):
        finding = f"{names[broken[0]]} is not a finite number at some draws."
        return [Check("derived", "doubtful", finding, "The parameters are not affected. Change that function.")]
    return check_moments(values, names) if names else []


def check_moments(values: np.ndarray, names: Sequence[str], weighted: WeightedDraws | None = None) -> list[Check]:
    """Looks in the draws for the heavy tails that no formula foretells.

    Weighted draws reach further out. A variance of few units needs that: its tail is heavy until its prior sets in.
    """
    if len(values) < FEWEST_JUDGED:
        return []
    median = np.median(values, axis=0)
    spread = np.abs(values - median)
    # Hill's estimate is fooled by a second mode, and Pareto k by noise. A heavy tail raises both.
    if weighted and len(weighted.values) >= FEWEST_JUDGED:
        indices = _hill(np.abs(weighted.values - median), weighted.weights)
    else:
        indices = _hill(spread, np.ones(len(spread)))
    for column in np.flatnonzero(indices >= LARGEST_K):
        indices[column] = min(indices[column], pareto_k(spread[:, column]))
    worst = int(np.argmax(indices))
    finding = f"The heaviest posterior tail is that of {names[worst]}, with index {indices[worst]:.2f}."
    advice = f"Above {LARGEST_K} the mean and sd are unstable: use the quantiles, or give a prior with lighter tails."
    return [Check("tails", grade(ok=indices[worst] < LARGEST_K), finding, advice)]
