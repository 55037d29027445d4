"""Quantities that were asked of a run: as a table for a terminal, and in plain sentences."""

from typing import Any

import pyarrow as pa
from rich.console import Console

from distsens.report import words
from distsens.report.terminal import line, print_rows

MOST_SHOWN, MOST_DERIVATIVES = 100, 5
ON_A_PRIOR = {
    "hangs": "It hangs on the prior for {prior}: moving that by one sd moves the estimate by {shift:.2g} sds.",
    "informs": "The prior for {prior} informs it: moving that by one sd moves the estimate by {shift:.2g} sds.",
    "data_dominate": "The data dominate every prior.",
    None: "",
}


def chance(share: float) -> str:
    """Draws cannot show a certainty."""
    return ">99%" if share > 0.99 else "<1%" if share < 0.01 else f"{share:.0%}"


def on_a_prior(row: dict[str, Any]) -> str:
    return ON_A_PRIOR[row["prior_verdict"]].format(**row)


def print_quantities(console: Console, table: pa.Table, width: float | None) -> None:
    ends = {"q05": 0.05, "q95": 0.95} if width is None else {"lower": (1 - width) / 2, "upper": (1 + width) / 2}
    shown = table.slice(0, MOST_SHOWN).to_pylist()
    rows = [["quantity", "mean", "sd", *(f"{100 * level:g}%" for level in ends.values()), "above 0", "prior", "shift"]]
    for row in shown:
        if row["mean"] is None:
            rows.append([row["quantity"], "not estimable", *[""] * (len(rows[0]) - 2)])
            continue
        numbers = [words.rounded(row[name], row["sd"]) for name in ("mean", "sd", *ends)]
        prior = [row["prior"], f"{row['shift']:.2f}"] if row["prior"] else ["", ""]
        rows.append([row["quantity"], *numbers, chance(row["above_zero"]), *prior])
    print_rows(console, rows)
    if len(table) > MOST_SHOWN:
        line(console, f"These are the first {MOST_SHOWN} of {len(table):,} rows. For all, add --out FILE.")
    verdicts = set(table["prior_verdict"].to_pylist()) - {None}
    if verdicts:
        line(console, "The shift is the most that a mean moves, in its sds, when that prior moves by one of its sds.")
    if verdicts == {"data_dominate"}:
        line(console, ON_A_PRIOR["data_dominate"])
    for row in [row for row in shown if row["prior_verdict"] in ("hangs", "informs")][:10]:
        line(console, f"{row['quantity']}. {on_a_prior(row)}", "yellow")


def print_derivatives(console: Console, table: pa.Table) -> None:
    """For each quantity, the hyperparameters that move its mean most."""
    frame = table.to_pandas().query("statistic == 'mean'")
    frame = frame[frame["scaled"].abs().groupby(frame["parameter"]).rank("first", ascending=False) <= MOST_DERIVATIVES]
    rows = [["derivative of the mean of", "in", "derivative", "se", "scaled"]]
    for row in frame[:MOST_SHOWN].itertuples():
        numbers = [words.rounded(value, 10 * row.se) for value in (row.derivative, row.se)]
        rows.append([row.parameter, row.hyperparameter, *numbers, f"{row.scaled:.3f}"])
    console.print()
    print_rows(console, rows)


def print_checks(console: Console, checks: pa.Table) -> None:
    if not len(checks):
        line(console, "This model has nothing that its residuals could show to be wrong.")
    for row in checks.to_pylist():
        line(console, f"{row['check']}: {row['finding']}", "" if row["passed"] else "bold yellow")
