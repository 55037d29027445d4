"""Builds a disease map from its counts and its graph."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from distsens.data.design import design_with_gaps, plain_formula
from distsens.data.readers.graph import read_graph
from distsens.errors import InputError, listed
from distsens.job.schema import ModelSpec
from distsens.mode.sparse import log_determinant
from distsens.models.conjugate import is_conjugate, prior_rows
from distsens.models.defaults import default_coef
from distsens.models.disease_map import DiseaseMap
from distsens.models.families import Poisson
from distsens.models.problem import Problem
from distsens.models.responses import check_response
from distsens.models.scales import check_columns, measure, whitening
from distsens.models.unit_summaries import summarise_units
from distsens.parameters import Layout, Precision, Vector
from distsens.priors import stated
from distsens.priors.gamma import Gamma
from distsens.protocols import Group
from distsens.sampling.field import build_field

EFFECTS = ("unstructured", "spatial")
DEFAULT_PRECISION = Gamma(0.5, 0.01)  # a log relative risk has no units; its sd has a median of 0.2


def build_disease_map(source: Any, spec: ModelSpec, given: stated.Stated) -> Problem:
    formula, name = plain_formula(spec.formula or "", "disease_map"), spec.area or ""
    effects = tuple(own for own in EFFECTS if own in (spec.effects or EFFECTS))
    design, every, complete = design_with_gaps(source, formula, name, index_is_label=True)
    areas = every.factor(name)
    check_response(design, spec)
    area, count = areas.codes[complete], len(areas.levels)
    layout = Layout((Vector("coef", design.fixed.terms), *(Precision(f"{own}_precision") for own in effects)))
    stated.check_names(given, [block.name for block in layout.blocks])
    stated.refuse_flat(given)

    response, information = Poisson().working(design.response, design.trials)
    working = replace(design, response=response)
    scales = replace(measure(summarise_units(working)), pooled_variance=1 / information + 0.1)
    notes = check_columns(design, scales, given)
    if lacking := len(every.rows) - len(area):
        notes.append(f"{lacking:,} rows lack a value, and have no part in the likelihood. Their areas stay on the map.")
    if not formula.offsets:
        notes.append("The formula has no offset. For relative risks add one, as in offset(log(expected)).")
    defaults = [default_coef(working, scales, 1.0), *[DEFAULT_PRECISION] * len(effects)]
    priors = {b.name: stated.prior_for(b, given, own) for b, own in zip(layout.blocks, defaults, strict=True)}
    origin, basis = whitening(scales, priors["coef"])

    links = _graph(spec, areas.levels) if "spatial" in effects else sparse.csr_array((count, count))
    component, degrees = csgraph.connected_components(links)[1], links.sum(axis=1)
    free = 1.0 * (degrees == 0) * (spec.islands != "zero")
    if "spatial" in effects and np.any(degrees == 0):
        treatment = "independent, with the spatial precision" if free.any() else "zero"
        islands = listed(np.array(areas.levels)[degrees == 0])
        notes.append(f"Areas with no neighbour: {islands}. Their spatial effects are {treatment}.")
    spatial = _constrained_basis(links, component, free)
    structure = spatial.T @ (sparse.diags_array(degrees + free) - links) @ spatial
    identity = sparse.eye_array(count, format="csr")
    bases = [spatial if own == "spatial" else identity for own in effects]
    rows = (
        np.asarray(prior_rows(priors["coef"], origin, basis))
        if is_conjugate(priors["coef"])
        else np.eye(len(origin), len(origin) + 1)
    )
    blocks = [rows[:, :-1].T @ rows[:, :-1], *(structure if own == "spatial" else identity for own in effects)]
    alone = [sparse.block_diag([own * (at == kept) for at, own in enumerate(blocks)]) for kept in range(len(blocks))]
    by_area = np.arange(count * len(effects)).reshape(len(effects), count).T.ravel()
    field = build_field(
        sparse.hstack([sparse.csr_array(design.fixed.values @ basis), *(own[area] for own in bases)]),
        [*alone[1:], alone[0]],
        np.pad(rows[:, :-1].T @ rows[:, -1], (0, sum(own.shape[1] for own in bases))),
        sparse.block_diag([basis, sparse.block_diag(bases, format="csr")[by_area]]),
    )
    of_structure = (
        (log_determinant(structure) - log_determinant(spatial.T @ spatial)) / 2 if "spatial" in effects else 0
    )
    starts = product((10.0, 500.0), repeat=len(effects))
    model = DiseaseMap(
        layout=layout,
        groups=(Group(name, count, effects),),
        covariances=(),
        well_observed=bool(np.median(np.bincount(area, design.response, count)) > 100),
        priors=priors,
        guesses=[
            {"coef": origin} | {f"{e}_precision": np.float64(v) for e, v in zip(effects, own, strict=True)}
            for own in starts
        ],
        bases={"coef": basis},
        constant=float(Poisson().constants(design.response, design.trials).sum()) + of_structure,
        counts=design.response,
        offset=design.offset + design.fixed.values @ origin,
        fixed=design.fixed.values,
        area=area,
        edges=np.array(sparse.triu(links).nonzero()),
        component=component,
        free=free,
        field=field,
        spatial_rank=spatial.shape[1],
    )
    return Problem(model, every, (areas.levels,), notes, response=design.response_name)


def _graph(spec: ModelSpec, areas: tuple[str, ...]) -> sparse.csr_array:
    if spec.graph is None:
        raise InputError(
            'Spatial effects need a map. Add graph = "FILE" under [model], or use effects = ["unstructured"].'
        )
    return read_graph(Path(spec.graph), areas)


def _constrained_basis(links: sparse.csr_array, component: np.ndarray, free: np.ndarray) -> sparse.csr_array:
    """Sparse columns that span the effects that sum to zero on each component: one for each edge of a spanning tree."""
    roots = np.unique(component, return_index=True)[1]
    parents = csgraph.dijkstra(links, indices=roots, return_predecessors=True, min_only=True)[1]
    children, identity = np.flatnonzero(parents >= 0), sparse.eye_array(len(component), format="csc")
    return sparse.hstack([identity[:, children] - identity[:, parents[children]], identity[:, free > 0]], format="csr")
