"""The covariances of unit effects as sds and correlations. It needs only the draws, and does not load JAX."""

import re
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distsens.results.result import Run, some_units

# Such as cov[x,x], cov_school[Intercept,x] and zero_cov[Intercept,Intercept].
COVARIANCE = re.compile(r"(?P<before>(?:[a-z]+_)?)cov(?P<after>(?:_.+?)?)\[(?P<pair>.+,.+)\]")


class Spread(NamedTuple):
    name: str
    kind: str  # sd or correlation
    group: str
    term: str
    values: np.ndarray


def spreads(run: Run) -> list[Spread]:
    """Each grouping's sds and then its correlations, and last the sd of a row's error. None if there are no units."""
    if not len(units := some_units(run)) or not run.info["job"].get("model", {}).get("formula"):
        return []
    found = []
    blocks: dict[tuple[str, str], dict[str, np.ndarray]] = {}
    for name in run.draws.column_names:
        if match := COVARIANCE.fullmatch(name):
            blocks.setdefault((match["before"], match["after"]), {})[match["pair"]] = run.draws[name].to_numpy()
    for (before, after), entries in blocks.items():
        group = _group_of(before, after[1:], units)
        halves = (pair[: len(pair) // 2] for pair in entries)  # a term may itself hold a comma
        sds = {term: np.sqrt(entries[f"{term},{term}"]) for term in halves if f"{term},{term}" in entries}
        part = f"{before[:-1]}: " if before else ""
        found += [Spread(f"{before}sd{after}[{term}]", "sd", group, part + term, sd) for term, sd in sds.items()]
        for a, b in combinations(sds, 2):
            values = entries[f"{a},{b}" if f"{a},{b}" in entries else f"{b},{a}"] / (sds[a] * sds[b])
            found.append(Spread(f"{before}cor{after}[{a},{b}]", "correlation", group, f"{part}{a} with {b}", values))
    if found and "sigma" in run.draws.column_names:
        found.append(Spread("sigma", "sd", "residual", "", run.draws["sigma"].to_numpy()))
    return found


def _group_of(before: str, after: str, units: pa.Table) -> str:
    """The grouping of a covariance, from what stands before and after `cov` in its name."""
    pairs = units.group_by(["group", "term"], use_threads=False).aggregate([]).to_pylist()
    groups = [pair["group"] for pair in pairs if not before or pair["term"].startswith(f"{before[:-1]}[")]
    name, _, ending = after.rpartition("_")  # a known matrix, or the number of a grouping that comes again
    return next((one for one in (after, f"gr({name},cov={ending})", name) if one in groups), groups[0])
