"""The ε-local sensitivity of one number, from its draws or from its marginal density on a grid."""

from dataclasses import fields
from typing import Any

import numpy as np

from distsens.errors import InputError
from distsens.inputs.job.schema import PriorsFile
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.checks.chains import mean_ess
from distsens.numerics.draws import Draws
from distsens.runs.results.result import LocalSensitivity
from distsens.runs.sensitivity.robustness import calibrated, circular_table, contour_figures, local_row
from distsens.sensitivity.attach import attach
from distsens.sensitivity.contour import DISTANCES, contour, normal_shift

HIGH_AT_AN_END = 0.05


@jax_settings()
def single_prior(given: PriorsFile, values: Any, density: Any, *, log_scale: bool) -> LocalSensitivity:
    points, epsilon = _numbers(values, "values"), given.sensitivity.epsilon
    if points.size < 20 or points.ndim > 2 - (density is not None):
        raise InputError("Give at least 20 values: a grid, or draws with one row a chain.")
    (attached,) = attach(given.priors, {"prior": np.exp(points.ravel()) if log_scale else points.ravel()})
    if not (subject := attached.subject).prior.proper:
        raise InputError("A flat prior is improper, and has no Hellinger distance. State a proper one.")
    if density is None:
        by_chain = np.atleast_2d(points)[..., None]
        figures, contours = local_row(subject, Draws(by_chain, mean_ess(by_chain)), ["value"], epsilon)
    else:
        weights, shift = _weights(points, _numbers(density, "density")), float(normal_shift(epsilon))
        contours = {name: contour(subject.prior, subject.values, weights, shift, name) for name in DISTANCES}
        figures = contour_figures(subject, contours) | {"se": None, "pareto_k": None}
    figures["worst_prior"] = {name.removeprefix("prior."): value for name, value in figures["worst_prior"]}
    figures |= {"calibrated": calibrated(figures["worst"], epsilon), "circular": circular_table("prior", contours)}
    return LocalSensitivity(**{field.name: figures[field.name] for field in fields(LocalSensitivity)})


def _numbers(given: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"The {name} must be an array of numbers.") from None


def _weights(grid: np.ndarray, density: np.ndarray) -> np.ndarray:
    """By the trapezium rule."""
    if density.shape != grid.shape or not (
        np.all(np.diff(grid) > 0) and np.all(density >= 0) and 0 < density.sum() < np.inf
    ):
        raise InputError("The grid must increase, and have a density at each point that is finite and not negative.")
    if max(density[0], density[-1]) > HIGH_AT_AN_END * density.max():
        raise InputError("The density is still high at an end of the grid. Widen the grid, or put it on the log scale.")
    weights = density * np.convolve(np.diff(grid), [0.5, 0.5])
    return weights / weights.sum()
