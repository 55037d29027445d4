"""What a family offers.

Arrays begin with the axes (alternatives, observations). There is one alternative unless the response is a choice.
A family works entry by entry, and its caller applies masks and weights and takes the sums.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np

from distsens.distributions.families.numerics.links import Tails
from distsens.distributions.parameters import Precision, Scalar, Vector
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.noise import Draw

# A family's parameters besides the mean, by name, each on the scale of its link.
Linked: TypeAlias = dict[str, Array]
Keep: TypeAlias = Callable[[Callable[[], np.ndarray]], np.ndarray]  # gives a run's constants, or works them out
CENSORING = ("censored", "censored_upper")


class Observed(NamedTuple):
    """What was seen."""

    y: Array  # as `Family.stored` gives it
    size: Array  # the number of trials; else one, or zero for an alternative that a task lacks
    se: Array = None  # each row's known standard error
    side: Array = None  # how each row is censored
    upper: Array = None  # where each interval ends, stored as y is; None if no row is an interval
    lowest: Array = None  # the bounds of a truncated response, stored as y is
    highest: Array = None
    inputs: Any = None  # by name, what a composed family reads besides: a curve's columns, or each response


class Sample(NamedTuple):
    """The rows of a table as they were given, for a rough fit."""

    seen: Observed
    columns: np.ndarray
    offset: np.ndarray
    weights: np.ndarray

    def mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self.weights))

    def variance(self, values: np.ndarray) -> float:
        return self.mean((values - self.mean(values)) ** 2)


class Noise(NamedTuple):
    """What a rough fit says of the rows' errors, on the scale of the link."""

    variance: float  # of a row's error, which the family states if it gives `Working.information`
    measured_variance: float  # of the rough response, given free effects for the units
    least_shape: float  # below which no data of this kind would put a shape
    greatest_shape: float  # beyond which these rows cannot tell a shape from an infinite one


@dataclass(frozen=True)
class Parameter:
    """A parameter besides the mean. Its guess is given the variance of a row's error.

    A vector has its entries on the first axis of its array in `Linked`.
    """

    block: Scalar | Vector
    guess: Callable[[float], Any]
    default_prior: Callable[[Noise], dict[str, Any]]  # as a job would state it
    link: Callable[[Array], Array] = xp.log
    power: float = 1.0  # it is this power of what a formula for the dispersion predicts the log of
    elsewhere: Mapping[str, dict[str, Any]] = field(default_factory=dict, hash=False)  # other packages' default priors
    # Where each unit has its own, new units are drawn from this prior, so it must put its mass on likely values.
    unit_prior: Callable[[Noise], dict[str, Any]] = lambda noise: _gamma(min(0.01, noise.measured_variance / 20))
    response: str = ""  # the one that it belongs to, if there are several


def _gamma(rate: float) -> dict[str, Any]:
    return {"dist": "gamma", "shape": 0.5, "rate": rate}


def _one_observation(noise: Noise) -> dict[str, Any]:
    return _gamma(noise.variance / 2)


def level_in_sigma(noise: Noise) -> dict[str, Any]:
    """A prior on a precision that lets `sigma` reach zero, for where the rough fit's variance may be far too large."""
    return {"dist": "inverse_gamma", "shape": 0.5, "scale": 1 / (8 * noise.variance)}


def _level_in_variation(noise: Noise) -> dict[str, Any]:
    """A prior on a shape that is level in the coefficient of variation, 1/√shape, so that precise data overcome it.

    Counts may show no overdispersion. Their prior ends far beyond what they can tell, and so the shape has a mean.
    """
    if np.isinf(noise.greatest_shape):
        return {"dist": "inverse_gamma", "shape": 0.5, "scale": 0.01}
    return {"dist": "inverse_gaussian", "scale": noise.least_shape, "rate": 1 / (50 * noise.greatest_shape)}


PRECISION = Parameter(
    Precision(), lambda variance: 1 / variance, _one_observation, power=-2.0, unit_prior=_one_observation
)
SHAPE = Parameter(
    Scalar("shape", "positive"),
    lambda _: 5.0,
    _level_in_variation,
    elsewhere={
        "brms": {"dist": "gamma", "shape": 0.01, "rate": 0.01},
        "rstanarm": {"dist": "exponential", "rate": 1.0},
    },
)


class Working(NamedTuple):
    """A rough response on the scale of the link. Least squares on it finds the scales and the default priors."""

    response: np.ndarray
    information: float | None = None  # that a typical row gives there, unless least squares can measure it
    latent_variance: float | None = None  # of the residuals, if the rough response varies less than the true one
    known_variance: float | None = None  # of a typical row's error, if the data state it
    shape_range: tuple[float, float] | None = None  # for counts, the two bounds of `Noise` if there were one row


