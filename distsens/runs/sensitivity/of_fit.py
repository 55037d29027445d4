"""All the sensitivities that a job asks for, and the checks of one method against another."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distsens.models.protocols import unit_prior
from distsens.numerics.checks.verdict import Check, overall
from distsens.numerics.draws import Draws
from distsens.runs.results.tables import long_table
from distsens.runs.sensitivity.derivatives import derivative_tables, scaled
from distsens.runs.sensitivity.robustness import robustness_tables
from distsens.samplers.base import Context, Jacobians
from distsens.samplers.diagnostics import agreement
from distsens.samplers.sample import Sampled
from distsens.sensitivity.hellinger import robustness_from_scores
from distsens.sensitivity.inputs import START, hyperparameter_inputs, hyperparameter_values
from distsens.sensitivity.score import prior_scores, score_derivatives
from distsens.sensitivity.statistics import Derivatives
from distsens.sensitivity.subjects import subjects_of


@dataclass(frozen=True)
class Sensitivities:
    tables: dict[str, pa.Table]
    checks: list[Check]


def sensitivities(context: Context, sampled: Sampled, unit_scores: np.ndarray | None) -> Sensitivities:
    model, draws, names = context.model, context.of_outputs(sampled.main.draws), context.outputs.names
    wanted, values = context.job.sensitivity, hyperparameter_values(model)
    of_chains = sampled.chains.jacobians if sampled.chains else None
    inputs = of_chains.inputs if of_chains else hyperparameter_inputs(model)
    score, tables, checks = None, {}, []
    if len(values) and ("score" in wanted.methods or of_chains):
        scores = prior_scores(model, sampled.main.draws, unit_scores)
        score = score_derivatives(draws, scores, None if of_chains else inputs.scales)  # chains check every one
    by_method = {"score": score} if score and "score" in wanted.methods else {}
    if of_chains and sampled.chains:
        by_method |= of_chains.derivatives
        tables["draw_jacobians"] = _of_draws(of_chains, names)
        checks = _cross_checks(context, of_chains, score if overall(sampled.chains.checks) == "ok" else None, draws)
    tables |= derivative_tables(by_method, names, inputs, values, context.best_of_outputs(sampled.main).figures)
    if "hellinger" in wanted.methods:
        of_units, draws = {}, sampled.main.draws
        if (name := unit_prior(model)) and unit_scores is not None:
            of_units[name] = robustness_from_scores(
                unit_scores, model.priors[name].fisher(), draws, model.groups[0].units
            )
        tables |= robustness_tables(subjects_of(model, draws), draws, names, wanted.epsilon, of_units)
    return Sensitivities(tables, checks)


def _cross_checks(context: Context, of_chains: Jacobians, score: Derivatives | None, draws: Draws) -> list[Check]:
    inputs, finite = of_chains.inputs, np.isfinite(draws.values).all(axis=0)
    along_paths = [along for name, along in of_chains.derivatives.items() if name != "bump_independent"]
    if not along_paths:
        return []
    on_scale = [scaled(along.value, inputs.scales, draws.figures["sd"])[:2, finite] for along in along_paths]
    checks = [agreement.check_start_forgotten(on_scale[0][..., np.char.startswith(inputs.names, START)])]
    checks += agreement.check_no_steps(context.outputs.steps(draws.values[:, : len(context.model.layout.columns)]))
    if len(on_scale) == 2:
        errors = scaled(along_paths[0].se, inputs.scales, draws.figures["sd"])[:2, finite]
        checks.append(agreement.check_bumps(on_scale[0], on_scale[1], errors))
    if score:
        of_means = np.s_[0, :, : score.value.shape[-1]]
        se = np.maximum(np.hypot(along_paths[0].se[of_means], score.se[0]), 1e-100)
        gaps = np.where(finite[:, None], np.abs(along_paths[0].value[of_means] - score.value[0]) / se, 0)
        checks.append(agreement.check_score(gaps, context.outputs.names, inputs.names))
    if context.modes and len(context.modes.peaks) > 1:
        checks.append(agreement.check_one_mode(context.modes.shares[1]))
    return checks


def _of_draws(of_chains: Jacobians, names: list[str]) -> pa.Table:
    chains, draws = of_chains.of_draws.shape[:2]
    axes = {"chain": range(chains), "draw": range(draws), "hyperparameter": of_chains.inputs.names, "parameter": names}
    values = np.broadcast_to(of_chains.values.reshape(chains, draws, 1, len(names)), of_chains.of_draws.shape)
    return long_table(axes, {"value": values, "derivative": of_chains.of_draws}, "draw_jacobians")
