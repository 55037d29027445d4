"""Gibbs chains as a plan: find their burn-in, run them until they have mixed, then differentiate them."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Stage, Task, gather, to_batch
from distsens.inputs.job.schema import Job
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.protocols import has_sweep
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.checks.chains import check_burn_in
from distsens.numerics.checks.verdict import LEAST_ESS
from distsens.samplers.base import Context, Outcome, Sampler, chain_methods
from distsens.samplers.chains import Advanced, Arrays, Chain, advanced, until_mixed
from distsens.samplers.gibbs import kernel
from distsens.samplers.gibbs.burn_in import Trace, trace
from distsens.samplers.gibbs.derivatives import differentiated, input_groups
from distsens.samplers.stretches import Stretch, whole_rounds

LONGEST_TRACE = 40_000
LEAST_WARMUP = 10


@dataclass(frozen=True)
class GibbsChain(Chain):
    starts: np.ndarray
    warmup: int

    @property
    def warmups(self) -> list[Stretch]:
        return [Stretch(self.context.stream("warm-up", chain), 0, self.warmup) for chain in range(len(self.starts))]

    def start(self) -> Plan[list[Arrays]]:
        work = [
            self.advance({"parameters": start}, stretch, 0)
            for start, stretch in zip(self.starts, self.warmups, strict=True)
        ]
        return [advanced(batch).state for batch in (yield Stage("Burn-in", work))]

    def advance(self, state: Arrays, stretch: Stretch, keep_every: int) -> Task:
        return Task(self.method, _sweeps, (self.context.shared_model, state["parameters"], stretch))


class Gibbs(Sampler):
    name = "gibbs"
    subject = "Gibbs chains were"
    accepts_or_rejects = False

    def objection(self, job: Job, model: Model) -> str | None:
        if not model.can_sweep:
            if because := model.integrator.obstacle:
                return f'This model has no Gibbs sweep, because {because} Use method = "auto".'
            return (
                "This model has no Gibbs sweep. Those that do are Gaussian regressions with unit terms or none; "
                "Student-t, Tobit and probit "
                'ones with no unit term; iv; state_space; and your own. Use method = "auto".'
            )
        if not model.conjugate:
            return (
                "The Gibbs sweep needs normal priors on coefficients, gamma on precisions or half-t on their sds, and "
                'lkj_t, matrix-F or inverse Wishart on covariances. Use method = "auto"; or "metropolis" with '
                'proposal = "within_gibbs".'
            )
        return None

    def expected_work(self, job: Job, problem: Problem) -> float:
        return math.inf if problem.model.integrator.obstacle else super().expected_work(job, problem)

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        model = context.model
        given = context.job.sampler.warmup
        traces = []
        assert has_sweep(model)
        chain = GibbsChain(context, self.name, context.starts(), 0)
        warmup = chain.shortest if given is None else given
        if model.smooth:
            traced = replace(
                chain, warmup=whole_rounds(max(min(chain.longest / 4, LONGEST_TRACE), 2 * (given or 0) + 10))
            )
            # With as many directions as the pathwise derivatives will have, one compiled kernel serves both.
            width = input_groups(model).shape[1] if "pathwise" in chain_methods(context.job) else 0
            arguments = zip(chain.starts, traced.warmups, strict=True)
            work = [Task(self.name, _trace, (context.shared_model, *of_chain, width)) for of_chain in arguments]
            traces = [Trace(**gather([batch])) for batch in (yield Stage("Burn-in", work))]
            if given is None:
                warmup = max(LEAST_WARMUP, *(trace.needed for trace in traces))
        chain = replace(chain, warmup=warmup)
        outcome = (yield from until_mixed(chain, main=main)).outcome
        outcome.diagnostics["warmup"] = warmup
        if traces:
            needed = max(trace.needed for trace in traces) if all(trace.died_out for trace in traces) else None
            outcome.diagnostics["burn_in"] = needed
            outcome.checks.append(check_burn_in(needed, warmup, max(len(trace.largest) for trace in traces)))
        if not chain_methods(context.job):
            return replace(outcome, traces=traces)
        # Beside another sampler the derivatives need only as many sweeps as make their errors trustworthy.
        slowest = np.nan_to_num(np.asarray(outcome.inefficiency)).max()
        sweeps = outcome.diagnostics["sweeps"]
        enough = sweeps if main else whole_rounds(max(chain.shortest, LEAST_ESS * slowest / len(chain.starts)))
        jacobians = yield from differentiated(chain, outcome, chain.starts, chain.warmups, min(sweeps, enough))
        return replace(outcome, traces=traces, jacobians=jacobians)


def _trace(model: Model, start: np.ndarray, stretch: Stretch, least_width: int) -> pa.RecordBatch:
    return to_batch(trace(model, start, stretch, least_width)._asdict())


def _sweeps(model: Model, state: np.ndarray, stretch: Stretch) -> pa.RecordBatch:
    sweeps = kernel.run(jax.device_put(model), state, stretch)
    return Advanced({"parameters": sweeps[-1] if len(sweeps) else state}, {"parameters": sweeps}).batch()
