"""Weak default priors for regressions, scaled to the data.

`given` are the job's priors. They may ask for the defaults of version 0.1, which are also here.
"""

import numpy as np

from distsens.data.design import Design
from distsens.numerics.least_squares import pseudo_inverse
from distsens.priors.centred import Centred, centred
from distsens.priors.matrix_f import MatrixF
from distsens.priors.normal import Normal
from distsens.priors.stated import Stated, wants_first_defaults
from distsens.priors.wishart import InverseWishart
from distsens.scales.centring import centring_of, constant_weights
from distsens.scales.measure import Scales

COEF_WIDTH = 5.0
SD_DF = 4.0  # of a unit sd's half-t prior: with two units or more, a variance's posterior then has an sd
LINK_SD = 2.0  # on the scale of a link, the scale of that prior
LINK_VARIANCE = 0.25  # on the scale of a link a unit sd of 0.5 is ordinary, whatever the data


def default_coef(
    design: Design, scales: Scales, least_spread: float = 0.0, given: Stated | None = None
) -> Centred | Normal:
    """Five times as wide as any least-squares coefficient of the centred columns could be, given the spread of the
    response."""
    totals, root = scales.totals, scales.pooled[:-1, :-1]
    if wants_first_defaults(given):
        constant, centring = 1.0 * (np.array(design.fixed.terms) == "Intercept"), np.eye(len(root))
    else:
        constant, centring = constant_weights(design, totals), centring_of(design, totals)
    centre = totals.means[-1] if constant.any() else 0.0
    spread = max(np.sqrt(totals.response_variance + (totals.means[-1] - centre) ** 2), least_spread) or 1.0
    reach = np.sqrt(totals.rows) * np.linalg.norm(centring @ pseudo_inverse(root), axis=1)
    return centred(Normal(centre * constant, COEF_WIDTH * spread * np.where(reach > 0, reach, 1.0)), centring)


def default_cov(scales: Scales, *, on_link: bool, given: Stated | None = None) -> MatrixF | InverseWishart:
    """Nearly flat on an sd, from zero up to where the effects would explain all that the fixed columns leave.

    The scale has the shape of (Z′Z)⁻¹, so it does not depend on how the varying columns are centred or scaled, as a
    diagonal matrix would.
    """
    size = len(scales.effect_shape)
    if wants_first_defaults(given):  # centred on the sampling covariance of an average unit's estimates
        rows_a_unit = scales.totals.rows / scales.totals.units
        noise = min(scales.error_variance / rows_a_unit, LINK_VARIANCE if on_link else np.inf)
        return InverseWishart(size + 1.0, 2 * (noise * scales.effect_shape))
    variance = LINK_SD**2 if on_link else scales.pooled_variance
    return MatrixF(SD_DF + size - 1, SD_DF * variance / size * scales.effect_shape)
