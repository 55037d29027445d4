"""The parts of a regression's terms that have a normal prior of a shape that the whitening knows."""

import numpy as np
from scipy import sparse

from distsens.distributions.parameters import Values
from distsens.distributions.priors.normal import LOG_2PI
from distsens.latent.whitening.design import TermDesign
from distsens.models.terms.base import Term
from distsens.models.terms.structures import Graph
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import pytree, static
from distsens.numerics.lazy_jax import jax, jnp


@pytree
class Piece:
    """The columns of a term's effects that one part of its prior is of. Their units are independent."""

    term: int = static()
    part: int = static()
    start: int = static()
    stop: int = static()

    def precision(self, term: Term, values: Values) -> Array:
        root = jnp.linalg.cholesky(term.prior(values)[self.part].covariance)
        return jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(root)))

    def constrained(self, effects: Array, precision: Array) -> tuple[Array, Array]:
        """The effects within their constraints, and a log density for what those took off."""
        return effects, 0.0

    def design(self, term: Term, columns: np.ndarray, codes: np.ndarray) -> TermDesign:
        return TermDesign(columns[self.start : self.stop], codes, term.group.units)


@pytree
class SpatialPiece(Piece):
    """It is sampled without its constraints. Each component's mean is taken off, and given a normal density."""

    graph: Graph

    def constrained(self, effects: Array, precision: Array) -> tuple[Array, Array]:
        means = self.graph.means(effects)
        constraints = len(effects) - self.graph.directions
        log_density = (constraints * (jnp.log(precision[0, 0]) - LOG_2PI) - precision[0, 0] * jnp.sum(means**2)) / 2
        return effects - means, log_density

    def design(self, term: Term, columns: np.ndarray, codes: np.ndarray) -> TermDesign:
        count = term.group.units
        bound = np.flatnonzero(self.graph.free == 0)
        _, component, sizes = np.unique(self.graph.component[bound], return_inverse=True, return_counts=True)
        unseen = sparse.csr_array((sizes[component] ** -0.5, (bound, component)), (count, len(sizes)))
        return TermDesign(columns[self.start : self.stop], codes, count, self.graph.precision, unseen)


def pieces_of(position: int, term: Term, values: Values) -> list[Piece]:
    """They cover all of a term's normal effects, or none if the whitening does not know one of its structures."""
    pieces: list[Piece] = []
    for part, (columns, (structure, _)) in enumerate(term.by_columns(values)):
        if isinstance(structure, Graph):
            pieces.append(SpatialPiece(position, part, columns.start, columns.stop, structure))
        elif structure.set_size == 1:
            pieces.append(Piece(position, part, columns.start, columns.stop))
        else:
            return []
    return pieces
