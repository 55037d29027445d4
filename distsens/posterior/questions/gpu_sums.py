"""Weighted sums of the rows' expected responses, in a kernel. A GPU looks up the effects, and returns only the sums."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from distsens.distributions.parameters import Values
from distsens.models.regression import Regression, Rows, points_last
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.posterior.posterior import Part, Points, Posterior

Tables = list[tuple[np.ndarray, np.ndarray]]  # by term, effects as (units, effects, draws), and each row's unit there


def summed_means(
    posterior: Posterior,
    parts: Iterable[tuple[Part, Tables]],
    scenarios: Sequence[tuple[Points, np.ndarray]],
    groups: np.ndarray,
) -> np.ndarray | None:
    """(scenarios, groups, draws), from the rows of each part. It is None if the family's mean needs NumPy."""
    regression = posterior.fitted.regression
    values = jax.device_put(points_last(posterior.values, 3))
    size = min(device.at_once(1, len(posterior.draws)), _power_of_two(len(groups)))
    totals = [jnp.zeros((groups.max() + 1, len(posterior.draws)))] * len(scenarios)
    for (_, observations), tables in parts:
        effects = jax.device_put([_lengthened(table) for table, _ in tables])
        for start in range(0, len(observations), size):
            # Every call has one shape. The last repeats its last row, with no weight.
            positions = np.minimum(start + np.arange(size), len(observations) - 1)
            is_real = start + np.arange(size) < len(observations)
            chosen = observations[positions]
            add = partial(
                _added, regression, values, effects, [units[positions] for _, units in tables], groups[chosen]
            )
            for number, (points, weights) in enumerate(scenarios):
                rows = regression.rows(points.design, points.groupings, points.places[:, chosen, None])
                try:
                    totals[number] = add(rows, is_real * weights[chosen], totals[number])
                except jax.errors.JAXTypeError:
                    return None
    return np.array(totals)


def _power_of_two(least: int) -> int:
    return 1 << max(0, least - 1).bit_length()


def _lengthened(table: np.ndarray) -> np.ndarray:
    """So that a few compiled shapes serve all the parts."""
    return np.pad(table, [(0, _power_of_two(len(table)) - len(table)), (0, 0), (0, 0)])


@kernel
def _added(
    regression: Regression,
    values: Values,
    effects: list[Array],
    units: list[Array],
    groups: Array,
    rows: Rows,
    weights: Array,
    totals: Array,
) -> Array:
    by_column: Any = [table[of_rows].swapaxes(0, 1)[:, None] for table, of_rows in zip(effects, units, strict=True)]
    means = regression.family.mean(*regression.distribution(values, rows, by_column))[0]
    return totals.at[groups].add(weights[:, None] * means)
