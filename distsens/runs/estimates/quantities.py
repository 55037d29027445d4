"""Quantities that are worked out from a run's draws, and the one table in which every question gives them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.checks.chains import mean_ess
from distsens.numerics.draws import WIDTH, Draws, in_equal_chains
from distsens.runs.estimates.influence import influence_on
from distsens.runs.estimates.spreads import spreads
from distsens.runs.results.result import Run, pilot_ess_of, with_verdict

ROWS_KEY, RUN_KEY = b"distsens.draw_rows", b"distsens.run"
WIDTH_KEY = b"distsens.width"
BORDERLINE = 2  # Monte Carlo errors
# A label of the same name gets an underscore after it.
RESERVED = (
    *("quantity", "mean", "sd", "q05", "q50", "q95", "lower", "upper", "above_zero", "mcse"),
    *("q05_mcse", "q95_mcse", "lower_mcse", "upper_mcse", "against", "above", "borderline", "move", "moved_by"),
    *("prior", "shift", "shift_se", "prior_verdict", "draws", "estimable", "averaged_over"),
)


@dataclass(frozen=True)
class Quantities:
    run: Run
    names: list[str]
    values: np.ndarray  # (draws, quantities)
    rows: np.ndarray  # of the run's table of draws
    labels: dict[str, Any] = field(default_factory=dict)  # columns that say what each quantity is
    notes: list[str] = field(default_factory=list)
    against: Any = field(default=0.0, kw_only=True)  # the value of no effect, for all or for each: one for a ratio
    averaged_over: str = field(default="", kw_only=True)  # the rows and units, in words

    @jax_settings()
    def table(self, width: float = WIDTH, *, with_draws: bool = False) -> pa.Table:
        draws, rows = self.in_chains()
        labels = {name + "_" * (name in RESERVED): column for name, column in self.labels.items()}
        columns = {"quantity": pa.array(self.names, pa.string())} | labels
        columns |= interval_figures(draws, width, self.against) | self._verdicts(draws, rows)
        if self.averaged_over:
            columns["averaged_over"] = [self.averaged_over] * len(self.names)
        table = pa.table(columns, metadata={WIDTH_KEY: repr(float(width))})
        return with_joint_draws(table, self.values.T, self.run, self.rows) if with_draws else table

    def named(self, names: list[str]) -> "Quantities":
        """Only these, in this order, and without their labels."""
        if names == self.names:
            return self
        positions = {name: position for position, name in enumerate(self.names)}
        kept = [positions[name] for name in names]
        against = np.broadcast_to(self.against, len(self.names))[kept]
        return Quantities(self.run, names, self.values[:, kept], self.rows, notes=self.notes, against=against)

    def in_chains(self) -> tuple[Draws, np.ndarray]:
        """The values in chains of one length, and the rows of the run's draws that those keep."""
        kept = in_equal_chains(self.run.draws["chain"].to_numpy()[self.rows])
        by_chain = self.values[kept]
        if pilot := pilot_ess_of(self.run):
            ess = np.full(len(self.names), 1 / (1 / kept.size + 1 / pilot))
            return Draws(by_chain, ess, pilot), self.rows[kept.ravel()]
        ess, varies = np.full(len(self.names), float(kept.size)), by_chain.std(axis=(0, 1)) > 0
        if varies.any():
            ess[varies] = mean_ess(by_chain[..., varies])
        return Draws(by_chain, ess), self.rows[kept.ravel()]

    def _verdicts(self, draws: Draws, rows: np.ndarray) -> dict[str, pa.Array]:
        """A quantity that is one of the run's estimates is judged on all its draws, so that it has one verdict."""
        columns = influence_on(self.run, rows, draws).columns()
        if len(self.rows) == len(self.run.draws):
            return columns
        estimates = estimates_of(self.run)
        some, picks, twins = estimates.values[self.rows[:3]], np.arange(len(self.names)), list[str]()
        for column, position in np.argwhere(np.isclose(self.values[:3, :, None], some[:, None], 1e-7, 0).all(axis=0)):
            picks[column] = len(self.names) + len(twins)
            twins.append(estimates.names[position])
        if not twins:
            return columns
        draws, rows = estimates.named(twins).in_chains()
        of_twins = influence_on(self.run, rows, draws).columns()
        return {name: pa.concat_arrays([column, of_twins[name]]).take(picks) for name, column in columns.items()}

    @property
    def warnings(self) -> list[str]:
        return with_verdict(self.run, self.notes)


