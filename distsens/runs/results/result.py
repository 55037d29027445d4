"""What a run gives back."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from distsens.numerics.draws import shared_ess
from distsens.runs.results.export import write_tables
from distsens.runs.results.parts import DRAWS, Parts, ReadWhenAsked, draws_in, in_order


@dataclass(frozen=True, repr=False, eq=False)
class Run:
    """The tables of a run, and `info`, the contents of its run.json. Look at `verdict` first."""

    info: dict[str, Any]
    summary: pa.Table
    draws: pa.Table
    weighted_draws: pa.Table
    units: pa.Table
    sensitivity: pa.Table
    robustness: pa.Table
    chain_summary: pa.Table
    data: pa.Table
    effects: pa.Table
    derived: pa.Table
    states: pa.Table
    norms: pa.Table
    burn_in: pa.Table
    draw_jacobians: pa.Table
    circular: pa.Table
    risks: pa.Table
    design: pa.Table
    path: Path | None = None

    @property
    def verdict(self) -> str:
        """`ok`, `doubtful` or `failed`."""
        return self.info["verdict"]

    @property
    def reasons(self) -> list[str]:
        """Why the verdict is not `ok`."""
        return self.info["reasons"]

    @property
    def method(self) -> str:
        """The sampler behind `summary` and `draws`."""
        return self.info["method"]

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood. None under an improper prior, or without the threshold sampler."""
        return self.info["log_evidence"]

    @property
    def log_evidence_se(self) -> float | None:
        return self.info["log_evidence_se"]

    def to_pandas(self) -> dict[str, Any]:
        """Every table that has rows, as a data frame."""
        return {name: table.to_pandas() for name, table in _tables(self).items() if len(table)}

    def to_csv(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Writes every table that has rows, but `effects`. A spreadsheet can take no text in them for a formula."""
        tables = _tables(self)
        del tables["effects"]
        return write_tables(tables, Path(folder).expanduser())

    def __repr__(self) -> str:
        where = f", in {self.path}" if self.path else ""
        return (
            f"<Result {self.verdict}: {len(self.draws):,} {self.method} draws of {len(self.summary)} parameters{where}>"
        )


Run.units = ReadWhenAsked("units")  # those of sharded data are on disk, in parts


def is_sharded(run: Run) -> bool:
    """Whether its data stayed in their files, so that it has no copy of them."""
    return "shards" in run.info["data"]


def some_units(run: Run) -> pa.Table:
    """The table of units; or a random sample of it, if it is on disk in parts."""
    return units.sample() if isinstance(units := vars(run)["units"], Parts) else units


def with_parts_read(run: Run) -> Run:
    """The same run, with any table of units that is on disk in memory, and so with any draws of their effects."""
    if not (isinstance(parts := vars(run)["units"], Parts) and len(run.effects)):
        return altered(run, units=run.units)
    table = in_order(pa.concat_tables(parts.with_draws(path.name) for path in parts.paths()))
    effects = pa.table([run.effects["row"], list(draws_in(table).T.copy())], schema=run.effects.schema)
    return altered(run, units=table.drop_columns(DRAWS), effects=effects)


def altered(run: Run, **changes: Any) -> Run:
    """As `dataclasses.replace`, but a table that is on disk is not read."""
    return type(run)(**vars(run) | changes)


def has_independent_draws(run: Run) -> bool:
    """Whether they came from the threshold sampler's pilot, and not from chains."""
    return "pilot" in run.info["diagnostics"][run.method]


def pilot_ess_of(run: Run) -> float | None:
    """What `Draws` must know to give the errors of the run's draws. Chains have none."""
    if not has_independent_draws(run):
        return None
    record = run.info["diagnostics"][run.method]
    if "draws_ess" not in record:  # up to format 3, a separate pilot set the thresholds
        return record["pilot"]["ess"]
    return shared_ess(run.info["job"]["sampler"]["draws"], record["draws_ess"])


def with_verdict(run: Run, notes: Sequence[str]) -> list[str]:
    doubt = [] if run.verdict == "ok" else [f"The run's verdict is {run.verdict}, and that goes for these figures too."]
    return list(dict.fromkeys([*notes, *doubt]))


def made_elsewhere(run: Run) -> bool:
    """Whether it holds another program's draws, and so has no model."""
    return "model" not in run.info["job"]


@dataclass(frozen=True, eq=False)
class WhatIf:
    """A run under other priors. Look at `method` first: a change may have been declined."""

    table: pa.Table
    tipping: pa.Table
    priors: dict[str, dict[str, Any]]
    method: str  # reweighted, refit, declined, or none if nothing was changed
    pareto_k: float | None
    ess: float | None
    notes: list[str]
    refit: Run | None
    log_evidence: float | None = None  # under the new priors, if the run or its refit recorded one
    log_evidence_se: float | None = None
    log_evidence_change: float | None = None  # from the run's, which is the log Bayes factor of the new priors
    log_evidence_change_se: float | None = None
    width: float = 0.95  # of the intervals in `table`, and of those that `tipping` is about


@dataclass(frozen=True, eq=False)
class LocalSensitivity:
    """Of one prior. `se` and `pareto_k` are None for a density on a grid."""

    worst: float
    median: float
    least: float
    kl_worst: float
    calibrated: float
    epsilon: float
    worst_prior: dict[str, float]
    se: float | None
    pareto_k: float | None
    circular: pa.Table


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """Every table starts with the columns of the grid. Look at the verdicts in `cells` first."""

    cells: pa.Table
    summary: pa.Table
    derived: pa.Table
    sensitivity: pa.Table
    norms: pa.Table
    robustness: pa.Table
    path: Path

    def to_csv(self, folder: str | os.PathLike[str]) -> list[Path]:
        return write_tables(_tables(self), Path(folder).expanduser())

    def __repr__(self) -> str:
        return f"<Sweep: {self.cells['verdict'].to_pylist().count('ok')} of {len(self.cells)} cells ok, in {self.path}>"


def _tables(holder: Run | Sweep) -> dict[str, pa.Table]:
    """The design is left out: it is for building the model again, and not for reading."""
    names = [name for name, table in vars(holder).items() if isinstance(table, pa.Table | Parts) and name != "design"]
    return {name: getattr(holder, name) for name in names}
