"""Hamiltonian chains as a plan: warm up, sample until they have mixed, and start again with care if they diverge."""

import math
from dataclasses import dataclass

import numpy as np

from distsens.diagnostics.chains import LARGEST_RHAT, check_divergences, check_mixing, mean_ess, mixing
from distsens.diagnostics.gradient_ratio import GradientRatio, gradient_ratio
from distsens.diagnostics.verdict import LEAST_ESS
from distsens.engine.tasks import Plan, Stage, Task, first_row, gather
from distsens.protocols import FieldModel
from distsens.sampling.charts import centred_at
from distsens.sampling.draws import BATCHES_A_CHAIN, Draws, Effects
from distsens.sampling.gradients import by_column
from distsens.sampling.hamiltonian import Setting, State
from distsens.study import tasks
from distsens.study.chains import Chains
from distsens.study.context import Context, given_start

WARMUP = 600
SEGMENT = 25 * BATCHES_A_CHAIN
MOST_GROWTH = 16
EFFECT_DRAWS = 500  # kept for prediction when there are several groups, and for a map's risks
LONGEST_TIME = math.pi  # half an orbit, when the masses are the inverse variances


@dataclass(frozen=True)
class HamiltonianChains(Chains):
    ratio: GradientRatio
    effects: Effects


def hamiltonian_plan(context: Context, method: str, *, main: bool) -> Plan[HamiltonianChains]:
    """`method` is "nuts" or "hmc". Both are tuned by a warm-up of NUTS."""
    model, sampler = context.model, context.job.sampler
    if context.modes:
        coordinates = centred_at(model, model.layout.read(context.modes.centre))
        starts = np.array([coordinates.locate(model.layout.read(row)) for row in context.starts()])
    else:
        given = given_start(context.job, model)
        coordinates = centred_at(model, model.starts()[0] | given)
        starts = context.stream("starts").generator().uniform(-2, 2, (sampler.chains, coordinates.size))
        for name in given:
            starts[:, coordinates.positions[name]] = 0
    # Divergences come from a funnel, which the non-centred form removes, or from too long a step.
    attempts = [(model.well_observed, 0.8), (False, 0.95), (False, 0.995)]
    for number, (centred, acceptance) in enumerate(attempts[:1] if sampler.step_size else attempts):
        warmup = max(20, WARMUP if sampler.warmup is None else sampler.warmup)
        setting = Setting(coordinates, acceptance, centred, warmup)
        outcome = yield from _attempt(context, method, setting, starts, number, main=main)
        if not outcome.diagnostics["divergences"]:
            break
    return outcome


def _attempt(
    context: Context, method: str, setting: Setting, starts: np.ndarray, number: int, *, main: bool
) -> Plan[HamiltonianChains]:
    sampler, stream, chains = context.job.sampler, context.stream("nuts", number), range(len(starts))
    shared = context.shared_model, setting
    work = [Task(method, tasks.hamiltonian_warm_up, (*shared, starts[c], stream.child(c))) for c in chains]
    batches = yield Stage(f"{method.upper()} warm-up", work)
    shortest = math.ceil(max(2 * SEGMENT, sampler.draws / len(starts)) / SEGMENT)
    needed = max(LEAST_ESS, sampler.draws if main else 0)
    keep_all = sampler.keep_unit_draws
    stride = 1 if keep_all else 5 if len(context.model.groups) > 1 or isinstance(context.model, FieldModel) else 0
    longest_time = (sampler.trajectory_time or LONGEST_TIME) if method == "hmc" else None
    segments: list[dict[str, np.ndarray]] = []
    for segment in range(MOST_GROWTH * shortest):
        states = [State(*(row[name] for name in State._fields)) for row in map(first_row, batches)]
        if sampler.step_size:
            states = [state._replace(step_size=np.asarray(sampler.step_size)) for state in states]
        arguments = [(states[c], longest_time, stream.child(c, segment), SEGMENT, stride) for c in chains]
        work = [Task(method, tasks.hamiltonian_segment, (*shared, *own)) for own in arguments]
        batches = yield Stage(f"{method.upper()} draws", work, (segment, shortest if segment < shortest else 0))
        segments.append(gather(batches))
        by_chain = _joined(segments, "parameters")
        found, divergences = mixing(by_chain), int(_joined(segments, "diverged").sum())
        growth, ess = (segment + 1) / shortest, found.ess.min()
        # Once the chains are four times as long as planned, the verdict's own bound is enough.
        mixed = ess >= (needed if growth < 4 else LEAST_ESS) and found.rhat.max() < LARGEST_RHAT
        hopeless = growth >= 4 and not ess / growth * MOST_GROWTH > LEAST_ESS / 2
        if growth >= 1 and (mixed or hopeless or divergences):
            break

    diagnostics = {"chains": len(starts), "warmup": setting.warmup, "sweeps": by_chain.shape[1]} | found.extremes
    diagnostics |= {"divergences": divergences, "centred": setting.centred}
    checks = [*check_mixing(found, context.model.layout.columns), check_divergences(divergences)]
    means, variances = (
        np.concatenate([part[name] for part in segments]) for name in ("effect_mean", "effect_variance")
    )
    mean, sd = means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0))
    rows = np.arange(0, by_chain[..., 0].size if stride else 0, max(stride, 1))
    points, gradients, effects, unit_scores = (
        np.concatenate(list(_joined(segments, name))) for name in ("points", "gradients", "effects", "unit_scores")
    )
    thinned = slice(None, None, max(1, len(rows) // (max(4000, sampler.draws) if keep_all else EFFECT_DRAWS)))
    draws = Draws(by_chain, mean_ess(by_chain))
    return HamiltonianChains(
        method,
        draws,
        found,
        len(draws.values) / draws.ess,
        checks,
        diagnostics,
        gradient_ratio(*by_column(context.model, setting.coordinates, points, gradients)),
        Effects(np.stack([mean[0], sd[0], mean[1], sd[1]]), rows[thinned], effects[thinned], unit_scores),
    )


def _joined(segments: list[dict[str, np.ndarray]], name: str) -> np.ndarray:
    """(chains, draws, ...)."""
    return np.concatenate([segment[name] for segment in segments], axis=1)
