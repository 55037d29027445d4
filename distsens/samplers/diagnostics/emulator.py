"""The error of an emulator, from exact densities at points that it was not fitted to."""

from dataclasses import dataclass

import numpy as np

from distsens.numerics.checks.verdict import Check, grade
from distsens.samplers.diagnostics.quadrature import LARGEST_SD, RUINOUS_SD

LARGEST_MASS_OUTSIDE = 5e-4


@dataclass(frozen=True)
class EmulatorQuality:
    degree: int
    fitted_points: int
    checked_points: int
    sd: float  # of its error in the log density, over the posterior
    mass_outside: float  # the share of the posterior that is beyond its region, or at the edge


@np.errstate(invalid="ignore")
def weighted_sd(errors: np.ndarray, weights: np.ndarray) -> float:
    """The weights sum to one."""
    return float(np.sqrt(weights @ (errors - weights @ errors) ** 2 / (1 - weights @ weights)))


def check_emulator(quality: EmulatorQuality, quadrature_sd: float) -> Check:
    """The emulator and the quadrature share one allowance."""
    sd = float(np.hypot(quality.sd, quadrature_sd))
    together = f", or {sd:.2g} with that of the quadrature" if quadrature_sd else ""
    return Check(
        "emulator",
        grade(ok=sd <= LARGEST_SD and quality.mass_outside < LARGEST_MASS_OUTSIDE, usable=sd < RUINOUS_SD),
        f"A polynomial of degree {quality.degree} stood in for the likelihood. At {quality.checked_points} fresh "
        f"points its error has sd {quality.sd:.2g} over the posterior{together}; {LARGEST_SD} is allowed. "
        f"It leaves out {quality.mass_outside:.2%} of the posterior.",
        "Set emulate = false under [sampler].",
    )
