"""A part of the proposal for a curve that the data say little of.

Where a rate runs off to zero or to infinity the likelihood levels out, and the posterior follows the prior along a
ridge or a funnel. Proposals about the mode seldom reach those, so some are drawn from the curve's priors instead
(Hesterberg, 1995, Weighted average importance sampling and defensive mixture distributions).
"""

import numpy as np

from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.models.scales.measure import as_normal
from distsens.numerics.least_squares import triangle
from distsens.samplers.modes import Modes
from distsens.samplers.targets import log_densities_at
from distsens.samplers.threshold.proposals import Mixture, StudentT

PRIOR_SHARE = 0.15
REACH, REGULAR = 3.0, 2.0  # in sds; and the factor by which the density's fall there may differ from a normal's


def may_have_plateaus(modes: Modes) -> bool:
    """Whether it is a curve that has no units, and so costs little, or that is far from linear in a coefficient."""
    model = modes.model
    family = model.regression.family if model.regression else None
    if not (family and family.joint_predictors) or family.responses:
        return False
    if not model.groups:
        return True
    mode = modes.peaks[0]
    root = mode.factor.correlate(np.eye(len(mode.point))).T
    rows = np.vstack([root[modes.target.coordinates.positions[name]] for name in family.joint_predictors])
    moves = REACH * (rows / np.linalg.norm(rows, axis=1, keepdims=True)) @ root.T
    falls = mode.log_density - log_densities_at(model, modes.target, mode.point + np.vstack([moves, -moves]))
    return not np.all((falls > REACH**2 / 2 / REGULAR) & (falls < REACH**2 / 2 * REGULAR))


def with_priors(mixture: Mixture, model: Model, coordinates: Coordinates) -> Mixture:
    """Adds a component that is the first one, but for the curve's coefficients, which are as wide as their priors."""
    assert model.regression
    main = mixture.components[0]
    mean = main.mean.copy()
    root = main.root.copy()
    blocks = []
    for name in model.regression.family.joint_predictors:
        prior = as_normal(model.priors[name])
        span = coordinates.positions[name]
        mean[span] = coordinates.charts[name].locate(prior.mean)
        root[span] = 0
        blocks.append(np.zeros((len(mean), len(prior.mean))))
        blocks[-1][span] = np.linalg.inv(prior.whiten(model.bases[name]))
    component = StudentT(mean, triangle(np.hstack([root, *blocks]).T).T, main.df)
    return Mixture(np.append((1 - PRIOR_SHARE) * mixture.shares, PRIOR_SHARE), [*mixture.components, component])
