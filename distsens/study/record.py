"""Puts a finished run together as a `Result`."""

import platform
from importlib.metadata import version
from typing import Any

import pyarrow as pa

from distsens.diagnostics.verdict import overall
from distsens.job.schema import Job
from distsens.models.registry import Problem
from distsens.protocols import Model
from distsens.results import schemas
from distsens.sampling.modes import Modes
from distsens.sensitivity.inputs import hyperparameter_inputs, hyperparameter_values
from distsens.sensitivity.score import prior_scores, score_derivatives
from distsens.study import tables
from distsens.study.sampling import Sampled

PACKAGES = ("distsens", "jax", "numpy", "scipy", "pyarrow", "ray")


def stated_priors(model: Model) -> dict[str, dict[str, Any]]:
    return {block.name: model.priors[block.name].describe(block.terms) for block in model.layout.blocks}


def default_priors(job: Job, model: Model) -> list[str]:
    return [block.name for block in model.layout.blocks if block.name not in job.priors]


def posterior_tables(job: Job, model: Model, sampled: Sampled) -> dict[str, pa.Table]:
    names, draws, chains = model.layout.columns, sampled.draws, sampled.chains
    sensitivity = [schemas.SENSITIVITY.empty_table()]
    if "score" in job.sensitivity.methods:
        found = score_derivatives(draws, prior_scores(model, draws))
        sensitivity.append(tables.sensitivity_table("score", names, found, hyperparameter_inputs(model), draws))
    gibbs_summary = schemas.SUMMARY.empty_table()
    if chains:
        gibbs_summary = tables.summary_table(names, chains.draws, chains.mixing.rhat)
        for method, found in chains.derivatives.items():
            sensitivity.append(tables.sensitivity_table(method, names, found, chains.inputs, draws))
    hellinger = "hellinger" in job.sensitivity.methods
    return {
        "summary": tables.summary_table(names, draws, None) if sampled.threshold else gibbs_summary,
        "gibbs_summary": gibbs_summary,
        "draws": tables.draws_table(names, draws),
        "sensitivity": pa.concat_tables(sensitivity).combine_chunks(),
        "robustness": tables.robustness_table(model, draws) if hellinger else schemas.ROBUSTNESS.empty_table(),
    }


def run_info(job: Job, problem: Problem, modes: Modes, sampled: Sampled) -> dict[str, Any]:
    model = problem.model
    diagnostics: dict[str, Any] = {"modes": len(modes.found)}
    if sampled.threshold:
        diagnostics["threshold"] = sampled.threshold.diagnostics
    if sampled.chains:
        diagnostics["gibbs"] = sampled.chains.diagnostics
    return {
        "format_version": schemas.FORMAT_VERSION,
        "verdict": overall(sampled.checks),
        "reasons": [check.reason for check in sampled.checks if check.verdict != "ok"],
        "method": sampled.method,
        "proposal": sampled.threshold.diagnostics["proposal"] if sampled.threshold else None,
        **_evidence(model, sampled),
        "notes": problem.notes + sampled.notes,
        "checks": [{"name": c.name, "verdict": c.verdict, "finding": c.finding} for c in sampled.checks],
        "diagnostics": diagnostics,
        "job": job.model_dump(mode="json", exclude_none=True) | {"priors": stated_priors(model)},
        "default_priors": default_priors(job, model),
        "hyperparameters": dict(zip(hyperparameter_inputs(model).names, hyperparameter_values(model), strict=True)),
        "data": {
            "fingerprint": problem.fingerprint,
            "rows": problem.rows,
            "rows_dropped": problem.rows_dropped,
            "units": model.unit_shape.units,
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
