"""Weak default priors for regressions, scaled to the data."""

import numpy as np

from distsens.data.design import Design
from distsens.numerics.least_squares import pseudo_inverse
from distsens.priors.normal import Normal
from distsens.priors.wishart import InverseWishart
from distsens.scales.measure import Scales

COEF_WIDTH = 5.0


def default_coef(design: Design, scales: Scales, least_spread: float = 0.0) -> Normal:
    """Five times as wide as any least-squares coefficient could be, given the spread of the response."""
    response = design.response - design.offset
    is_intercept = np.array(design.fixed.terms) == "Intercept"
    centre = response.mean() if is_intercept.any() else 0.0
    spread = max(np.sqrt(np.mean((response - centre) ** 2)), least_spread) or 1.0
    reach = np.sqrt(len(response)) * np.linalg.norm(pseudo_inverse(scales.pooled[:-1, :-1]), axis=1)
    return Normal(centre * is_intercept, COEF_WIDTH * spread * np.where(reach > 0, reach, 1.0))


def default_cov(design: Design, scales: Scales, most_variance: float = np.inf) -> InverseWishart:
    """Centred on the sampling covariance of an average unit's own estimates, with a long upper tail.

    That does not depend on how the varying columns are centred or scaled, as a diagonal matrix would.
    """
    rows_a_unit = len(design.response) / len(design.units.levels)
    sampling_cov = min(scales.error_variance / rows_a_unit, most_variance) * scales.effect_shape
    return InverseWishart(len(sampling_cov) + 1.0, 2 * sampling_cov)
