"""Builds a state-space model, with default priors scaled to the changes in the series."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distsens.distributions.parameters import Block, Layout, Precision, Scalar, Values, Vector
from distsens.distributions.priors.normal import LOG_2PI, HalfNormal, Normal
from distsens.distributions.priors.on_sd import OnSd
from distsens.errors import InputError, quoted
from distsens.inputs.design import Matrix
from distsens.inputs.design_builder import design_with_gaps
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.needs import plain_formula
from distsens.inputs.times import time_steps
from distsens.models.conjugate import to_whitened
from distsens.models.problem import Problem
from distsens.models.redundant import without_redundant
from distsens.models.scales.defaults import default_coef
from distsens.models.scales.measure import check_columns, measure, whitening
from distsens.models.scales.summaries import summarise_units
from distsens.models.state_space.model import SLOPE, Autoregressive, LocalTrend
from distsens.models.terms.base import default_sd
from distsens.numerics.least_squares import triangle

STATES = {"local_level": ("level",), "local_trend": ("level", SLOPE), "autoregressive": ("state",)}


def build_state_space(source: Any, spec: ModelSpec, given: stated.Stated) -> Problem:
    formula = plain_formula(spec.formula or "", "state_space", source)
    states = STATES[spec.states or "local_level"]
    design, every, complete = design_with_gaps(source, formula, spec.time, index_is_label=False)
    design, _, dropped, notes = without_redundant(design, spec, given)
    steps, times = time_steps(every, spec.time)
    steps, terms = steps[complete], design.fixed.terms
    if "level" in states and ("Intercept" not in terms or SLOPE in terms):
        raise InputError(f"Keep the intercept, which is the level at the start, and name no column {quoted(SLOPE)}.")
    if SLOPE in states:
        design = replace(design, fixed=Matrix(np.column_stack([design.fixed.values, steps + 1.0]), (*terms, SLOPE)))
    scales = measure(summarise_units(design).totals)
    if scales.exact_fit or scales.error_df < 2:
        raise InputError(f"The formula fits {quoted(design.response_name)} exactly. Use fewer terms, or more rows.")
    notes += check_columns(design, scales, given)
    if missing := len(times) - len(steps):
        notes.append(f"{missing:,} of the {len(times):,} times have no observation. Their states are estimated too.")
    if not spec.time:
        notes.append('The rows are taken as consecutive times. If they are not, add time = "COLUMN" under [model].')
    stated.refuse_flat(given)

    coef = stated.prior_for(Vector("coef", design.fixed.terms), given, default_coef(design, scales))
    origin, basis = whitening(scales, coef)
    columns = np.zeros((len(times), len(origin) + 1))
    columns[steps] = np.column_stack([design.fixed.values, design.response - design.offset]) @ to_whitened(
        origin, basis
    )
    noise = _noise(columns, np.sort(steps), len(states)) or scales.pooled_variance
    if "level" in states:
        blocks, priors, guesses = _local(given, states, noise, len(times))
    else:
        blocks, priors, guesses = _autoregressive(given, noise, scales.pooled_variance)
    priors |= {"coef": coef, "precision": stated.prior_for(Precision(), given, OnSd(default_sd(np.sqrt(noise))))}
    layout = Layout((Vector("coef", design.fixed.terms), Precision(), *blocks))
    stated.check_names(given, [block.name for block in layout.blocks])
    model = (LocalTrend if "level" in states else Autoregressive)(
        layout=layout,
        groups=(),
        user_written=False,
        regression=None,
        well_observed=False,
        priors=priors,
        guesses=[{name: np.float64(value) for name, value in guess.items()} | {"coef": origin} for guess in guesses],
        bases={"coef": basis},
        constant=-len(steps) * LOG_2PI / 2,
        columns=columns,
        observed=1.0 * np.isin(np.arange(len(times)), steps),
        states=states,
    )
    return Problem(
        model,
        every,
        notes=notes,
        response=design.response_name,
        states=states,
        times=times,
        default_priors=stated.left_out(priors, given),
        dropped=dropped,
    )


def _noise(columns: np.ndarray, steps: np.ndarray, order: int) -> float:
    """The errors' variance, if the states move little: from the differences that make the series stationary."""
    changes, unbroken = np.diff(columns[steps], order, axis=0), steps[order:] - steps[:-order] == order
    changes = changes[unbroken] if unbroken.mean() > 0.5 else changes
    root = triangle(changes)
    varying = root[:, :-1][:, np.linalg.norm(root[:, :-1], axis=0) > 1e-9 * np.linalg.norm(columns[:, :-1], axis=0)]
    left = root[:, -1] - varying @ np.linalg.lstsq(varying, root[:, -1], rcond=1e-7)[0]
    return float(left @ left / len(changes) / math.comb(2 * order, order))


def _local(
    given: stated.Stated, states: tuple[str, ...], noise: float, times: int
) -> tuple[list[Block], dict[str, Any], list[Values]]:
    """The guesses put the changes down to all sources, and then to each alone."""
    small = dict(zip((f"{name}_precision" for name in states), (noise / 50, noise / times**2), strict=False))
    priors = {name: stated.prior_for(Precision(name), given, OnSd(default_sd(np.sqrt(noise)))) for name in small}
    quiet = {name: 3 * max(1 / small[name], priors[name].typical) for name in small} | {"precision": 30 / noise}
    guesses = [{name: 0.2 / variance for name, variance in small.items()} | {"precision": 1 / noise}]
    return [Precision(name) for name in small], priors, guesses + [quiet | {name: 1 / noise} for name in quiet]


def _autoregressive(
    given: stated.Stated, noise: float, variance: float
) -> tuple[list[Block], dict[str, Any], list[Values]]:
    blocks: list[Block] = [Scalar("loading", "positive"), Scalar("persistence", "real")]
    defaults = HalfNormal(2 * np.sqrt(variance)), Normal(0.0, 0.7)
    priors = {
        block.name: stated.prior_for(block, given, default) for block, default in zip(blocks, defaults, strict=True)
    }
    guesses = [
        {"precision": 1 / (share * noise), "loading": np.sqrt((1 - share) * noise), "persistence": start}
        for start in (0.7, -0.7, 0.98)
        for share in (0.5, 0.05, 0.95)
    ]
    return blocks, priors, guesses
