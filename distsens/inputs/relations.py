"""The known covariances and the map of a model. A new fit reads their files, and a stored run has its own copies."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import sparse

from distsens.inputs.labels import find_labels
from distsens.inputs.readers.covariance import read_covariance
from distsens.inputs.readers.graph import other_areas, read_graph
from distsens.inputs.stored_design import Entry, StoredDesign

GRAPH = "graph"


def known_covariance(design: StoredDesign, path: Path, name: str) -> tuple[tuple[str, ...], np.ndarray]:
    """Returns the labels and the matrix that the formula calls `name`."""

    def from_file() -> Entry:
        labels, matrix = read_covariance(path, name)
        return Entry(labels, matrix.ravel())

    labels, numbers = design.entry("matrix", name, from_file)
    return labels, numbers.reshape(len(labels), len(labels))


def areas_without_rows(design: StoredDesign, path: Path, areas: Sequence[str]) -> tuple[str, ...]:
    """Returns the areas that the map has besides these."""
    if not (held := design.entries.get(("map", GRAPH))):
        return other_areas(path, areas)
    present = set(find_labels(areas, held.labels).tolist())
    return tuple(area for position, area in enumerate(held.labels) if position not in present)


def neighbours(design: StoredDesign, path: Path, areas: Sequence[str]) -> sparse.csr_array:
    """Returns the adjacency matrix, in the order of `areas`. The design keeps each edge as a pair of positions."""

    def from_file() -> Entry:
        edges = np.transpose(sparse.triu(read_graph(path, areas)).nonzero())
        return Entry(tuple(areas), edges.ravel().astype(float))

    labels, numbers = design.entry("map", GRAPH, from_file)
    ends = find_labels(labels, areas)[numbers.astype(int)].reshape(-1, 2)
    upper = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(areas),) * 2)
    return upper + upper.T
