"""Puts a finished run together as a `Result`."""

import platform
from importlib.metadata import version
from typing import Any

import pyarrow as pa

from distsens.diagnostics.verdict import overall
from distsens.job.schema import Job
from distsens.models.problem import Problem
from distsens.protocols import Model, named_priors
from distsens.results import schemas
from distsens.sampling.modes import Modes
from distsens.sensitivity.inputs import hyperparameter_inputs, hyperparameter_values
from distsens.sensitivity.score import prior_scores, score_derivatives
from distsens.study import tables
from distsens.study.chain_plan import ChainOutcome
from distsens.study.nuts_plan import NutsOutcome
from distsens.study.sampling import Sampled
from distsens.study.unit_plan import UnitOutcome

PACKAGES = ("distsens", "jax", "numpy", "scipy", "pyarrow", "ray")


def stated_priors(model: Model) -> dict[str, dict[str, Any]]:
    return {name: prior.describe(terms) for name, terms, prior in named_priors(model)}


def default_priors(job: Job, model: Model) -> list[str]:
    if job.model.kind == "python":
        return []
    return [
        name for name in stated_priors(model) if name not in job.priors and name.partition("_")[0] not in job.priors
    ]


def run_tables(job: Job, problem: Problem, sampled: Sampled, units: UnitOutcome) -> dict[str, pa.Table]:
    model, draws, chains = problem.model, sampled.draws, sampled.chains
    names = model.layout.columns
    sensitivity = [schemas.SENSITIVITY.empty_table()]
    if "score" in job.sensitivity.methods and model.priors:
        found = score_derivatives(draws, prior_scores(model, draws, units.scores))
        sensitivity.append(tables.sensitivity_table("score", names, found, hyperparameter_inputs(model), draws))
    if isinstance(chains, ChainOutcome):
        for method, found in chains.derivatives.items():
            sensitivity.append(tables.sensitivity_table(method, names, found, chains.inputs, draws))
    chain_summary, effects = schemas.SUMMARY.empty_table(), schemas.EFFECTS.empty_table()
    if chains:
        chain_summary = tables.summary_table(names, chains.draws, chains.mixing.rhat)
    if isinstance(chains, NutsOutcome) and len(model.groups) > 1:
        effects = pa.table([chains.effect_rows, list(chains.effects)], schema=schemas.EFFECTS)
    robustness = schemas.ROBUSTNESS.empty_table()
    if "hellinger" in job.sensitivity.methods:
        robustness = tables.robustness_table(model, draws, units.scores)
    return {
        "summary": tables.summary_table(names, draws, None) if sampled.threshold else chain_summary,
        "chain_summary": chain_summary,
        "draws": tables.draws_table(names, draws),
        "units": units.table,
        "sensitivity": pa.concat_tables(sensitivity).combine_chunks(),
        "robustness": robustness,
        "data": problem.data.complete_rows() if problem.data else pa.table({}),
        "effects": effects,
    }


def run_info(job: Job, problem: Problem, modes: Modes | None, sampled: Sampled, units: UnitOutcome) -> dict[str, Any]:
    model, data = problem.model, problem.data
    checks = [*problem.checks, *sampled.checks, *units.checks]
    diagnostics: dict[str, Any] = {"modes": len(modes.found) if modes else None}
    if sampled.threshold:
        diagnostics["threshold"] = sampled.threshold.diagnostics
    if sampled.chains:
        diagnostics["gibbs" if isinstance(sampled.chains, ChainOutcome) else "nuts"] = sampled.chains.diagnostics
    return {
        "format_version": schemas.FORMAT_VERSION,
        "verdict": overall(checks),
        "reasons": [check.reason for check in checks if check.verdict != "ok"],
        "method": sampled.method,
        "proposal": sampled.threshold.diagnostics["proposal"] if sampled.threshold else None,
        **_evidence(model, sampled),
        "notes": problem.notes + sampled.notes,
        "checks": [{"name": c.name, "verdict": c.verdict, "finding": c.finding} for c in checks],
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
        "versions": {"python": platform.python_version()} | {name: version(name) for name in PACKAGES},
    }


def _evidence(model: Model, sampled: Sampled) -> dict[str, Any]:
    keys = ("log_evidence", "log_evidence_se", "log_evidence_as_published")
    if improper := [name for name, prior in model.priors.items() if not prior.proper]:
        why = f"a flat prior ({', '.join(improper)}) is improper, and has no marginal likelihood"
    elif not sampled.threshold:
        why = "it comes from the threshold sampler, which was not used"
    elif overall(sampled.threshold.checks) == "failed":
        why = "the threshold sampler failed"
    else:
        values = (*sampled.threshold.log_evidence, sampled.threshold.log_evidence_as_published)
        return dict(zip(keys, values, strict=True)) | {"log_evidence_note": None}
    return dict.fromkeys(keys) | {"log_evidence_note": why}
