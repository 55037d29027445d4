"""The parts of a regression's terms that have a normal prior of a shape that the whitening knows."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from distsens.distributions.parameters import Values
from distsens.distributions.priors.normal import LOG_2PI
from distsens.latent.factor.series import Steps
from distsens.latent.whitening.design import ALL_DIRECTIONS, TermDesign
from distsens.latent.whitening.units import Prior
from distsens.models.terms.base import Term
from distsens.models.terms.structures import Graph, KnownMatrix, Series
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import inverse_root

MOST_RELATED = 2000  # units, whose eigenvectors are found for every frame


@pytree
class Piece:
    """The columns of a term's effects that one part of its prior is of. Its methods are `by_chain`."""

    term: int = static()
    part: int = static()
    start: int = static()
    stop: int = static()

    def prior(self, term: Term, values: Values) -> Prior:
        structure, covariance = term.prior(values)[self.part]
        root = inverse_root(covariance)
        if not isinstance(structure, Series):
            return Prior(root.mT @ root)
        slopes, sds = structure.steps()
        return Prior(root.mT @ root, Steps(slopes, sds / root[..., 0, :]))

    def constrained(self, term: Term, values: Values, effects: Array) -> tuple[Array, Array]:
        """The effects within their constraints, and a log density for what those took off.

        A map is sampled without its constraints. Each component's mean is taken off, and given a normal density.
        """
        graph, variance = term.prior(values)[self.part]
        if not isinstance(graph, Graph):
            return effects, 0.0
        means = graph.means(effects)
        variance = variance[..., 0, 0]
        squares = xp.sum(means**2, axis=(-2, -1))
        constraints = graph.set_size - graph.directions
        return effects - means, -(constraints * (xp.log(variance) + LOG_2PI) + squares / variance) / 2

    def design(self, term: Term, values: Values, columns: np.ndarray, codes: np.ndarray) -> TermDesign:
        """`columns` are the piece's own. A series has the structure that it has at these values."""
        structure = term.prior(values)[self.part].structure
        count = term.group.units
        design = TermDesign(columns, codes, count)
        if isinstance(structure, Graph):
            bound = np.flatnonzero(structure.free == 0)
            _, component, sizes = np.unique(structure.component[bound], return_inverse=True, return_counts=True)
            unseen = sparse.csr_array((sizes[component] ** -0.5, (bound, component)), (count, len(sizes)))
            return replace(design, structure=structure.precision, unseen=unseen)
        if isinstance(structure, KnownMatrix):
            design = replace(design, structure=sparse.csr_array(structure.inverse_root.T @ structure.inverse_root))
            return replace(design, set_size=count, basis=structure.root) if design.width == 1 else design
        if isinstance(structure, Series):
            slopes, sds = (np.tile(part, count // structure.set_size) for part in structure.steps())
            innovations = sparse.diags_array([1 / sds, -slopes[1:] / sds[1:]], offsets=[0, -1], format="csr")
            return replace(design, structure=sparse.csr_array(innovations.T @ innovations), set_size=structure.set_size)
        return design


def pieces_of(position: int, term: Term, values: Values) -> list[Piece]:
    """They cover all of a term's normal effects, or none if the whitening does not know one of its structures."""
    pieces: list[Piece] = []
    for part, (columns, (structure, covariance)) in enumerate(term.by_columns(values)):
        most = MOST_RELATED if len(covariance) == 1 else ALL_DIRECTIONS / len(covariance)
        is_known = isinstance(structure, Graph | Series) or structure.set_size == 1
        if not (is_known or (isinstance(structure, KnownMatrix) and structure.set_size <= most)):
            return []
        pieces.append(Piece(position, part, columns.start, columns.stop))
    return pieces
