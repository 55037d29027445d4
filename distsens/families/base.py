"""What a family offers.

Arrays begin with the axes (alternatives, observations). There is one alternative unless the response is a choice.
A family works entry by entry, and its caller applies masks and weights and takes the sums.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array
from distsens.numerics.noise import Draw
from distsens.parameters import Precision, Scalar

# A family's parameters besides the mean, by name, each on the scale of its link.
Linked: TypeAlias = dict[str, Array]


class Observed(NamedTuple):
    """What was seen."""

    y: Array  # as `Family.stored` gives it
    size: Array  # the number of trials; else one, or zero for an alternative that a task lacks


@dataclass(frozen=True)
class Parameter:
    """A parameter besides the mean. Its guess and its default prior are given the variance of a row's error."""

    block: Scalar
    guess: Callable[[float], float]
    default_prior: Callable[[float], dict[str, Any]]  # as a job would state it
    link: Callable[[Array], Array] = jnp.log


PRECISION = Parameter(  # its prior is worth one observation
    Precision(), lambda variance: 1 / variance, lambda variance: {"dist": "gamma", "shape": 0.5, "rate": variance / 2}
)
SHAPE = Parameter(Scalar("shape", "positive"), lambda _: 5.0, lambda _: {"dist": "gamma", "shape": 0.5, "rate": 0.01})


class Working(NamedTuple):
    """A rough response on the scale of the link. Least squares on it finds the scales and the default priors."""

    response: np.ndarray
    information: float | None = None  # that a typical row gives there, unless least squares can measure it
    latent_variance: float | None = None  # of the residuals, if the rough response varies less than the true one


@dataclass(frozen=True)
class Family:
    """Its fields are the keys of `[model]` that it reads. The defaults of its methods are those of a log link."""

    link: str

    links: ClassVar[tuple[str, ...]] = ("log",)  # the first is the default
    keys: ClassVar[tuple[str, ...]] = ()  # other keys of [model] that go with it
    needs: ClassVar[tuple[str, ...]] = ()  # and those that it cannot do without
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    discrete: ClassVar[bool] = False  # so its evidence is a probability, and not a density
    binary: ClassVar[bool] = False  # so any two labels are a response
    log_concave: ClassVar[bool] = True  # in the linear predictor
    is_normal: ClassVar[bool] = False  # the stored response is normal, so effects can be integrated out exactly
    is_poisson: ClassVar[bool] = False  # so a field of effects has a good normal approximation

    @property
    def requirement(self) -> str:
        """Completes the sentence "The response must be …"."""
        return "a number"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Which responses it can have."""
        return np.isfinite(y)

    def review(self, y: np.ndarray, name: str) -> list[str]:
        """Notes on the response as a whole. Raises InputError if nothing could be learnt from it."""
        return []

    def described(self, response: str) -> str:
        """What was observed. Runs can be compared only if they agree in this."""
        return response

    def stored(self, y: np.ndarray) -> np.ndarray:
        """The response as `kernel` takes it."""
        return y

    def working(self, y: np.ndarray, size: np.ndarray, columns: np.ndarray, offset: np.ndarray) -> Working:
        return Working(self.stored(y))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        """The log density. Quadrature repeats it at every node, so terms may be left to the next two methods."""
        raise NotImplementedError

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        """The terms of the log density that hold a parameter, but not the linear predictor."""
        return 0.0

    def constants(self, seen: Observed) -> np.ndarray:
        """The terms that hold the data alone, in NumPy."""
        return np.zeros(seen.y.shape)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        """The expected response. It does not read `seen.y`."""
        return jnp.exp(eta)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        """New responses, in NumPy. It does not read `seen.y`."""
        raise NotImplementedError

    @property
    def can_augment(self) -> bool:
        """Whether it is normal given one latent number a row, and so has a Gibbs sweep."""
        return False

    def augment(self, eta: Array, y: Array, precision: Array, draw: Draw) -> tuple[Array, Array | None]:
        """Draws a response with normal errors, and the weights of its rows."""
        raise NotImplementedError


def beyond_limit(eta: Array, limit: Array, side: Array, precision: Array, draw: Draw) -> Array:
    """A normal latent response that is above the limit where `side` is 1, below it where −1, and at it where 0."""
    return limit - side * draw.truncated_normal(side * (limit - eta), precision**-0.5, upper=0.0)
