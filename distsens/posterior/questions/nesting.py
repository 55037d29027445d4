"""Finds the factors that are nested in others, so that a balanced grid has only the combinations that can occur.

As in emmeans, a factor is nested in another if each of its levels occurs with only one level of the other, or if the
formula has it only within the other, as in route/drug.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from distsens.posterior.questions.groups import Settings
from distsens.posterior.questions.predictors import Column, Predictors


class Nest(NamedTuple):
    columns: list[Column]  # the nested factor comes last
    occurs: np.ndarray  # whether the fitted rows have each combination of their levels


def nests_of(predictors: Predictors) -> list[Nest]:
    factors = [column for column in map(predictors.column, predictors.explanatory) if column.is_crossed]
    nests = []
    for inner in factors:
        if outers := [outer for outer in factors if outer is not inner and _is_within(inner, outer, predictors)]:
            nests.append(Nest([*outers, inner], _occurs([*outers, inner])))
    return nests


def grid_weights(nests: list[Nest], codes: Mapping[str, np.ndarray], settings: Settings, count: int) -> np.ndarray:
    """The levels within a level of the outer factor share its weight. `codes` are those of the columns not set."""
    weights = np.ones(count)
    for columns, occurs in nests:
        cell = []
        for column in columns:
            if column.name in codes:
                cell.append(codes[column.name])
            elif np.ndim(setting := settings[column.name]) == 0 and setting in column.distinct[0]:
                cell.append(np.full(count, column.distinct[0].index(setting)))
        if len(cell) == len(columns):  # a number may be set to a value that is none of its two
            is_averaged = columns[-1].name in codes
            shares = occurs / np.maximum(occurs.sum(axis=-1, keepdims=True), 1) if is_averaged else occurs
            weights *= shares[tuple(cell)]
    return weights


def _is_within(inner: Column, outer: Column, predictors: Predictors) -> bool:
    with_inner, with_outer = (
        {term for term in predictors.terms if variable.name in term} for variable in (inner, outer)
    )
    return (bool(with_inner) and with_inner < with_outer) or _occurs([outer, inner]).sum(axis=0).max() == 1


def _occurs(columns: list[Column]) -> np.ndarray:
    occurs = np.zeros([len(column.distinct[0]) for column in columns], bool)
    occurs[tuple(column.distinct[1] for column in columns)] = True
    return occurs
