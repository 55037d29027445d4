"""The means and sds of what is latent, given draws of the population parameters: unit effects, and states."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numpy as np

from distsens.distributions.parameters import Vector
from distsens.latent.quadrature.hierarchy import Quadrature
from distsens.latent.sums import without_data
from distsens.models.model import Model
from distsens.models.protocols import SeriesModel
from distsens.numerics import rules
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.compiled import kernel, resident, row_kernel
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.trees import size_of, tree_map

PROBE_DRAWS, FEWEST_DRAWS, MOST_DRAWS = 3, 250, 1000
DRAWS_A_CALL = 16
PROBE_NODES = 3500
SETTLED = 0.015
AFFORDABLE_WORK = 1e6


class EffectMoments(NamedTuple):
    """One row a unit, one column a term. A total is the effect plus its population coefficient."""

    unit: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    total_mean: np.ndarray
    total_sd: np.ndarray


def averaged_moments(model: Model, draws: np.ndarray, chunk: Any) -> np.ndarray:
    """Averages the conditional moments over the draws, which is more accurate than drawing the effects.

    The first axis has the mean, sd, total mean and total sd. The rest are those of `Integrator.effect_moments`.
    """
    if model.is_slight:
        draws = _thinned(model, draws, max(MOST_DRAWS, AFFORDABLE_WORK / model.work))
    if model.is_slight or model.integrator.dimensions:
        size = model.batch_size if model.is_slight else DRAWS_A_CALL
        means, sds = _averaged(partial(_conditional, tree_map(np.asarray, model), chunk), draws, size)
    else:
        compiled = partial(
            _compiled_conditional, resident(model if chunk is None else without_data(model)), jax.device_put(chunk)
        )
        means, sds = _averaged(compiled, draws, padded=True)
    return np.stack([means[0], sds[0], means[1], sds[1]])


def effect_moments(model: Model, draws: np.ndarray, number: int) -> EffectMoments:
    """Those of one chunk of independent units."""
    units, chunk = model.integrator.chunk(number)
    return EffectMoments(units[units >= 0], *averaged_moments(model, draws, chunk).mT[:, units >= 0])


def settled_moments(model: Model, draws: np.ndarray, number: int) -> tuple[EffectMoments, float]:
    """With their quadrature error, in sds. Moments need a finer rule than the density did, most of all under heavy
    tails: it is refined until they settle, and paid for by averaging over fewer draws."""
    if not model.integrator.dimensions:
        return effect_moments(model, draws, number), 0.0
    dimensions = model.integrator.dimensions
    finest = rules.finest_level(dimensions)
    are_few = len(draws) < FEWEST_DRAWS  # so that the probes would be most of the work

    @cache
    def probe(level: int) -> EffectMoments:
        return effect_moments(model.refined(level), draws[: 1 if are_few else PROBE_DRAWS], number)

    def gap(level: int, finer: int) -> float:
        coarse, fine = probe(level), probe(finer)
        return float(np.max(np.abs([fine.mean - coarse.mean, fine.sd - coarse.sd]) / fine.sd))

    lowest = min(model.integrator.level + (not are_few), finest - 1)
    affordable = max(level for level in range(finest + 1) if rules.node_count(dimensions, level) <= PROBE_NODES)
    back = 3 if dimensions <= 2 else 1
    if are_few and cast(Quadrature, model.integrator).units.log_concave:
        back = min(back, 2)
        affordable = min(affordable, lowest + back)
    for reference in range(max(affordable, lowest + 1), finest + 1):
        # Under a heavy tail, neighbouring rules agree long before they are right. So look far back if there is room.
        if not (error := gap(reference - back, reference)) > SETTLED:
            break
    level = next((level for level in range(lowest, reference) if not gap(level, reference) > SETTLED), reference)
    cost = rules.node_count(dimensions, level) / rules.node_count(dimensions, model.integrator.level)
    draws = _thinned(model, draws, np.clip(2 * MOST_DRAWS / cost, FEWEST_DRAWS, MOST_DRAWS))
    return effect_moments(model.refined(level), draws, number), error


def _thinned(model: Model, draws: np.ndarray, count: float) -> np.ndarray:
    """About so many draws. Their coefficients are moved to the mean of all, which most of an effect's mean follows."""
    kept = draws[:: max(1, int(len(draws) / count))].copy()
    for block in model.layout.blocks:
        if type(block) is Vector:
            columns = model.layout.positions(block.name)
            kept[:, columns] += draws[:, columns].mean(axis=0) - kept[:, columns].mean(axis=0)
    return kept


def state_moments(model: Model, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and sds of a series' states."""
    return _averaged(partial(_state_moments, resident(model)), draws, padded=True)


@np.errstate(all="ignore")
def _averaged(
    moments: Callable[[np.ndarray], Any], draws: np.ndarray, size: int = DRAWS_A_CALL, *, padded: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The means and sds that conditional means and variances add up to. `moments` takes a batch of draws.

    Means are measured from the first draw's, so that their squares do not cancel.
    """
    origin: Array = None
    sums = squares = np.zeros(())
    for batch in np.split(draws, range(size, len(draws), size)):
        given = np.resize(batch, (size, draws.shape[1])) if padded else batch
        means, variances = (np.asarray(array)[: len(batch)] for array in moments(given))
        origin = means[0] if origin is None else origin
        gaps = means - origin
        sums = sums + gaps.sum(axis=0)
        squares = squares + (gaps**2 + variances).sum(axis=0)
    return origin + sums / len(draws), np.sqrt(squares / len(draws) - (sums / len(draws)) ** 2)


@kernel
def _state_moments(model: Model, draws: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda draw: cast(SeriesModel, model).state_moments(model.layout.read(draw)), draws)


def _conditional(model: Model, chunk: Any, draws: Array) -> tuple[Array, Array]:
    """The conditional means of the effects and of their totals, and the variances, at one draw or at a batch."""
    values = model.layout.read(draws)
    effect, variance = model.integrator.effect_moments(model, values, chunk)
    centres = model.centres(values)
    if chunk is None:  # the flat vector of all effects
        pairs = zip(centres, model.groups, strict=True)
        centre = xp.concatenate([xp.tile(of_group, group.units) for of_group, group in pairs], axis=-1)
    else:
        centre = centres[0][..., None]
    axis = draws.ndim - 1
    return xp.stack([effect, effect + centre], axis), xp.expand_dims(variance, axis)


@row_kernel
def _compiled_conditional(model: Model, chunk: Any, draws: Array) -> tuple[Array, Array]:
    return device.mapped(partial(_conditional, model, chunk), draws, model.work if chunk is None else size_of(chunk))
