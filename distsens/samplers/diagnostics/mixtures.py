"""Whether the chains of a mixture found the same one. Only what does not depend on its labels is compared."""

import numpy as np

from distsens.numerics.checks.chains import RUINOUS_RHAT, Mixing
from distsens.numerics.checks.verdict import LEAST_ESS, Check, grade

POINTS = np.array([-1.5, -0.5, 0.5, 1.5])  # in sds of an effect from its mean
LARGEST_RHAT, SHAPE_ESS = 1.03, LEAST_ESS / 2
ADVICE = (
    "The chains may have parted the households in different ways. Ask for fewer components, or for more draws. If it "
    "stays, the data do not settle on one mixture."
)


def shortfall(shape: Mixing) -> float:
    """How many times longer the chains should be, for the sake of the mixture's shape."""
    return float(max(SHAPE_ESS / shape.ess.min(), 1.2 * (not shape.rhat.max() < LARGEST_RHAT)))


def check_same_mixture(shape: Mixing, terms: tuple[str, ...], means: np.ndarray, variances: np.ndarray) -> list[Check]:
    """`means` and `variances` are those of every household's effects, with a row for each chain."""
    rhat = shape.rhat.max()
    ess = shape.ess.min()
    term = terms[int(np.argmax(shape.rhat)) // len(POINTS)]
    of_households = np.sqrt(1 + means.var(axis=0, ddof=1) / variances.mean(axis=0)).max()
    return [
        Check(
            "same_mixture",
            grade(ok=shortfall(shape) <= 1, usable=rhat < 2 * RUINOUS_RHAT - 1),
            f"For the shape of the population, the largest R-hat is {rhat:.3f}, in {term}, and the least effective "
            f"size is {ess:,.0f}; they must be under {LARGEST_RHAT} and at least {SHAPE_ESS:.0f}.",
            ADVICE,
        ),
        Check(
            "same_households",
            grade(ok=of_households < RUINOUS_RHAT),
            f"The largest R-hat of a household's effect is {of_households:.3f}; it must be under {RUINOUS_RHAT}.",
            ADVICE,
        ),
    ]
