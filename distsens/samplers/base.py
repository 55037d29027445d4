"""What a sampler offers, what it is given, and what it gives back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from distsens.distributions.parameters import Values, starting_value
from distsens.engine.tasks import Plan, Shared
from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.job.schema import Job
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.protocols import can_collapse, has_independent_units
from distsens.numerics.checks.chains import Mixing, mean_ess
from distsens.numerics.checks.verdict import Check
from distsens.numerics.draws import Draws, Effects, WeightedDraws
from distsens.numerics.mode.trust_region import Mode
from distsens.numerics.streams import Stream
from distsens.samplers.diagnostics.gradient_ratio import GradientRatio
from distsens.samplers.modes import Modes, collapsed_modes
from distsens.samplers.targets import Evaluate
from distsens.sensitivity.inputs import Inputs
from distsens.sensitivity.outputs import Outputs
from distsens.sensitivity.statistics import Derivatives

# The sensitivity methods that run through a chain, and the role of the actors that take their tasks.
CHAIN_METHODS = {"pathwise": "gibbs", "bump": "bump", "bump_independent": "bump"}
PASS_OVERHEAD = 2000  # the fixed cost of a step of a chain, in numbers read
MOST_PARAMETERS = 150  # that a search for modes, or a fitted proposal, can serve


@dataclass(frozen=True)
class Context:
    """What every plan of a run needs."""

    job: Job
    problem: Problem
    model: Model  # the problem's, with any quadrature set for this posterior
    outputs: Outputs
    modes: Modes | None  # some chains can do without
    shared_model: Shared
    most_work: float = math.inf  # that a plan should still take on, past which another sampler is cheaper

    @property
    def keeps_effects(self) -> bool:
        """Whether the run's tables hold draws of the effects. A choice study's could be drawn again, but its users ask
        about one market after another, and would wait for that each time."""
        is_choice = bool(self.job.model.task) and not self.job.sampler.keep_unit_draws
        return is_choice or not has_independent_units(self.problem.model)

    def stream(self, *keys: str | int) -> Stream:
        return Stream(self.job.seed).child(*keys)

    def starts(self) -> np.ndarray:
        """One row of parameters a chain: spread out, but for those that the job gives."""
        layout = self.model.layout
        count = self.job.sampler.chains
        if self.modes:
            starts = self.modes.starts(count, self.stream("starts"))
        else:
            starts = np.resize([layout.report(values) for values in self.model.starts()], (count, len(layout.columns)))
        given = given_start(self.job, self.model)
        for block in layout.blocks:
            if block.name in given:
                starts[:, layout.positions(block.name)] = block.report(given[block.name])
        return starts

    def of_outputs(self, draws: Draws) -> Draws:
        """The draws with their predictions and derived values."""
        if not self.outputs.derived:
            return draws
        by_chain = self.outputs.at(draws.by_chain)
        derived = by_chain[..., len(draws.ess) :]
        with np.errstate(all="ignore"):
            chained = draws.pilot_ess is None and np.isfinite(derived).all()
            ess = mean_ess(derived) if chained else np.full(derived.shape[-1], draws.ess.min())
        return replace(draws, by_chain=by_chain, ess=np.append(draws.ess, ess))

    def best_of_outputs(self, outcome: "Outcome") -> Draws | WeightedDraws:
        """What the outputs are estimated from. A log may fail at an unlikely proposal, yet at none of the draws."""
        if outcome.weighted and not self.outputs.derived:
            return outcome.weighted
        if outcome.weighted and np.isfinite(values := self.outputs.at(outcome.weighted.values)).all():
            return WeightedDraws(values, outcome.weighted.weights)
        return self.of_outputs(outcome.draws)


class Evidence(NamedTuple):
    log_evidence: float
    log_evidence_se: float
    log_evidence_as_published: float | None


@dataclass(frozen=True)
class Jacobians:
    """The derivatives that were carried through a chain."""

    inputs: Inputs
    derivatives: dict[str, Derivatives]
    values: np.ndarray  # of single draws: (chains, draws, outputs)
    of_draws: np.ndarray  # (chains, draws, inputs, outputs)


@dataclass(frozen=True)
class Outcome:
    """The result of any sampler. A field that a sampler cannot supply is None."""

    method: str
    draws: Draws
    checks: list[Check]
    diagnostics: dict[str, Any]
    weighted: WeightedDraws | None = None  # all that the draws were chosen from, which gives better estimates
    effects: Effects | None = None
    evidence: Evidence | None = None
    mode: Mode | None = None  # the mode that it relied on, if not the collapsed one
    ratio: GradientRatio | None = None
    mixing: Mixing | None = None  # this and the rest are a chain's
    inefficiency: np.ndarray | None = None  # sweeps for each effective draw
    traces: Sequence[Any] = ()  # of each chain's derivatives in its starting values
    jacobians: Jacobians | None = None


class Declined(Exception):
    """A sampler has found that it does not suit the model. Its text completes "because …"."""


class Costlier(Declined):
    """A sampler could go on, but it would take more than its context's `most_work`."""


class Sampler:
    name: ClassVar[str]  # as `method` in a job
    subject: ClassVar[str]  # starts a sentence that goes on "used, because …"
    proposals: ClassVar[tuple[str, ...]] = ()
    keys: ClassVar[tuple[str, ...]] = ()  # of [sampler], which only it reads
    automatic: ClassVar[bool] = True  # whether `auto` may pick it
    is_chain: ClassVar[bool] = True
    accepts_or_rejects: ClassVar[bool] = True  # so no derivative can be carried along its path
    passes_a_draw: ClassVar[float] = 12  # over the model's numbers, for each effective draw

    def objection(self, job: Job, model: Model) -> str | None:
        """Why it cannot sample this model, and what to do instead."""
        return None if model.has_density else SWEEP_ALONE

    def expected_work(self, job: Job, problem: Problem) -> float:
        """About how many numbers it reads to give the job's draws, apart from compiling. If that is infinite, `auto`
        passes it over."""
        return self.passes_a_draw * job.sampler.draws * (problem.model.work + PASS_OVERHEAD)

    def most_workers(self, job: Job) -> int | None:
        """The most workers that it has work for, if there is a limit."""
        return None

    def find_modes(self, job: Job, model: Model, evaluate: Evaluate) -> Modes | None:
        """The modes that its plan starts from. Under `auto` it may raise `Declined`."""
        return collapsed_modes(model, evaluate=evaluate) if model.has_density and can_collapse(model) else None

    def wants_checking(self, context: Context) -> bool:
        """Whether the chain that is next in the list should run beside it."""
        return False

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        """The main sampler owes the draws that were asked for. Another only checks it."""
        raise NotImplementedError


A_MIXTURE = 'A mixture has a chain of its own, which checks that all runs of it agree. Leave method at "auto".'
SWEEP_ALONE = 'A model with a sweep alone can only use method = "gibbs". Add a log_density for the others.'


def is_automatic(job: Job) -> bool:
    return job.sampler.method == job.sampler.proposal == "auto"


def chain_methods(job: Job) -> list[str]:
    return [method for method in CHAIN_METHODS if method in job.sensitivity.methods]


def given_start(job: Job, model: Model) -> Values:
    blocks = {block.name: block for block in model.layout.blocks}
    for name in job.sampler.start or ():
        if name not in blocks:
            raise InputError(f"[sampler] start has {quoted(name)}, which the model has not. {suggestion(name, blocks)}")
    return {name: starting_value(blocks[name], value) for name, value in (job.sampler.start or {}).items()}
