"""Finds units whose rows are the same, as many are in a panel of yes-or-no answers. One integral serves them all."""

import numpy as np

from distsens.models.problem import Fitted
from distsens.numerics.backend.trees import leaves

TRIAL = 2000  # observations
WORTHWHILE = 0.75  # the largest share of the rows that may be left


def twins_of_units(fitted: Fitted, places: np.ndarray, codes: np.ndarray) -> np.ndarray | None:
    """For each unit, the first that has the same rows; or None if few repeat.

    `places` are the rows of each observation, and `codes` its unit.
    """
    trial = _hashes(fitted, places[:, :TRIAL])
    if fitted.whole or len(np.unique(trial)) > WORTHWHILE * len(trial):
        return None
    of_units = np.zeros(codes.max() + 1, np.uint64)
    np.add.at(of_units, codes, _hashes(fitted, places))  # a sum, since the order of a unit's rows does not matter
    _, firsts, kinds = np.unique(of_units, return_index=True, return_inverse=True)
    twins = firsts[kinds]
    return twins if np.mean(twins[codes] == codes) <= WORTHWHILE else None


def _hashes(fitted: Fitted, places: np.ndarray) -> np.ndarray:
    """64 bits for each observation, from all that its likelihood reads. They are mixed as in SplitMix64."""
    hashes = np.zeros(places.shape[1], np.uint64)
    for array in leaves(fitted.regression.rows(fitted.design, fitted.groupings, places)):
        for column in np.asarray(array, float).reshape(-1, len(hashes)):
            hashes += column.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
            for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
                hashes = (hashes ^ (hashes >> np.uint64(shift))) * np.uint64(factor)
    return hashes
