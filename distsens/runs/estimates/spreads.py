"""The covariances of unit effects as sds and correlations. It needs only the draws, and does not load JAX."""

from itertools import combinations, combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distsens.runs.results.layout import layout_of
from distsens.runs.results.result import Run

RESIDUAL = "residual"  # in place of a grouping, for the rows' errors


class Spread(NamedTuple):
    name: str
    kind: str  # sd or correlation
    group: str
    term: str
    values: np.ndarray


def spreads(run: Run, draws: pa.Table | None = None) -> list[Spread]:
    """Each grouping's sds and then its correlations, and last the sd of a row's error. None if there are no units.

    They are worked out from the run's draws, or from those given.
    """
    draws = run.draws if draws is None else draws
    rows = []
    for block in layout_of(run):
        if block.kind != "covariance" or not block.group:
            continue
        pairs = combinations_with_replacement(block.terms, 2)
        entries = {pair: draws[column].to_numpy() for pair, column in zip(pairs, block.columns, strict=True)}
        sds = {term: np.sqrt(entries[term, term]) for term in block.terms}
        prefix = block.predictor or ""
        sd_name, cor_name = (prefix + block.name.removeprefix(prefix).replace("cov", word, 1) for word in ("sd", "cor"))
        part = f"{block.predictor}: " if block.predictor else ""
        rows += [Spread(f"{sd_name}[{term}]", "sd", block.group, part + term, sd) for term, sd in sds.items()]
        for a, b in combinations(sds, 2):
            values = entries[a, b] / (sds[a] * sds[b])
            rows.append(Spread(f"{cor_name}[{a},{b}]", "correlation", block.group, f"{part}{a} with {b}", values))
    if rows and "sigma" in draws.column_names:
        rows.append(Spread("sigma", "sd", RESIDUAL, "", draws["sigma"].to_numpy()))
    return rows
