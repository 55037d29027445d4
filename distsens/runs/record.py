"""Puts a finished run together as a `Result`."""

import math
from typing import Any

import pyarrow as pa

from distsens.distributions.priors.on_sd import label
from distsens.inputs.job.schema import Job
from distsens.inputs.needs import design_with_formulas
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.protocols import named_priors, unit_prior
from distsens.numerics.checks.verdict import Check, overall
from distsens.runs import tables
from distsens.runs.assembly import assembled, common_info
from distsens.runs.estimates.prior_verdicts import with_prior_verdicts
from distsens.runs.estimates.spreads import RESIDUAL
from distsens.runs.latent_tables import UnitOutcome
from distsens.runs.results import schemas
from distsens.runs.results.folder import DATA, DESIGN
from distsens.runs.results.result import Run
from distsens.runs.results.schemas import StoredBlock
from distsens.runs.sensitivity.of_fit import Sensitivities
from distsens.samplers.base import Context, Outcome
from distsens.samplers.sample import Sampled
from distsens.sensitivity.hellinger import whitened_scores
from distsens.sensitivity.inputs import hyperparameter_inputs, hyperparameter_values

MOST_FIELD_VALUES = 3e6


def stated_priors(model: Model) -> dict[str, dict[str, Any]]:
    return {label(name, prior): prior.describe(terms) for name, terms, prior in named_priors(model)}


def default_priors(problem: Problem) -> list[str]:
    """Returns the names, as `stated_priors` has them, of the priors that the job left out."""
    return [label(name, prior) for name, _, prior in named_priors(problem.model) if name in problem.default_priors]


def input_tables(job: Job, problem: Problem) -> dict[str, pa.Table]:
    """Returns, by their files' names, the tables from which the model can be built again."""
    if not problem.data:
        return {}
    return {DATA: problem.data.complete_rows(), DESIGN: design_with_formulas(job.model, problem.data.fitted).to_table()}


def _layout(problem: Problem) -> list[dict[str, Any]]:
    model = problem.model
    groups = {
        block.name: term.group.name
        for term in (model.regression.terms if model.regression else ())
        for block in term.blocks
    }
    further = problem.fitted.design.further if problem.fitted else {}
    joint = model.regression.family.joint_predictors if model.regression else ()
    groups |= dict.fromkeys(model.regression.family.matrices if model.regression else (), RESIDUAL)
    blocks = []
    for block in model.layout.blocks:
        owners = [key for key in further if block.name.startswith(f"{key}_") or (key == block.name and key in joint)]
        predictor = max(owners, key=len, default=None)
        kind = type(block).__name__.lower()
        blocks.append(StoredBlock(block.name, kind, block.terms, block.columns, groups.get(block.name), predictor))
    return [block._asdict() for block in blocks]


def result_of(context: Context, sampled: Sampled, units: UnitOutcome, sensitivities: Sensitivities) -> Run:
    made = _tables(context, sampled) | units.tables | sensitivities.tables
    checks = [*context.problem.checks, *sampled.checks, *units.checks, *sensitivities.checks]
    info = _info(context, sampled, checks)
    if (name := unit_prior(context.model)) and units.scores is not None:
        info["unit_scores"] = {name: whitened_scores(units.scores, context.model.priors[name].fisher()).round(3)}
    derived = context.of_outputs(sampled.main.draws).values[:, len(context.model.layout.columns) :]
    return with_prior_verdicts(assembled(info, made), derived)


def _tables(context: Context, sampled: Sampled) -> dict[str, pa.Table]:
    model = context.problem.model
    main, chains = sampled.main, sampled.chains
    names = model.layout.columns
    made = {
        "summary": tables.summary_table(names, main.weighted or main.draws, main),
        "draws": tables.draws_table(names, main.draws),
    }
    made |= {name.removesuffix(".parquet"): table for name, table in input_tables(context.job, context.problem).items()}
    if main.weighted:
        made["weighted_draws"] = tables.weighted_draws_table(names, main.weighted)
    if context.outputs.derived:
        made["derived"] = tables.summary_table(context.outputs.names, context.best_of_outputs(main))[len(names) :]
    if chains:
        made["chain_summary"] = tables.summary_table(names, chains.draws, chains)
    if chains and chains.traces:
        made["burn_in"] = tables.burn_in_table(chains.traces)
    if main.effects and context.keeps_effects:
        rows, values = main.effects.rows, main.effects.values
        kept = slice(None, None, math.ceil(values.size / MOST_FIELD_VALUES) if model.integrator.proposes_effects else 1)
        made["effects"] = pa.table([rows[kept], list(values[kept])], schema=schemas.EFFECTS)
    return made


def _info(context: Context, sampled: Sampled, checks: list[Check]) -> dict[str, Any]:
    job, modes, problem, main = context.job, context.modes, context.problem, sampled.main
    model, data = problem.model, problem.data
    diagnostics = {outcome.method: outcome.diagnostics for outcome in (main, sampled.beside) if outcome}
    draws = len(main.draws.values) if main.weighted else job.sampler.draws
    job = job.model_copy(update={"sampler": job.sampler.model_copy(update={"draws": draws})})
    if problem.dropped:
        job = job.model_copy(update={"model": job.model.model_copy(update={"dropped": problem.dropped})})
    return common_info(checks, main.method, problem.notes + sampled.notes) | {
        "proposal": None if main.mixing else main.diagnostics["proposal"],
        **_evidence(model, main),
        "diagnostics": {"modes": len(modes.peaks) if modes else None} | diagnostics,
        "job": job.model_dump(mode="json", exclude_none=True) | {"priors": stated_priors(model)},
        "default_priors": default_priors(problem),
        "layout": _layout(problem),
        "alternative_priors": problem.alternatives,
        "hyperparameters": dict(zip(hyperparameter_inputs(model).names, hyperparameter_values(model), strict=True)),
        "data": {
            "fingerprint": data.fingerprint() if data else None,
            "response": problem.response,
            "responses": list(job.model.responses),
            "known_errors": bool(problem.fitted and problem.fitted.design.added.se is not None),
            "rows": len(data.rows) if data else 0,
            "rows_dropped": data.dropped if data else 0,
            "units": model.groups[0].units if model.groups else 0,
        },
    }


def _evidence(model: Model, main: Outcome) -> dict[str, Any]:
    if improper := [name for name, prior in model.priors.items() if not prior.proper]:
        why = f"a flat prior ({', '.join(improper)}) is improper, and has no marginal likelihood"
    elif not main.evidence:
        why = "the threshold sampler was not used. For chains, `compare` tries bridge sampling and LOO"
    elif overall(main.checks) == "failed":
        why = "the threshold sampler failed"
    else:
        return main.evidence._asdict() | {"log_evidence_note": None}
    return {"log_evidence_note": why}
