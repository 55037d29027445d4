"""AR(1) effects, ar1(time + 0 | unit): each unit has a stationary series with an effect at every time."""

from dataclasses import replace

import numpy as np

from distsens.distributions.parameters import Correlation, Scalar, Values
from distsens.distributions.priors.beta import Beta
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor, crossed
from distsens.inputs.design import Design, Grouping, Matrix
from distsens.inputs.formulas.structured import Autoregression
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import (
    EffectPrior,
    Group,
    Term,
    TermSpec,
    as_matrix,
    default_sd,
    effect_scale,
    refuse_in_choice,
)
from distsens.models.terms.structures import Series
from distsens.models.terms.times import TEXT, Clock, clock_of, is_factor, notes_on_steps
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree, static

MOST_EFFECTS = 2_000_000
SD, CORRELATION = "ar1_sd", "ar1_cor"


@pytree
class SeriesTerm(Term):
    """Each pair of a series and a time is a unit with one effect, so a row costs the same in a series of any length."""

    group: Group = static()
    blocks: tuple[Scalar, Scalar] = static()  # the sd and the correlation
    source: int = static()  # among the design's structured terms
    clock: Clock = static()
    labels: tuple[str, ...] = static()  # of the times
    times: Array  # in steps

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        return (EffectPrior(self.structure(values), self.variance(values)),)

    def structure(self, values: Values) -> Series:
        correlation = self.blocks[1]
        return Series(self.times, correlation.report(values[correlation.name])[..., 0])

    def variance(self, values: Values) -> Array:
        return as_matrix(values[self.blocks[0].name] ** 2)

    def extended(self, design: Design) -> "SeriesTerm":
        """The term with the rows' times among its own, which forecasts them or fills them in."""
        written = self._written(design)
        times = written.time.factor(design.columns)
        unseen = np.flatnonzero(self._positions(times) < 0)
        if not len(unseen):
            return self
        labels = [times.levels[level] for level in unseen]
        if (steps := self.clock.steps_to(labels)) is None:
            level = next(level for level in unseen if self.clock.steps_to([times.levels[level]]) is None)
            advice = "Write it as those are written."
            if self.clock.unit == TEXT:
                advice = "Those are text, which does not say where another time lies. Fit with numbers or dates."
            raise InputError(
                f"In {design.columns.place(int(np.argmax(times.codes == level)))}, {quoted(written.time.name)} is "
                f"{quoted(times.levels[level])}. The times of {quoted(written.name)} run from {quoted(self.labels[0])} "
                f"to {quoted(self.labels[-1])}. {advice}"
            )
        steps = np.append(self.times, steps)
        order = np.argsort(steps, kind="stable")
        return replace(self, labels=tuple(np.array([*self.labels, *labels], object)[order]), times=steps[order])

    def grouping(self, design: Design) -> Grouping:
        written = self._written(design)
        series = _series(written, design.columns)
        times = written.time.factor(design.columns)
        codes = series.codes * len(self.labels) + self._positions(times)[times.codes]
        labels = tuple(f"{unit}:{time}" for unit in series.levels for time in self.labels)
        return Grouping(self.group.name, Matrix(np.ones((len(codes), 1)), self.group.terms), Factor(codes, labels))

    def _positions(self, times: Factor) -> np.ndarray:
        return Factor(np.arange(len(self.labels)), self.labels).positions(times.levels)

    def _written(self, design: Design) -> Autoregression:
        written = design.structured[self.source]
        assert isinstance(written, Autoregression)
        return written


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[TermSpec]:
    sources = [source for source, term in enumerate(fit.design.structured) if isinstance(term, Autoregression)]
    return [
        _specified(source, f"_{number}" if number > 1 else "", fit, spec, given)
        for number, source in enumerate(sources, 1)
    ]


def _specified(source: int, suffix: str, fit: RoughFit, spec: ModelSpec, given: stated.Stated) -> TermSpec:
    written = fit.design.structured[source]
    assert isinstance(written, Autoregression)
    refuse_in_choice(written.name, fit.design)
    data = fit.design.columns
    times = written.time.factor(data)
    series = _series(written, data)
    if len(times.levels) < 2:
        raise InputError(f"{quoted(written.name)} needs at least two times. Write (1 | {written.unit_name}).")
    if (effects := len(series.levels) * len(times.levels)) > MOST_EFFECTS:
        raise InputError(
            f"{quoted(written.name)} has {len(series.levels):,} units and {len(times.levels):,} times, and so over "
            f"{MOST_EFFECTS:,} effects. Count each unit's times from its own start, or round them."
        )
    equal_steps = spec.ar1_steps == "equal" or is_factor(written.time, data)
    clock = clock_of(times, series.codes, equal_steps=equal_steps)
    sd = Scalar(SD + suffix, "positive")
    # Only over whole steps can effects alternate. Otherwise the correlation is positive, as in nlme's corCAR1.
    correlation = (Correlation if clock.has_whole_steps else Scalar)(CORRELATION + suffix, "unit_interval")
    group = Group(written.name, effects, ("ar1",))
    term = SeriesTerm(group, (sd, correlation), source, clock, times.levels, np.array(clock.steps))
    scale = effect_scale(fit)
    defaults = {sd.name: default_sd(scale), correlation.name: Beta(np.float64(1), np.float64(1))}
    priors = {block.name: stated.prior_for(block, given, defaults[block.name]) for block in term.blocks}
    guesses = [
        {sd.name: np.float64(share * scale), correlation.name: np.float64(position)}
        for share, position in [(0.5, 0.75), (0.5, 0.25), (0.5, 0.975), (0.05, 0.5)]
    ]
    notes = notes_on_steps(written.name, correlation.name, clock, times.levels, equal_steps)
    return TermSpec(term, term.grouping(fit.design), priors, defaults, guesses, False, notes=notes)


def _series(written: Autoregression, data: Columns) -> Factor:
    return crossed([variable.factor(data) for variable in written.grouping])
