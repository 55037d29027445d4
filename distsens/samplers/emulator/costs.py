"""Which emulators are worth fitting, by counted work."""

import math

from distsens.latent.sums import GRADIENT_COST, has_gradients
from distsens.models.model import Model
from distsens.models.protocols import collapsed_size, has_independent_units
from distsens.numerics.polynomial import term_count

DEGREES = range(2, 7)
EQUATIONS_A_TERM, GRADIENTS_A_TERM, SPARE_POINTS = 1.5, 2.0, 10
MOST_PASSES = 2000  # about a third of what sampling the exact density takes
MOST_TERMS = 25_000
LEAST_WORK, LEAST_EXACT_WORK = 1.5e4, 1e5  # of a pass by quadrature, and of one in closed form
FEWEST_UNITS = 40  # with fewer, the likelihood is too far from a polynomial
OTHER_PASSES = 300  # for the modes, the checks and the units' table


def degrees(model: Model, wanted: bool | None = None) -> list[int]:
    """The degrees to try in turn. `wanted` is the job's `emulate`."""
    if wanted is False or not has_independent_units(model):
        return []
    size = collapsed_size(model)
    affordable = [d for d in DEGREES if _passes(model, d) <= MOST_PASSES and term_count(size, d) <= MOST_TERMS]
    if wanted:
        return affordable
    least_work = LEAST_WORK if model.integrator.dimensions else LEAST_EXACT_WORK
    least_work = max(least_work, model.completion_size**3 / 16)  # it would still solve for the coefficients
    if model.work < least_work or model.groups[0].units < FEWEST_UNITS:
        return []
    return [degree for degree in affordable if 4 * degree * term_count(size, degree) < model.work]


def point_count(model: Model, degree: int) -> int:
    """The exact points to which a polynomial of this degree is fitted."""
    size = collapsed_size(model)
    terms = term_count(size, degree)
    needed = max(GRADIENTS_A_TERM * terms / size, 2 * size) if has_gradients(model) else EQUATIONS_A_TERM * terms
    return math.ceil(needed) + SPARE_POINTS


def expected_passes(model: Model, wanted: bool | None) -> float | None:
    """About how many passes a whole fit takes with an emulator, or None if none would be tried."""
    tried = degrees(model, wanted)
    return OTHER_PASSES + _passes(model, tried[:2][-1]) if tried else None


def _passes(model: Model, degree: int) -> float:
    return point_count(model, degree) * (GRADIENT_COST if has_gradients(model) else 1)
