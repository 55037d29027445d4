"""The term of a map: each area has an unstructured effect, a spatial one, or both.

The spatial effect is the intrinsic autoregression of Besag, York and Mollié: its density falls with the squared
differences between neighbours, and it sums to zero on each connected component of the map.
"""

from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from distsens.data.columns import Columns, Factor
from distsens.data.design import Design, Grouping, Matrix
from distsens.data.readers.graph import other_areas, read_graph
from distsens.errors import InputError, listed
from distsens.job.schema import ModelSpec
from distsens.mode.sparse import log_determinant
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Precision, Values
from distsens.priors import stated
from distsens.priors.normal import LOG_2PI
from distsens.priors.on_sd import OnSd
from distsens.scales.working import RoughFit
from distsens.terms.base import Found, Group, default_sd, effect_scale, refuse_in_choice

EFFECTS = ("unstructured", "spatial")


@pytree
class AreaTerm:
    group: Group = static()
    column: str = static()  # that names a row's area
    spatial_rank: int = static()
    edges: Array  # (2, edges)
    component: Array  # of each area
    free: Array  # 1 for an island with an independent effect, to which no constraint applies
    constant: Array  # half the log determinant of the spatial structure

    linked: ClassVar[tuple[str, ...]] = ()

    @property
    def blocks(self) -> tuple[Precision, ...]:
        return tuple(Precision(f"{name}_precision") for name in self.group.terms)

    def grouping(self, design: Design) -> Grouping:
        return _grouping(self.group, design.columns.factor(self.column))

    def log_density(self, values: Values, priors: dict[str, Any], effects: Array) -> Array:
        total = self.constant
        for name, column in zip(self.group.terms, effects.T, strict=True):
            rank, squares, precision = len(column), column @ column, values[f"{name}_precision"]
            if name == "spatial":
                differences = column[self.edges[0]] - column[self.edges[1]]
                rank, squares = self.spatial_rank, jnp.sum(differences**2) + self.free @ column**2
            total += (rank * (jnp.log(precision) - LOG_2PI) - precision * squares) / 2
        return total

    def from_standard(self, values: Values, standard: Array) -> tuple[Array, Array]:
        """The spatial coordinates have their components' means taken off. Those means are given normal densities."""
        columns, log_jacobian, count = [], jnp.zeros(()), len(standard)
        for name, column in zip(self.group.terms, standard.T, strict=True):
            sd, rank = values[f"{name}_precision"] ** -0.5, count
            if name == "spatial":
                sums, sizes = (jax.ops.segment_sum(part, self.component, count) for part in (column, jnp.ones(count)))
                means = (1 - self.free) * sums[self.component] / sizes[self.component]
                column, rank, log_jacobian = column - means, self.spatial_rank, log_jacobian - means @ means / 2
            columns.append(sd * column)
            log_jacobian += rank * jnp.log(sd)
        return jnp.column_stack(columns), log_jacobian

    def new_units(self, values: Values, priors: dict[str, Any], count: int, rng: np.random.Generator) -> np.ndarray:
        raise InputError(f"Some rows are in an area that the map lacks. Check the column {self.column}.")

    def unit_covariances(self, values: Values) -> np.ndarray:
        width = self.group.terms.count("unstructured")  # a spatial effect is tied to its neighbours'
        return np.eye(width) / values[self.blocks[0].name][:, None, None]

    def structures(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """For each effect, columns that span it without constraints, and its prior precision in them over its own."""
        links, identity = (
            adjacency(np.asarray(self.edges), self.group.units),
            sparse.eye_array(self.group.units).tocsr(),
        )
        spatial = _spatial_structure(links, np.asarray(self.component), np.asarray(self.free))
        return [spatial if name == "spatial" else (identity, identity) for name in self.group.terms]


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[Found]:
    if not spec.area:
        return []
    refuse_in_choice("area", fit.design)
    areas, notes, constant = data.factor(spec.area), [], 0.0
    effects = tuple(name for name in EFFECTS if name in (spec.effects or EFFECTS))
    # A disease map lists every area in its data. Any other regression takes the rest of them from the graph.
    is_disease_map, is_spatial = spec.kind == "disease_map", "spatial" in effects
    if is_spatial and spec.graph and not is_disease_map and (others := other_areas(Path(spec.graph), areas.levels)):
        areas = Factor(areas.codes, areas.levels + others)
        notes.append(f"Areas of the map with no rows, whose effects follow from their neighbours': {listed(others)}.")
    group = Group(spec.area if is_disease_map else f"map({spec.area})", len(areas.levels), effects)
    area = areas.codes[np.searchsorted(data.rows, fit.design.columns.rows)]
    if lacking := len(data.rows) - len(area):
        notes.append(f"{lacking:,} rows lack a value, and have no part in the likelihood. Their areas stay on the map.")
    if is_disease_map and not fit.design.offset.any():
        notes.append("The formula has no offset. For relative risks add one, as in offset(log(expected)).")
    links = _graph(spec, areas.levels) if is_spatial else sparse.csr_array((group.units, group.units))
    component, islands = csgraph.connected_components(links)[1], links.sum(axis=1) == 0
    free = 1.0 * islands * (spec.islands != "zero")
    basis, structure = _spatial_structure(links, component, free)
    if is_spatial:
        constant = (log_determinant(structure) - log_determinant(basis.T @ basis)) / 2
    if is_spatial and islands.any():
        treatment = "independent, with the spatial precision" if free.any() else "zero"
        names = listed(np.array(areas.levels)[islands])
        notes.append(f"Areas with no neighbour: {names}. Their spatial effects are {treatment}.")
    edges = np.array(sparse.triu(links).nonzero())
    term = AreaTerm(group, spec.area, basis.shape[1], edges, component, free, constant)
    default = OnSd(default_sd(effect_scale(fit)))
    priors = {block.name: stated.prior_for(block, given, default) for block in term.blocks}
    starts = product(np.array([10.0, 500.0]) / (1.0 if fit.on_link else effect_scale(fit) ** 2), repeat=len(priors))
    guesses = [dict(zip(priors, start, strict=True)) for start in starts]
    well_observed = bool(np.median(np.bincount(area, minlength=group.units)) > 100 * fit.error_variance)
    return [
        Found(
            term,
            _grouping(group, Factor(area, areas.levels)),
            priors,
            dict.fromkeys(priors, default),
            guesses,
            well_observed,
            notes=notes,
        )
    ]


def _grouping(group: Group, areas: Factor) -> Grouping:
    return Grouping(group.name, Matrix(np.ones((len(areas.codes), len(group.terms))), group.terms), areas)


def _graph(spec: ModelSpec, areas: tuple[str, ...]) -> sparse.csr_array:
    if spec.graph is None:
        raise InputError(
            'Spatial effects need a map. Add graph = "FILE" under [model], or use effects = ["unstructured"].'
        )
    return read_graph(Path(spec.graph), areas)


def adjacency(edges: np.ndarray, areas: int) -> sparse.csr_array:
    upper = sparse.csr_array((np.ones(edges.shape[1]), tuple(edges)), shape=(areas, areas))
    return upper + upper.T


def _spatial_structure(
    links: sparse.csr_array, component: np.ndarray, free: np.ndarray
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The effects that sum to zero on each component are spanned by a column for each edge of a spanning tree."""
    roots = np.unique(component, return_index=True)[1]
    parents = csgraph.dijkstra(links, indices=roots, return_predecessors=True, min_only=True)[1]
    children, identity = np.flatnonzero(parents >= 0), sparse.eye_array(len(component), format="csc")
    basis = sparse.hstack([identity[:, children] - identity[:, parents[children]], identity[:, free > 0]], format="csr")
    return basis, basis.T @ (sparse.diags_array(links.sum(axis=1) + free) - links) @ basis
