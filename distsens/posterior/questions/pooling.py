"""What a meta-analysis reports: the pooled effect, the heterogeneity, and the true effect of a new study.

τ² is the sum of the variances of the random intercepts. I² = τ² / (τ² + s²), where s² is the typical sampling variance
of Higgins and Thompson (2002): (k - 1) Σw / ((Σw)² - Σw²), with the weights w = 1 / se².
"""

import numpy as np

from distsens.errors import InputError
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior.questions.averaging import Averaging
from distsens.posterior.questions.effects import Averages
from distsens.posterior.questions.estimates import is_meta_analysis
from distsens.posterior.questions.expectations import LINK, TYPICAL
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.estimates.spreads import spreads
from distsens.runs.results.result import Run


@jax_settings()
def pooled(run: Run, seed: int) -> Quantities:
    if not is_meta_analysis(run):
        raise InputError("This run is not a meta-analysis. Give each row's standard error, as in y | se(s) ~ 1.")
    averages = Averages(run, Averaging(TYPICAL, LINK, seed=seed))
    posterior = averages.posterior
    effect = averages.means(None, None, None).asked.values[:, 0]
    has_moderators = bool(averages.predictors.explanatory)
    columns = {"pooled effect" + ", averaged over the moderators" * has_moderators: effect}
    sds = [spread for spread in spreads(run) if spread.kind == "sd" and spread.name != "sigma"]
    groupings = sum(term.has_units for term in posterior.terms)
    variances = [spread.values[posterior.rows] ** 2 for spread in sds]
    if "sigma" in run.draws.column_names:
        variances.append(run.draws["sigma"].to_numpy()[posterior.rows] ** 2)
    notes = []
    if len(sds) != groupings or any(spread.term != "Intercept" for spread in sds):
        columns |= {spread.name: spread.values[posterior.rows] for spread in sds}
        notes.append("The heterogeneity is not the same in all rows. For a new study, use `predict` with new units.")
    elif variances:
        tau = np.sqrt(np.sum(variances, axis=0))
        columns["residual " * has_moderators + "heterogeneity (tau)"] = tau
        se = posterior.fitted.design.added.se
        if se is not None and len(se) > 1 and se.all():
            weights = se**-2.0
            typical = (len(se) - 1) * weights.sum() / (weights.sum() ** 2 - weights @ weights)
            columns["I²"] = tau**2 / (tau**2 + typical)
        normals = posterior.stream.child("new study").generator().standard_normal(len(tau))
        columns["prediction for a new study"] = effect + tau * normals
    return Quantities(run, list(columns), np.column_stack(list(columns.values())), posterior.rows, notes=notes)
