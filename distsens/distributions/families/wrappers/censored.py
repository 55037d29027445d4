"""Censoring: some rows say only that the response is below a value, above one, or between two."""

import numpy as np
import scipy
from scipy import special

from distsens.distributions.families import EXACT, INTERVAL, LEFT, RIGHT
from distsens.distributions.families.base import Linked, Observed, Sample, Working
from distsens.distributions.families.numerics.links import log_between
from distsens.distributions.families.wrappers.base import Wrapper
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import only_where
from distsens.numerics.least_squares import pseudo_inverse, triangle

RIDGE = 0.01  # keeps the rough fit finite when a column separates the censored rows


class Censored(Wrapper):
    """Its means and draws are those of the response before censoring."""

    def working(self, sample: Sample) -> Working:
        if self.has_baseline:  # a rate of events allows for censoring as it is
            return self.base.working(sample)
        seen = sample.seen
        middle = seen.y if seen.upper is None else np.where(seen.side == INTERVAL, (seen.y + seen.upper) / 2, seen.y)
        plain = self.base.working(sample._replace(seen=seen._replace(y=middle)))
        filled = filled_in(plain.response, np.where(seen.side == INTERVAL, EXACT, seen.side), sample)
        return plain._replace(response=filled.response, latent_variance=filled.latent_variance)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        is_exact = seen.side == EXACT
        censored = only_where(~is_exact, self._censored, eta, seen, linked)
        return xp.where(is_exact, self.base.kernel(eta, seen, linked), censored)

    def _censored(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        tails = self.base.log_tails(eta, seen, linked)
        one_sided = xp.where(seen.side == LEFT, tails.below, tails.above)
        if seen.upper is None:
            return one_sided
        between = log_between(tails, self.base.log_tails(eta, seen._replace(y=seen.upper), linked))
        return xp.where(seen.side == INTERVAL, between, one_sided)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return xp.where(seen.side == EXACT, self.base.normaliser(seen, linked), 0)

    def constants(self, seen: Observed) -> np.ndarray:
        return np.where(seen.side == EXACT, self.base.constants(seen), 0)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return self.base.cdf(eta, seen, linked)

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        at_value = self.base.cdf(eta, seen, linked)
        at_upper = at_value if seen.upper is None else self.base.cdf(eta, seen._replace(y=seen.upper), linked)
        return np.where(seen.side == LEFT, 0, at_value), np.where(seen.side == RIGHT, 1, at_upper)


def filled_in(y: np.ndarray, side: np.ndarray, sample: Sample) -> Working:
    """The latent response's mean at the maximum likelihood fit of a censored normal, and the variance of its errors.

    `side` is −1 where the response is below y, 1 where it is above, and else 0.
    """
    target, weights, is_exact = y - sample.offset, sample.weights, side == 0
    spread, count = sample.variance(target) ** 0.5 or 1.0, weights.sum()
    columns = sample.columns @ pseudo_inverse(triangle(np.sqrt(weights)[:, None] * sample.columns)) * np.sqrt(count)
    centre = columns @ (weights * target @ columns) / count
    rows = np.column_stack([-columns, (target - centre) / spread])
    exact = weights @ is_exact or RIDGE  # with no exact row, this alone keeps sigma finite

    def pull(z: np.ndarray) -> np.ndarray:
        return np.where(is_exact, z, side * np.exp(-(z**2) / 2 - special.log_ndtr(-side * z)) / np.sqrt(2 * np.pi))

    def misfit(point: np.ndarray) -> tuple[float, np.ndarray]:
        """In Olsen's parameters, the coefficients and one over sigma, this is convex."""
        z, weighed = rows @ point, np.append(point[:-1], 0) * RIDGE
        of_rows = weights @ np.where(is_exact, z**2 / 2, -special.log_ndtr(-side * z))
        value = of_rows - exact * np.log(point[-1]) + weighed @ point / 2
        return value, weights * pull(z) @ rows + weighed - np.eye(len(point))[-1] * exact / point[-1]

    start = np.eye(rows.shape[1])[-1]
    bounds = [(None, None)] * columns.shape[1] + [(1e-3, 1e6) if is_exact.any() else (0.1, 10.0)]
    point = scipy.optimize.minimize(
        misfit, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-14}
    ).x
    sigma, z = spread / point[-1], rows @ point
    return Working(y + sigma * (pull(z) - z), latent_variance=float(sigma**2))
