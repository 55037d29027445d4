"""Which sampler a job gets."""

from dataclasses import dataclass

from distsens.errors import InputError
from distsens.job.schema import Job
from distsens.numerics import rules
from distsens.protocols import GibbsModel, Model, QuadratureModel
from distsens.study.chain_plan import ROLES

# Past these, a chain is faster than the threshold sampler.
WIDEST_EXACT, WIDEST_QUADRATURE, MOST_AFFORDABLE_NODES = 6, 5, 1400
MOST_PARAMETERS, MOST_PARAMETERS_WITH_QUADRATURE = 150, 50
LARGEST_DENSE_PROPOSAL = 30  # for a density that comes with a sparsity pattern

NAMES = {"gibbs": "Gibbs chains were", "nuts": "NUTS was"}


@dataclass(frozen=True)
class Selection:
    method: str
    joint: bool = False
    notes: tuple[str, ...] = ()


def is_automatic(job: Job) -> bool:
    return job.sampler.method == job.sampler.proposal == "auto"


def chain_for(model: Model) -> str:
    return "gibbs" if isinstance(model, GibbsModel) else "nuts"


def chain_instead(model: Model, because: str) -> Selection:
    return Selection(chain_for(model), notes=(f"{NAMES[chain_for(model)]} used, because {because}",))


def most_nodes(job: Job) -> int:
    return MOST_AFFORDABLE_NODES if is_automatic(job) else rules.MOST_NODES


def select(job: Job, model: Model) -> Selection:
    """Raises InputError if the job asks for what the model cannot have."""
    method, proposal = job.sampler.method, job.sampler.proposal
    differentiated = [name for name in job.sensitivity.methods if name in ROLES]
    if not isinstance(model, GibbsModel) and method == "gibbs":
        raise InputError(
            'Only a Gaussian regression with at most one unit term has a Gibbs sampler. Use method = "auto".'
        )
    if differentiated and (method == "nuts" or not isinstance(model, GibbsModel)):
        raise InputError(
            f'[sensitivity] "{differentiated[0]}" runs through Gibbs chains, which this job cannot have. '
            'Use "score", which gives the same derivatives from any draws.'
        )
    if method in NAMES:
        return Selection(method)
    if is_automatic(job) and (reason := _why_not_threshold(model)):
        return chain_instead(model, reason)
    if len(model.groups) > 1:
        raise InputError('The threshold sampler takes one unit term. Leave method and proposal at "auto" to get NUTS.')
    sparse = model.sparsity() is not None and len(model.layout.columns) > LARGEST_DENSE_PROPOSAL
    return Selection("threshold", joint=proposal == "joint" or (proposal == "auto" and sparse))


def _why_not_threshold(model: Model) -> str | None:
    if len(model.groups) > 1:
        return "with several unit terms the units cannot be integrated out one at a time."
    size = sum(len(block.columns) for block in model.layout.blocks if block.name not in model.integrated)
    if isinstance(model, QuadratureModel):
        if model.dimensions > WIDEST_QUADRATURE:
            return f"quadrature is too slow for units with {model.dimensions} effects."
        if size > MOST_PARAMETERS_WITH_QUADRATURE:
            return f"it is faster than quadrature with {size} population parameters."
    elif model.groups and len(model.groups[0].terms) > WIDEST_EXACT:
        return f"they are faster with over {WIDEST_EXACT} effects a unit."
    elif size > MOST_PARAMETERS and model.sparsity() is None:
        return f"a proposal cannot be fitted well to {size} parameters."
    return None
