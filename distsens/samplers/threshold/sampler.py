"""Which models the threshold sampler suits, and with which proposal."""

from dataclasses import replace
from typing import cast

from distsens.engine.tasks import Plan
from distsens.inputs.job.schema import Job
from distsens.latent.quadrature.hierarchy import Quadrature
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.protocols import can_collapse, collapsed_size, has_sweep
from distsens.numerics.mode.trust_region import NotFinite
from distsens.samplers.base import MOST_PARAMETERS, Context, Declined, Outcome, Sampler, chain_methods, is_automatic
from distsens.samplers.emulator import costs
from distsens.samplers.emulator.plan import emulator_plan
from distsens.samplers.modes import Modes, collapsed_modes, field_is_near_normal, joint_mode
from distsens.samplers.targets import Evaluate
from distsens.samplers.threshold import cost
from distsens.samplers.threshold.fine_quadrature import MOST_AFFORDABLE_NODES
from distsens.samplers.threshold.plan import NAME, threshold_plan
from distsens.samplers.threshold.tuning import tune_collapsed, tune_joint

# Past these, a chain is faster.
WIDEST_EXACT, WIDEST_QUADRATURE = 6, 5
MOST_PARAMETERS_WITH_QUADRATURE, MOST_PARAMETERS_WITH_SEVERAL_TERMS = 50, 30
WIDEST_JOINT, MANY_JOINT_ROWS = 3, 2000
LARGEST_DENSE_PROPOSAL = 30  # for a density that comes with a sparsity pattern
FAR_FROM_NORMAL = "the posteriors of the units' effects are too far from normal to be integrated out."


class Threshold(Sampler):
    name = NAME
    subject = "The threshold sampler was"
    proposals = ("collapsed", "joint")
    is_chain = False
    accepts_or_rejects = False  # its draws do, but the derivatives come from the Gibbs chains beside it

    def objection(self, job: Job, model: Model) -> str | None:
        if not can_collapse(model):
            return (
                f"The threshold sampler cannot be used, because {model.integrator.obstacle} "
                'Leave method and proposal at "auto" to get a chain.'
            )
        if (len(model.groups) > 1 or model.integrator.draws_jointly) and job.sampler.proposal == "joint":
            return 'The joint proposal takes one unit term. Leave proposal at "auto".'
        if model.integrator.proposes_effects:
            if job.sampler.proposal == "joint":
                return 'A disease map has no joint proposal. Leave method and proposal at "auto".'
            if not model.integrated:
                return 'For a disease map the threshold sampler needs a normal prior on coef. Use method = "auto".'
        return super().objection(job, model)

    def reluctance(self, model: Model) -> str | None:
        return self.difficulty(model) or _slowness_of_joint_predictors(model)

    def difficulty(self, model: Model) -> str | None:
        """Why it suits the model poorly, however many rows there are. The text completes "because …"."""
        if because := model.integrator.obstacle:
            return because
        if model.integrator.proposes_effects:
            return None if model.integrated else "the proposal for the field needs a normal prior on the coefficients."
        size = collapsed_size(model)
        if model.integrator.dimensions:
            if model.integrator.dimensions > WIDEST_QUADRATURE:
                return f"quadrature is too slow for units with {model.integrator.dimensions} effects."
            if size > MOST_PARAMETERS_WITH_QUADRATURE:
                return f"it is faster than quadrature with {size} population parameters."
        elif model.integrator.draws_jointly:
            if size > MOST_PARAMETERS_WITH_SEVERAL_TERMS:
                return f"a proposal is slow to fit to the {size} parameters of several unit terms."
        elif has_sweep(model) and model.groups and len(model.groups[0].terms) > WIDEST_EXACT:
            return f"they are faster with over {WIDEST_EXACT} effects a unit."
        elif size > MOST_PARAMETERS and model.sparsity() is None:
            return f"a proposal cannot be fitted well to {size} parameters."
        return None

    def expected_work(self, job: Job, problem: Problem) -> float:
        model = problem.model
        exact = cost.expected_densities(collapsed_size(model), job.sampler.draws)
        return (costs.expected_passes(model, job.sampler.emulate) or exact) * cost.density_work(model)

    def find_modes(self, job: Job, model: Model, evaluate: Evaluate) -> Modes | None:
        if not is_automatic(job):
            return collapsed_modes(model, evaluate=evaluate)
        if model.integrator.proposes_effects and not field_is_near_normal(model):
            raise Declined("one normal proposal fits so many areas poorly.")
        try:
            modes = collapsed_modes(model, MOST_AFFORDABLE_NODES, evaluate)
        except NotFinite:
            if has_sweep(model):  # whose chains would need the modes too
                raise
            raise Declined(FAR_FROM_NORMAL) from None
        if not modes.quadrature_settled:
            raise Declined(FAR_FROM_NORMAL)
        return modes

    def wants_checking(self, context: Context) -> bool:
        # A joint proposal can miss a funnel and still look healthy. A user's sweep and density may disagree.
        users_sweep = has_sweep(context.model) and context.model.user_written
        return _is_joint(context) or users_sweep or bool(chain_methods(context.job))

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        assert context.modes
        if _is_joint(context):
            target, mode = joint_mode(context.modes.model, context.modes.centre)
            return replace((yield from threshold_plan(context, tune_joint(context, target, mode))), mode=mode)
        if not context.job.sampler.emulate:
            cost.check_worthwhile(context, costs.expected_passes(context.model, None) or 0)
        return (yield from emulator_plan(context, _collapsed_plan)) or (yield from _collapsed_plan(context))


def _collapsed_plan(context: Context) -> Plan[Outcome]:
    return threshold_plan(context, tune_collapsed(context))


def _slowness_of_joint_predictors(model: Model) -> str | None:
    """A curve needs more of Newton's steps and a finer grid than its counted work shows, and each costs more."""
    if not (model.regression and model.integrator.dimensions > 1) or model.integrator.is_sharded:
        return None
    family = model.regression.family
    many = 0 if model.integrator.dimensions > WIDEST_JOINT else MANY_JOINT_ROWS
    rows = sum(bucket.data.rows.offset.size for bucket in cast(Quadrature, model.integrator).buckets)
    if not family.joint_predictors or rows < many:
        return None
    return 'it is several times faster than quadrature for this model. For the evidence, use method = "threshold".'


def _is_joint(context: Context) -> bool:
    model = context.model
    proposal = context.job.sampler.proposal
    sparse = model.sparsity() is not None and len(model.layout.columns) > LARGEST_DENSE_PROPOSAL
    return proposal == "joint" or (proposal == "auto" and sparse)
