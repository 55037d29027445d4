"""Linear Gaussian state-space models for one series: y[t] = X[t] coef + loading · state[t] + error.

A local level or trend starts at zero, because its intercept and slope at time 0 are among the coefficients.
Given the other parameters the Kalman filter integrates out the states, and then the coefficients.
"""

import numpy as np

from distsens.distributions.parameters import Values
from distsens.distributions.priors.conjugacy import is_conjugate, is_half_t
from distsens.distributions.priors.normal import HalfNormal
from distsens.distributions.priors.student_t import HalfStudentT
from distsens.models.conjugate import Conditional, conditional, contrast_at, draw_precision
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.models.state_space import kalman
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.noise import Draw

SLOPE = "slope"
START_SD = 3.0  # of an autoregressive state at time 0; its innovations have sd 1


@pytree
class StateSpace(Model):
    """What the kinds of state have in common."""

    columns: Array  # (times, terms + 1): whitened columns, then the residual at the origin
    observed: Array
    states: tuple[str, ...] = static()

    @property
    def linear(self) -> tuple[str, ...]:
        return ("coef",)

    @property
    def state(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.layout.blocks[1:])

    @property
    def work(self) -> int:
        return 10 * len(self.states) * self.columns.size

    @property
    def conjugate(self) -> bool:
        return all(
            isinstance(prior, HalfNormal) if name == "loading" else is_conjugate(prior)
            for name, prior in self.priors.items()
        )

    def system(self, values: Values) -> kalman.System:
        raise NotImplementedError

    def draw_system(self, values: Values, states: Array, residuals: Array, draw: Draw) -> Values:
        """The parameters of the states, given them and y − X coef."""
        raise NotImplementedError

    def known_part(self, values: Values) -> Array:
        """What the coefficients add to the states that are reported."""
        return 0.0

    def joint(self, values: Values, effects: Array) -> Array:
        return self._log_density(values, self._filter(values), self._contrast(values))

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        if not self.integrated:
            return self.joint(values, normals), values
        filtered = self._filter(values)
        coef = self._coefficients(filtered, normals)
        log_density = self._log_density(values | {"coef": coef.mean}, filtered, coef.contrast) + coef.log_volume
        return log_density, values | {"coef": coef.draw}

    @property
    def can_sweep(self) -> bool:
        return True

    def sweep(self, values: Values, draw: Draw) -> Values:
        """Forward filtering and backward sampling, with the coefficients in the same block as the states."""
        filtered = self._filter(values)
        values["coef"] = self._coefficients(filtered, draw.normal(size=len(self.bases["coef"]))).draw
        contrast, normals = self._contrast(values), draw.normal(size=(2, len(self.states), len(self.columns) + 1))
        states, residuals = (
            kalman.sample_states(self.system(values), filtered, contrast, normals),
            self.columns @ contrast,
        )
        misfit = self.observed @ (residuals - self.system(values).loading @ states[:, 1:]) ** 2
        values["precision"] = draw_precision(
            self.priors["precision"], values["precision"], self.observed.sum(), misfit, draw
        )
        return values | self.draw_system(values, states, residuals, draw)

    def state_moments(self, values: Values) -> tuple[Array, Array]:
        means, variances = kalman.smooth_states(self.system(values), self._filter(values), self._contrast(values))
        return means[:, 1:] + self.known_part(values), variances[:, 1:]

    def _filter(self, values: Values) -> kalman.Filtered:
        return kalman.kalman_filter(self.system(values), self.columns, self.observed)

    def _contrast(self, values: Values) -> Array:
        return contrast_at(values["coef"], self.guesses[0]["coef"], self.bases["coef"])

    def _coefficients(self, filtered: kalman.Filtered, normals: Array) -> Conditional:
        squares = filtered.innovations.T @ filtered.innovations
        return conditional(squares, self.priors["coef"], self.guesses[0]["coef"], self.bases["coef"], normals)

    def _log_density(self, values: Values, filtered: kalman.Filtered, contrast: Array) -> Array:
        misfit = jnp.sum((filtered.innovations @ contrast) ** 2)
        return self.constant - (filtered.log_det + misfit) / 2 + log_prior(self, values)


@pytree
class LocalTrend(StateSpace):
    """A level that is a random walk; with two states, its slope is one too."""

    def system(self, values: Values) -> kalman.System:
        sds, size = jnp.stack([values[f"{name}_precision"] for name in self.states]) ** -0.5, len(self.states)
        return kalman.System(np.triu(np.ones((size, size))), np.eye(size)[0], sds, 1 / values["precision"], 0.0)

    def draw_system(self, values: Values, states: Array, residuals: Array, draw: Draw) -> Values:
        innovations = states[:, 1:] - self.system(values).transition @ states[:, :-1]
        names = [f"{name}_precision" for name in self.states]
        drawn = {
            name: draw_precision(self.priors[name], values[name], len(steps), steps @ steps, draw)
            for name, steps in zip(names, innovations, strict=True)
        }
        # What each state's innovations add to the level.
        paths = [jnp.cumsum(steps) for steps in (innovations[0], *states[1:, :-1])]
        errors = residuals - states[0, 1:]
        for name, path in zip(names, paths, strict=True):
            if is_half_t(prior := self.priors[name]):
                stretch = self._stretch(prior.sd, drawn[name], path, errors + path, values["precision"], draw)
                drawn[name], errors = drawn[name] / stretch**2, errors + (1 - stretch) * path
        return drawn

    def _stretch(
        self, prior: HalfStudentT, current: Array, path: Array, target: Array, precision: Array, draw: Draw
    ) -> Array:
        """The factor of a state's sd and path together, without which the chain would linger near an sd of zero.

        Given the standardised path, the sd is a regression coefficient, and its t prior a normal of random precision.
        """
        tightness = draw.gamma((prior.df + 1) / 2, (prior.df * prior.scale**2 + 1 / current) / 2)
        weighted = precision * self.observed * path
        information = weighted @ path + tightness / current
        return draw.normal(weighted @ target / information, information**-0.5)

    def known_part(self, values: Values) -> Array:
        coef = dict(zip(self.layout.blocks[0].terms, values["coef"], strict=True))
        if SLOPE not in self.states:
            return coef["Intercept"]
        times = np.arange(1.0, len(self.columns) + 1)
        return jnp.stack([coef["Intercept"] + coef[SLOPE] * times, jnp.full(len(times), coef[SLOPE])])


@pytree
class Autoregressive(StateSpace):
    """The model of Mikusheva's notes. The loading is positive, or its sign and the states' could not be told."""

    def system(self, values: Values) -> kalman.System:
        transition, loading = jnp.reshape(values["persistence"], (1, 1)), jnp.reshape(values["loading"], 1)
        return kalman.System(transition, loading, np.ones(1), 1 / values["precision"], START_SD)

    def draw_system(self, values: Values, states: Array, residuals: Array, draw: Draw) -> Values:
        before, now, prior = states[0, :-1], states[0, 1:], self.priors["persistence"]
        precision = before @ before + prior.sd**-2
        persistence = draw.normal((before @ now + prior.mean / prior.sd**2) / precision, precision**-0.5)
        weighted = values["precision"] * self.observed * now
        precision = weighted @ now + self.priors["loading"].scale ** -2
        loading = draw.truncated_normal(weighted @ residuals / precision, precision**-0.5, lower=0.0)
        return {"persistence": persistence, "loading": loading}
