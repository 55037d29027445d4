"""Proportional hazards: the hazard at the time t is exp(η) h₀(t), and the chance of surviving is exp(−exp(η) H₀(t)).

log h₀ is a natural cubic spline in log t, with knots at quantiles of the event times, and with a mean of zero over
those times. It is followed by straight lines between the points of a fine grid, so that its integral H₀ has a closed
form. Before the first event, and after the last time, h₀ is constant. See Crowther and Lambert, A general framework
for parametric survival analysis (2014).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from distsens.distributions.families import RIGHT
from distsens.distributions.families.base import CENSORING, Keep, Linked, Observed, Parameter, Sample, Working
from distsens.distributions.families.gamma import Positive
from distsens.distributions.families.numerics.links import TINY, Tails, extreme_value_tails
from distsens.distributions.families.numerics.tails import summed
from distsens.distributions.parameters import Vector
from distsens.errors import InputError
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.vectorised import log

BASELINE = "baseline"
MOST_DF, MOST_BY_DEFAULT = 15, 8
STEPS = 5  # of the grid, from one knot to the next
EARLIEST = -40.0  # a place on the grid that stands for a time of zero
LEAST_RISE = 1e-9  # in size, since H₀ is divided by it


class Stretches(NamedTuple):
    """The baseline on each stretch of the grid, of which the first runs back to zero and the last has no end."""

    start: Array  # the log of the hazard for a unit of log time, where the stretch meets the grid
    rise: Array  # of that log, over the stretch
    scale: Array  # H₀ grows by this times expm1(rise × the share of the stretch that has passed)
    total: Array  # H₀ there


@dataclass(frozen=True)
class Cox(Positive):
    """A time is stored as its place on the grid. Means and new responses are of the time cut off at the last one."""

    df: float | None = None  # of the baseline, besides its level
    knots: tuple[float, ...] = ()  # the logs of some event times, and then that of the last time

    keys = CENSORING
    takes_zeros = False
    takes_bounds = True
    has_baseline = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        count = max(len(self.knots) - 2, 1)
        block = Vector(BASELINE, tuple(str(position + 1) for position in range(count)))
        return (Parameter(block, lambda _: np.zeros(count), lambda _: {"dist": "normal", "sd": 2.0}, xp.asarray),)

    def advice(self, value: float) -> str:
        return "Drop a row that was never at risk, and give an event on the first day a time such as 0.5."

    def with_knots(self, sample: Sample, keep: Keep) -> Self:
        return replace(self, knots=tuple(keep(lambda: self._knots(sample)).tolist()))

    def stored(self, y: np.ndarray) -> np.ndarray:
        logs = super().stored(y)
        return _along(logs, self._grid, np.arange(len(self._grid))) if self.knots else logs

    def working(self, sample: Sample) -> Working:
        """The log rates of a constant hazard, as for counts."""
        events = _are_events(sample)
        expected = sample.seen.y * np.exp(sample.offset)
        rate = sample.mean(events) / sample.mean(expected)
        log_ratios = np.log((events + 0.5) / (rate * expected + 0.5))
        return Working(np.log(rate) + sample.offset + log_ratios, sample.mean(events))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return eta - xp.exp(eta) * self._total_hazard(seen.y, linked)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        share, start, rise = self._stretch_at(seen.y, linked, "start", "rise")
        return start + rise * share

    def constants(self, seen: Observed) -> np.ndarray:
        return -_along(seen.y, np.arange(len(self._grid)), self._grid)

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        return extreme_value_tails(eta + log(self._total_hazard(seen.y, linked)))

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self._moment(1, eta, seen, linked)

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.maximum(self._moment(2, eta, seen, linked) - self.mean(eta, seen, linked) ** 2, 0)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        tables = self._stretches(linked)
        reached = self._at_entry(seen, linked) + rng.standard_exponential(eta.shape) * np.exp(np.minimum(-eta, 600))
        which: Array = sum(reached >= total for total in tables.total[1:])
        _, rise, scale, total = (
            np.take_along_axis(_before(table, which.ndim + 1), which[None], 0)[0] for table in tables
        )
        share = np.log1p(np.maximum((reached - total) / scale, 1e-16 - 1)) / rise
        place = np.minimum(np.maximum(which - 1, 0) + share, len(self._grid) - 1)
        return np.exp(_along(place, np.arange(len(self._grid)), self._grid))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return -np.expm1(-np.exp(eta) * self._total_hazard(seen.y, linked))

    def _knots(self, sample: Sample) -> np.ndarray:
        events = sample.seen.y[_are_events(sample) & (sample.weights > 0)]
        logs = np.log(np.unique(events))
        most = min(len(logs) - 1, MOST_DF)
        if not most > 0:
            raise InputError(
                "A baseline hazard needs events at two different times. Check their codes: an event is 1 in Surv(), "
                "and 0 in cens()."
            )
        if self.df is not None and self.df not in range(1, most + 1):
            raise InputError(f"df is {self.df:g}. For these times, give the baseline a whole number from 1 to {most}.")
        count = int(self.df or min(round(len(events) ** (1 / 3)), MOST_BY_DEFAULT, most))
        last = np.max(sample.seen.y if sample.seen.upper is None else sample.seen.upper)
        return np.append(np.quantile(logs, np.linspace(0, 1, count + 1)), np.log(last))

    @cached_property
    def _grid(self) -> np.ndarray:
        """In log time."""
        places = np.arange(STEPS * (len(self.knots) - 1) + 1) / STEPS
        return np.unique(np.interp(places, np.arange(len(self.knots)), self.knots))

    @cached_property
    def _columns(self) -> np.ndarray:
        """Splines on the grid, each with one more bend than the last. Over the event times they are orthonormal."""
        knots = np.array(self.knots[:-1])
        heights = np.polynomial.legendre.legvander(np.interp(knots, knots[[0, -1]], [-1, 1]), len(knots) - 1)
        splines = scipy.interpolate.CubicSpline(knots, heights, bc_type="natural")
        inside = np.minimum(self._grid, knots[-1])
        columns = splines(inside) + (self._grid - inside)[:, None] * splines(inside, 1)
        among_events = columns[self._grid <= knots[-1]]
        root = np.linalg.qr(among_events / np.sqrt(len(among_events)), mode="r")
        return (columns @ np.linalg.inv(root) * np.sign(np.diag(root)))[:, 1:]

    def _stretches(self, linked: Linked) -> Stretches:
        """Each table has the stretches on its first axis, before any axes of the parameters."""
        coefficients = linked[BASELINE]
        heights = xp.tensordot(self._columns, coefficients, 1) + _before(self._grid, coefficients.ndim)
        start = xp.concatenate([heights[:1], heights])
        one = xp.ones_like(heights[:1])
        rise = xp.concatenate([one, xp.diff(heights, axis=0), one])
        rise = rise + 2 * LEAST_RISE * (xp.abs(rise) < LEAST_RISE)
        scale = xp.exp(start) * _before(np.pad(np.diff(self._grid), 1, constant_values=1), coefficients.ndim) / rise
        totals = xp.cumsum(xp.concatenate([scale[:1], (scale * xp.expm1(rise))[1:-1]]), axis=0)
        return Stretches(start, rise, scale, xp.concatenate([totals[:1], totals]))

    def _stretch_at(self, place: Array, linked: Linked, *names: str) -> list[Array]:
        """The share of its stretch that lies before each place, and then these fields of that stretch."""
        which = xp.clip(xp.floor(place) + 1, 0, len(self._grid))
        share = place - xp.maximum(which - 1, 0)
        which = xp.asarray(which, np.int32)
        tables = self._stretches(linked)
        if tables.start.ndim > 1:  # the last axis is of draws, along which the places are the same
            tables = Stretches(*(table.reshape(len(table), -1) for table in tables))
            which = which[..., 0]
        return [share, *(xp.take(getattr(tables, name), which, axis=0, mode="clip") for name in names)]

    def _total_hazard(self, place: Array, linked: Linked) -> Array:
        share, rise, scale, total = self._stretch_at(xp.maximum(place, EARLIEST), linked, "rise", "scale", "total")
        return xp.maximum(total + scale * xp.expm1(rise * share), TINY)

    def _at_entry(self, seen: Observed, linked: Linked) -> Array:
        return 0.0 if seen.lowest is None else self._total_hazard(seen.lowest, linked)

    def _moment(self, power: int, eta: Array, seen: Observed, linked: Linked) -> Array:
        """The integral of the chance of surviving, against time to this power, up to the last time."""
        nodes, weights = scipy.special.roots_sh_legendre(3)
        ends = np.append(0, np.exp(np.append(self._grid[0] + np.array([-2, -1, -0.5]), self._grid)))
        times = (ends[:-1, None] + np.diff(ends)[:, None] * nodes).ravel()
        weights = power * times ** (power - 1) * np.outer(np.diff(ends), weights).ravel()
        totals = self._total_hazard(_before(self.stored(times), linked[BASELINE].ndim), linked)
        relative = xp.exp(xp.minimum(eta, 300.0))
        at_entry = self._at_entry(seen, linked)

        def weighted(total: Array, weight: Array) -> Array:
            return weight * xp.exp(-relative * xp.maximum(total - at_entry, 0))

        return summed(weighted, totals, weights)


def _are_events(sample: Sample) -> np.ndarray:
    return np.ones(len(sample.weights), bool) if sample.seen.side is None else sample.seen.side != RIGHT


def _along(x: np.ndarray, given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """From log times to places on the grid, or back. Beyond the grid a unit of one is a unit of the other."""
    inside = np.clip(x, given[0], given[-1])
    return np.interp(inside, given, wanted) + (x - inside)


def _before(array: Array, axes: int) -> Array:
    """The array with spare axes after its own, up to so many."""
    return array.reshape(array.shape + (1,) * (axes - array.ndim))
