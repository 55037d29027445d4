"""Response distributions, given the linear predictor.

Arrays begin (alternatives, observations), with one alternative unless this is a choice, and results are summed
over both. `size` is the number of trials, one for other real rows, and zero for padding.

A log likelihood is the sum of three parts, so that quadrature repeats only the first: `kernel`, `normaliser` (the
dispersion alone) and `constants` (the data alone).
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from scipy import special

from distsens.numerics.compiled import Array
from distsens.numerics.vectorised import log, log1p, log_gamma, twice_atanh, vectorised_sum

STIRLING = 1e4  # above this shape, differences of log gamma cancel, and the series is exact to rounding


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + eˣ), to rounding."""
    tail = jnp.exp(-jnp.abs(x))
    return jnp.maximum(x, 0) + twice_atanh(tail / (2 + tail), 16)


@softplus.defjvp
def _softplus_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return softplus(*primals), jax.nn.sigmoid(*primals) * tangents[0]


def _summed(terms: Array) -> Array:
    return vectorised_sum(terms, (0, 1))


@dataclass(frozen=True)
class Family:
    """The defaults are those of a log link."""

    dispersion: ClassVar[str | None] = None
    log_concave: ClassVar[bool] = True

    @property
    def requirement(self) -> str:
        return "a whole number that is not negative"

    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        raise NotImplementedError

    def normaliser(self, y: Array, size: Array, log_dispersion: Array) -> Array:
        return 0.0

    def constants(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -special.gammaln(y + 1)

    def pointwise(self, eta: np.ndarray, y: np.ndarray, size: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """The whole log likelihood of each entry."""

        def one(eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
            row = y[None, None], size[None, None], log_dispersion
            return self.kernel(eta[None, None], *row) + self.normaliser(*row)

        entries = np.broadcast_arrays(eta, self.stored(y), size, np.log(dispersion))
        return np.reshape(jax.vmap(one)(*map(np.ravel, entries)), eta.shape) + self.constants(y, size)

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y))

    def stored(self, y: np.ndarray) -> np.ndarray:
        """The response as `kernel` takes it. Padding is zero."""
        return y

    def working(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, float]:
        """A rough response on the scale of the link, and the information that a typical row gives there."""
        return np.log(y + 0.5), max(float(y.mean()), 1 / len(y))

    def mean(self, eta: Array, size: Array, dispersion: Array) -> Array:
        return jnp.exp(eta)

    def draw(self, eta: np.ndarray, size: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError


class Logit(Family):
    requirement = "a whole number from 0 to the number of trials"

    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        return _summed(y * eta - size * softplus(eta))

    def constants(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return special.gammaln(size + 1) - special.gammaln(y + 1) - special.gammaln(size - y + 1)

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return super().allows(y, size) & (y <= size)

    def working(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, float]:
        overall = (y.sum() + 0.5) / (size.sum() + 1)
        return special.logit((y + overall) / (size + 1)), float(max(size.mean(), 1) * overall * (1 - overall))

    def mean(self, eta: Array, size: Array, dispersion: Array) -> Array:
        return size * jax.nn.sigmoid(eta)

    def draw(self, eta: np.ndarray, size: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(size.astype(int), self.mean(eta, 1.0, dispersion))


class Probit(Logit):
    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        # One slow call serves both outcomes: the rarer one's log probability gives the other's exactly.
        negative = eta < 0
        rare = log_ndtr(jnp.where(negative, eta, -eta), series_order=8)
        count = jnp.where(negative, y, size - y)
        return _summed(count * rare + (size - count) * log1p(-jnp.exp(rare)))

    def working(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, float]:
        logits, information = super().working(y, size)
        return special.ndtri(special.expit(logits)), 2.6 * information

    def mean(self, eta: Array, size: Array, dispersion: Array) -> Array:
        return size * ndtr(eta)


class Poisson(Family):
    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        return _summed(y * eta - size * jnp.exp(eta))

    def draw(self, eta: np.ndarray, size: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(np.minimum(eta, 41.0)))


class NegativeBinomial(Poisson):
    """Variance mean + mean²/shape."""

    dispersion = "shape"

    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        log_shape = jnp.broadcast_to(log_dispersion, y.shape)
        return _summed(y * eta - (y + size * jnp.exp(log_shape)) * softplus(eta - log_shape))

    def normaliser(self, y: Array, size: Array, log_dispersion: Array) -> Array:
        log_shape = jnp.broadcast_to(log_dispersion, y.shape)
        shape = jnp.exp(log_shape)
        series = (shape + y - 0.5) * log1p(y / shape) - y + (1 / (shape + y) - 1 / shape) / 12
        return _summed(jnp.where(shape > STIRLING, series, log_gamma(y + shape) - log_gamma(shape) - y * log_shape))

    def working(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, float]:
        logs, information = super().working(y, size)
        return logs, information / (1 + information / 5)

    def draw(self, eta: np.ndarray, size: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.minimum(rng.gamma(dispersion, np.exp(eta) / dispersion), 1e18))


class Gamma(Family):
    """Variance mean²/shape."""

    dispersion = "shape"
    requirement = "above zero"

    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        return jnp.exp(log_dispersion) * _summed(y - eta + 1 - jnp.exp(y - eta))  # zero on padding

    def normaliser(self, y: Array, size: Array, log_dispersion: Array) -> Array:
        shape = jnp.exp(log_dispersion)
        series = (log_dispersion - np.log(2 * np.pi)) / 2 - 1 / (12 * shape)
        return _summed(size) * jnp.where(shape > STIRLING, series, shape * (log_dispersion - 1) - log_gamma(shape))

    def constants(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return -np.log(y)

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return y > 0

    def stored(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)

    def working(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, float]:
        return np.log(y), 5.0

    def draw(self, eta: np.ndarray, size: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(dispersion, np.exp(eta) / dispersion)


class Gaussian(Family):
    """For crossed and nested groups. With one group, `GaussianRegression` is exact and much faster."""

    dispersion = "precision"

    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        return (_summed(size) * log_dispersion - jnp.exp(log_dispersion) * _summed((y - eta) ** 2)) / 2

    def constants(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.full(y.shape, -np.log(2 * np.pi) / 2)

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.isfinite(y)

    def mean(self, eta: Array, size: Array, dispersion: Array) -> Array:
        return eta

    def draw(self, eta: np.ndarray, size: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(eta, dispersion**-0.5)


@dataclass(frozen=True)
class StudentT(Gaussian):
    """Errors are sigma times a Student-t."""

    df: float
    log_concave = False

    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        misfit = (self.df + 1) * _summed(log1p(jnp.exp(log_dispersion) * (y - eta) ** 2 / self.df))
        return (_summed(size) * log_dispersion - misfit) / 2

    def constants(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.full(y.shape, -special.betaln(self.df / 2, 0.5) - np.log(self.df) / 2)

    def draw(self, eta: np.ndarray, size: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return eta + rng.standard_t(self.df, eta.shape) / np.sqrt(dispersion)


@dataclass(frozen=True)
class Tobit(Gaussian):
    """A Gaussian response that is recorded as the limit whenever it passes one."""

    lower: float
    upper: float

    @property
    def requirement(self) -> str:
        return f"within its limits, lower = {self.lower:g} and upper = {self.upper:g}"

    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        z, side = (y - eta) * jnp.exp(log_dispersion / 2), self.side(y)
        return _summed(size * jnp.where(side == 0, (log_dispersion - z**2) / 2, log_ndtr(-side * z, series_order=8)))

    def side(self, y: Array) -> Array:
        """−1 for a response censored below, 1 for one censored above, and else 0."""
        return 1.0 * (y >= self.upper) - 1.0 * (y <= self.lower)

    def constants(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return super().constants(y, size) * (self.side(y) == 0)

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= self.lower) & (y <= self.upper)

    def mean(self, eta: Array, size: Array, dispersion: Array) -> Array:
        def excess(gap: Array) -> Array:
            z = gap * jnp.sqrt(dispersion)
            return gap * ndtr(z) + jnp.exp(-(z**2) / 2) / jnp.sqrt(2 * np.pi * dispersion)

        raised = self.lower + excess(eta - self.lower) if np.isfinite(self.lower) else eta
        return raised - excess(eta - self.upper) if np.isfinite(self.upper) else raised

    def draw(self, eta: np.ndarray, size: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.clip(super().draw(eta, size, dispersion, rng), self.lower, self.upper)


class Choice(Logit):
    """The multinomial logit. Columns are centred within a task, so no padding's zero is above every utility."""

    requirement = "0 or 1"

    def kernel(self, eta: Array, y: Array, size: Array, log_dispersion: Array) -> Array:
        top = jax.lax.stop_gradient(eta.max(axis=0, keepdims=True))  # it cancels
        total = (size * jnp.exp(eta - top)).sum(axis=0, keepdims=True) + (1 - size[:1])
        return _summed(y * eta) - _summed(top + log(total))

    def working(self, y: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, float]:
        return (y - y.mean()) / y.mean(), float(y.mean())


FAMILIES: dict[str, Family] = {
    "gaussian": Gaussian(),
    "bernoulli": Logit(),
    "binomial": Logit(),
    "poisson": Poisson(),
    "negbinomial": NegativeBinomial(),
    "gamma": Gamma(),
}
