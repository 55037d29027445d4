"""Checks on what the search for modes found."""

from typing import Any

import numpy as np
from scipy.special import softmax

from distsens.distributions.parameters import Values
from distsens.distributions.priors.centred import Centred, subject_values
from distsens.distributions.priors.multivariate_normal import MultivariateNormal
from distsens.models.model import Model
from distsens.numerics.checks.verdict import Check, grade
from distsens.numerics.draws import Draws
from distsens.numerics.mode.trust_region import Mode

ENOUGH_VISITS = 25
NOTICEABLE = 0.1  # of a parameter's variance
CONFLICT = 4.0
MASS_ERROR = 2.0  # in the log of a mode's mass, where its effects were not integrated out exactly


def check_converged(mode: Mode) -> Check:
    outcome = "converged" if mode.converged else "stopped without converging"
    return Check(
        "mode",
        grade(ok=mode.converged),
        f"The search for the mode {outcome}.",
        "Centre the columns that vary by unit. A flat prior, or the joint proposal with few rows a unit, can also "
        "leave no mode to find.",
    )


def check_other_modes(
    log_masses: np.ndarray, centres: np.ndarray, draws: Draws, names: list[str], *, rough: bool = False
) -> list[Check]:
    """Checks each mode after the first. One that the draws seldom visit can still make much of a mean or a variance.

    It may be too light to be visited, or chains may be unable to reach it. R-hat sees neither. Where the masses are
    only `rough`, a mode among every chain's draws counts as covered, and any other is taken as heavy as it might be.
    """
    if rough:
        lowest, highest = np.quantile(draws.by_chain, [0.005, 0.995], axis=1)
        apart = np.any((centres < lowest.max(axis=0)) | (centres > highest.min(axis=0)), axis=1)
        apart[0] = True
        log_masses = np.minimum(log_masses - log_masses[0] + MASS_ERROR, 0)[apart]
        centres = centres[apart]
    low, high = np.quantile(draws.values, [0.16, 0.84], axis=0)
    checks = []
    for share, centre in zip(softmax(log_masses)[1:], centres[1:], strict=True):
        added = share * ((centre - centres[0]) / ((high - low) / 2)) ** 2
        telling = int(np.argmax(added))
        values = draws.by_chain[..., telling]
        there = np.abs(values - centre[telling]) < np.abs(values - centres[0, telling])
        crossed = bool(np.all(there.any(axis=1) & ~there.all(axis=1)))
        measured = crossed and min(share, there.mean()) * draws.ess.min() >= ENOUGH_VISITS
        finding = f"A mode with about {share:.1g} of the posterior puts {names[telling]} at {centre[telling]:.3g}."
        advice = (
            "The draws visit it too seldom to measure its part in means and sds: use the quantiles, or revisit a "
            "prior that is at odds with the data."
        )
        checks.append(Check("other_modes", grade(ok=measured or added[telling] < NOTICEABLE), finding, advice))
    return checks


def prior_conflicts(model: Model, values: Values) -> dict[str, float]:
    """For each coefficient, how many sds of a normal are as unlikely as it is under its prior."""
    conflicts = dict[str, float]()
    for block in model.layout.blocks:
        prior: Any = model.priors.get(block.name)
        if block.support == "real" and block.columns and prior and prior.proper:
            conflicts |= zip(
                block.columns,
                np.sqrt(2 * np.maximum(_drops(prior, subject_values(prior, block.name, values)), 0)),
                strict=True,
            )
    return conflicts


def check_prior_conflict(model: Model, draws: Draws) -> list[Check]:
    """Checks a run whose modes' masses are not known exactly.

    Chains that start near the data stay there, though the mass may all be at a mode where a large variance explains a
    conflict with the prior away.
    """
    if not (conflicts := prior_conflicts(model, model.layout.read(draws.values.mean(axis=0)))):
        return []
    worst, sds = max(conflicts.items(), key=lambda item: item[1])
    return [
        Check(
            "prior_conflict",
            grade(ok=sds < CONFLICT),
            f"{worst} is as unlikely under its prior as {sds:.1f} sds of a normal.",
            "Such a conflict can put most of the posterior at a mode that the chains never reach. Widen that prior.",
        )
    ]


def _drops(prior: Any, value: np.ndarray) -> np.ndarray:
    """How far each entry's marginal log prior is below its peak."""
    if isinstance(prior, Centred):
        prior, value = prior.base, prior.centre(value)
    if isinstance(prior, MultivariateNormal):
        return (value - prior.mean) ** 2 / (2 * np.diag(prior.cov))
    moved = np.where(np.eye(np.size(value)), np.ravel(prior.mean), np.ravel(value)).reshape(-1, *np.shape(value))
    return np.asarray(prior.log_density(moved) - prior.log_density(value))


def check_unit_modes(count: int) -> Check:
    return Check(
        "unit_modes",
        grade(ok=not count),
        f"Units whose effects have a second mode: {count:,}.",
        "No sampler is sure to cover both, so the variances may be wrong. Look for outlying units, or simplify the "
        "model so that each unit has one mode.",
    )
