"""What a chain that holds unit effects keeps of them, in bounded memory: running moments, and some whole draws."""

from collections.abc import Iterable

import numpy as np

from distsens.distributions.parameters import Values
from distsens.models.model import Model
from distsens.models.protocols import effect_count, shared_count, summed_unit_scores, unit_prior
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.draws import Effects, affordable_effect_draws
from distsens.samplers.base import Context
from distsens.samplers.chains import Advanced, Arrays, Mixed
from distsens.samplers.stretches import Stretch

EFFECT_DRAWS = 500  # for prediction and a map's risks, where effects cannot be drawn again


def effects_wanted(context: Context) -> int:
    if not context.model.groups:
        return 0
    if context.job.sampler.keep_unit_draws:
        return max(4000, context.job.sampler.draws)
    return EFFECT_DRAWS if context.keeps_effects else 0


def effects_afforded(context: Context) -> int:
    """The draws of the effects that are wanted, cut to what memory allows unless the job asked for them."""
    wanted = effects_wanted(context)
    if context.job.sampler.keep_unit_draws or not wanted:
        return wanted
    return min(wanted, affordable_effect_draws(effect_count(context.model)))


def no_moments(model: Model) -> Arrays:
    """The part of a chain's state that `recorded` adds to."""
    zeros = np.zeros((2, effect_count(model)))
    return {"effect_count": np.asarray(0), "effect_mean": zeros, "effect_squares": zeros}


def with_totals(model: Model, values: Values, effects: Array) -> Array:
    """The effects, and the same with their population coefficients added, at one point or at a batch."""
    centres = [xp.tile(centre, group.units) for centre, group in zip(model.centres(values), model.groups, strict=True)]
    of_shared = np.zeros((*effects.shape[:-1], shared_count(model)))
    return xp.stack([effects, effects + xp.concatenate([*centres, of_shared], axis=-1)], axis=-2)


def recorded(model: Model, state: Arrays, blocks: Iterable[Arrays], stretch: Stretch, keep_every: int) -> Advanced:
    """Adds blocks of sweeps to a chain's running moments, and gathers their series.

    A block has one row a sweep. Its "effects" are as `with_totals` gives them, and the rest are series.
    """
    count, mean, squares = (state[name] for name in no_moments(model))
    parts = []
    kept = []
    done = stretch.first
    for block in blocks:
        effects = block.pop("effects")
        gap = effects.mean(axis=0) - mean
        share = len(effects) / (count + len(effects))
        squares = squares + len(effects) * effects.var(axis=0) + count * share * gap**2
        count = count + len(effects)
        mean = mean + share * gap
        kept.append((effects[-done % keep_every :: keep_every, 0] if keep_every else effects[:0, 0]).copy())
        if unit_prior(model):
            last = effects[:, 0].reshape(len(effects), model.groups[0].units, -1)[..., -1]
            block["unit_scores"] = np.array([summed_unit_scores(model, logs) for logs in last])
        parts.append(block)
        done += len(effects)
    series = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    moments = {"effect_count": count, "effect_mean": mean, "effect_squares": squares}
    return Advanced(state | moments, series, np.concatenate(kept))


def effects_of(mixed: Mixed) -> Effects:
    means = np.array([state["effect_mean"] for state in mixed.states])
    within = np.mean([state["effect_squares"] / state["effect_count"] for state in mixed.states], axis=0)
    mean, sd = means.mean(axis=0), np.sqrt(within + means.var(axis=0))
    scores = np.concatenate(mixed.series["unit_scores"]) if "unit_scores" in mixed.series else None
    return Effects(np.stack([mean[0], sd[0], mean[1], sd[1]]), mixed.effect_rows, mixed.effects, scores)
