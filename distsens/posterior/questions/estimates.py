"""A run's own estimates, with intervals of any width, as rows to print. Only an old derived value loads JAX."""

from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError
from distsens.numerics.draws import WIDTH, Draws, WeightedDraws
from distsens.runs.estimates.spreads import RESIDUAL, spreads
from distsens.runs.results.result import Run, is_sharded, pilot_ess_of
from distsens.runs.results.schemas import WEIGHT

Row = dict[str, Any]
ENDS = ("lower", "upper", "lower_mcse", "upper_mcse")


def parameter_rows(run: Run, width: float) -> list[Row]:
    """The rows of the run's summary."""
    rows = run.summary.to_pylist()
    draws = _best_draws(run)
    intervals = _summaries(run, draws, [draws[row["parameter"]].to_numpy() for row in rows], width)
    return [row | {end: interval[end] for end in ENDS} for row, interval in zip(rows, intervals, strict=True)]


def spread_rows(run: Run, width: float) -> list[Row]:
    """The sds and correlations, with a title in words as the `parameter`."""
    verdicts = run.info.get("prior_verdicts", {}) | {row["parameter"]: row for row in run.summary.to_pylist()}
    draws = _best_draws(run)
    every = spreads(run, draws)
    rows = _summaries(run, draws, [spread.values for spread in every], width)
    for spread, row in zip(every, rows, strict=True):
        row["parameter"] = f"{spread.group}: {spread.kind}" + f" of {spread.term}" * bool(spread.term)
        row["prior_verdict"] = verdicts.get(spread.name, {}).get("prior_verdict")
    return rows


def derived_rows(run: Run, width: float) -> list[Row]:
    """A run keeps no draws of these. Those that are not expressions have only the intervals that were stored."""
    rows = run.derived.to_pylist()
    for row in rows:
        if width == WIDTH and row["lower"] is not None:
            continue
        stored = ("q05", "q95", "q05_mcse", "q95_mcse")
        row |= {end: row[name] if width == 0.9 else None for end, name in zip(ENDS, stored, strict=True)}
        if text := run.info["job"].get("derived", {}).get(row["parameter"]):
            from distsens.posterior.questions.expressions import derive  # loads JAX

            with suppress(InputError):  # it was a Python function
                (interval,) = _summaries(run, run.draws, [derive(run, text).values[:, 0]], width)
                row |= {end: interval[end] for end in ENDS}
    return rows


def pooled_rows(run: Run, width: float) -> list[Row]:
    """What a meta-analysis leads with. Any other run has no such rows."""
    if not is_meta_analysis(run) or run.verdict == "failed":
        return []
    from distsens.posterior.questions.pooling import pooled  # loads JAX

    try:
        return pooled(run, 1).table(width).to_pylist()
    except InputError:  # as when the files of sharded data have gone
        return []


def is_meta_analysis(run: Run) -> bool:
    """Whether its rows have known standard errors."""
    return run.info["data"].get("known_errors", False)


def group_sizes(run: Run) -> dict[str, int]:
    """The number of levels of each grouping that has random effects."""
    groups = dict.fromkeys(spread.group for spread in spreads(run) if spread.group != RESIDUAL)
    if is_sharded(run):
        counts = run.info["data"]["shards"].get("units", {})
        return {group: counts.get(group, run.info["data"]["units"]) for group in groups}
    return {group: len(run.units.filter(pc.field("group") == group)["unit"].unique()) for group in groups}


def _best_draws(run: Run) -> pa.Table:
    """The table that the run's summary was made from."""
    return run.weighted_draws if len(run.weighted_draws) else run.draws


def _summaries(run: Run, draws: pa.Table, columns: list[np.ndarray], width: float) -> list[Row]:
    """Each column has a value for each row of `draws`."""
    if not columns:
        return []
    if WEIGHT in draws.column_names:
        figures = WeightedDraws(np.column_stack(columns), draws[WEIGHT].to_numpy()).summary(width)
    else:
        by_chain = np.column_stack(columns).reshape(draws["chain"][-1].as_py() + 1, -1, len(columns))
        unread = np.full(len(columns), np.nan)  # the effective sizes, which serve only the errors of means
        figures = Draws(by_chain, unread, pilot_ess_of(run)).summary(width)
    return [dict(zip(figures, values, strict=True)) for values in zip(*figures.values(), strict=True)]
