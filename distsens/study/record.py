"""Puts a finished run together as a `Result`."""

import math
from typing import Any

import pyarrow as pa

from distsens.diagnostics.verdict import Check, overall
from distsens.job.schema import Job
from distsens.models.problem import Problem
from distsens.parameters import sigma_name
from distsens.priors.on_sd import label
from distsens.protocols import FieldModel, Model, named_priors
from distsens.results import schemas
from distsens.results.result import Result
from distsens.sensitivity.inputs import hyperparameter_inputs, hyperparameter_values
from distsens.study import tables
from distsens.study.context import Context
from distsens.study.gibbs_plan import GibbsChains
from distsens.study.outcome import assembled, common_info
from distsens.study.sampling import Sampled
from distsens.study.sensitivities import Sensitivities
from distsens.study.unit_plan import UnitOutcome

MOST_FIELD_VALUES = 3e6


def stated_priors(model: Model) -> dict[str, dict[str, Any]]:
    return {label(name, prior): prior.describe(terms) for name, terms, prior in named_priors(model)}


def default_priors(job: Job, model: Model) -> list[str]:
    if job.model.kind == "python":
        return []
    return [name for name in stated_priors(model) if not {name, _shares_with(name)} & set(job.priors)]


def _shares_with(name: str) -> str:
    return "coef" if name == "first_stage" else "cov" if name.startswith("cov_") else sigma_name(name)


def result_of(
    context: Context, problem: Problem, sampled: Sampled, units: UnitOutcome, sensitivities: Sensitivities
) -> Result:
    found = _tables(context, problem, sampled) | units.tables | sensitivities.tables
    checks = [*problem.checks, *sampled.checks, *units.checks, *sensitivities.checks]
    return assembled(_info(context, problem, sampled, checks), found)


def _tables(context: Context, problem: Problem, sampled: Sampled) -> dict[str, pa.Table]:
    model, draws, chains = problem.model, sampled.draws, sampled.chains
    names = model.layout.columns
    found = {
        "summary": tables.summary_table(names, draws, None if sampled.threshold else chains, sampled.ratio),
        "draws": tables.draws_table(names, draws),
        "data": problem.data.complete_rows() if problem.data else None,
    }
    if context.outputs.derived:
        found["derived"] = tables.summary_table(context.outputs.names, context.of_outputs(draws))[len(names) :]
    if chains:
        found["chain_summary"] = tables.summary_table(names, chains.draws, chains, sampled.chain_ratio)
    if isinstance(chains, GibbsChains) and chains.traces:
        found["burn_in"] = tables.burn_in_table(chains.traces)
    if sampled.effects and (len(model.groups) > 1 or isinstance(model, FieldModel)):
        rows, values = sampled.effects.rows, sampled.effects.values
        kept = slice(None, None, 1 if len(model.groups) > 1 else math.ceil(values.size / MOST_FIELD_VALUES))
        found["effects"] = pa.table([rows[kept], list(values[kept])], schema=schemas.EFFECTS)
    return found


def _info(context: Context, problem: Problem, sampled: Sampled, checks: list[Check]) -> dict[str, Any]:
    job, modes, model, data = context.job, context.modes, problem.model, problem.data
    diagnostics: dict[str, Any] = {"modes": len(modes.found) if modes else None}
    if sampled.threshold:
        diagnostics["threshold"] = sampled.threshold.diagnostics
    if sampled.chains:
        diagnostics[sampled.chains.method] = sampled.chains.diagnostics
    return common_info(checks, sampled.method, problem.notes + sampled.notes) | {
        "proposal": sampled.threshold.diagnostics["proposal"] if sampled.threshold else None,
        **_evidence(model, sampled),
        "diagnostics": diagnostics,
        "job": job.model_dump(mode="json", exclude_none=True) | {"priors": stated_priors(model)},
        "default_priors": default_priors(job, model),
        "hyperparameters": dict(zip(hyperparameter_inputs(model).names, hyperparameter_values(model), strict=True)),
        "data": {
            "fingerprint": data.fingerprint() if data else None,
            "response": problem.response,
            "rows": len(data.rows) if data else 0,
            "rows_dropped": data.dropped if data else 0,
            "units": model.groups[0].units if model.groups else 0,
        },
    }


def _evidence(model: Model, sampled: Sampled) -> dict[str, Any]:
    if improper := [name for name, prior in model.priors.items() if not prior.proper]:
        why = f"a flat prior ({', '.join(improper)}) is improper, and has no marginal likelihood"
    elif not sampled.threshold:
        why = "it comes from the threshold sampler, which was not used"
    elif overall(sampled.threshold.checks) == "failed":
        why = "the threshold sampler failed"
    else:
        keys = ("log_evidence", "log_evidence_se", "log_evidence_as_published")
        values = (*sampled.threshold.log_evidence, sampled.threshold.log_evidence_as_published)
        return dict(zip(keys, values, strict=True)) | {"log_evidence_note": None}
    return {"log_evidence_note": why}
