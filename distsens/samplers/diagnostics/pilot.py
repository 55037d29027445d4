"""Whether a pilot has seen the posterior. If it has not, the thresholds are wrong, and so are the draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from distsens.numerics.checks.tails import pareto_k
from distsens.numerics.checks.verdict import LARGEST_K, LEAST_ESS, USELESS_ESS, Check, grade

NEGLIGIBLE_MASS = 0.005
RUINOUS_MASS = 0.2
NEGLIGIBLE_UNCOMPUTED = 0.01


@dataclass(frozen=True)
class PilotQuality:
    size: int
    ess: float
    pareto_k: float
    largest_share: float
    uncomputed: float  # the share of proposals at which the density overflowed


def usable(log_weights: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(log_weights), -np.inf, log_weights)


def pilot_quality(log_weights: np.ndarray) -> PilotQuality:
    shares = softmax(usable(log_weights))
    ess = float(1 / (shares @ shares))
    uncomputed = float(np.isnan(log_weights).mean())
    return PilotQuality(len(shares), ess, pareto_k(shares / shares.max()), float(shares.max()), uncomputed)


def effective_draws(draws: int, log_weights: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """The effective size of each parameter's mean. The pilot adds at most its importance-sampling error."""
    shares = softmax(usable(log_weights))
    shares, parameters = shares[shares > 0], parameters[shares > 0]
    squares = (parameters - shares @ parameters) ** 2
    with np.errstate(all="ignore"):
        pilot_share = np.fmax(shares**2 @ squares / (shares @ squares), shares @ shares)
    return 1 / (1 / draws + pilot_share)


def mass_beyond(pilot_log_weights: np.ndarray, accepted_log_weights: np.ndarray, proposals: int) -> tuple[int, float]:
    """How many later proposals passed the pilot's largest weight, and the posterior mass in their excess."""
    pilot = usable(pilot_log_weights)
    beyond = accepted_log_weights[accepted_log_weights > pilot.max()]
    if not len(beyond):
        return 0, 0.0
    log_excess = logsumexp(beyond + np.log(-np.expm1(pilot.max() - beyond))) - np.log(proposals)
    log_seen = logsumexp(pilot) - np.log(len(pilot))
    return len(beyond), float(softmax([log_excess, log_seen])[0])


def check_pilot(quality: PilotQuality, draws: int, advice: str) -> list[Check]:
    needed = max(LEAST_ESS, draws)
    return [
        Check(
            "pilot_ess",
            grade(ok=quality.ess >= needed, usable=quality.ess >= USELESS_ESS),
            f"The pilot's effective size is {quality.ess:,.0f} of {quality.size:,} proposals; {needed:,} are needed.",
            advice,
        ),
        Check(
            "pareto_k",
            grade(ok=quality.pareto_k < LARGEST_K),
            f"Pareto k of the pilot's weights is {quality.pareto_k:.2f}; it must be under {LARGEST_K}.",
            "The proposal misses part of the posterior.",
        ),
        Check(
            "overflow",
            grade(ok=quality.uncomputed < NEGLIGIBLE_UNCOMPUTED),
            f"The density could not be computed at {quality.uncomputed:.1%} of the proposals.",
            "Centre the columns that vary by unit, or use tighter priors.",
        ),
    ]


def check_mass_beyond(count: int, mass: float) -> Check:
    return Check(
        "mass_beyond_pilot",
        grade(ok=mass < NEGLIGIBLE_MASS, usable=mass < RUINOUS_MASS),
        f"Proposals heavier than any in the pilot: {count:,}, standing for {mass:.2%} of the posterior.",
        "That part is missing from the draws.",
    )
