"""A stored run under other priors. It needs only the run's draws, and runs no model's code unless asked to refit."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.distributions.parameters import Precision, in_support
from distsens.distributions.priors.base import Prior
from distsens.errors import InputError
from distsens.inputs.job.reader import validated
from distsens.inputs.job.schema import PriorsFile
from distsens.inputs.job.settings import Priors, changed
from distsens.inputs.job.stated import ELEMENTWISE
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.trees import tree_map
from distsens.numerics.draws import WIDTH, Draws
from distsens.posterior.posterior import stored_draws
from distsens.runs.estimates.other_priors import lifts_a_wall
from distsens.runs.estimates.stored_priors import attached_priors, log_densities, log_mass_kept
from distsens.runs.results import schemas
from distsens.runs.results.result import Run, WhatIf, made_elsewhere, with_verdict
from distsens.sensitivity.attach import Attached, prior_on
from distsens.sensitivity.reweight import log_mean_weight, weigh
from distsens.sensitivity.tipping import Tip, holds_zero, tipping_points

MOST_COEFFICIENTS = 60
LARGEST_GAP = 5
DISAGREEING = "One of the two runs has missed part of its posterior."


@jax_settings()
def what_if(
    result: Run,
    settings: Mapping[str, Any],
    refit: Callable[[Priors], Run] | None,
    of: Draws | None = None,
    *,
    width: float = WIDTH,
    against: Any = 0.0,
) -> WhatIf:
    """`of` are draws of other quantities than the parameters. The run's summary must then be theirs.

    The tipping points are those of the intervals of this `width`, which hold the values `against` or do not.
    """
    names, old = result.summary["parameter"].to_pylist(), result.info["job"]["priors"]
    if not old:
        raise InputError("This run states no prior that could be changed. Declare its priors, and run it again.")
    draws = of or stored_draws(result)
    attached = attached_priors(result)
    notes = with_verdict(result, [])
    new = changed(old, {prior.subject.name: prior.block.terms for prior in attached}, settings)
    keys = dict(zip(old, new, strict=True))  # a prior on a precision may have become one on its sigma
    altered = [
        (prior, keys[prior.subject.name])
        for prior in attached
        if new.get(prior.subject.name) != old[prior.subject.name]
    ]
    log_ratios, linear = _log_ratios(result, altered, new, len(draws.values))
    wanted = names if of else _coefficients(attached, names)
    tipping = _tipping(attached, draws, names, wanted, (1 - width) / 2, np.broadcast_to(against, len(names)), notes)
    if not settings:
        return WhatIf(schemas.WHAT_IF.empty_table(), tipping, old, "none", None, None, notes, None, width=width)

    weights = weigh(log_ratios, draws)
    fault = weights.fault
    if any(new.get(name) != old[name] for name in old.keys() - {prior.subject.name for prior in attached}):
        fault, linear = "That prior stands on every unit, whose draws a run does not keep.", None
    in_python = result.info["job"].get("model", {}).get("kind") == "python"
    for prior, key in altered:
        dist = old[prior.subject.name]["dist"]
        if not fault and new[key]["dist"] != dist and lifts_a_wall(prior, dist, log_ratios):
            fault = f"The old prior kept the draws from values that the new one for {key} allows."
        if prior.block.support != "real" and new[key]["dist"] == "flat" and prior.subject.prior.proper:
            fault = f"A flat prior on {key} may give no posterior, and no weights could show that."
        if new[key].get("at") != old[prior.subject.name].get("at"):
            fault, linear = f"The new prior for {key} holds at other values of the columns than the old one.", None
        elif new[key].get("centring") != old[prior.subject.name].get("centring"):
            linear = None  # their hyperparameters are of different things
        if in_python and not prior.subject.prior.proper and np.all(prior.subject.values > 0):
            fault = f"Only the model's file says whether {key} was flat on itself or on its log."
    columns: dict[str, Any] = {"parameter": names} | draws.summary(width)
    if linear is not None and (refit or not fault):  # a guess from weights that were declined may be absurd
        centred = draws.values - draws.values.mean(axis=0)
        columns["linear_mean"] = draws.values.mean(axis=0) + linear @ centred / len(linear)
    figures = {} if fault else draws.summary(width, weights.shares)
    columns |= {"reweighted_mean": figures["mean"]} if figures else {}
    refitted = refit(new) if refit else None
    if refitted:
        if figures:
            errors = np.hypot(figures["mcse"], refitted.summary["mcse"].to_numpy())
            if np.max(gaps := np.abs(figures["mean"] - refitted.summary["mean"].to_numpy()) / errors) > LARGEST_GAP:
                notes.append(f"The refit and the reweighted draws disagree on {names[np.argmax(gaps)]}. {DISAGREEING}")
        figures = stored_draws(refitted).summary(width)
        if refitted.verdict != "ok":
            notes.append(f"The refit's verdict is {refitted.verdict}. {' '.join(refitted.reasons)}")
    elif fault:
        advice = (
            "Run the model again with these priors."
            if made_elsewhere(result)
            else "Refit it, with --refit (refit=True in Python)."
        )
        notes.append(f"Reweighting is unreliable for this change, and was declined. {fault} {advice}")
    table = schemas.filled(
        pa.table(columns | {f"new_{name}": column for name, column in figures.items()}), schemas.WHAT_IF
    )
    method = "refit" if refitted else "declined" if fault else "reweighted"
    is_proper = all(old[prior.subject.name]["dist"] != "flat" != new[key]["dist"] for prior, key in altered)
    change = log_mean_weight(log_ratios, draws) if is_proper and not fault else None
    evidence = _evidence(result, refitted, change)
    return WhatIf(table, tipping, new, method, weights.pareto_k, weights.ess, notes, refitted, **evidence, width=width)


def _evidence(result: Run, refitted: Run | None, change: tuple[float, float] | None) -> dict[str, float]:
    """From the refit if that has an evidence, and else from the `change` that the weights show, with its error."""
    old, new = (
        (run.log_evidence, run.log_evidence_se or 0.0) if run and run.log_evidence is not None else None
        for run in (result, refitted)
    )
    if old and new:
        change = new[0] - old[0], math.hypot(old[1], new[1])
    elif old and change:
        new = old[0] + change[0], math.hypot(old[1], change[1])
    figures = {"log_evidence": new, "log_evidence_change": change}
    return {
        name + part: pair[position]
        for name, pair in figures.items()
        if pair
        for position, part in enumerate(("", "_se"))
    }


def _log_ratios(
    result: Run, altered: list[tuple[Attached, str]], new: Priors, count: int
) -> tuple[np.ndarray, np.ndarray | None]:
    """Of the new priors to the old at each draw; and its linear part, if every prior keeps its form."""
    old = result.info["job"]["priors"]
    before, after = (validated(PriorsFile, {"priors": stated}, "In the new priors, ").priors for stated in (old, new))
    total, slopes = np.zeros(count), [np.zeros(count)]
    same_form = True
    for prior, key in altered:
        subject, block, values = prior.subject, prior.block, prior.subject.values
        if key != subject.name and not isinstance(block, Precision):  # from an sd to its precision, or back
            block, values = (Precision(key), values**-2.0) if "precision" in key else (Precision(subject.name), values)
        first = prior_on(block, before, values)
        if not first.proper and block.support == "real" and (family := ELEMENTWISE.get(new[key]["dist"])):
            bounded = replace(block, support=family.support)  # type: ignore[arg-type]
            block = bounded if in_support(bounded, values) else block  # as Stan's parameters with no prior may be
        second = prior_on(block, after, values)
        total += log_densities(second, values)
        total += log_mass_kept(result, key, first) - log_mass_kept(result, key, second)
        if first.proper or not made_elsewhere(result):
            total -= log_densities(first, values)
        elif key != subject.name and "precision" in key:
            total += 1.5 * np.log(values)  # flat elsewhere is uniform on what it was stated on: here, on sigma
        same_form &= _form(first) == _form(second)
        if same_form:
            slopes.append(first.score(values) @ (second.hyperparameters() - first.hyperparameters()))
    return total, np.sum(slopes, axis=0) if same_form else None


def _form(prior: Prior) -> str:
    """Its class and those of its parts, without their numbers."""
    return repr(tree_map(lambda _: 0, prior))


def _coefficients(attached: list[Attached], names: list[str]) -> list[str]:
    return [name for prior in attached if prior.block.support == "real" for name in prior.columns if name in names]


def _tipping(
    attached: list[Attached],
    draws: Draws,
    names: list[str],
    wanted: list[str],
    tail: float,
    against: np.ndarray,
    notes: list[str],
) -> pa.Table:
    draws = replace(draws, by_chain=draws.by_chain - against)
    if len(wanted) > MOST_COEFFICIENTS:
        notes.append(f"Tipping points were sought for the first {MOST_COEFFICIENTS} estimates only.")
    columns = [names.index(column) for column in wanted[:MOST_COEFFICIENTS]]
    by_column = tipping_points(
        [prior.subject for prior in attached if prior.subject.prior.proper], draws, columns, tail
    )
    negative, rows = 1.0 * (draws.values[:, columns] < 0), []
    for column, below, tips in zip(columns, negative.T, by_column, strict=True):
        margin = min(abs(below.mean() - tail), abs(below.mean() - 1 + tail))
        common = {
            "parameter": names[column],
            "against": against[column],
            "holds_zero": bool(holds_zero(below.mean(), tail)),
        }
        common["borderline"] = bool(margin < 2 * draws.standard_error(below))
        rows += [common | {"scope": scope} | _tip(tip) for scope, tip in zip(("one", "any"), tips, strict=True)]
    return pa.Table.from_pylist(rows, schemas.TIPPING)


def _tip(tip: Tip | None) -> dict[str, Any]:
    if tip is None:
        return {}
    distances = {"hellinger": np.sqrt(-np.expm1(tip.log_affinity)), "shift": np.sqrt(-8 * tip.log_affinity)}
    change = {"prior": tip.subject.title, "changes": list(tip.changes.items())}
    return change | {"pareto_k": tip.pareto_k, "tail_se": tip.tail_se} | distances
