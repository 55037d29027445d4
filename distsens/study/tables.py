"""Draws and what is found from them as the tables of a run."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.diagnostics.gradient_ratio import GradientRatio
from distsens.results import schemas
from distsens.sampling.draws import Draws
from distsens.sensitivity.burn_in import Trace
from distsens.study.chains import Chains


def long_table(axes: Mapping[str, Sequence[Any]], numbers: Mapping[str, np.ndarray], name: str) -> pa.Table:
    """One row for each combination of the axes' labels, the last varying fastest."""
    schema: Any = schemas.TABLES[name]
    positions = np.indices([len(own) for own in axes.values()]).reshape(len(axes), -1)
    labels = {
        key: pa.array(axes[key], schema.field(key).type).take(at) for key, at in zip(axes, positions, strict=True)
    }
    return pa.table(labels | {key: np.ravel(own) for key, own in numbers.items()}, schema)


def summary_table(
    names: Sequence[str], draws: Draws, chains: Chains | None = None, ratio: GradientRatio | None = None
) -> pa.Table:
    sd = draws.values.std(axis=0, ddof=1)
    columns = {"parameter": names, "mean": draws.values.mean(axis=0), "sd": sd}
    columns |= {"mcse": sd / np.sqrt(draws.ess), "ess": draws.ess}
    columns |= dict(zip(["q05", "q50", "q95"], np.quantile(draws.values, [0.05, 0.5, 0.95], axis=0), strict=True))
    columns |= {"rhat": chains.mixing.rhat, "inefficiency": chains.inefficiency} if chains else {}
    columns |= {"gradient_r": ratio.value, "gradient_r_se": ratio.se} if ratio else {}
    return schemas.conformed(pa.table(columns), "summary")


def draws_table(names: list[str], draws: Draws) -> pa.Table:
    chain, draw = np.divmod(np.arange(len(draws.values)), draws.by_chain.shape[1])
    return pa.table({"chain": chain, "draw": draw} | dict(zip(names, draws.values.T, strict=True)))


def burn_in_table(traces: list[Trace]) -> pa.Table:
    return pa.concat_tables(
        long_table({"chain": [chain], "sweep": range(1, len(trace.largest) + 1)}, trace._asdict(), "burn_in")
        for chain, trace in enumerate(traces)
    )
