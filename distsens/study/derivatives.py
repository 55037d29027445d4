"""A run's derivatives, by every method: their tables, and the checks of one method against another."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distsens.diagnostics import agreement
from distsens.diagnostics.verdict import Check, overall
from distsens.sampling.draws import Draws
from distsens.sensitivity import statistics
from distsens.sensitivity.inputs import START, Inputs, hyperparameter_inputs, hyperparameter_values
from distsens.sensitivity.score import prior_scores, score_derivatives
from distsens.sensitivity.statistics import Derivatives
from distsens.study.context import Context
from distsens.study.gibbs_plan import GibbsChains, Jacobians
from distsens.study.sampling import Sampled
from distsens.study.tables import long_table


@dataclass(frozen=True)
class Differentiated:
    tables: dict[str, pa.Table]
    checks: list[Check]


def differentiated(context: Context, sampled: Sampled, unit_scores: np.ndarray | None) -> Differentiated:
    model, draws, names = context.model, context.of_outputs(sampled.draws), context.outputs.names
    of_chains = sampled.chains.jacobians if isinstance(sampled.chains, GibbsChains) else None
    inputs = of_chains.inputs if of_chains else hyperparameter_inputs(model)
    found = dict(of_chains.derivatives) if of_chains else {}
    wanted = context.job.sensitivity.methods
    users_code = model.covariances is None or any(map(callable, context.job.derived.values()))
    checks = _check_chains(of_chains, draws) if of_chains else []
    if len(hyperparameter_values(model)) and ("score" in wanted or (users_code and "pathwise" in found)):
        score = score_derivatives(draws, prior_scores(model, sampled.draws, unit_scores))
        if users_code and sampled.chains and "pathwise" in found and overall(sampled.chains.checks) == "ok":
            own = np.s_[0, :, : score.value.shape[-1]]
            se = np.maximum(np.hypot(found["pathwise"].se[own], score.se[0]), 1e-100)
            checks.append(
                agreement.check_score(abs(found["pathwise"].value[own] - score.value[0]) / se, names, inputs.names)
            )
        found = ({"score": score} if "score" in wanted else {}) | found
    sizes = _sizes(context, draws, inputs)
    tables = {
        "sensitivity": [_sensitivity(*own, names, inputs, sizes, draws) for own in found.items()],
        "norms": [_norms(*own, names, draws) for own in found.items()],
        "draw_jacobians": [_of_draws(of_chains, names)] if of_chains else [],
    }
    return Differentiated({name: pa.concat_tables(own).combine_chunks() for name, own in tables.items() if own}, checks)


def _scaled(found: Derivatives, inputs: Inputs, draws: Draws) -> np.ndarray:
    """In posterior sds for each prior sd."""
    sd = np.maximum(draws.values.std(axis=0, ddof=1), 1e-150)
    return found.value * inputs.scales[: found.value.shape[-1]] / sd[:, None]


def _check_chains(of_chains: Jacobians, draws: Draws) -> list[Check]:
    inputs, found = of_chains.inputs, of_chains.derivatives
    finite = np.isfinite(draws.values).all(axis=0)
    exact = [_scaled(found[name], inputs, draws)[:2, finite] for name in ("pathwise", "bump") if name in found]
    checks = [agreement.check_start_forgotten(own[..., np.char.startswith(inputs.names, START)]) for own in exact[:1]]
    return checks + ([agreement.check_bumps(*exact)] if len(exact) == 2 else [])


def _sizes(context: Context, draws: Draws, inputs: Inputs) -> np.ndarray:
    """What a change of 1% is of. Prior means and starts are often zero, so for them it is the posterior mean."""
    means = dict(zip(context.outputs.names, draws.values.mean(axis=0), strict=True))
    values = np.resize(np.append(hyperparameter_values(context.model), 0), len(inputs.names))
    located = (
        name.removeprefix(START) if name.startswith(START) else name.replace(".mean", "", 1) for name in inputs.names
    )
    return np.array([means.get(name, value) for name, value in zip(located, values, strict=True)])


def _sensitivity(
    method: str, found: Derivatives, names: list[str], inputs: Inputs, sizes: np.ndarray, draws: Draws
) -> pa.Table:
    count = found.value.shape[-1]
    axes = {
        "method": [method],
        "statistic": statistics.NAMES,
        "parameter": names,
        "hyperparameter": inputs.names[:count],
    }
    numbers = {"derivative": found.value, "se": found.se, "scaled": _scaled(found, inputs, draws)}
    return long_table(axes, numbers | {"one_percent": found.value * sizes[:count] / 100}, "sensitivity")


def _norms(method: str, found: Derivatives, names: list[str], draws: Draws) -> pa.Table:
    kinds = ["hyperparameters"] if method == "score" else ["hyperparameters", "starting_values"]
    values = draws.values
    estimates = np.vstack([values.mean(axis=0), values.std(axis=0, ddof=1), np.quantile(values, statistics.LEVELS, 0)])
    norm, se = found.norm[..., : len(kinds)], found.norm_se[..., : len(kinds)]
    with np.errstate(all="ignore"):
        numbers = {"norm": norm, "se": se, "relative": norm / np.abs(estimates)[..., None]}
    axes = {"method": [method], "statistic": statistics.NAMES, "parameter": names, "inputs": kinds}
    return long_table(axes, numbers, "norms")


def _of_draws(of_chains: Jacobians, names: list[str]) -> pa.Table:
    chains, draws = of_chains.of_draws.shape[:2]
    axes = {"chain": range(chains), "draw": range(draws), "hyperparameter": of_chains.inputs.names, "parameter": names}
    values = np.broadcast_to(of_chains.values.reshape(chains, draws, 1, len(names)), of_chains.of_draws.shape)
    return long_table(axes, {"value": values, "derivative": of_chains.of_draws}, "draw_jacobians")
