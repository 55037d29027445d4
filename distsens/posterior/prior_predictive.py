"""Data sets drawn from a job's priors, beside its real data. Nothing is fitted."""

from typing import Any

import numpy as np
import pyarrow as pa

from distsens.distributions.parameters import Covariance, Ordered
from distsens.distributions.priors.centred import NormalAt
from distsens.distributions.priors.elementwise import Elementwise
from distsens.errors import InputError, listed
from distsens.inputs.job.schema import Job
from distsens.latent.forms.kinds import KINDS, build_problem
from distsens.models.terms.tastes import shapes_from_prior
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.memory import check_fits
from distsens.numerics.draws import WIDTH, summary_of
from distsens.numerics.streams import Stream
from distsens.posterior.posterior import Points, Posterior
from distsens.runs.record import default_priors, stated_priors
from distsens.runs.results.prior_predictive import STATISTICS, PriorPredictive

MOST_ROWS = 10_000
MOST_TRIES = 2000
EXTREME_CHANCE = 0.01
RARE = 0.01  # of the data sets
# For each statistic, the sides on which the data are suspect. A small sd is not, since a weak prior gives data sets
# that vary more than real ones.
SIDES: dict[str, tuple[str, ...]] = dict.fromkeys(["mean", "median"], ("at_most", "at_least")) | {"least": ("at_most",)}
SIDES |= dict.fromkeys(["sd", "greatest", "share of zeros"], ("at_least",))
TOO_WIDE = 100  # times the data's sd


@jax_settings()
def from_priors(job: Job, source: Any, draws: int, width: float = WIDTH) -> PriorPredictive:
    if KINDS[job.model.kind].why_no_prediction:
        kinds = [name for name, kind in KINDS.items() if not kind.why_no_prediction]
        raise InputError(
            f'kind = "{job.model.kind}" has no prior predictive check, because it has no rule for drawing new data. '
            f"The kinds that have one are {listed(kinds)}."
        )
    check_fits(40 * MOST_ROWS * draws, f"{draws:,} data sets", "Ask for fewer draws.")
    problem, stream = build_problem(job, source), Stream(job.seed).child("prior predictive")
    model, fitted = problem.model, problem.fitted
    assert fitted
    if flat := [name for name, prior in model.priors.items() if not prior.proper]:
        raise InputError(
            f"No data can be drawn from a flat prior. Give {listed(flat)} a proper prior, or leave it out."
        )
    values = {}
    for block in model.layout.blocks:
        shape = (len(block.terms),) * (2 if isinstance(block, Covariance) else 1) if block.terms else ()
        prior, rng = model.priors[block.name], stream.child(block.name).generator()
        if isinstance(block, Ordered):
            values[block.name] = _ascending(prior, block, draws, rng)
            values[block.name] += (values["coef"] @ prior.at)[:, None] if isinstance(prior, NormalAt) else 0.0
        else:
            values[block.name] = prior.draw((draws, *shape), rng) if block.columns else np.zeros((draws, 0))
    shapes = shapes_from_prior(model.terms, draws, stream.child("shapes").generator())
    posterior = Posterior(job, problem, fitted, np.arange(draws), model.layout.report(values), None, stream, shapes)
    all_new = tuple(np.full(group.units, -1) for group in model.groups)
    rows, replicates, expected = _simulated(posterior, Points(fitted.design, fitted.groupings, all_new, False))

    design = fitted.design
    observed = design.reported_response[rows]
    chances = expected / np.maximum(design.trials[rows], 1)[:, None] if fitted.regression.family.binary else None
    table = _statistics(observed, replicates, width, is_choice=design.tasks is not None)
    notes = [*problem.notes, *_findings(table, chances)]
    if len(rows) < len(design.response):
        notes.append(f"The check uses a random {len(rows):,} of the {len(design.response):,} rows.")
    return PriorPredictive(
        table=table,
        response=design.response_name,
        observed=observed,
        replicates=replicates.T,
        chances=None if chances is None else chances.T,
        priors=stated_priors(model),
        default_priors=default_priors(problem),
        notes=notes,
    )


