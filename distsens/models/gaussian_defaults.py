"""Least-squares scales of a Gaussian regression, and the weak default priors that follow from them."""

from dataclasses import dataclass

import numpy as np

from distsens.data.design import Design
from distsens.models.unit_summaries import UnitSummaries
from distsens.numerics import symmetric
from distsens.priors.gamma import Gamma
from distsens.priors.inverse_wishart import InverseWishart
from distsens.priors.normal import Normal

COEF_WIDTH = 5.0
ROUNDING = 1e-10


@dataclass(frozen=True)
class Scales:
    pooled: np.ndarray  # the triangle of the fixed columns and the response
    pooled_variance: float  # of the residuals, ignoring units
    error_variance: float  # of the residuals with free effects for each unit, if that leaves any
    error_df: int
    exact_fit: bool
    between_terms: int  # fixed columns that the unit effects could absorb
    effect_shape: np.ndarray  # (Z′Z / rows)⁻¹: the covariance of effects that add variance 1 a term


def measure(summaries: UnitSummaries) -> Scales:
    pooled = summaries.pooled()
    norms = np.linalg.norm(pooled, axis=0)
    rank, pooled_squares = _least_squares(pooled, norms)
    within_rank, within_squares = _least_squares(summaries.within, norms)
    error_df = summaries.rows - summaries.spanned - within_rank
    negligible = (1e-13 * norms[-1]) ** 2
    pooled_variance = pooled_squares / max(summaries.rows - rank, 1)
    if pooled_squares <= negligible:
        pooled_variance = norms[-1] ** 2 / summaries.rows or 1.0
    measurable = error_df > 0 and within_squares > negligible
    effect_shape = np.zeros((0, 0))
    if len(summaries.varying):
        inverse_root = _pseudo_inverse(summaries.pooled_varying())
        effect_shape = symmetric.unpack(symmetric.pack(summaries.rows * inverse_root @ inverse_root.T))
    return Scales(
        pooled,
        pooled_variance,
        within_squares / error_df if measurable else pooled_variance / 2,
        error_df,
        error_df > 0 and not measurable,
        rank - within_rank,
        effect_shape,
    )


def default_coef(design: Design, scales: Scales) -> Normal:
    """Five times as wide as any least-squares coefficient could be, given the spread of the response."""
    response = design.response - design.offset
    is_intercept = np.array(design.fixed.terms) == "Intercept"
    centre = response.mean() if is_intercept.any() else 0.0
    spread = np.sqrt(np.mean((response - centre) ** 2)) or 1.0
    reach = np.sqrt(len(response)) * np.linalg.norm(_pseudo_inverse(scales.pooled[:-1, :-1]), axis=1)
    return Normal(centre * is_intercept, COEF_WIDTH * spread * np.where(reach > 0, reach, 1.0))


def default_cov(design: Design, scales: Scales) -> InverseWishart:
    """Centred on the sampling covariance of an average unit's own estimates, with a long upper tail.

    That does not depend on how the varying columns are centred or scaled, as a diagonal matrix would.
    """
    rows_a_unit = len(design.response) / len(design.units.levels)
    sampling_cov = scales.error_variance / rows_a_unit * scales.effect_shape
    return InverseWishart(len(sampling_cov) + 1.0, 2 * sampling_cov)


def default_precision(scales: Scales) -> Gamma:
    """Worth one observation."""
    return Gamma(0.5, 0.5 * scales.error_variance)


def _least_squares(root: np.ndarray, norms: np.ndarray) -> tuple[int, float]:
    """The rank of all columns but the last, and the squared residual of the last on them."""
    directions, lengths, _ = np.linalg.svd(root[:, :-1] / np.where(norms[:-1] > 0, norms[:-1], 1))
    rank = int(np.sum(lengths > ROUNDING))
    return rank, float(np.sum((directions[:, rank:].T @ root[:, -1]) ** 2))


def _pseudo_inverse(root: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(root, axis=0)
    norms[norms == 0] = 1
    return np.linalg.pinv(root / norms, rtol=ROUNDING / 100) / norms[:, None]
