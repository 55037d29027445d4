"""Whether a pilot has seen the posterior. If it has not, the thresholds are wrong, and so are the draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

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


def shares_of(log_weights: np.ndarray) -> np.ndarray:
    """The weights, scaled to sum to one."""
    return softmax(usable(log_weights))


def pilot_quality(log_weights: np.ndarray) -> PilotQuality:
    shares = shares_of(log_weights)
    ess = float(1 / (shares @ shares))
    uncomputed = float(np.isnan(log_weights).mean())
    return PilotQuality(len(shares), ess, pareto_k(shares / shares.max()), float(shares.max()), uncomputed)


def mass_beyond(log_weights: np.ndarray) -> tuple[int, float]:
    """How many proposals of the later half passed the earlier half's largest weight, and the mass in their excess."""
    earlier, later = np.array_split(shares_of(log_weights), 2)
    excess = later[later > earlier.max()] - earlier.max()
    return len(excess), float(excess.sum())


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
        f"Proposals heavier than any in the pilot's first half: {count:,}, standing for {mass:.2%} of the posterior.",
        "More such regions may be missing from the draws.",
    )
