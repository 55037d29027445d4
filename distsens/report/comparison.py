"""Prints cross-validation and comparisons."""

from typing import Any

import numpy as np
from rich.console import Console

from distsens.posterior.comparison.outcomes import Comparison, CrossValidation
from distsens.report.terminal import line, print_rows

CLEAR_DIFFERENCE = 4  # in elpd; the standard error of a smaller one is not to be relied on
HOW = {
    "weighted": "by importance weights",
    "integrated": "by weights, with their unit effects integrated out",
    "refit": "by refitting",
}


def print_cross_validation(console: Console, outcome: CrossValidation) -> None:
    how = f"in {outcome.folds} folds" if outcome.folds else "one at a time"
    line(console, f"Leaving out {len(outcome.table):,} {outcome.left_out}, {how}", "bold")
    line(console, f"elpd: {outcome.elpd:.1f} ± {outcome.se:.1f}" + " (unreliable)" * (not outcome.reliable), indent=2)
    if not outcome.folds:
        methods = outcome.table["method"].to_pylist()
        for method, words in HOW.items():
            if count := methods.count(method):
                line(console, f"{count:,} {words}", indent=2)
        if len(k := outcome.pareto_k[np.isfinite(outcome.pareto_k) & np.not_equal(methods, "refit")]):
            line(console, f"Pareto k: median {np.median(k):.2f}, largest {k.max():.2f}", indent=2)
    _print_warnings(console, outcome.notes)


def print_comparison(console: Console, outcome: Comparison, *, on_defaults: bool) -> None:
    rows = outcome.table.to_pylist()
    shown = {
        "log_evidence": "log evidence",
        "log_evidence_se": "se",
        "log_bayes_factor": "log Bayes factor",
        "se": "se",
    }
    shown |= {"elpd": "elpd", "elpd_diff": "elpd difference", "elpd_diff_se": "se"}
    shown = {name: heading for name, heading in shown.items() if outcome.table[name].null_count < len(rows)}
    cells = [[row["run"], row["verdict"], *(_number(row, name) for name in shown)] for row in rows]
    print_rows(console, [["run", "verdict", *shown.values()], *cells])
    if "log_bayes_factor" in shown:
        line(console, "Bayes factors are against the run with the most evidence.")
    if "elpd" in shown:
        line(
            console,
            f"Differences in elpd are from the first run, leaving out {outcome.left_out}. Higher predicts better.",
        )
        for row in rows[1:]:
            line(console, f"{row['run']}: {_in_words(row, rows[0])}", indent=2)
    if changes := outcome.sensitivity.to_pylist():
        console.print()
        line(console, "The log Bayes factor if a prior were changed, in every run that has it", "bold")
        cells = [
            [
                row["run"],
                row["prior"],
                _with_error(row, "narrower"),
                f"{row['log_bayes_factor']:.2f}",
                _with_error(row, "wider"),
            ]
            for row in sorted(changes, key=lambda row: -row["log_bayes_factor"])
        ]
        print_rows(console, [["run", "prior", "half as wide", "as it is", "twice as wide"], *cells])
        if on_defaults:
            line(
                console,
                "Note: some of these priors are defaults. State your own before you rely on a Bayes factor.",
                "yellow",
            )
    _print_warnings(console, outcome.notes)


def _in_words(row: dict[str, Any], first: dict[str, Any]) -> str:
    if row["unreliable"] or first["unreliable"]:
        return "this difference is unreliable."
    if abs(row["elpd_diff"]) < max(CLEAR_DIFFERENCE, 2 * row["elpd_diff_se"]):
        return "no clear difference."
    return "it predicts better, although it has less evidence." if row["elpd_diff"] > 0 else "it predicts worse."


def _number(row: dict[str, Any], name: str) -> str:
    return "" if row[name] is None else format(row[name], ".1f" if name.startswith("elpd") else ".3f")


def _with_error(row: dict[str, Any], name: str) -> str:
    return "unknown" if row[name] is None else f"{row[name]:.2f} ± {row[f'{name}_se']:.2f}"


def _print_warnings(console: Console, notes: list[str]) -> None:
    for note in notes:
        line(console, f"Warning: {note}", "yellow")
