"""Adds to a run the verdict on the priors for each of its estimates, and for each prior the estimate that it moves."""

import numpy as np
import pyarrow as pa

from distsens.errors import InputError
from distsens.numerics.backend.compiled import jax_settings
from distsens.runs.estimates.influence import Influence, influence_on
from distsens.runs.estimates.quantities import Quantities, estimates_of
from distsens.runs.results import schemas
from distsens.runs.results.result import Run, altered
from distsens.runs.results.schemas import PRIOR_VERDICTS

KEY = "prior_verdicts"  # of run.json. It holds those of the sds and correlations, which have no row in a table
COLUMNS = ("prior_verdict", "prior", "move", "moved_by")


@jax_settings()
def with_prior_verdicts(run: Run, derived: np.ndarray | None = None) -> Run:
    """`derived` has the draws of the rows of that table. A run that has its verdicts, or failed, is left as it is."""
    if KEY in run.info or run.verdict == "failed" or run.info["job"].get("sensitivity", {}).get("methods") == []:
        return run
    estimates = estimates_of(run)
    names, values = estimates.names, estimates.values
    if derived is not None:
        names, values = names + run.derived["parameter"].to_pylist(), np.hstack([values, derived])
    draws, rows = Quantities(run, names, values, estimates.rows).in_chains()
    try:
        influence = influence_on(run, rows, draws)
    except InputError as error:  # as when a chain stuck, which the run's own verdict reports
        notes = [*run.info["notes"], f"The estimates have no verdict on the priors. {error}"]
        return altered(run, info=run.info | {KEY: {}, "notes": notes})
    verdicts = pa.table(influence.columns()).select(COLUMNS)
    parameters, spreads = len(run.summary), len(estimates.names)
    of_spreads = dict(zip(names[parameters:spreads], verdicts[parameters:spreads].to_pylist(), strict=True))
    summary = _with_columns(run.summary, verdicts[:parameters])
    return altered(
        run,
        info=run.info | {KEY: of_spreads},
        summary=summary,
        derived=run.derived if derived is None else _with_columns(run.derived, verdicts[spreads:]),
        robustness=_ranked(run.robustness, influence, names, summary),
    )


def _with_columns(table: pa.Table, verdicts: pa.Table) -> pa.Table:
    for name in COLUMNS:
        table = table.set_column(table.column_names.index(name), name, verdicts[name])
    return table


def _ranked(robustness: pa.Table, influence: Influence, names: list[str], summary: pa.Table) -> pa.Table:
    """Gives each prior the worst verdict that it has on any estimate, unless its Hellinger measure's is worse."""
    rows = robustness.to_pylist()
    estimates = {row["parameter"]: row for row in summary.to_pylist()}
    for row in rows:
        worst = row["verdict"]
        if row["part_of"] is None and row["prior"] in influence.priors:
            position = influence.priors.index(row["prior"])
            cell = position, int(influence.ranks[position].argmax())
            row |= {"moved": names[cell[1]], "move": influence.moves[cell], "moved_by": str(influence.moved_by[cell])}
            worst = PRIOR_VERDICTS[influence.levels[cell]]
        elif (estimate := estimates.get(row["prior"])) and estimate["prior"] == row["part_of"]:
            worst = estimate["prior_verdict"]
        row["prior_verdict"] = "improper" if row["verdict"] == "improper" else max(row["verdict"], worst, key=_level)
        if row["verdict"] == "data_dominate" != worst:  # the measure sees only hyperparameters, and cannot promise that
            row["verdict"] = "informs"
    rows.sort(key=lambda row: (row["part_of"] is not None, -_level(row["prior_verdict"]), -(row["move"] or 0)))
    return pa.Table.from_pylist(rows, schemas.ROBUSTNESS)


def _level(verdict: str) -> int:
    return PRIOR_VERDICTS.index(verdict) if verdict in PRIOR_VERDICTS else -1
