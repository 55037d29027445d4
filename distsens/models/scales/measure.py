"""What least squares says of a regression: its scales, its collinear columns, and well-scaled coordinates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from distsens.distributions.priors.conjugacy import is_conjugate
from distsens.distributions.priors.normal import Normal
from distsens.errors import InputError
from distsens.inputs.design import Design
from distsens.inputs.formulas.columns.collinearity import describe_collinear
from distsens.inputs.job import stated
from distsens.inputs.job.term_names import positions_of
from distsens.models.scales.summaries import Totals
from distsens.numerics import symmetric
from distsens.numerics.least_squares import ROUNDING, pseudo_inverse, triangle
from distsens.numerics.streams import Stream


@dataclass(frozen=True)
class Scales:
    totals: Totals
    pooled_variance: float  # of the residuals, ignoring units
    error_variance: float  # of the residuals with free effects for each unit, if that leaves any
    error_df: float
    exact_fit: bool
    between_terms: int  # fixed columns that the unit effects could absorb
    effect_shape: np.ndarray  # (Z′Z / rows)⁻¹: the covariance of effects that add variance 1 a term

    @property
    def pooled(self) -> np.ndarray:
        """The triangle of the fixed columns and the response."""
        return self.totals.pooled

    @property
    def absorbed(self) -> int:
        """The coefficients that one term's effects could absorb. Under a flat prior each uses up a unit."""
        return max(self.between_terms - len(self.effect_shape) + 1, min(self.between_terms, 1))


def measure(totals: Totals) -> Scales:
    pooled = totals.pooled
    norms = np.linalg.norm(pooled, axis=0)
    rank, pooled_squares = _least_squares(pooled, norms)
    within_rank, within_squares = _least_squares(totals.within, norms)
    error_df = totals.rows - totals.spanned - within_rank
    negligible = (1e-13 * norms[-1]) ** 2
    pooled_variance = pooled_squares / max(totals.rows - rank, 1)
    if pooled_squares <= negligible:
        pooled_variance = norms[-1] ** 2 / totals.rows or 1.0
    measurable = error_df > 0 and within_squares > negligible
    effect_shape = np.zeros((0, 0))
    if len(totals.varying):
        inverse_root = pseudo_inverse(totals.varying)
        effect_shape = symmetric.unpack(symmetric.pack(totals.rows * inverse_root @ inverse_root.T))
    return Scales(
        totals,
        pooled_variance,
        within_squares / error_df if measurable else pooled_variance / 2,
        error_df,
        error_df > 0 and not measurable,
        rank - within_rank,
        effect_shape,
    )


def error_variance_given_all_groups(design: Design) -> float | None:
    """Of the residuals with free effects for the units of every grouping. None if that leaves no residual."""
    rows = np.arange(len(design.response))
    parts = [sparse.csc_array(design.fixed.values)]
    parts += [
        sparse.csc_array((column, (rows, g.units.codes))) for g in design.groupings for column in g.varying.values.T
    ]
    columns = sparse.hstack(parts, format="csc")
    columns = columns @ sparse.diags_array(1 / np.maximum(sparse.linalg.norm(columns, axis=0), 1e-300))

    def squared_residual(target: np.ndarray) -> float:
        return sparse.linalg.lsmr(columns, target, atol=1e-12, btol=1e-12, maxiter=500)[3] ** 2

    # White noise leaves, on average, as much as there are residual degrees of freedom.
    df = np.mean([squared_residual(noise) for noise in Stream(0).generator().choice([-1.0, 1.0], (4, len(rows)))])
    squares = squared_residual(design.response - design.offset)
    return squares / df if df > 1 and squares > 0 else None


def check_unit_columns(design: Design, totals: Totals) -> None:
    if design.varying.terms and (collinear := describe_collinear(totals.varying, design.varying.terms)):
        raise InputError(f"In the unit term, {collinear}. Remove one of those columns from it.")


def has_own_width(given: stated.Stated, name: str, term: str | None = None) -> bool:
    """Whether the job gives this prior a width, for this term or for any, which can tell collinear columns apart."""
    spreads = [getattr(given.get(name), key, None) for key in ("sd", "cov", "scale")]
    return any(
        any(positions_of(key, [term]) for key in spread) if term and isinstance(spread, dict) else spread is not None
        for spread in spreads
    )


def check_columns(design: Design, scales: Scales, given: stated.Stated, name: str = "coef") -> list[str]:
    if not design.fixed.terms or not (collinear := describe_collinear(scales.pooled[:, :-1], design.fixed.terms)):
        return []
    if has_own_width(given, name):
        return [f"Collinear columns: {collinear}. Only the prior tells their coefficients apart."]
    raise InputError(
        f"Collinear columns: {collinear}. Remove one of them from the formula, or give [priors] {name} a normal "
        "prior with an sd of your own, which will then settle what the data cannot."
    )


def whitening(scales: Scales, prior: Any) -> tuple[np.ndarray, np.ndarray]:
    """Whitens the coefficients by their posterior without units, so badly scaled columns do no harm."""
    size = len(prior.mean)
    if not is_conjugate(prior):  # heavy tails let the data have their way; the prior's own mode is another start
        reach = np.sqrt(scales.pooled_variance) * np.linalg.norm(pseudo_inverse(scales.pooled[:-1, :-1]), axis=1)
        prior = as_normal(prior, 1000 * reach)
    pseudo_rows = np.asarray(prior.whiten(np.column_stack([np.eye(size), prior.mean])))
    root = triangle(np.vstack([scales.pooled / np.sqrt(scales.pooled_variance), pseudo_rows]))
    basis = scipy.linalg.solve_triangular(root[:size, :size], np.eye(size))
    return scipy.linalg.solve_triangular(root[:size, :size], root[:size, size]), basis


def as_normal(prior: Any, widening: np.ndarray | float = 0.0) -> Any:
    """A normal prior as it is; or for one with heavy tails, a normal whose sds are its scales and so much more."""
    return prior if is_conjugate(prior) else Normal(prior.mean, prior.scale + widening)


def partly_collapsed(cov: np.ndarray, small: np.ndarray) -> list[np.ndarray]:
    """Covariances that are `small` in one term, or in all but one. A prior that is far below the data's scale can
    put a mode at each; one that is near it cannot, and gets none."""
    if len(cov) == 1 or np.trace(symmetric.inverse(small) @ cov) < 200 * len(cov):
        return []
    single = np.eye(len(cov), dtype=bool)
    return [small + cov * np.outer(kept, kept) for kept in np.unique(np.vstack([single, ~single]), axis=0)]


def is_well_observed(design: Design, scales: Scales, cov: np.ndarray) -> bool:
    """Whether effects with this covariance are several times the noise in a typical unit's own estimates."""
    signal = np.trace(symmetric.inverse(scales.effect_shape) @ cov) / len(cov)
    rows = np.median(np.bincount(design.units.codes, design.weights))
    return bool(rows >= len(cov) and signal * rows > 4 * scales.error_variance)


def _least_squares(root: np.ndarray, norms: np.ndarray) -> tuple[int, float]:
    """The rank of all columns but the last, and the squared residual of the last on them."""
    directions, lengths, _ = np.linalg.svd(root[:, :-1] / np.where(norms[:-1] > 0, norms[:-1], 1))
    rank = int(np.sum(lengths > ROUNDING))
    return rank, float(np.sum((directions[:, rank:].T @ root[:, -1]) ** 2))
