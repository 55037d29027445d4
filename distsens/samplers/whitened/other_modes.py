"""Judges the centres, other than the heaviest, that the search found."""

import numpy as np

from distsens.engine.tasks import Plan, Shared, Stage, Task, gather
from distsens.numerics.checks.verdict import Check, overall
from distsens.samplers.base import Context, Outcome
from distsens.samplers.diagnostics.modes import check_other_modes
from distsens.samplers.whitened.centre import Centre
from distsens.samplers.whitened.kernel import Tuning
from distsens.samplers.whitened.warm_up import NAME, run_window

NEAR = 6.0  # in posterior sds
FEWEST_SWEEPS, EFFECTIVE_DRAWS = 60, 20


def other_mode_checks(
    context: Context, target: Shared, tuning: Tuning, centres: list[Centre], outcome: Outcome
) -> Plan[list[Check]]:
    """A search can stall on a ridge just outside the draws, and seem to have converged.

    So before a near centre spoils the verdict, a chain finishes that search. At a real mode it stays, and from a ridge
    it slides in among the draws. A far centre gets no such chance, since a chain soon leaves a light mode that matters.
    """
    layout = context.model.layout
    draws = outcome.draws
    log_masses = np.array([centre.log_mass for centre in centres])
    places = np.array([layout.report(centre.values) for centre in centres])
    checks = check_other_modes(log_masses, places, draws, layout.columns, rough=True)
    low, middle, high = np.quantile(draws.values, [0.16, 0.5, 0.84], axis=0)
    near = 1 + np.flatnonzero(np.all(np.abs(places[1:] - middle) < NEAR * (high - low) / 2, axis=1))
    if overall(checks) == "ok" or overall(outcome.checks) != "ok" or not len(near):  # or the verdict is spoilt anyway
        return checks

    inefficiency = np.nan_to_num(np.asarray(outcome.inefficiency)).max()
    sweeps = int(max(FEWEST_SWEEPS, min(EFFECTIVE_DRAWS * inefficiency, outcome.diagnostics["sweeps"])))
    work = []
    for number in near.tolist():
        frame = centres[number].frame
        stream = context.stream(NAME, "other modes", number)
        effects = stream.child("start").generator().standard_normal((target.value.lanes, sum(target.value.counts)))
        positions = np.pad(effects, [(0, 0), (0, len(frame.metric.centre))])
        work.append(Task(NAME, run_window, (target, Shared(frame), positions, tuning, sweeps, True, stream)))
    visited = gather((yield Stage("Checking other modes", work)))["parameters"]
    places[near] = np.median(visited[:, :, sweeps // 2 :], axis=(1, 2))
    return check_other_modes(log_masses, places, draws, layout.columns, rough=True)
