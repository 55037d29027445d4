"""Quadrature rules for the mean of a function of standard normals, in levels from coarse to fine."""

from functools import cache

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import aligned
from distsens.numerics.backend.trees import pytree

ORDERS = (3, 5, 7, 11, 15, 23, 35, 51, 75, 111)
WIDEST_GRID = 6
FEWEST_SOBOL_POINTS = 128
MOST_NODES = 16_807


@pytree
class Rule:
    """Nodes and weights, padded to one length at every level so that a kernel compiles once for all levels."""

    nodes: Array
    log_weights: Array  # less the log standard normal density, so that they integrate any function
    count: Array


def node_count(dimensions: int, level: int) -> int:
    return ORDERS[level] ** dimensions if dimensions <= WIDEST_GRID else FEWEST_SOBOL_POINTS << level


def finest_level(dimensions: int) -> int:
    return max(level for level in range(len(ORDERS)) if node_count(dimensions, level) <= MOST_NODES)


def can_rise(dimensions: int, level: int, most_nodes: int) -> bool:
    """Whether the next level is affordable, and has a finer one to be checked against."""
    return level + 1 < finest_level(dimensions) and node_count(dimensions, level + 1) <= most_nodes


def describe(dimensions: int, level: int) -> str:
    if dimensions <= WIDEST_GRID:
        return f"{ORDERS[level]} Gauss–Hermite nodes a side"
    return f"{node_count(dimensions, level)} Sobol points"


@cache
def rule(dimensions: int, level: int) -> Rule:
    count = node_count(dimensions, level)
    if dimensions <= WIDEST_GRID:
        points, weights = roots_hermitenorm(ORDERS[level])
        grid = np.indices([len(points)] * dimensions).reshape(dimensions, -1).T
        nodes = points[grid]
        log_weights = np.log(weights / weights.sum())[grid].sum(axis=1)
    else:
        from scipy.stats import qmc

        half = ndtri(qmc.Sobol(dimensions, bits=52, rng=0).random(count // 2))
        nodes = np.vstack([half, -half])
        log_weights = np.full(count, -np.log(count))
    log_weights = log_weights + (nodes**2 + np.log(2 * np.pi)).sum(axis=1) / 2
    spare = node_count(dimensions, finest_level(dimensions)) - count
    return aligned(Rule(np.pad(nodes, [(0, spare), (0, 0)]), np.pad(log_weights, (0, spare)), np.asarray(count)))
