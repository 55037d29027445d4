"""Between sparse matrices over effects, and one small matrix for each unit."""

from typing import Any

import numpy as np
from scipy import sparse

from distsens.latent.whitening.design import TermDesign


def block_diagonal(blocks: np.ndarray) -> sparse.csr_array:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def diagonal_blocks(matrix: Any, width: int) -> np.ndarray:
    entries = sparse.coo_array(matrix)
    within = entries.row // width == entries.col // width
    cells = entries.row[within].astype(np.int64) * width + entries.col[within] % width
    return np.bincount(cells, entries.data[within], matrix.shape[0] * width).reshape(-1, width, width).astype(float)


def structure_of(term: TermDesign) -> sparse.csr_array:
    return sparse.eye_array(term.units, format="csr") if term.structure is None else term.structure
