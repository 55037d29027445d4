"""What several responses add to a regression: a rough fit of each, and the covariance of the normal ones' errors."""

from dataclasses import replace

import numpy as np

from distsens.distributions.families.base import Family
from distsens.distributions.families.wrappers.several import RESIDUAL
from distsens.distributions.parameters import Covariance
from distsens.distributions.priors.covariances.lkj_t import LKJT
from distsens.inputs.design import Design
from distsens.inputs.job import stated
from distsens.inputs.job.schema import FURTHER_KEYS
from distsens.models.family_parameters import Auxiliary, Predictor, Predictors, distributional_predictor
from distsens.models.scales.defaults import SD_DF, default_coef
from distsens.models.scales.working import rough_fit


def response_predictors(design: Design, family: Family) -> Predictors:
    """Each response has the default priors that it would have by itself."""
    further = {}
    for name, of_response in family.responses.items():
        fit = rough_fit(design.further[name], of_response)
        further[name] = Predictor(fit, default_coef(fit.design, fit.scales, fit.least_spread, on_link=fit.on_link))
        for key in FURTHER_KEYS:
            if (full_key := f"{name}_{key}") in design.further.keys() - family.responses.keys():
                alone = replace(design.further[name], further={key: design.further[full_key]})
                further[full_key] = distributional_predictor(alone, of_response, key, fit.error_variance, None)
    return Predictors(rough_fit(design, next(iter(family.responses.values()))), further)


def add_residual_covariance(
    others: Auxiliary, correlated: tuple[str, ...], further: dict[str, Predictor], given: stated.Stated
) -> None:
    """By default its correlations are uniform, and each sd is half-t on the scale of what the fixed columns leave."""
    block = Covariance(RESIDUAL, correlated)
    fits = [further[name].fit for name in correlated]
    scales = SD_DF * np.array([fit.scales.pooled_variance for fit in fits])
    others.defaults[RESIDUAL] = LKJT(np.float64(SD_DF), scales, np.eye(len(fits)))
    prior = stated.prior_for(block, given, others.defaults[RESIDUAL])
    others.add(block, prior, np.diag([fit.error_variance for fit in fits]))
