"""What the threshold sampler costs, in numbers read. Work is counted and never timed, so every pool decides alike."""

import numpy as np

from distsens.latent.quadrature.hierarchy import work_of
from distsens.models.model import Model
from distsens.numerics import rules
from distsens.samplers.base import Context, Costlier
from distsens.samplers.diagnostics.pilot import pilot_quality
from distsens.samplers.threshold.kernel import Pilot

DENSITY_OVERHEAD = 2000
LEAST_PILOT = 3000  # with fewer proposals, a gap in the tails could go unseen
LEAST_A_DRAW = 1.5  # proposals
MORE_DRAWS = (4000, 2000)  # A job that does not say how many gets the first of these that is affordable.
AFFORDABLE_WORK = 3e8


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


def draws_wanted(context: Context, proposals_a_draw: float) -> int:
    sampler = context.job.sampler
    if sampler.states_draws:
        return sampler.draws
    work = density_work(context.model) * proposals_a_draw
    return next((draws for draws in MORE_DRAWS if draws * work <= AFFORDABLE_WORK), sampler.draws)


def check_worthwhile(context: Context, densities: float, pilot: Pilot | None = None) -> None:
    """Raises `Costlier` if so many more densities would take much longer than another sampler."""
    if densities * density_work(context.model) <= context.most_work:
        return
    because = "independent draws would have taken several times as long."
    if pilot:
        quality = pilot_quality(pilot.log_weight)
        because += f" The pilot's effective size is {quality.ess:,.0f} of {quality.size:,} proposals."
    raise Costlier(f'{because} For the evidence, use method = "threshold".')
