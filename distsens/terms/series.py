"""AR(1) effects, ar1(time + 0 | unit): each unit has a stationary series with an effect at every time.

Effects that are k steps apart have the correlation ρ^k, and units are independent.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np

from distsens.data.columns import Columns, Factor, crossed
from distsens.data.design import Design, Grouping, Matrix
from distsens.data.formulas.structured import Autoregression
from distsens.errors import InputError, listed, quoted
from distsens.job.schema import ModelSpec
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Scalar, Values
from distsens.priors import stated
from distsens.priors.beta import Beta
from distsens.priors.normal import LOG_2PI
from distsens.scales.working import RoughFit
from distsens.terms.base import Found, Group, default_sd, effect_scale, refuse_in_choice

LONGEST_SHORT = 30  # times; beyond this a column for each costs more than whitening a unit's series as a whole gains
MOST_EFFECTS = 2_000_000
SD, CORRELATION = "ar1_sd", "ar1_cor"


@dataclass(frozen=True)
class Correlation(Scalar):
    """A correlation ρ. Models and priors work with (1 + ρ) / 2, on which a beta prior can stand."""

    support: Literal["unit_interval"] = "unit_interval"

    def report(self, value: Array) -> Array:
        return 2 * value[..., None] - 1

    def read(self, columns: Array) -> Array:
        return (1 + columns[..., 0]) / 2

    def room(self, value: np.ndarray) -> np.ndarray:
        return 1 - np.abs(self.report(np.asarray(value)))


@pytree
class SeriesTerm:
    """Each pair of a unit and a time counts as a unit with one effect, so a row costs the same in any series."""

    group: Group = static()
    blocks: tuple[Scalar, Correlation] = static()
    source: int = static()  # among the design's structured terms
    length: int = static()

    linked: ClassVar[tuple[str, ...]] = ()

    def grouping(self, design: Design) -> Grouping:
        units, times = self._units_and_times(design)
        labels = tuple(f"{unit}:{time}" for unit in units.levels for time in times.levels)
        varying = Matrix(np.ones((len(units.codes), 1)), self.group.terms)
        return Grouping(self.group.name, varying, Factor(units.codes * self.length + times.codes, labels))

    def log_density(self, values: Values, priors: dict[str, Any], effects: Array) -> Array:
        (sd, correlation, step_sd), series = self._parameters(values), effects.reshape(-1, self.length)
        steps = series[:, 1:] - correlation * series[:, :-1]
        squares = jnp.sum((series[:, 0] / sd) ** 2) + jnp.sum((steps / step_sd) ** 2)
        return -(squares + effects.size * LOG_2PI) / 2 - self._log_volume(values, len(series))

    def from_standard(self, values: Values, standard: Array) -> tuple[Array, Array]:
        (sd, correlation, step_sd), by_time = self._parameters(values), standard.reshape(-1, self.length).T

        def advance(last: Array, step: Array) -> tuple[Array, Array]:
            return (correlation * last + step,) * 2

        steps = jnp.vstack([sd * by_time[:1], step_sd * by_time[1:]])
        series = jax.lax.scan(advance, jnp.zeros(by_time.shape[1]), steps)[1].T
        return series.reshape(standard.shape), self._log_volume(values, len(series))

    def new_units(self, values: Values, priors: dict[str, Any], count: int, rng: np.random.Generator) -> np.ndarray:
        """Each time of a new unit is drawn by itself, from the stationary distribution."""
        sds = values[self.blocks[0].name]
        return sds * rng.standard_normal((count, 1, len(sds)))

    def unit_covariances(self, values: Values) -> np.ndarray:
        return np.zeros((len(values[self.blocks[0].name]), 0, 0))

    def _parameters(self, values: Values) -> tuple[Array, Array, Array]:
        """The sd of an effect, the correlation of neighbours, and the sd of an effect given the one before."""
        sd, rescaled = (values[block.name] for block in self.blocks)
        return sd, 2 * rescaled - 1, 2 * sd * (rescaled * (1 - rescaled)) ** 0.5

    def _log_volume(self, values: Values, units: int) -> Array:
        sd, _, step_sd = self._parameters(values)
        return units * (jnp.log(sd) + (self.length - 1) * jnp.log(step_sd))

    def _units_and_times(self, design: Design) -> tuple[Factor, Factor]:
        """The times are numbered as in the fit."""
        written, data = design.structured[self.source], design.columns
        assert isinstance(written, Autoregression)
        fitted, times = written.time.factor(data.fitted), written.time.factor(data)
        codes = fitted.positions(times.levels)[times.codes]
        if len(unseen := np.flatnonzero(codes < 0)):
            raise InputError(
                f"In {data.place(unseen[0])}, {quoted(written.time.name)} is "
                f"{quoted(times.levels[times.codes[unseen[0]]])}. {quoted(written.name)} has effects only for the "
                f"times of the fit, from {quoted(fitted.levels[0])} to {quoted(fitted.levels[-1])}. Remove the row."
            )
        return crossed([variable.factor(data) for variable in written.grouping]), Factor(codes, fitted.levels)


@pytree
class ShortSeriesTerm(SeriesTerm):
    """Each unit has its whole series as its effects, which lets a sampler treat them as those of a unit term."""

    @property
    def lags(self) -> np.ndarray:
        return np.abs(np.subtract.outer(np.arange(self.length), np.arange(self.length)))

    def covariance(self, values: Values) -> Array:
        sd, correlation, _ = self._parameters(values)
        return sd**2 * jnp.stack([correlation**lag for lag in range(self.length)])[self.lags]

    def grouping(self, design: Design) -> Grouping:
        units, times = self._units_and_times(design)
        return Grouping(self.group.name, Matrix(np.eye(self.length)[times.codes], self.group.terms), units)

    def new_units(self, values: Values, priors: dict[str, Any], count: int, rng: np.random.Generator) -> np.ndarray:
        sd, correlation, step_sd = self._parameters(values)
        series = rng.standard_normal((count, self.length, len(sd)))
        series[:, 0] *= sd
        for time in range(1, self.length):
            series[:, time] = correlation * series[:, time - 1] + step_sd * series[:, time]
        return series

    def unit_covariances(self, values: Values) -> np.ndarray:
        sd, correlation, _ = self._parameters(values)
        return sd[:, None, None] ** 2 * correlation[:, None, None] ** self.lags


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[Found]:
    sources = [at for at, term in enumerate(fit.design.structured) if isinstance(term, Autoregression)]
    return [_found(at, f"_{number}" if number > 1 else "", fit, given) for number, at in enumerate(sources, 1)]


def _found(source: int, suffix: str, fit: RoughFit, given: stated.Stated) -> Found:
    written, data = fit.design.structured[source], fit.design.columns
    assert isinstance(written, Autoregression)
    refuse_in_choice(written.name, fit.design)
    times = written.time.factor(data).levels
    units = len(crossed([variable.factor(data) for variable in written.grouping]).levels)
    if len(times) < 2:
        raise InputError(f"{quoted(written.name)} needs at least two times. Write (1 | {written.unit_name}).")
    if units * len(times) > MOST_EFFECTS:
        raise InputError(
            f"{quoted(written.name)} has {units:,} units and {len(times):,} times, and so over {MOST_EFFECTS:,} "
            "effects. Count each unit's times from its own start, or round them."
        )
    blocks = sd, correlation = Scalar(SD + suffix, "positive"), Correlation(CORRELATION + suffix)
    term = SeriesTerm(Group(written.name, units * len(times), ("ar1",)), blocks, source, len(times))
    if len(times) <= LONGEST_SHORT:
        columns = tuple(f"ar1[{time}]" for time in times)
        term = ShortSeriesTerm(Group(written.name, units, columns), blocks, source, len(times))
    scale = effect_scale(fit)
    defaults = {sd.name: default_sd(scale), correlation.name: Beta(np.float64(1), np.float64(1))}
    priors = {block.name: stated.prior_for(block, given, defaults[block.name]) for block in blocks}
    guesses = [
        {sd.name: np.float64(share * scale), correlation.name: np.float64((1 + rho) / 2)}
        for share, rho in [(0.5, 0.5), (0.5, -0.5), (0.5, 0.95), (0.05, 0.0)]
    ]
    return Found(
        term, term.grouping(fit.design), priors, defaults, guesses, False, notes=_notes_on_steps(written, times)
    )


def _notes_on_steps(written: Autoregression, times: tuple[str, ...]) -> list[str]:
    """Only evenly spaced numbers plainly say which times are one step apart."""
    try:
        gaps = np.diff([float(time) for time in times])
    except ValueError:
        return [f"In {quoted(written.name)} the times are taken as one step apart, in this order: {listed(times)}."]
    if np.allclose(gaps, gaps[0], rtol=1e-3, atol=0):
        return []
    return [
        f"The times of {quoted(written.name)} are not evenly spaced: {listed(times)}. As in glmmTMB, each counts as "
        "one step after the one before."
    ]
