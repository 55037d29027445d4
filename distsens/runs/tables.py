"""Draws and their summaries as the tables of a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.numerics.draws import Draws, WeightedDraws
from distsens.runs.results import schemas
from distsens.runs.results.schemas import WEIGHT
from distsens.runs.results.tables import long_table
from distsens.samplers.base import Outcome


def summary_table(names: Sequence[str], draws: Draws | WeightedDraws, outcome: Outcome | None = None) -> pa.Table:
    """Given the sampler's outcome, the table has its diagnostics too."""
    columns: dict[str, Any] = {"parameter": names, "ess": draws.ess} | draws.figures
    if outcome and outcome.mixing:
        columns |= {"rhat": outcome.mixing.rhat, "inefficiency": outcome.inefficiency}
    if outcome and outcome.ratio:
        columns |= {"gradient_r": outcome.ratio.value, "gradient_r_se": outcome.ratio.se}
    return schemas.conformed(pa.table(columns), "summary")


def draws_table(names: list[str], draws: Draws) -> pa.Table:
    chain, draw = np.divmod(np.arange(len(draws.values)), draws.by_chain.shape[1])
    return pa.table({"chain": chain, "draw": draw} | dict(zip(names, draws.values.T, strict=True)))


def weighted_draws_table(names: list[str], draws: WeightedDraws) -> pa.Table:
    return pa.table([draws.weights, *draws.values.T], names=[WEIGHT, *names])


def burn_in_table(traces: Sequence[Any]) -> pa.Table:
    return pa.concat_tables(
        long_table({"chain": [chain], "sweep": range(1, len(trace.largest) + 1)}, trace._asdict(), "burn_in")
        for chain, trace in enumerate(traces)
    )
