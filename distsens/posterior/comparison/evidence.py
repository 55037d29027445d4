"""A run's evidence, and what it would be if one prior were wider or narrower."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.distributions.parameters import Block, Scalar
from distsens.distributions.priors.base import Prior
from distsens.engine.tasks import Plan, Shared, Stage, Task
from distsens.errors import InputError
from distsens.inputs.job.reader import read_priors
from distsens.inputs.job.stated import prior_for
from distsens.inputs.sources import Source
from distsens.posterior.comparison import refits
from distsens.posterior.comparison.bridge import Unmeasurable, bridged_evidence
from distsens.posterior.comparison.width import widened
from distsens.posterior.posterior import stored_draws
from distsens.runs.estimates.stored_priors import attached_priors, log_mass_kept
from distsens.runs.inputs import check_same_code
from distsens.runs.results.result import Run, has_independent_draws, is_sharded
from distsens.runs.results.stored_rows import stored_rows
from distsens.sensitivity.attach import Attached
from distsens.sensitivity.reweight import log_mean_weight, weigh

FACTORS = {"wider": 2.0, "narrower": 0.5}
STEP = 1e-5  # in the log of the width; only the rule for widening is differenced
COARSE_STEP = 0.05  # for a prior's mass, which is a numerical integral


class Figure(NamedTuple):
    """A number with its standard error. Both are NaN if there is none, and then `fault` says why."""

    value: float
    se: float
    fault: str = ""


def lacking(fault: str) -> Figure:
    return Figure(np.nan, np.nan, fault)


def log_evidence(result: Run, seed: int, *, may_run_code: bool) -> Figure:
    """That which the run recorded, or else by bridge sampling. A fault ends with what to do, if anything can be."""
    if result.log_evidence is not None:
        return Figure(result.log_evidence, result.log_evidence_se or 0.0)
    job = result.info["job"]
    if flat := [name for name, prior in job["priors"].items() if prior["dist"] == "flat"]:
        return lacking(f"a flat prior ({', '.join(flat)}) is improper. Fit it with proper priors")
    if result.verdict == "failed":
        return lacking("its verdict is failed. Follow the advice in its summary")
    if has_independent_draws(result):
        return lacking(result.info["log_evidence_note"])
    if is_sharded(result):
        return lacking("bridge sampling needs all the rows at once, and it was fitted in shards")
    if job["model"].get("file") and not may_run_code:
        return lacking("bridge sampling would run the model's Python file. Allow that with --refit (refit=True)")
    try:
        check_same_code(result)
        return Figure(*bridged_evidence(result, seed))
    except (Unmeasurable, InputError) as error:
        return lacking(str(error).removesuffix("."))


def sensitivity_plan(result: Run, evidence: Figure, seed: int, *, refit: bool) -> Plan[dict[str, dict[str, Figure]]]:
    """By prior: the log evidence when it is `wider` and `narrower`, and the `derivative` in the log of its width."""
    draws, stated = stored_draws(result), result.info["job"]["priors"]
    by_prior, priors = dict[str, dict[str, Figure]](), dict[str, tuple[Prior, Block]]()
    for attached in attached_priors(result):
        subject, block = attached.subject, attached.block
        rows = np.array([widened(subject.prior, block, factor) for factor in FACTORS.values()])
        up, down = (widened(subject.prior, block, np.exp(step)) for step in (STEP, -STEP))
        score = subject.prior.score(subject.values) @ (up - down) / (2 * STEP)
        ahead, behind = (_log_mass_gained(result, attached, np.exp(step)) for step in (COARSE_STEP, -COARSE_STEP))
        score -= (ahead - behind) / (2 * COARSE_STEP)
        figures = {"derivative": Figure(float(score.mean()), float(draws.standard_error(score)))}
        for direction, log_ratios in zip(FACTORS, subject.log_ratios(rows), strict=True):
            if fault := weigh(log_ratios, draws).fault:
                figures[direction] = lacking(fault)
            else:
                change, error = log_mean_weight(log_ratios, draws)
                change -= _log_mass_gained(result, attached, FACTORS[direction])
                figures[direction] = Figure(evidence.value + change, float(np.hypot(evidence.se, error)))
        by_prior[subject.name], priors[subject.name] = figures, (subject.prior, block)
    for name in (name for name in stated if name not in by_prior):
        block = Scalar(name, "positive")
        priors[name] = prior_for(block, read_priors({name: stated[name]}).priors), block
        by_prior[name] = dict.fromkeys(
            ["derivative", *FACTORS], lacking("It stands on every unit, whose draws are not kept.")
        )
    declined = [(name, direction) for name in by_prior for direction in FACTORS if by_prior[name][direction].fault]
    if refit and declined:
        job, data, tasks = refits.job_of(result), Shared(stored_rows(result), "data"), []
        for name, direction in declined:
            prior, block = priors[name]
            changed = prior.with_hyperparameters(widened(prior, block, FACTORS[direction])).describe(block.terms)
            tasks.append(Task("refit", _refitted_evidence, (job | {"priors": stated | {name: changed}}, data, seed)))
        for (name, direction), batch in zip(declined, (yield Stage("Refits under other priors", tasks)), strict=True):
            by_prior[name][direction] = Figure(**batch.to_pylist()[0])
    return by_prior


def _log_mass_gained(result: Run, attached: Attached, factor: float) -> float:
    """How much more of a prior the model allows when that prior is so many times as wide."""
    name, prior = attached.subject.name, attached.subject.prior
    wider = prior.with_hyperparameters(widened(prior, attached.block, factor))
    return log_mass_kept(result, name, wider) - log_mass_kept(result, name, prior)


def _refitted_evidence(job: dict[str, Any], data: Source | None, seed: int) -> pa.RecordBatch:
    try:
        refit = refits.refitted(job, data)
    except InputError as error:
        evidence = lacking(f"The refit was refused. {error}")
    else:
        if refit.verdict != "ok":
            evidence = lacking(f"The refit's verdict is {refit.verdict}. {refit.reasons[0]}")
        elif (evidence := log_evidence(refit, seed, may_run_code=True)).fault:
            evidence = lacking(f"The refit has no evidence: {evidence.fault}.")
    return pa.RecordBatch.from_pylist([evidence._asdict()])
