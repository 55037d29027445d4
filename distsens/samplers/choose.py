"""Which sampler a job gets, and which it falls back on."""

import math
from dataclasses import dataclass, replace

from distsens.errors import InputError, listed, quoted, suggestion
from distsens.inputs.job.schema import Job
from distsens.models.problem import Problem
from distsens.samplers.base import CHAIN_METHODS, Sampler, given_start, is_automatic
from distsens.samplers.crossed.plan import Crossed
from distsens.samplers.gibbs.derivatives import check_differentiable
from distsens.samplers.gibbs.plan import Gibbs
from distsens.samplers.hamiltonian.plan import Hmc, Nuts
from distsens.samplers.metropolis import Metropolis
from distsens.samplers.mixture.plan import Mixture
from distsens.samplers.threshold.cost import FOR_THE_EVIDENCE, TOO_COSTLY
from distsens.samplers.threshold.sampler import Threshold
from distsens.samplers.whitened.plan import Whitened

THRESHOLD = Threshold()
# `auto` takes the first that has no objection to the model and is not too costly. The later ones are its fallbacks.
SAMPLERS: tuple[Sampler, ...] = (THRESHOLD, Gibbs(), Crossed(), Mixture(), Whitened(), Nuts(), Hmc(), Metropolis())
CHAIN_START = 8e8  # a chain's compiling or its warm-up, in the numbers that could be read in that time
PREFERENCE = 2  # independent draws and the evidence are worth a wait that is this many times as long


@dataclass(frozen=True)
class Choice:
    sampler: Sampler
    fallbacks: tuple[Sampler, ...]  # the first also checks the sampler, if that wants it
    notes: tuple[str, ...] = ()

    def instead(self, because: str) -> "Choice":
        return Choice(self.fallbacks[0], self.fallbacks[1:], (f"{self.fallbacks[0].subject} used, because {because}",))

    def most_work(self, job: Job, problem: Problem) -> float:
        """The work at which `auto` gives up independent draws for the chain that is next in the list."""
        if self.sampler.is_chain or not (is_automatic(job) and self.fallbacks) or problem.model.integrator.is_sharded:
            return math.inf
        return PREFERENCE * (CHAIN_START + self.fallbacks[0].expected_work(job, problem))

    def roles(self, job: Job) -> list[str]:
        """The roles of its tasks that are worth an actor's name."""
        of_methods = (role for name, role in CHAIN_METHODS.items() if name in job.sensitivity.methods)
        return list(dict.fromkeys([self.sampler.name, *of_methods]))


def choose(job: Job, problem: Problem, patience: float = 1) -> Choice:
    """Raises InputError if the job asks for what the model cannot have. Independent draws may be expected to take
    `patience` times their `most_work`."""
    model = problem.model
    asked = asked_for(job)
    given_start(job, model)
    if asked and (objection := asked.objection(job, model)):
        raise InputError(objection)
    check_differentiable(job, model, asked)
    willing = [sampler for sampler in SAMPLERS if sampler.automatic and not sampler.objection(job, model)]
    work = {sampler: sampler.expected_work(job, problem) for sampler in willing}
    first = asked or willing[0]
    later = tuple(other for other in SAMPLERS[SAMPLERS.index(first) + 1 :] if work.get(other, math.inf) < math.inf)
    choice = Choice(first, later)
    if asked:
        return choice
    if later and not work[first] < patience * choice.most_work(job, problem):
        choice = Choice(later[0], later[1:])
    # Users expect independent draws and the evidence, so they are told why they get a chain.
    because = model.integrator.obstacle or (first is THRESHOLD and f"{TOO_COSTLY} {FOR_THE_EVIDENCE}")
    if choice.sampler.is_chain and because:
        return replace(choice, notes=(f"{choice.sampler.subject} used, because {because}",))
    return choice


def asked_for(job: Job) -> Sampler | None:
    """The sampler that the job names, if any. Raises InputError if its keys do not go together."""
    method, proposal = job.sampler.method, job.sampler.proposal
    by_name = {sampler.name: sampler for sampler in SAMPLERS}
    by_proposal = {name: sampler for sampler in SAMPLERS for name in sampler.proposals}
    for key, value, known in (("method", method, by_name), ("proposal", proposal, by_proposal)):
        if value != "auto" and value not in known:
            raise InputError(f"[sampler] {key} cannot be {quoted(value)}. {suggestion(value, ['auto', *known])}")
    sampler = None if is_automatic(job) else by_name.get(method, THRESHOLD)
    # The proposals of the threshold sampler are allowed beside any chain that has none, and mean nothing there.
    if sampler and (owner := by_proposal.get(proposal, sampler)) is not sampler:
        if owner is not THRESHOLD:
            raise InputError(f'[sampler] proposal = "{proposal}" goes with method = "{owner.name}". Add that.')
        if sampler.proposals:
            raise InputError(
                f'[sampler] {method} cannot have proposal = "{proposal}". Use {listed(sampler.proposals)}.'
            )
    for other in SAMPLERS:
        if other is not sampler and any(getattr(job.sampler, key) for key in other.keys):
            keys = " and ".join(other.keys)
            raise InputError(f'[sampler] {keys} go with method = "{other.name}". Add that, or remove them.')
    return sampler
