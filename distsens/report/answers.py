"""Quantities that were asked of a run: as a table for a terminal, and in plain sentences."""

from typing import Any

import pyarrow as pa
from rich.console import Console

from distsens.report import words
from distsens.report.terminal import line, print_estimates, print_rows

MOST_SHOWN, MOST_DERIVATIVES = 100, 5
ON_A_PRIOR = {"hangs": "It hangs on the prior for {}: {}.", "informs": "The prior for {} informs it: {}."}
DOMINATED = "The data dominate every prior."
ON_A_JOINT_ANSWER = (
    "The size is the root mean square of a term's effects. A small contour p says that they are not all zero: it is "
    "the share of the posterior that lies further out than zero."
)


def small(share: float) -> str:
    """A tail's share of the draws, which can show none under one in a hundred with any precision."""
    return "<0.01" if share < 0.01 else f"{share:.2f}"


def chance(share: float) -> str:
    """Draws cannot show a certainty."""
    return ">99%" if share > 0.99 else "<1%" if share < 0.01 else f"{share:.0%}"


def on_a_prior(row: dict[str, Any]) -> str:
    """It is empty if the data dominate, which is said once for all rows."""
    if row["prior_verdict"] in ON_A_PRIOR:
        return ON_A_PRIOR[row["prior_verdict"]].format(row["prior"], words.what_moves(row, "the answer"))
    return ""


def borderline(row: dict[str, Any]) -> str:
    text = f"Whether the interval holds {words.threshold(row)} is borderline: an end is within Monte Carlo error of it."
    return text if row["borderline"] else ""


def print_quantities(console: Console, table: pa.Table, width: float) -> None:
    shown = table.slice(0, MOST_SHOWN).to_pylist()
    thresholds = dict.fromkeys(row["against"] for row in shown if row["mean"] is not None)
    chances = {
        f"above {value:g}": [chance(row["above"]) if row["against"] == value else "" for row in shown]
        for value in thresholds
    }
    is_joint = "contour_p" in table.column_names
    if is_joint:
        chances = {"df": [str(row["df"]) for row in shown], "contour p": [small(row["contour_p"]) for row in shown]}
    print_estimates(console, "quantity", shown, chances, width)
    if is_joint:
        line(console, ON_A_JOINT_ANSWER)
    if "averaged_over" in table.column_names:
        line(console, f"Averaged over {shown[0]['averaged_over']}.")
    if len(table) > MOST_SHOWN:
        line(console, f"These are the first {MOST_SHOWN} of {len(table):,} rows. For all, add --out FILE.")
    is_dominated = set(table["prior_verdict"].to_pylist()) - {None} == {"data_dominate"}
    line(console, words.ERRORS_OF_ENDS + f" {DOMINATED}" * is_dominated)
    moved = [row for row in shown if row["prior_verdict"] in ON_A_PRIOR]
    for row in sorted(moved, key=lambda row: (row["prior_verdict"] != "hangs", -row["move"]))[:3]:
        line(console, f"{row['quantity']}. {on_a_prior(row)}", "yellow")
    for row in [row for row in shown if row["borderline"]][:10]:
        line(console, f"{row['quantity']}. {borderline(row)} More draws may settle it.", "yellow")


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
        name = ", ".join(row[key] for key in ("response", "check") if key in row)
        line(console, f"{name}: {row['finding']}", "" if row["passed"] else "bold yellow")
