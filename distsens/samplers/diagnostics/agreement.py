"""Cross-checks between methods that must give the same answer."""

import numpy as np
from scipy.special import ndtri

from distsens.numerics.checks.chains import mean_ess
from distsens.numerics.checks.verdict import Check, grade
from distsens.numerics.draws import Draws

FALSE_ALARMS = 1e-4
FORGOTTEN = 0.01  # posterior sds, for a change of a starting value by its own size
BUMP_TOLERANCE = 1e-3
HARMLESS_BUMP_ERROR = 0.1  # Monte Carlo errors
SCORE_GAP = 6


def check_samplers(independent: Draws, chains: Draws, names: list[str]) -> Check:
    """Compares each parameter's location and spread, on ranks so that heavy tails do no harm."""
    count = len(independent.values)
    pooled = np.concatenate([independent.values, chains.values])
    ranks = pooled.argsort(axis=0).argsort(axis=0) / len(pooled)
    series = np.hstack([ranks, np.abs(ranks - 0.5)])
    first, second = series[:count], series[count:]
    chain_ess = mean_ess(second.reshape(*chains.by_chain.shape[:2], -1))
    se = series.std(axis=0) * np.sqrt(1 / np.tile(independent.ess, 2) + 1 / chain_ess)
    gaps = np.abs(first.mean(axis=0) - second.mean(axis=0)) / se
    worst = int(np.argmax(gaps))
    limit = -ndtri(FALSE_ALARMS / 2 / len(gaps))
    aspect = "location" if worst < len(names) else "spread"
    return Check(
        "chains_against_threshold",
        grade(ok=gaps[worst] < limit, usable=gaps[worst] < 2 * limit),
        f"The chains and the threshold draws differ most in the {aspect} of {names[worst % len(names)]}, by "
        f"{gaps[worst]:.1f} standard errors; chance allows {limit:.1f}.",
        "The two samplers disagree, so at least one is wrong. Do not rely on either.",
    )


def check_bumps(pathwise: np.ndarray, bumped: np.ndarray, se: np.ndarray) -> Check:
    """Compares scaled pathwise and bumped derivatives. `se` holds the Monte Carlo errors of the pathwise ones.

    A derivative under a thousandth of a posterior sd is compared on that scale. Near a singular covariance a path bends
    so sharply that no size of bump is accurate, but there the Monte Carlo error is far larger than the bumps' error.
    """
    gaps = np.abs(pathwise - bumped)
    harmless = np.isfinite(se) & (gaps < HARMLESS_BUMP_ERROR * se)
    relative = gaps / np.maximum(np.abs(pathwise), 1e-3)
    agree = bool(np.all((relative < BUMP_TOLERANCE) | harmless))
    return Check(
        "pathwise_against_bump",
        grade(ok=agree),
        f"Pathwise and bumped derivatives differ by {(relative if agree else relative[~harmless]).max():.0e} of their "
        "size at worst.",
        "Rounding spoils the bumps when a column that varies by unit is far from zero: centre it.",
    )


def check_score(gaps: np.ndarray, names: list[str], inputs: list[str]) -> Check:
    """Judges the gaps between pathwise and score derivatives, which are in standard errors."""
    output, changed = np.unravel_index(np.argmax(gaps), gaps.shape)
    return Check(
        "pathwise_against_score",
        grade(ok=gaps.max() < SCORE_GAP),
        f"Pathwise and score derivatives differ most for {names[output]} in {inputs[changed]}, by "
        f"{gaps.max():.1f} standard errors; chance allows {SCORE_GAP}.",
        "Rely on the score. A path's derivative misses jumps: between modes, or in a sweep or function of your own.",
    )


def check_no_steps(names: list[str]) -> list[Check]:
    """Flags a derived value that changes only by jumps. `check_score` misses those that are rare events."""
    advice = "Its pathwise and bumped derivatives are wrong: rely on the score, or smooth that function."
    return [Check("pathwise_of_steps", "doubtful", f"{name} changes only by jumps.", advice) for name in names[:1]]


def check_one_mode(second_share: float) -> Check:
    return Check(
        "pathwise_across_modes",
        grade(ok=second_share < 0.001),
        f"A second mode holds about {second_share:.1g} of the posterior.",
        "Pathwise and bumped derivatives miss the mass that a prior moves between modes: rely on the score.",
    )


def check_start_forgotten(scaled: np.ndarray) -> Check:
    """Judges the scaled derivatives in the starting values."""
    largest = np.max(np.abs(scaled))
    return Check(
        "starting_values",
        grade(ok=largest < FORGOTTEN),
        f"The chains' starting values move an estimate by at most {largest:.0e} posterior sds.",
        "Raise [sampler] warmup.",
    )
