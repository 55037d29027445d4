"""The sets of priors that a run is held against, and their densities at its draws."""

from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from distsens.distributions.parameters import Precision
from distsens.distributions.priors.alternatives import TIGHTER, WIDER, Priors, tighter_and_wider
from distsens.errors import InputError
from distsens.runs.estimates.stored_priors import attached_priors, log_densities
from distsens.runs.results.result import Run, made_elsewhere
from distsens.runs.shards.stored import sampled_problem
from distsens.sensitivity.attach import Attached

REGRESSIONS = ("regression", "choice", "disease_map")
STEEP = 0.5  # a rise in the log weights, from near the edge of the draws to the edge itself
# For as long as each run lives, since every question holds its answers against the same few sets of priors.
_LOG_RATIOS: WeakKeyDictionary[Run, dict[str, dict[str, np.ndarray]]] = WeakKeyDictionary()


def alternative_priors(run: Run) -> dict[str, Priors]:
    """By name, whole tables of priors. Only a regression has defaults to make them from; any other run has its own."""
    if sets := run.info.get("alternative_priors"):
        return sets
    if run.info["job"].get("model", {}).get("kind") in REGRESSIONS:  # a stored run that did not record them
        with suppress(InputError):
            return sampled_problem(run).alternatives
    attached = attached_priors(run)
    of_units = {key: spec for key, spec in run.info["job"]["priors"].items() if key not in _keys(attached)}
    sets = {TIGHTER: dict(of_units), WIDER: dict(of_units)}
    for prior in attached:
        pair = tighter_and_wider(prior.block, prior.subject.name, prior.subject.prior)
        for priors, entry in zip(sets.values(), pair, strict=True):
            priors |= entry
    return sets


def log_ratios(run: Run, attached: list[Attached], priors: Priors) -> dict[str, np.ndarray]:
    """For each of the run's `attached` priors that `priors` changes, the log of the new one over it at every draw."""
    remembered = _LOG_RATIOS.setdefault(run, {})
    if (key := repr(priors)) in remembered:
        return remembered[key]
    stated = run.info["job"]["priors"]
    by_columns = {tuple(prior.columns): prior for prior in attached}
    ratios = {}
    for new in attached_priors(run, priors):
        old = by_columns[tuple(new.columns)]
        if priors[new.subject.name] != stated[old.subject.name]:
            ratios[old.subject.name] = _of_columns(run, new) - _of_columns(run, old)
    remembered[key] = ratios
    return ratios


def needs_refit(run: Run, attached: list[Attached], priors: Priors) -> bool:
    """Whether no weights could give the posterior under `priors`, however even they look."""
    stated = run.info["job"]["priors"]
    changed = {key for key, spec in stated.items() if priors.get(key) != spec}
    if changed - _keys(attached):  # it stands on every unit, whose draws a run does not keep
        return True
    in_python = run.info["job"].get("model", {}).get("kind") == "python"
    new_by_columns = {tuple(prior.columns): prior for prior in attached_priors(run, priors)}
    for old in attached:
        if old.subject.name not in changed:
            continue
        new = new_by_columns[tuple(old.columns)]
        if old.block.support != "real" and not new.subject.prior.proper:
            return True  # there may be no posterior
        if in_python and not old.subject.prior.proper and np.all(old.subject.values > 0):
            return True  # only the model's file says whether it was flat on the value or on its log
        if lifts_a_wall(old, stated[old.subject.name]["dist"], _of_columns(run, new) - _of_columns(run, old)):
            return True
    return False


def lifts_a_wall(old: Attached, dist: str, log_ratio: np.ndarray) -> bool:
    """Whether the weights climb at an edge of the draws that the old prior made, so that there is more beyond it.

    A gamma prior on a precision, or an inverse Wishart, keeps an sd from zero. Too few draws reach that wall for
    Pareto k to show it.
    """
    values = old.subject.values
    if dist == "inverse_wishart":
        nearness = np.einsum("dab,ba->d", np.linalg.inv(values), np.median(values, axis=0) * np.eye(values.shape[1]))
    elif dist in ("gamma", "inverse_gamma"):
        relative = (values / np.median(values, axis=0)).reshape(len(values), -1)
        nearness = np.max(relative if dist == "gamma" else 1 / relative, axis=1)
    else:
        return False
    nearest_first = log_ratio[np.argsort(-nearness)]
    edge = max(1, len(values) // 200)
    return bool(nearest_first[:edge].mean() - nearest_first[edge : 20 * edge].mean() > STEEP)


def _keys(attached: list[Attached]) -> set[str]:
    return {prior.subject.name for prior in attached}


def _of_columns(run: Run, attached: Attached) -> np.ndarray:
    """The log density of the draws as they are stored, in which a precision is an sd."""
    prior, values = attached.subject.prior, attached.subject.values
    log_jacobian = 1.5 * np.log(values) if isinstance(attached.block, Precision) else np.zeros(len(values))
    if made_elsewhere(run) and not prior.proper:  # there, flat is uniform on what it is stated on
        return log_jacobian
    return log_densities(prior, values) + log_jacobian
