"""Which models the threshold sampler suits, and with which proposal."""

import math
from dataclasses import replace

from distsens.engine.tasks import Plan
from distsens.inputs.job.schema import Job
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

    def expected_work(self, job: Job, problem: Problem) -> float:
        model = problem.model
        is_too_wide = collapsed_size(model) > MOST_PARAMETERS and model.sparsity() is None
        return math.inf if model.integrator.obstacle or is_too_wide else cost.expected_work(job, model)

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


def _is_joint(context: Context) -> bool:
    model = context.model
    proposal = context.job.sampler.proposal
    sparse = model.sparsity() is not None and len(model.layout.columns) > LARGEST_DENSE_PROPOSAL
    return proposal == "joint" or (proposal == "auto" and sparse)
