"""Checks on what the search for modes found."""

import numpy as np

from distsens.diagnostics.verdict import Check, grade
from distsens.mode.trust_region import Mode
from distsens.sampling.draws import Draws

ENOUGH_VISITS = 25
NOTICEABLE = 0.1  # of a parameter's variance


def check_converged(mode: Mode) -> Check:
    outcome = "converged" if mode.converged else "stopped without converging"
    return Check(
        "mode",
        grade(ok=mode.converged),
        f"The search for the mode {outcome}.",
        "Centre the columns that vary by unit. A flat prior, or the joint proposal with few rows a unit, can also "
        "leave no mode to find.",
    )


def check_light_modes(shares: np.ndarray, centres: np.ndarray, draws: Draws, names: list[str]) -> list[Check]:
    """A mode too light for the draws to visit can still, if it is far away, make much of a mean or a variance."""
    light = np.flatnonzero(shares * draws.ess.min() < ENOUGH_VISITS)
    light = light[light > 0]
    if not len(light):
        return []
    low, high = np.quantile(draws.values, [0.16, 0.84], axis=0)
    added = shares[light, None] * ((centres[light] - centres[0]) / ((high - low) / 2)) ** 2
    mode, parameter = np.unravel_index(np.argmax(added), added.shape)
    share, value = shares[light[mode]], centres[light[mode], parameter]
    finding = (
        f"A mode with about {share:.1g} of the posterior puts {names[parameter]} at {value:.3g}, "
        f"which adds {added[mode, parameter]:.0%} to its variance."
    )
    advice = "Too few draws fall there to measure that: use the quantiles, or revisit a prior at odds with the data."
    return [Check("light_modes", grade(ok=added.max() < NOTICEABLE), finding, advice)]


def check_unit_modes(count: int) -> Check:
    return Check(
        "unit_modes",
        grade(ok=not count),
        f"Units whose effects have a second mode: {count:,}.",
        "Neither quadrature nor a chain is sure to cover both. Write the model so that each unit has one.",
    )
