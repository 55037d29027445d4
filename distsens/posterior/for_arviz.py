"""A run as ArviZ's groups of labelled arrays."""

import warnings
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr

from distsens.errors import InputError
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.draws import in_equal_chains
from distsens.posterior.observations import Pointwise
from distsens.runs.estimates.stored_priors import attached_priors
from distsens.runs.results.layout import layout_of, variables_of
from distsens.runs.results.result import Run, has_independent_draws, made_elsewhere
from distsens.sensitivity.attach import members
from distsens.sensitivity.subjects import Subject

SAMPLE = ("chain", "draw")
PARTS = 4  # independent draws are dealt into chains, since ArviZ's R-hat needs several


@jax_settings()
def to_arviz(result: Run, likelihood: Pointwise | None, predictive: Pointwise | None, *, log_prior: bool) -> Any:
    rows = given.draws if (given := likelihood or predictive) else np.arange(len(result.draws))
    places = _by_chain(result.draws["chain"].to_numpy()[rows], has_independent_draws(result))
    columns = {name: result.draws[name].to_numpy()[rows][places] for name in result.draws.column_names[2:]}
    groups = {"posterior": _variables(result, columns)}
    for group, by_observation in (("log_likelihood", likelihood), ("posterior_predictive", predictive)):
        if by_observation:
            name, _, observed, values = by_observation
            name = name.replace("/", " over ")  # a slash is a path to xarray and to NetCDF
            values = values if places.size == len(rows) else values[places.ravel()]
            groups[group] = {name: ((*SAMPLE, "observation"), values.reshape(*places.shape, -1))}
            groups["observed_data"] = {name: ("observation", observed)}
    if log_prior:
        if not (subjects := [prior.subject for prior in attached_priors(result) if prior.subject.prior.proper]):
            raise InputError("This run has no proper prior, and so no log prior. Leave out log_prior.")
        groups["log_prior"] = {subject.name: _log_prior(subject, rows[places]) for subject in subjects}
    about = {"inference_library": "distsens", "verdict": result.verdict, "method": result.method}
    datasets: dict[str, Any] = {
        group: _numbered(xr.Dataset(variables, attrs=about)) for group, variables in groups.items()
    }
    with suppress(PackageNotFoundError):
        if version("arviz").startswith("0."):  # its functions want its own class; later ones take a tree
            with warnings.catch_warnings(action="ignore"):
                import arviz
            return arviz.InferenceData(**datasets)
    return xr.DataTree.from_dict(datasets)


def _log_prior(subject: Subject, rows: np.ndarray) -> xr.DataArray:
    """In the terms in which it is stated. Independent entries go along an axis, which ArviZ sums over by default."""
    parts, axis = subject.parts(), f"{subject.name}_term"
    densities = [np.asarray(jax.vmap(part.prior.log_density)(part.values))[rows] for part in parts or [subject]]
    if not parts:
        return xr.DataArray(densities[0], dims=SAMPLE)
    return xr.DataArray(np.stack(densities, axis=-1), {axis: list(subject.terms)}, (*SAMPLE, axis))


def _by_chain(chains: np.ndarray, independent: bool) -> np.ndarray:
    """Positions, as (chains, draws)."""
    if independent:
        return np.arange(len(chains) // PARTS * PARTS).reshape(PARTS, -1)
    return in_equal_chains(chains)


def _variables(result: Run, columns: dict[str, np.ndarray]) -> dict[str, Any]:
    """coef[a] and coef[b] become one variable with a labelled axis. So do the entries of a covariance."""
    variables: dict[str, Any] = {}
    for name, entries in _entries_by_variable(result, columns).items():
        if entries:
            axis = f"{name}_term"
            values = np.stack([columns[column] for column in entries.values()], axis=-1)
            variables[name] = xr.DataArray(values, {axis: list(entries)}, (*SAMPLE, axis))
        else:
            variables[name] = SAMPLE, columns[name]
    return variables


def _entries_by_variable(result: Run, columns: dict[str, np.ndarray]) -> dict[str, dict[str, str]]:
    """Returns each variable's columns by their indices. A single number has none."""
    if made_elsewhere(result):
        names = dict.fromkeys(map(variables_of(result).get, columns, columns))
        return {name: {} if name in columns else members(name, columns) for name in names}
    variables = {}
    for block in layout_of(result):
        if block.terms:
            pairs = (
                [f"{a},{b}" for a, b in combinations_with_replacement(block.terms, 2)]
                if block.kind == "covariance"
                else None
            )
            variables[block.name] = dict(zip(pairs or block.terms, block.columns, strict=True))
        else:
            variables |= {column: {} for column in block.columns}
    return variables


def _numbered(dataset: xr.Dataset) -> xr.Dataset:
    return dataset.assign_coords(
        {axis: np.arange(size) for axis, size in dataset.sizes.items() if axis not in dataset.coords}
    )