@dataclass(frozen=True)
class Family:
    """Its fields are keys of [model], or are set by `suited_to`. The defaults of its methods suit a log link."""

    link: str

    links: ClassVar[tuple[str, ...]] = ("log",)  # the first is the default
    other_links: ClassVar[tuple[str, ...]] = ()  # which `wrappers/relinked.py` turns into the first
    keys: ClassVar[tuple[str, ...]] = ()  # other keys of [model] that go with it
    needs: ClassVar[tuple[str, ...]] = ()  # and those that it cannot do without
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    discrete: ClassVar[bool] = False  # so its evidence is a probability, and not a density
    binary: ClassVar[bool] = False  # so any two labels are a response
    has_categories: ClassVar[bool] = False  # so any labels are a response, and it gives `chances`
    has_cutpoints: ClassVar[bool] = False  # so its categories have an order, and it has no intercept
    takes_zeros: ClassVar[bool] = False  # so it has a zero-inflated form
    takes_bounds: ClassVar[bool] = False  # so it gives `log_tails`, and can be truncated
    has_baseline: ClassVar[bool] = False  # so its predictor is the log of a hazard, relative to a curve with knots
    log_concave: ClassVar[bool] = True  # in the linear predictor
    is_normal: ClassVar[bool] = False  # the stored response is normal, so effects can be integrated out exactly
    is_poisson: ClassVar[bool] = False  # so a field of effects has a good normal approximation
    joint_predictors: ClassVar[tuple[str, ...]] = ()  # named predictors that take the main one's place, and interact
    responses: ClassVar[Mapping[str, "Family"]] = {}  # the family of each, if there are several
    matrices: ClassVar[tuple[str, ...]] = ()  # covariances among its parameters, which arrive in `linked` as they are

    @property
    def options(self) -> tuple[str, ...]:
        """The names of its fields."""
        return tuple(field.name for field in fields(self))

    @property
    def requirement(self) -> str:
        """Completes the sentence "The response must be …"."""
        return "a number"

    def advice(self, value: float) -> str:
        """What to do about a response that it cannot have."""
        return "Correct such rows, or choose another family."

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Which responses it can have."""
        return np.isfinite(y)

    def review(self, y: np.ndarray, name: str) -> list[str]:
        """Notes on the response as a whole. Raises InputError if nothing could be learnt from it."""
        return []

    def suited_to(self, y: np.ndarray, size: np.ndarray) -> Self:
        """The same family, with whatever it must know of the responses when its density is compiled."""
        return self

    def with_knots(self, sample: Sample, keep: Keep) -> Self:
        """The same family, with the knots of its baseline if it has one."""
        return self

    def around(self, wrap: Callable[["Family"], "Family"]) -> "Family":
        """The family once it is wrapped, as by censoring. Only another link stays outside the wrapper."""
        return wrap(self)

    def described(self, response: str) -> str:
        """What was observed. Runs can be compared only if they agree in this."""
        return response

    def stored(self, y: np.ndarray) -> np.ndarray:
        """The response as `kernel` takes it."""
        return y

    def original(self, stored: Array) -> Array:
        """The inverse of `stored`, which truncation needs."""
        return stored

    def working(self, sample: Sample) -> Working:
        return Working(self.stored(sample.seen.y))

    def predicted(self, key: str, predictor: Array) -> Linked:
        """The parameter that the formula under this key of [model] is for, given that formula's linear predictor."""
        return {self.parameters[0].block.name: self.parameters[0].power * predictor}

    def rough_predictor(self, key: str, sample: Sample, error_variance: float) -> tuple[float, float]:
        """A typical value of that linear predictor, and the information that a row gives about it."""
        parameter = self.parameters[0]
        return float(np.log(parameter.guess(error_variance)) / parameter.power), parameter.power**2 / 2

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        """The log density. Quadrature repeats it at every node, so terms may be left to `normaliser` and `constants`.

        The search for the mode needs it smooth. For a count of zero it must be the whole log density.
        """
        raise NotImplementedError

    def factored_kernel(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """The kernel as a product, whose first factor needs only `linked` and so can stand outside a sum over rows."""
        return 1.0, self.kernel(eta, seen, linked)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        """The terms of the log density that hold a parameter, but not the linear predictor."""
        return 0.0

    def constants(self, seen: Observed) -> np.ndarray:
        """The terms that hold the data alone, in NumPy."""
        return np.zeros(seen.y.shape)

    def is_normal_in(self, predictors: Collection[str]) -> bool:
        """Whether it has `innovations` that are linear in these predictors together, though it is not `is_normal`."""
        return False

    def innovations(self, eta: Array, seen: Observed, linked: Linked) -> list[Array]:
        """A row's independent standard normals, whose squares add up to −2 times the kernel."""
        raise NotImplementedError

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        """The log chances of a response of `seen.y` or less, and of one above it.

        A family can be censored if it gives this and has `CENSORING` among its `keys`.
        """
        raise NotImplementedError

    def nudged(self, eta: Array, seen: Observed, linked: Linked, shifts: Linked) -> tuple[Array, Observed, Linked]:
        """Its arguments with small shifts added to some of `linked`, for working out the rows' curvature in JAX."""
        return eta, seen, linked | {name: linked[name] + shift for name, shift in shifts.items()}

    def on_link_scale(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        """The predictor that the link turns into the mean."""
        return eta

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        """The expected response. Like the next three methods, it does not read `seen.y`."""
        return xp.exp(eta)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        """That of the response. It may lack axes along which it is constant."""
        raise NotImplementedError

    def chances(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        """Of each category, as (categories, observations, ...), if it has categories."""
        raise NotImplementedError

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        """New responses, in NumPy."""
        raise NotImplementedError

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        """The chance of a response of `seen.y` or less, in NumPy."""
        raise NotImplementedError

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        """The chances of less than what was seen, and of no more than it, in NumPy.

        If the model is right, a number that is drawn evenly between the two is uniform: a quantile residual.
        """
        at_most = self.cdf(eta, seen, linked)
        return self.cdf(eta, seen._replace(y=seen.y - 1), linked) if self.discrete else at_most, at_most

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
