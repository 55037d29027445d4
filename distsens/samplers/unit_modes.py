"""Looks for units whose effects have two modes, which quadrature would miss and a chain would seldom cross between."""

from functools import partial

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.forms.rowwise import RowwiseRegression, rowwise
from distsens.latent.quadrature.adaptive import UnitModes, unit_modes
from distsens.latent.quadrature.second_modes import NEGLIGIBLE, ModeSearch
from distsens.models.model import Model
from distsens.models.problem import Fitted
from distsens.models.terms.units import UnitTerm, log_normal_effects
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.checks.verdict import Check
from distsens.numerics.draws import Draws, Effects
from distsens.samplers.diagnostics.modes import check_unit_modes

SHIFTS = np.linspace(-10, 10, 101)  # in sds of the population
ALONG = np.linspace(0, 1, 21)  # the way from one mode to another
PASSES = 10
DEEP_VALLEY = 4.0  # in log density, below the lower peak


def unit_mode_checks(model: Model, fitted: Fitted | None, draws: Draws, effects: Effects | None) -> list[Check]:
    """Counts the units with two modes, given a chain's `effects`. A log-concave likelihood has none."""
    counts = []
    if model.integrator.dimensions:
        integrator = model.integrator.for_passes(PASSES) if effects else model.integrator  # a chain did not compile it
        counts.append(integrator.multimodal_units(model, model.layout.read(draws.values[-1])))
    if fitted and effects and not fitted.whole and (suspects := suspect_terms(model, fitted)):
        counts.append(count_beyond_valleys(model, fitted, draws.values.mean(axis=0), effects.moments[0], suspects))
    return [check_unit_modes(max(counts))] if counts else []


def count_beyond_valleys(model: Model, fitted: Fitted, mean: np.ndarray, effects: np.ndarray, terms: list[int]) -> int:
    """The units of these terms that have a second mode, given the posterior means of the parameters and effects."""
    plain = rowwise(model, fitted)
    values = model.layout.read(mean)
    return sum(int(_beyond_a_valley(TermGivenTheRest(plain, effects, term), values).sum()) for term in terms)


@pytree
class TermGivenTheRest:
    """The units of one term, with the effects of all others held. Points are (a unit's effects, units)."""

    model: RowwiseRegression
    effects: Array
    position: int = static()  # of the term, among the model's

    @property
    def term(self) -> UnitTerm:
        term = self.model.terms[self.position]
        assert isinstance(term, UnitTerm)
        return term

    @property
    def point(self) -> Array:
        return self.model.by_group(self.effects)[self.position].T

    def log_densities(self, values: Values, point: Array) -> Array:
        model = self.model
        term = self.term
        by_term = [
            point.T if position == self.position else held for position, held in enumerate(model.by_group(self.effects))
        ]
        distribution = model.distribution(values, jnp.concatenate([part.ravel() for part in by_term]))
        of_rows = model.regression.pointwise(distribution)
        of_rows = of_rows if model.rows.weights is None else model.rows.weights * of_rows
        of_units = jax.ops.segment_sum(of_rows[0], model.codes[self.position], term.group.units)
        normal = point[: term.width]
        linked = point[term.width :]
        return of_units + log_normal_effects(term.covariance(values), normal) + term.log_linked(model.priors, linked)


def has_deep_valley(log_densities: np.ndarray, lowest_peak: np.ndarray | float) -> np.ndarray:
    """Whether a deep valley lies, along the first axis, between two peaks that are both as high as `lowest_peak`."""
    log_densities = np.nan_to_num(log_densities, nan=-np.inf)
    before, after = (np.maximum.accumulate(log_densities[::step])[::step] for step in (1, -1))
    lower_peak = np.minimum(before, after)
    return np.any((lower_peak >= lowest_peak) & (log_densities < lower_peak - DEEP_VALLEY), axis=0)


def suspect_terms(model: Model, fitted: Fitted) -> list[int]:
    """The positions of the terms whose units may have two modes."""
    is_concave = fitted.regression.family.log_concave
    return [
        position
        for position, term in enumerate(model.terms)
        if isinstance(term, UnitTerm) and (term.moves_other_parameters or not is_concave)
    ]


def _beyond_a_valley(units: TermGivenTheRest, values: Values) -> np.ndarray:
    """Which units have a mode that matters, and that the chain is cut off from."""
    flags = np.zeros(units.term.group.units, bool)
    if not units.model.regression.family.log_concave:
        flags |= _along_each_effect(units, values)
    if units.term.moves_other_parameters:
        flags |= _by_search(units, values)
    return flags


def _along_each_effect(units: TermGivenTheRest, values: Values) -> np.ndarray:
    """A shift moves one effect, and the unit's others as the population's covariance would have them follow."""
    cov = units.term.covariance(values)
    flags = []
    for direction in np.pad(cov / np.sqrt(np.diag(cov))[:, None], [(0, 0), (0, len(units.term.linked))]):
        log_densities = np.asarray(_on_line(units, values, units.point, direction[:, None], SHIFTS))
        present = log_densities[len(SHIFTS) // 2]  # the peak that the chain is on matters, however low it is
        flags.append(has_deep_valley(log_densities, np.minimum(np.nanmax(log_densities, axis=0) - NEGLIGIBLE, present)))
    return np.any(flags, axis=0)


def _by_search(units: TermGivenTheRest, values: Values) -> np.ndarray:
    """An outlying unit may have a far mean or a wide spread. Moving one effect at a time does not show that."""

    def climb(values: Values, starts: list[np.ndarray]) -> list[UnitModes]:
        return [jax.device_get(_modes_above(units, values, *starts))]

    search = ModeSearch(climb, values, list(units.term.spans), units.term.group.units)
    flags = np.zeros(search.units, bool)
    for _, known, other, matters in search.rivals([units.point[None]]):
        log_densities = np.asarray(_on_line(units, values, known.point[0], (other.point - known.point)[0], ALONG))
        flags |= matters[0] & has_deep_valley(log_densities, -np.inf)
    return flags


@kernel
def _on_line(units: TermGivenTheRest, values: Values, start: Array, direction: Array, steps: Array) -> Array:
    return jax.lax.map(lambda step: units.log_densities(values, start + step * direction), steps)


@kernel
def _modes_above(units: TermGivenTheRest, values: Values, starts: Array) -> UnitModes:
    return jax.lax.map(partial(unit_modes, partial(units.log_densities, values)), starts)
