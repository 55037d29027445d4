"""NUTS as a plan: warm up, sample until the chains have mixed, and start again more carefully if they diverge."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from distsens.diagnostics.chains import LARGEST_RHAT, Mixing, check_divergences, check_mixing, mean_ess, mixing
from distsens.diagnostics.verdict import LEAST_ESS, Check
from distsens.engine.tasks import Plan, Stage, Task, gather
from distsens.sampling.charts import centred_at
from distsens.sampling.draws import BATCHES_A_CHAIN, Draws
from distsens.sampling.nuts import Setting, State
from distsens.study import tasks
from distsens.study.context import Context

WARMUP = 600
SEGMENT = 25 * BATCHES_A_CHAIN
MOST_GROWTH = 16
EFFECT_DRAWS = 500  # kept for prediction when there are several groups


@dataclass(frozen=True)
class NutsOutcome:
    draws: Draws
    mixing: Mixing
    checks: list[Check]
    diagnostics: dict[str, Any]
    effect_moments: np.ndarray  # (mean, sd, total mean, total sd; effects)
    effect_rows: np.ndarray  # the draws at which effects were kept
    effects: np.ndarray  # (kept draws, effects)
    unit_scores: np.ndarray


def nuts_plan(context: Context, *, main: bool) -> Plan[NutsOutcome]:
    model, sampler = context.model, context.job.sampler
    if context.modes:
        coordinates = centred_at(model, model.layout.read(context.modes.centre))
        spread = context.modes.starts(sampler.chains, context.stream("starts"))
        starts = np.array([coordinates.locate(model.layout.read(row)) for row in spread])
    else:
        coordinates = centred_at(model, model.starts()[0])
        starts = context.stream("starts").generator().uniform(-2, 2, (sampler.chains, coordinates.size))
    # Divergences come from a funnel, which the non-centred form removes, or from too long a step.
    attempts = [(model.well_observed, 0.8), (False, 0.95), (False, 0.995)]
    for number, (centred, acceptance) in enumerate(attempts):
        setting = Setting(
            coordinates, acceptance, centred, max(20, WARMUP if sampler.warmup is None else sampler.warmup)
        )
        outcome = yield from _attempt(context, setting, starts, number, main=main)
        if not outcome.diagnostics["divergences"]:
            break
    return outcome


def _attempt(context: Context, setting: Setting, starts: np.ndarray, number: int, *, main: bool) -> Plan[NutsOutcome]:
    sampler, stream, chains = context.job.sampler, context.stream("nuts", number), range(len(starts))
    work = [
        Task("nuts", tasks.nuts_warm_up, (context.shared_model, setting, starts[c], stream.child(c))) for c in chains
    ]
    batches = yield Stage("NUTS warm-up", work)
    shortest = math.ceil(max(2 * SEGMENT, sampler.draws / len(starts)) / SEGMENT)
    needed = max(LEAST_ESS, sampler.draws if main else 0)
    keep_all = sampler.keep_unit_draws
    stride = 1 if keep_all else 5 if len(context.model.groups) > 1 else 0
    segments: list[dict[str, np.ndarray]] = []
    for segment in range(MOST_GROWTH * shortest):
        states = [State(*(gather([batch])[name][0] for name in State._fields)) for batch in batches]
        arguments = [(setting, states[c], stream.child(c, segment), SEGMENT, stride) for c in chains]
        batches = yield Stage(
            "NUTS draws", [Task("nuts", tasks.nuts_sample, (context.shared_model, *own)) for own in arguments]
        )
        segments.append(gather(batches))
        by_chain = _joined(segments, "parameters")
        found, divergences = mixing(by_chain), int(_joined(segments, "diverged").sum())
        growth, ess = (segment + 1) / shortest, found.ess.min()
        # Once the chains are four times as long as planned, the verdict's own bound is enough.
        mixed = ess >= (needed if growth < 4 else LEAST_ESS) and found.rhat.max() < LARGEST_RHAT
        hopeless = growth >= 4 and not ess / growth * MOST_GROWTH > LEAST_ESS / 2
        if growth >= 1 and (mixed or hopeless or divergences):
            break

    diagnostics = {
        "chains": len(starts),
        "warmup": setting.warmup,
        "sweeps": by_chain.shape[1],
        "divergences": divergences,
    }
    diagnostics |= {"centred": setting.centred, "largest_rhat": found.rhat.max(), "least_ess": found.ess.min()}
    checks = [*check_mixing(found, context.model.layout.columns), check_divergences(divergences)]
    means, variances = (
        np.concatenate([part[name] for part in segments]) for name in ("effect_mean", "effect_variance")
    )
    mean, sd = means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    rows = np.arange(0, by_chain[..., 0].size if stride else 0, max(stride, 1))
    effects = np.concatenate(list(_joined(segments, "effects")))
    thinned = slice(None, None, max(1, len(rows) // (max(4000, sampler.draws) if keep_all else EFFECT_DRAWS)))
    return NutsOutcome(
        Draws(by_chain, mean_ess(by_chain)),
        found,
        checks,
        diagnostics,
        np.stack([mean[0], sd[0], mean[1], sd[1]]),
        rows[thinned],
        effects[thinned],
        np.concatenate(list(_joined(segments, "unit_scores"))),
    )


def _joined(segments: list[dict[str, np.ndarray]], name: str) -> np.ndarray:
    """(chains, draws, ...)."""
    return np.concatenate([segment[name] for segment in segments], axis=1)
