"""Weak default priors for regressions, scaled to the data."""

import math
from collections.abc import Sequence

import numpy as np

from distsens.distributions.priors.centred import Centred, centred
from distsens.distributions.priors.covariances.lkj_t import LKJT
from distsens.distributions.priors.covariances.matrix_f import MatrixF
from distsens.distributions.priors.normal import Normal
from distsens.inputs.design import Design
from distsens.models.scales.centring import centring_of, centring_of_effects, constant_weights, product_of
from distsens.models.scales.measure import Scales
from distsens.numerics.least_squares import pseudo_inverse

COEF_WIDTH = 5.0
WIDEST_LEVEL = 4.0  # on the scale of a link, how much wider a common level's prior is than a rare one's
SD_DF = 4.0  # of a unit sd's half-t prior: with two units or more, a variance's posterior then has an sd
LINK_SD = 2.0  # on the scale of a link, the scale of that prior
LINK_VARIANCE = 0.25  # on the scale of a link a unit sd of 0.5 is ordinary, whatever the data


def default_coef(
    design: Design, scales: Scales, least_spread: float = 0.0, *, on_link: bool = False
) -> Centred | Normal:
    """Five times as wide as any least-squares coefficient of the centred columns could be, given the spread of the
    response. A level's rarity does not widen it."""
    totals, root = scales.totals, scales.pooled[:-1, :-1]
    constant, centring = constant_weights(design, totals), centring_of(design, totals)
    centre = totals.means[-1] if constant.any() else 0.0
    spread = max(np.sqrt(totals.response_variance + (totals.means[-1] - centre) ** 2), least_spread) or 1.0
    reach = np.sqrt(totals.rows) * np.linalg.norm(centring @ pseudo_inverse(root), axis=1)
    reach = np.where(reach > 0, reach, 1.0)
    level = level_reach(
        [term for _, term in _by_category(design.fixed.terms, design)], reach, totals.steps[: len(reach)]
    )
    has_levels = np.isfinite(level)
    if on_link:
        # A level with few rows is often all zeros or all ones. The prior alone then says how far its estimate goes.
        errors = 2 * reach / level * np.sqrt(scales.error_variance / totals.rows)
        level = level * np.clip(1 / errors, 1, WIDEST_LEVEL) / WIDEST_LEVEL
    reach = np.where(has_levels, level, reach)
    return centred(Normal(centre * constant, COEF_WIDTH * spread * reach), centring)


def level_reach(terms: Sequence[str], reach: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The reach that each column would have if its levels were two, and equally common. It is NaN if it has no levels.

    A column's reach is one over the sd of what the other columns leave of it, and so grows as a level gets rarer.
    Levels are those of a factor, or the values of a number that has just two, which are `steps` apart.
    """
    products = [product_of(term) for term in terms]
    two_valued = {
        product.numeric[0]: step
        for product, step in zip(products, steps, strict=True)
        if step and len(product.numeric) == 1 and not product.factors
    }
    measured = [tuple(name for name in product.numeric if name not in two_valued) for product in products]
    gaps = np.array([math.prod(two_valued.get(name, 1.0) for name in product.numeric) for product in products])
    has_levels = np.array([product != (names, frozenset()) for product, names in zip(products, measured, strict=True)])
    # By the measured variables, the reach of a difference in their slope between two levels.
    slopes = dict[tuple[str, ...], float]()
    for names, sd in zip(measured, np.where(has_levels, reach * gaps, 2 * reach), strict=True):
        slopes[names] = min(slopes.get(names, np.inf), sd) if names else 2.0
    return np.where(has_levels, np.array([slopes[names] for names in measured]) / gaps, np.nan)


def _by_category(terms: tuple[str, ...], design: Design) -> list[tuple[int, str]]:
    """In a categorical model each category but the first has a copy of the terms, with its name in front. This gives
    the category's number, which is zero in any other model, and the term's own name."""
    if not (design.categories and design.tasks):
        return [(0, term) for term in terms]
    numbers = [1 + position * (len(design.categories) - 1) // len(terms) for position in range(len(terms))]
    return [(number, term[len(design.categories[number]) + 1 :]) for number, term in zip(numbers, terms, strict=True)]


def default_cov(design: Design, scales: Scales, *, on_link: bool) -> MatrixF | LKJT:
    """Nearly flat on each sd, from zero up to where its effects would explain all that the fixed columns leave.

    The sds are those of the centred columns, so that the prior does not depend on where a column's zero lies.
    """
    size = len(scales.effect_shape)
    variance = LINK_SD**2 if on_link else scales.pooled_variance
    if size == 1:
        return MatrixF(SD_DF, SD_DF * variance * scales.effect_shape)
    # A category is like a level of a factor, which has an intercept and slopes of its own.
    terms = tuple(
        f"category[{category}]:{term}".removesuffix(":Intercept") if category else term
        for category, term in _by_category(design.varying.terms, design)
    )
    totals, inverse_root = scales.totals, np.linalg.cholesky(scales.effect_shape)
    centring = centring_of_effects(terms, np.sqrt(totals.rows) * np.linalg.inv(inverse_root), totals.rows)
    reach = np.linalg.norm(centring @ inverse_root, axis=1)
    reach = np.fmin(reach, level_reach(terms, reach, totals.steps[-size:]))
    return LKJT(SD_DF, SD_DF * variance * reach**2, centring)
