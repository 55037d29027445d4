"""Which sampler a job gets."""

from dataclasses import dataclass

from distsens.errors import InputError
from distsens.job.schema import Job
from distsens.numerics import rules
from distsens.protocols import FieldModel, GibbsModel, Model, QuadratureModel, collapsed_size, has_sweep
from distsens.sensitivity.inputs import hyperparameter_values, state_columns
from distsens.study.context import given_start
from distsens.study.gibbs_plan import ROLES

# Past these, a chain is faster than the threshold sampler.
WIDEST_EXACT, WIDEST_QUADRATURE, MOST_AFFORDABLE_NODES = 6, 5, 1400
MOST_PARAMETERS, MOST_PARAMETERS_WITH_QUADRATURE = 150, 50
LARGEST_DENSE_PROPOSAL = 30  # for a density that comes with a sparsity pattern

NAMES = {"gibbs": "Gibbs chains were", "nuts": "NUTS was"}
HAMILTONIAN = ("nuts", "hmc")
MOST_DRAW_JACOBIANS = 2e7


@dataclass(frozen=True)
class Selection:
    method: str
    joint: bool = False
    notes: tuple[str, ...] = ()


def is_automatic(job: Job) -> bool:
    return job.sampler.method == job.sampler.proposal == "auto"


def chain_for(model: Model) -> str:
    return "gibbs" if has_sweep(model) else "nuts"


def chain_instead(model: Model, because: str) -> Selection:
    return Selection(chain_for(model), notes=(f"{NAMES[chain_for(model)]} used, because {because}",))


def most_nodes(job: Job) -> int:
    return MOST_AFFORDABLE_NODES if is_automatic(job) else rules.MOST_NODES


def select(job: Job, model: Model) -> Selection:
    """Raises InputError if the job asks for what the model cannot have."""
    method, proposal = job.sampler.method, job.sampler.proposal
    given_start(job, model)
    if not isinstance(model, GibbsModel) and method == "gibbs":
        raise InputError(
            "This model has no Gibbs sweep. Those that do are Gaussian regressions with at most one unit term; "
            'Student-t, Tobit and probit ones with none; iv; state_space; and your own. Use method = "auto".'
        )
    if not has_sweep(model) and method == "gibbs":
        raise InputError(
            "The Gibbs sweep needs normal priors on coefficients, gamma on precisions and inverse Wishart on "
            'covariances. Use method = "auto"; or "metropolis" with proposal = "within_gibbs".'
        )
    if isinstance(model, FieldModel) and (method == "metropolis" or proposal == "joint"):
        raise InputError('A disease map has the threshold sampler, NUTS and HMC. Leave method and proposal at "auto".')
    if not model.has_density and not (method in ("auto", "gibbs") and proposal == "auto"):
        raise InputError('A model with a sweep alone can only use method = "gibbs". Add a log_density for the others.')
    _check_differentiable(job, model)
    if method == "metropolis" and len(model.groups) > 1:
        raise InputError('Metropolis takes one unit term. Leave method at "auto" to get NUTS.')
    if method not in ("auto", "threshold") or not model.has_density:
        return Selection("gibbs" if method == "auto" else method)
    if is_automatic(job) and (reason := _why_not_threshold(model)):
        return chain_instead(model, reason)
    if len(model.groups) > 1:
        raise InputError('The threshold sampler takes one unit term. Leave method and proposal at "auto" to get NUTS.')
    if isinstance(model, FieldModel) and not model.integrated:
        raise InputError('For a disease map the threshold sampler needs a normal prior on coef. Use method = "auto".')
    sparse = model.sparsity() is not None and len(model.layout.columns) > LARGEST_DENSE_PROPOSAL
    return Selection("threshold", joint=proposal == "joint" or (proposal == "auto" and sparse))


def _check_differentiable(job: Job, model: Model) -> None:
    if not (asked := [name for name in job.sensitivity.methods if name in ROLES]):
        return
    reason = None
    if job.sampler.method in ("metropolis", *HAMILTONIAN) or (isinstance(model, GibbsModel) and not model.smooth):
        reason = (
            "cannot pass through a Metropolis step, which this sampler has: accepting or rejecting makes a draw jump "
            "as a prior moves, and its derivative misses the jumps"
        )
    elif not has_sweep(model):
        reason = "runs through Gibbs chains, which this model with these priors cannot have"
    elif (
        count := job.sensitivity.draw_jacobians
        * job.sampler.chains
        * len(model.layout.columns)
        * (len(hyperparameter_values(model)) + len(state_columns(model)))
    ) > MOST_DRAW_JACOBIANS:
        raise InputError(
            f"draw_jacobians would make {count:,} rows; {MOST_DRAW_JACOBIANS:,.0f} is the limit. Lower it."
        )
    if reason:
        raise InputError(
            f'[sensitivity] "{asked[0]}" {reason}. Use "score", which gives the same derivatives from any draws.'
        )


def _why_not_threshold(model: Model) -> str | None:
    if len(model.groups) > 1:
        return "with several unit terms the units cannot be integrated out one at a time."
    if isinstance(model, FieldModel):
        return None if model.integrated else "the proposal for the field needs a normal prior on the coefficients."
    size = collapsed_size(model)
    if isinstance(model, QuadratureModel):
        if model.dimensions > WIDEST_QUADRATURE:
            return f"quadrature is too slow for units with {model.dimensions} effects."
        if size > MOST_PARAMETERS_WITH_QUADRATURE:
            return f"it is faster than quadrature with {size} population parameters."
    elif has_sweep(model) and model.groups and len(model.groups[0].terms) > WIDEST_EXACT:
        return f"they are faster with over {WIDEST_EXACT} effects a unit."
    elif size > MOST_PARAMETERS and model.sparsity() is None:
        return f"a proposal cannot be fitted well to {size} parameters."
    return None