def _ascending(prior: Any, block: Ordered, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from a vector's prior, given that they ascend. If its entries are alike, that is to sort them."""
    size = len(block.terms)
    if isinstance(prior, Elementwise) and not np.ptp(prior.hyperparameters().reshape(-1, size), axis=1).any():
        return np.sort(prior.draw((draws, size), rng))
    kept = np.zeros((0, size))
    for _ in range(MOST_TRIES):
        tried = prior.draw((draws, size), rng)
        if len(kept := np.vstack([kept, tried[np.all(np.diff(tried) > 0, axis=1)]])) >= draws:
            return kept[:draws]
    raise InputError(f"Draws from the prior for {block.name} hardly ever ascend. Space its means further apart.")


@np.errstate(all="ignore")  # a wide prior on the scale of a link may overflow, which is a finding too
def _simulated(posterior: Posterior, points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some rows of the design, in order, with their outcomes and their expected values as (rows, draws)."""
    chosen = posterior.stream.generator().random(points.places.shape[1]) < MOST_ROWS / len(points.design.response)
    pieces = [
        tuple(map(block.by_row, (block.places, block.outcome(), block.mean())))
        for part in posterior.parts(points, np.flatnonzero(chosen))
        for block in posterior.blocks(points, part)
    ]
    rows, outcomes, means = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(rows)
    return rows[order], outcomes[order], means[order]


@np.errstate(all="ignore")
def _statistics(observed: np.ndarray, replicates: np.ndarray, width: float, *, is_choice: bool) -> pa.Table:
    """Every choice set has one chosen row, so a choice has no statistic that could differ."""
    every = np.column_stack([observed, np.clip(np.nan_to_num(replicates, nan=np.inf), -1e150, 1e150)])
    statistics = {} if is_choice else {"mean": every.mean(axis=0)}
    if not np.isin(every, (0, 1)).all():
        statistics |= {"sd": every.std(axis=0), "median": np.median(every, axis=0)}
        statistics |= {"least": every.min(axis=0), "greatest": every.max(axis=0)}
        statistics |= (
            {"share of zeros": np.mean(every == 0, axis=0)} if np.any(observed == 0) or not np.any(every % 1) else {}
        )
    rows = [
        {"statistic": name, "observed": values[0]}
        | summary_of(values[1:], width)
        | {"at_most": np.mean(values[1:] <= values[0]), "at_least": np.mean(values[1:] >= values[0])}
        for name, values in statistics.items()
    ]
    return pa.Table.from_pylist(rows, STATISTICS)


def _findings(table: pa.Table, chances: np.ndarray | None) -> list[str]:
    rows = {row["statistic"]: row for row in table.to_pylist()}
    findings = []
    if rare := [name for name, row in rows.items() if min(row[side] for side in SIDES[name]) < RARE]:
        findings.append(
            f"Under {RARE:.0%} of the simulated data sets reach the data's {listed(rare)}. The priors make data like "
            "yours unlikely: check their centres and their widths."
        )
    if "sd" in rows and rows["sd"]["q50"] > TOO_WIDE * rows["sd"]["observed"]:
        findings.append(
            f"Most simulated data sets vary over {TOO_WIDE} times as much as the data. That seldom harms a posterior, "
            "but a Bayes factor pays for it."
        )
    if chances is not None and (share := np.mean(np.abs(chances - 0.5) > 0.5 - EXTREME_CHANCE)) > 0.5:
        findings.append(
            f"The priors put {share:.0%} of the rows' chances under {EXTREME_CHANCE:.0%} or over "
            f"{1 - EXTREME_CHANCE:.0%}. If you expect nothing so extreme, narrow the prior for coef."
        )
    return findings
