"""How each effect is spread over the population of households. No label of a mixture's components enters."""

import numpy as np
import scipy

from distsens.errors import InputError
from distsens.inputs.surveys.constraints import totals_of
from distsens.models.scales.logs import covariate_moments
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior.choice.study import Study
from distsens.runs.estimates.quantities import Quantities

SDS = np.linspace(-3.5, 3.5, 41)
UNWEIGHTED = (
    "These are the densities that the model fitted, in which every household counts once, whatever its weight. For "
    "weighted figures, use `shares`, `importances` or `willingness_to_pay`."
)


@jax_settings()
def densities(study: Study) -> Quantities:
    """Of the effect with its coefficient added, among households whose covariates are average."""
    design, posterior = study.design, study.posterior
    if len(study.components) != 1:
        raise InputError("The density of tastes needs a model with one unit term, such as (brand + price | household).")
    ((weights, means, spreads),), varying = study.components, posterior.fitted.groupings[0].varying
    sds, effects, points, columns = np.linalg.norm(spreads, axis=-1), list[str](), list[float](), []
    for total in totals_of(design.fixed, varying, design.units):
        centre = posterior.values["coef"][:, list(total.coefs)] @ covariate_moments(design, varying, total)[1]
        mean, sd = centre[:, None] + means[..., total.effect], sds[..., total.effect]
        whole_sd = np.sqrt(np.sum(weights * (sd**2 + means[..., total.effect] ** 2), axis=1))
        grid = np.median(centre) + np.hypot(np.median(whole_sd), centre.std()) * SDS
        columns.append(np.sum(weights[..., None] * scipy.stats.norm.pdf(grid, mean[..., None], sd[..., None]), axis=1))
        effects += [varying.terms[total.effect]] * len(grid)
        points += grid.tolist()
    names = [f"density of {effect} at {point:.4g}" for effect, point in zip(effects, points, strict=True)]
    notes = [UNWEIGHTED] * study.has_survey_weights
    return Quantities(study.run, names, np.hstack(columns), posterior.rows, {"effect": effects, "value": points}, notes)
