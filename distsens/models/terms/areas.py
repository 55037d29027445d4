"""The term of a map: each area has an unstructured effect, a spatial one, or both."""

from itertools import product
from pathlib import Path

import numpy as np
from scipy import sparse

from distsens.distributions.parameters import Precision, Values
from distsens.distributions.priors.on_sd import OnSd
from distsens.errors import InputError, listed
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.design import Design, Grouping, Matrix
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.relations import areas_without_rows, neighbours
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import (
    EffectPrior,
    Group,
    Term,
    TermSpec,
    as_matrix,
    default_sd,
    effect_scale,
    refuse_in_choice,
)
from distsens.models.terms.structures import INDEPENDENT, Graph, Structure
from distsens.numerics.backend.trees import pytree, static

EFFECTS = ("unstructured", "spatial")


@pytree
class AreaTerm(Term):
    group: Group = static()
    column: str = static()  # that names a row's area
    graph: Graph | None  # None if there is no spatial effect

    @property
    def blocks(self) -> tuple[Precision, ...]:
        return tuple(Precision(f"{name}_precision") for name in self.group.terms)

    @property
    def why_no_new_units(self) -> str | None:
        if self.graph is None:
            return None
        return f"Some rows are in an area that the map lacks. Check the column {self.column}."

    @property
    def structures(self) -> tuple[Structure, ...]:
        """The structure of each effect."""
        return tuple(self.graph if self.graph and name == "spatial" else INDEPENDENT for name in self.group.terms)

    def grouping(self, design: Design) -> Grouping:
        return _grouping(self.group, design.columns.factor(self.column))

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        pairs = zip(self.structures, self.blocks, strict=True)
        return tuple(EffectPrior(structure, as_matrix(1 / values[block.name])) for structure, block in pairs)


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[TermSpec]:
    if not spec.area:
        return []
    refuse_in_choice("area", fit.design)
    areas = data.factor(spec.area)
    notes = []
    effects = tuple(name for name in EFFECTS if name in (spec.effects or EFFECTS))
    # A disease map lists every area in its data. Any other regression takes the rest of them from the graph.
    is_disease_map, is_spatial = spec.kind == "disease_map", "spatial" in effects
    if (
        is_spatial
        and spec.graph
        and not is_disease_map
        and (others := areas_without_rows(data.design, Path(spec.graph), areas.levels))
    ):
        areas = Factor(areas.codes, areas.levels + others)
        notes.append(f"Areas of the map with no rows, whose effects follow from their neighbours': {listed(others)}.")
    group = Group(spec.area if is_disease_map else f"map({spec.area})", len(areas.levels), effects)
    area = areas.codes[np.searchsorted(data.rows, fit.design.columns.rows)]
    if lacking := len(data.rows) - len(area):
        notes.append(f"{lacking:,} rows lack a value, and have no part in the likelihood. Their areas stay on the map.")
    if is_disease_map and not fit.design.offset.any():
        notes.append("The formula has no offset. For relative risks add one, as in offset(log(expected)).")
    graph = None
    if is_spatial:
        links = _graph(spec, data, areas.levels)
        graph = Graph.of(links, free_islands=spec.islands != "zero")
        if (islands := links.sum(axis=1) == 0).any():
            treatment = "independent, with the spatial precision" if graph.free.any() else "zero"
            names = listed(np.array(areas.levels)[islands])
            notes.append(f"Areas with no neighbour: {names}. Their spatial effects are {treatment}.")
    term = AreaTerm(group, spec.area, graph)
    default = OnSd(default_sd(effect_scale(fit)))
    priors = {block.name: stated.prior_for(block, given, default) for block in term.blocks}
    starts = product(np.array([10.0, 500.0]) / (1.0 if fit.on_link else effect_scale(fit) ** 2), repeat=len(priors))
    guesses = [dict(zip(priors, start, strict=True)) for start in starts]
    well_observed = bool(np.median(np.bincount(area, minlength=group.units)) > 100 * fit.error_variance)
    return [
        TermSpec(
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


def _graph(spec: ModelSpec, data: Columns, areas: tuple[str, ...]) -> sparse.csr_array:
    if spec.graph is None:
        raise InputError(
            'Spatial effects need a map. Add graph = "FILE" under [model], or use effects = ["unstructured"].'
        )
    return neighbours(data.design, Path(spec.graph), areas)
