"""Prints a prior predictive check."""

import numpy as np
from rich.console import Console

from distsens.report import words
from distsens.report.terminal import line, print_priors, print_rows
from distsens.runs.results.prior_predictive import PriorPredictive


def print_prior_predictive(console: Console, check: PriorPredictive, width: float) -> None:
    print_priors(console, check.priors, check.default_priors, "Priors")
    console.print()
    line(console, f"{len(check.replicates):,} data sets of {check.response}, drawn from these priors", "bold")
    rows = [
        [
            row["statistic"],
            *(f"{row[key]:.{4 if key == 'observed' else 3}g}" for key in ("observed", "lower", "q50", "upper")),
            *(f"{row[key]:.1%}" for key in ("at_most", "at_least")),
        ]
        for row in check.table.to_pylist()
    ]
    if rows:
        lower, _, upper, _ = words.end_headings(width)
        print_rows(console, [["statistic", "data", lower, "50%", upper, "at most data", "at least data"], *rows])
    if check.chances is not None:
        low, middle, high = np.quantile(check.chances, [0.25, 0.5, 0.75])
        line(console, f"The quartiles of a row's chance are {low:.3f}, {middle:.3f} and {high:.3f}.")
    if check.default_priors:
        line(console, "Defaults are scaled to these very data, so to agree with them is no test of a default.")
    for note in check.notes:
        line(console, f"Note: {note}", "yellow")
