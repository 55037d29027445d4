"""Looks for units whose effects have two modes with a valley between them that a chain would seldom cross."""

import jax
import jax.numpy as jnp
import numpy as np

from distsens.core.draws import Draws, Effects
from distsens.core.protocols import Model, QuadratureModel
from distsens.diagnostics.modes import check_unit_modes
from distsens.diagnostics.verdict import Check
from distsens.models.rowwise import RowwiseRegression
from distsens.numerics.compiled import Array, kernel
from distsens.parameters import Values
from distsens.terms.units import UnitTerm, log_normal_effects

SHIFTS = np.linspace(-10, 10, 101)  # in sds of the population
DEEP_VALLEY, NEGLIGIBLE_PEAK = 4.0, 7.0  # in log density: below the lower peak, and below the higher one


def unit_mode_checks(model: Model, draws: Draws, effects: Effects | None) -> list[Check]:
    """At the last draw. A regression whose likelihood is log-concave has no such units."""
    if isinstance(model, QuadratureModel):
        return [check_unit_modes(model.multimodal_units(model.layout.read(draws.values[-1])))]
    if not (isinstance(model, RowwiseRegression) and effects and len(effects.rows)):
        return []
    if model.regression.family.log_concave:
        return []
    profiles = _profiles(model, model.layout.read(draws.values[effects.rows[-1]]), effects.values[-1])
    return [check_unit_modes(sum(int(has_deep_valley(np.asarray(one)).any(axis=0).sum()) for one in profiles))]


def has_deep_valley(log_densities: np.ndarray) -> np.ndarray:
    """Along the first axis, between two peaks that both matter."""
    log_densities = np.nan_to_num(log_densities, nan=-np.inf)
    before, after = (np.maximum.accumulate(log_densities[::step])[::step] for step in (1, -1))
    lower_peak = np.minimum(before, after)
    matters = lower_peak > log_densities.max(axis=0) - NEGLIGIBLE_PEAK
    return np.any(matters & (log_densities < lower_peak - DEEP_VALLEY), axis=0)


@kernel
def _profiles(model: RowwiseRegression, values: Values, effects: Array) -> list[Array]:
    """For each unit term, every unit's log density as (shifts, columns, units), with all other effects held.

    A shift moves one column, and the unit's other effects as the population's covariance would have them follow.
    """
    by_term = model.by_group(effects)

    def of_term(at: int, term: UnitTerm) -> Array:
        cov = term.covariance(values)
        directions = jnp.pad(cov / jnp.sqrt(jnp.diag(cov))[:, None], [(0, 0), (0, len(term.linked))])

        def log_densities(move: Array) -> Array:
            moved = [part + move[None] if position == at else part for position, part in enumerate(by_term)]
            flat = jnp.concatenate([part.ravel() for part in moved])
            of_rows = model.regression.pointwise(model.distribution(values, flat))
            of_rows = of_rows if model.rows.weights is None else model.rows.weights * of_rows
            of_units = jax.ops.segment_sum(of_rows[0], model.codes[at], term.group.units)
            return of_units + log_normal_effects(cov, moved[at].T[: term.width])

        moves = SHIFTS[:, None, None] * directions[None]
        return jax.lax.map(log_densities, moves.reshape(-1, moves.shape[-1])).reshape(*moves.shape[:2], -1)

    return [of_term(at, term) for at, term in enumerate(model.terms) if isinstance(term, UnitTerm)]
