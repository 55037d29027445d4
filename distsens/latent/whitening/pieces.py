"""The parts of a regression's terms that have a normal prior of a shape that the whitening knows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from scipy import sparse

from distsens.latent.whitening.design import TermDesign
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Values
from distsens.priors.normal import LOG_2PI
from distsens.terms.areas import AreaTerm, adjacency


@pytree
class Piece:
    """Neighbouring columns of one term's effects, whose prior precision is a matrix over them."""

    term: int = static()
    start: int = static()
    stop: int = static()

    def precision(self, term: Any, values: Values) -> Array:
        root = jnp.linalg.cholesky(term.covariance(values))
        return cho_solve((root, True), jnp.eye(len(root)))

    def constrained(self, term: Any, effects: Array, precision: Array) -> tuple[Array, Array]:
        """The effects within their constraints, and a log density for what those took off."""
        return effects, 0.0

    def design(self, term: Any, columns: np.ndarray, codes: np.ndarray) -> TermDesign:
        return TermDesign(columns[self.start : self.stop], codes, term.group.units)


@pytree
class AreaPiece(Piece):
    def precision(self, term: AreaTerm, values: Values) -> Array:
        return values[term.blocks[self.start].name][None, None]


@pytree
class SpatialPiece(AreaPiece):
    """It is sampled without its constraints. Each component's mean is taken off, and given a normal density."""

    members: Array  # for each area, one over the size of its component; zero if no constraint applies
    constraints: Array

    def constrained(self, term: AreaTerm, effects: Array, precision: Array) -> tuple[Array, Array]:
        means = jax.ops.segment_sum(effects[:, 0] * self.members, term.component, len(effects))[term.component]
        log_density = (self.constraints * (jnp.log(precision[0, 0]) - LOG_2PI) - precision[0, 0] * means @ means) / 2
        return effects - means[:, None], log_density

    def design(self, term: AreaTerm, columns: np.ndarray, codes: np.ndarray) -> TermDesign:
        count, bound = term.group.units, np.flatnonzero(self.members)
        links = adjacency(term.edges, count)
        structure = sparse.csr_array(sparse.diags_array(links.sum(axis=1) + term.free) - links)
        component = np.unique(term.component[bound], return_inverse=True)[1]
        unseen = sparse.csr_array((np.sqrt(self.members[bound]), (bound, component)), (count, int(self.constraints)))
        return TermDesign(columns[self.start : self.stop], codes, count, structure, unseen)


def pieces_of(position: int, term: Any) -> list[Piece]:
    """They cover a term's first columns, if any. A term with a `covariance` has independent units."""
    if hasattr(term, "covariance"):
        return [Piece(position, 0, len(term.group.terms) - len(term.linked))]
    if not isinstance(term, AreaTerm):
        return []
    members = (1 - term.free) / np.bincount(term.component)[term.component]
    return [
        SpatialPiece(position, at, at + 1, members, np.round(members.sum()))
        if name == "spatial"
        else AreaPiece(position, at, at + 1)
        for at, name in enumerate(term.group.terms)
    ]
