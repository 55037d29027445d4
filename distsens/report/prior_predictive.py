"""Prints a prior predictive check."""

import numpy as np
from rich.console import Console

from distsens.report.terminal import line, print_priors, print_rows
from distsens.results.prior_predictive import PriorPredictive


def print_prior_predictive(console: Console, found: PriorPredictive) -> None:
    print_priors(console, found.priors, found.default_priors, "Priors")
    console.print()
    line(console, f"{len(found.replicates):,} data sets of {found.response}, drawn from these priors", "bold")
    rows = [
        [
            row["statistic"],
            *(f"{row[key]:.4g}" for key in ("observed", "q05", "q50", "q95")),
            *(f"{row[key]:.1%}" for key in ("at_most", "at_least")),
        ]
        for row in found.table.to_pylist()
    ]
    if rows:
        print_rows(console, [["statistic", "data", "5%", "50%", "95%", "at most data", "at least data"], *rows])
    if found.chances is not None:
        low, middle, high = np.quantile(found.chances, [0.25, 0.5, 0.75])
        line(console, f"The quartiles of a row's chance are {low:.3f}, {middle:.3f} and {high:.3f}.")
    if found.default_priors:
        line(console, "Defaults are scaled to these very data, so to agree with them is no test of a default.")
    for note in found.notes:
        line(console, f"Note: {note}", "yellow")
