"""What the threshold sampler costs, in numbers read. Work is counted and never timed, so every pool decides alike."""

import math

import numpy as np

from distsens.distributions.parameters import Vector
from distsens.inputs.job.schema import Job
from distsens.latent.quadrature.hierarchy import work_of
from distsens.latent.sums import has_gradients
from distsens.models.model import Model
from distsens.models.protocols import collapsed_size
from distsens.numerics import rules
from distsens.samplers.base import Context, Costlier
from distsens.samplers.diagnostics.pilot import pilot_quality
from distsens.samplers.emulator import costs
from distsens.samplers.threshold.kernel import Pilot

DENSITY_OVERHEAD = 2000
LEAST_PILOT = 3000  # with fewer proposals, a gap in the tails could go unseen
LEAST_A_DRAW = 1.5  # proposals
MORE_DRAWS = (4000, 2000)  # A job that does not say how many gets the first of these that is affordable.
AFFORDABLE_WORK = 3e8
SLOWER = 3  # each number of a quadrature on NumPy; and again where predictors interact, as in a curve
CHECKED_POINTS = 120  # at which a rule is held to the next
UNITS_A_DIMENSION = 30  # with far fewer than this, an emulator is likely to fail its check
TOO_COSTLY = "independent draws would have taken several times as long."
FOR_THE_EVIDENCE = 'For the evidence, use method = "threshold".'


def density_work(model: Model) -> float:
    """The model's own `work` is that of its coarsest quadrature, so the nodes of a finer one are added."""
    dimensions = model.integrator.dimensions
    if not dimensions:
        return model.work + DENSITY_OVERHEAD
    added = rules.node_count(dimensions, model.integrator.level) - 3 ** min(dimensions, 6)
    return model.work * (1 + added / work_of(1, dimensions)) + DENSITY_OVERHEAD


def round_size(dimensions: int) -> int:
    """The proposals of one round of tuning."""
    return int(np.clip(4 * dimensions**2, 1024, 4096))


def expected_densities(dimensions: int, draws: int) -> float:
    """Before any tuning. Each further dimension takes more rounds to fit, and is then fitted less well."""
    return (2 + dimensions / 10) * round_size(dimensions) + max(LEAST_PILOT, (LEAST_A_DRAW + dimensions / 10) * draws)


def expected_work(job: Job, model: Model) -> float:
    """That of the densities, and of fitting a proposal, before anything is known of the posterior."""
    size = collapsed_size(model)
    densities = expected_densities(size, job.sampler.draws)
    if passes := costs.expected_passes(model, job.sampler.emulate):
        densities = passes + densities * math.exp(-model.groups[0].units / (UNITS_A_DIMENSION * size))
    if not (dimensions := model.integrator.dimensions):
        # Coefficients are then nearly normal, and are soon fitted.
        others = sum(len(block.columns) for block in model.layout.blocks if not isinstance(block, Vector))
        return densities * density_work(model) + _fitting_work(others * (model.sparsity() is None))

    def grid_work(side: int) -> float:
        return _slowness(model) * model.work * (side**dimensions + 10 * dimensions) / work_of(1, dimensions)

    side = 3 if model.well_observed and not _interacts(model) else 5
    of_mode = 0 if has_gradients(model) else 10 * size**2
    return (densities + of_mode) * grid_work(side) + CHECKED_POINTS * grid_work(side + 2) + _fitting_work(size)


def _fitting_work(dimensions: int) -> float:
    """Each round refits a mixture to all the rounds so far."""
    return 8 * (2 + dimensions / 10) ** 2 * round_size(dimensions) * dimensions**2


def _slowness(model: Model) -> float:
    return SLOWER ** (model.is_slight + _interacts(model)) if model.integrator.dimensions else 1


def _interacts(model: Model) -> bool:
    return bool(model.regression and model.regression.family.joint_predictors and model.integrator.dimensions > 1)


def draws_wanted(context: Context, proposals_a_draw: float) -> int:
    sampler = context.job.sampler
    if sampler.states_draws:
        return sampler.draws
    work = density_work(context.model) * proposals_a_draw
    return next((draws for draws in MORE_DRAWS if draws * work <= AFFORDABLE_WORK), sampler.draws)


def check_worthwhile(context: Context, densities: float, pilot: Pilot | None = None) -> None:
    """Raises `Costlier` if so many more densities would take much longer than another sampler."""
    if densities * _slowness(context.model) * density_work(context.model) <= context.most_work:
        return
    because = TOO_COSTLY
    if pilot:
        quality = pilot_quality(pilot.log_weight)
        because += f" The pilot's effective size is {quality.ess:,.0f} of {quality.size:,} proposals."
    raise Costlier(f"{because} {FOR_THE_EVIDENCE}")