def estimates_of(run: Run) -> Quantities:
    """The parameters of the summary, and then the sds and correlations of the unit effects."""
    columns = {name: run.draws[name].to_numpy() for name in run.summary["parameter"].to_pylist()}
    columns |= {spread.name: spread.values for spread in spreads(run)}
    return Quantities(run, list(columns), np.column_stack(list(columns.values())), np.arange(len(run.draws)))


def interval_figures(
    draws: Draws, width: float, against: Any, weights: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Estimates with their Monte Carlo errors, and how they stand to the value of no effect."""
    values = draws.values
    figures = draws.summary(width, weights)
    figures["above_zero"] = np.average(values > 0, axis=0, weights=weights)
    figures["against"] = np.broadcast_to(against, values.shape[1]).astype(float)
    figures["above"] = np.average(values > figures["against"], axis=0, weights=weights)
    near = [np.abs(figures[name] - against) < BORDERLINE * figures[f"{name}_mcse"] for name in ("lower", "upper")]
    # An sd's lower end can be near zero too, but it could never cross it.
    return figures | {"borderline": np.any(near, axis=0) & (figures["above"] > 0) & (figures["above"] < 1)}


def width_of(table: Any) -> float:
    """The width of a table's `lower` and `upper`. Anything that does not state one has the default."""
    metadata = table.schema.metadata if isinstance(table, pa.Table) else None
    return float((metadata or {}).get(WIDTH_KEY, WIDTH))


def as_lists(values: np.ndarray) -> pa.Array:
    """An array of (rows, draws) as one column."""
    return pa.FixedSizeListArray.from_arrays(np.ascontiguousarray(values, float).ravel(), values.shape[1])


def with_joint_draws(table: pa.Table, values: np.ndarray, run: Run, rows: np.ndarray) -> pa.Table:
    return marked(table.append_column("draws", as_lists(values)), run, rows)


def marked(table: pa.Table, run: Run, rows: np.ndarray) -> pa.Table:
    """The table, with metadata that say which draws of which run its lists of draws go with."""
    marks = {ROWS_KEY: ",".join(map(str, rows)), RUN_KEY: _fingerprint(run)}
    return table.replace_schema_metadata((table.schema.metadata or {}) | marks)


def from_table(run: Run, table: pa.Table) -> Quantities:
    """The quantities of a table that was made with its draws. Its rows may have been filtered since."""
    metadata: Mapping[bytes, bytes] = table.schema.metadata or {}
    if "draws" not in table.column_names or ROWS_KEY not in metadata:
        raise InputError("This table has no draws. Make it again with draws=True, and pass the Arrow table as it is.")
    if metadata.get(RUN_KEY) != _fingerprint(run):
        raise InputError("This table was made from another run. Pass the run that it came from.")
    if "estimable" in table.column_names:
        table = table.filter(table["estimable"])
    if not len(table):
        raise InputError("This table has no rows with draws. Keep at least one.")
    values = table["draws"].combine_chunks().flatten().to_numpy().reshape(len(table), -1).T
    rows = np.array(metadata[ROWS_KEY].split(b",")).astype(int)
    against = table["against"].to_numpy() if "against" in table.column_names else 0.0
    averaged_over = table["averaged_over"][0].as_py() if "averaged_over" in table.column_names else ""
    return Quantities(run, names_in(table), values, rows, against=against, averaged_over=averaged_over)


def names_in(table: pa.Table) -> list[str]:
    """The name of each row of a table of quantities or of predictions."""
    if "quantity" in table.column_names:
        return table["quantity"].to_pylist()
    labels = table.select([name for name in ("row", "category", "response") if name in table.column_names]).to_pylist()
    return [f"prediction[{', '.join(map(str, label.values()))}]" for label in labels]


def _fingerprint(run: Run) -> bytes:
    return hashlib.sha256(run.draws.column(2).to_numpy().tobytes()).hexdigest().encode()
