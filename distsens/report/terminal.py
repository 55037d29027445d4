"""Prints results. Users' text goes through `plain`, so that it is never taken for markup or an escape."""

import io
from collections import Counter
from itertools import zip_longest
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.padding import Padding
from rich.text import Text

from distsens.errors import plain_text
from distsens.numerics.draws import WIDTH
from distsens.posterior.questions.estimates import derived_rows, parameter_rows, pooled_rows, spread_rows
from distsens.report import words
from distsens.report.job_text import in_brief, toml_pair
from distsens.runs.results.result import Run, Sweep, WhatIf, has_independent_draws

STYLES = {
    "ok": "bold green",
    "doubtful": "bold yellow",
    "failed": "bold red",
    "hangs": "bold red",
    "informs": "bold yellow",
}
MOST_CELLS_SHOWN = 40
HEADINGS = {"rhat": "R-hat", "inefficiency": "ineff.", "gradient_r": "R", "norm": "norm"}


def plain(text: object, style: str = "") -> Text:
    return Text(plain_text(text), style=style)


def line(console: Console, text: object, style: str = "", indent: int = 0) -> None:
    """Prints one line. It is wrapped on a terminal, and left whole in a log or a pipe."""
    if console.is_terminal and indent:
        console.print(Padding.indent(plain(text, style), indent))
    else:
        console.print(plain(" " * indent + str(text), style), soft_wrap=not console.is_terminal)


def print_priors(console: Console, stated: dict[str, dict[str, Any]], defaults: list[str], title: str) -> None:
    if stated:
        line(console, title, "bold")
    for name, prior in stated.items():
        line(console, f"{name}: {in_brief(prior)}" + ", the default" * (name in defaults), indent=2)


def print_priors_in_full(console: Console, result: Run) -> None:
    """Prints the table [priors] of a job that would repeat the run. Its lines are never wrapped, so that they paste."""
    console.print(plain("[priors]"))
    for name, prior in result.info["job"]["priors"].items():
        remark = "  # default, scaled to the data" * (name in result.info["default_priors"])
        console.print(plain(toml_pair(name, prior, "") + remark), soft_wrap=True)


def as_text(result: Run, width: float) -> str:
    console = Console(file=(sink := io.StringIO()), force_terminal=False, force_jupyter=False, color_system=None)
    line(console, words.model_title(result))
    line(console, words.described(result))
    print_result(console, result, width)
    return sink.getvalue().rstrip()


def print_result(console: Console, result: Run, width: float = WIDTH) -> None:
    """Prints the verdict and the estimates, then the priors, and last how the draws were made."""
    result = judged(result)
    console.print()
    line(console, f"Verdict: {result.verdict}. {words.VERDICTS[result.verdict]}", STYLES[result.verdict])
    for reason in result.reasons:
        line(console, f"- {reason}", indent=2)
    for note in result.info["notes"]:
        line(console, note, indent=2)
    console.print()
    for title, rows in (("meta-analysis", pooled_rows(result, width)), ("variation", spread_rows(result, width))):
        if rows:
            print_estimates(console, title, rows, {}, width)
            console.print()
    _print_summary(console, result, width)
    console.print()
    _print_ranking(console, result)
    for text in [*words.how_sampled(result), words.evidence(result)]:
        line(console, text)


def judged(result: Run) -> Run:
    """The run with its verdicts on the priors. One that was stored without them gets them now, which loads JAX."""
    if "prior_verdicts" in result.info:
        return result
    from distsens.runs.estimates.prior_verdicts import with_prior_verdicts

    return with_prior_verdicts(result)


def _print_ranking(console: Console, result: Run) -> None:
    """The priors that matter get their details. The others are listed under one heading."""
    stated, defaults = result.info["job"]["priors"], result.info["default_priors"]
    ranked = [] if result.verdict == "failed" else words.ranked_priors(result)
    rows = [row for row in words.prior_rows(result) if row["part_of"] is None] if ranked else []
    mattering = [(entry, row) for entry, row in zip_longest(ranked, rows) if entry[0] != "data_dominate"]
    if mattering:
        line(console, "Priors, by how much they matter", "bold")
    for rank, ((verdict, headline, details), row) in enumerate(mattering, 1):
        name = row and row["prior"]
        form = f"{'Default' if name in defaults else 'Stated'}: {in_brief(stated[name])}." if name in stated else ""
        line(console, f"{rank}. {headline}", STYLES.get(verdict, ""), indent=2)
        for detail in [form, *details] if form and verdict != "improper" else details:
            line(console, detail, indent=5)
    verdicts = {row["prior"]: row["verdict"] for row in rows}
    dominated = {name: prior for name, prior in stated.items() if verdicts.get(name) == "data_dominate"}
    print_priors(console, dominated, defaults, "Priors that the data dominate")
    unranked = {name: prior for name, prior in stated.items() if name not in verdicts}
    print_priors(console, unranked, defaults, "Other priors" if rows else "Priors")
    if stated or ranked:
        console.print()


def print_whatif(console: Console, changed: WhatIf) -> None:
    if changed.method != "none":
        console.print()
        print_priors(console, changed.priors, [], "What if the priors were")
        how = {
            "reweighted": "By reweighting. Weights:",
            "refit": "By a refit. Reweighting alone would have had",
            "declined": "Declined. Weights:",
        }
        line(
            console,
            f"{how[changed.method]} Pareto k {changed.pareto_k:.2f} and {changed.ess:,.0f} effective draws.",
        )
        _print_changed_estimates(console, changed)
    if changed.log_evidence is not None:
        line(console, f"The log evidence would be {changed.log_evidence:.3f} ± {changed.log_evidence_se:.3f}.")
    if changed.log_evidence_change is not None:
        change = f"{changed.log_evidence_change:+.3f} ± {changed.log_evidence_change_se:.3f}"
        line(console, f"The log Bayes factor of these priors against the run's is {change}.")
    if sentences := words.tipping(changed):
        console.print()
        line(
            console, f"What change of the run's own priors would tip a {words.percent(changed.width)} interval", "bold"
        )
        for sentence in sentences:
            line(console, sentence, indent=2)
    elif changed.method == "none":
        line(console, "No coefficient has a prior here. Name a change, as in --set sigma.scale=2.")
    for note in changed.notes:
        line(console, f"Warning: {note}", "yellow")
    if changed.refit:
        line(console, f"The refit's tables are in {changed.refit.path}")


def print_sweep(console: Console, sweep: Sweep) -> None:
    cells = sweep.cells.to_pylist()
    grid = sweep.cells.column_names[: sweep.cells.column_names.index("verdict")]
    console.print()
    if len(cells) <= MOST_CELLS_SHOWN:
        rows = [
            [
                *(str(cell[key])[:40] for key in grid),
                cell["verdict"],
                cell["method"] or "",
                f"{cell['seconds'] or 0:.1f}",
            ]
            for cell in cells
        ]
        print_rows(console, [[*grid, "verdict", "method", "seconds"], *rows])
    verdicts = Counter(cell["verdict"] for cell in cells)
    line(
        console, f"Of {len(cells):,} cells: " + ", ".join(f"{count:,} {name}" for name, count in verdicts.items()) + "."
    )
    for cell in [cell for cell in cells if cell["verdict"] != "ok"][:10]:
        line(console, f"Cell {cell['cell']}, {cell['verdict']}: {cell['reason']}", "yellow", indent=2)
    line(console, f"The gathered tables are in {sweep.path}")


def _print_changed_estimates(console: Console, changed: WhatIf) -> None:
    def filled(headings: dict[str, str]) -> dict[str, str]:
        return {name: heading for name, heading in headings.items() if not changed.table[name].null_count}

    before = filled({"mean": "was", "sd": "sd", "new_mean": "would be", "new_sd": "sd"})
    after = filled({"new_mcse": "mcse", "linear_mean": "linear"})
    after |= filled({"reweighted_mean": "reweighted"}) if changed.refit else {}
    has_ends = "new_mean" in before
    cells = [["parameter", *before.values(), *words.end_headings(changed.width) * has_ends, *after.values()]]
    for row in changed.table.to_pylist():
        first, last = ([words.rounded(row[name], row["sd"]) for name in names] for names in (before, after))
        ends = words.ends({name.removeprefix("new_"): value for name, value in row.items() if name.startswith("new_")})
        cells.append([row["parameter"], *first, *ends * has_ends, *last])
    print_rows(console, cells)


def print_estimates(
    console: Console, title: str, rows: list[dict[str, Any]], more: dict[str, list[str]], width: float
) -> None:
    """`more` are further columns, by their headings. The last column marks the rows that the data do not dominate.

    A table with a ratio gives medians, since a ratio's mean is pulled far up by its tail and may not even exist.
    """
    marks = [row["prior_verdict"] if row["prior_verdict"] in STYLES else "" for row in rows]
    more = more | ({"priors": marks} if any(marks) else {})
    has_ratio = any(row.get("against") == 1 for row in rows)
    headings = [*(["median"] if has_ratio else ["mean", "sd"]), *words.end_headings(width)]
    cells = [[title, *headings, *more]]
    for position, row in enumerate(rows):
        if row["mean"] is None:
            figures = ["not estimable", *[""] * (len(headings) - 1)]
        elif has_ratio:
            figures = [words.median_and_ends(row)[0], *words.ends(row)]
        else:
            figures = [words.rounded(row["mean"], row["sd"]), words.rounded(row["sd"], row["sd"]), *words.ends(row)]
        cells.append(
            [row.get("quantity") or row["parameter"], *figures, *(column[position] for column in more.values())]
        )
    print_rows(console, cells)


def _print_summary(console: Console, result: Run, width: float) -> None:
    """Prints the estimates. Chains add R-hat, inefficiency and Hanson's R; pathwise derivatives add their norm."""
    more = {} if has_independent_draws(result) else {"rhat": ".3f", "inefficiency": ".1f", "gradient_r": ".2f"}
    norms = {
        row["parameter"]: row["norm"]
        for row in result.norms.to_pylist()
        if (row["method"], row["statistic"], row["inputs"]) == ("pathwise", "mean", "hyperparameters")
    }
    more = {name: form for name, form in more.items() if result.summary[name].null_count < len(result.summary)}
    more |= {"norm": ".2g"} if norms else {}
    rows = parameter_rows(result, width) + derived_rows(result, width)
    rows = [row | {"norm": norms.get(row["parameter"])} for row in rows]
    columns = {
        "mcse": [words.rounded(row["mcse"], row["sd"]) for row in rows],
        "ess": [f"{row['ess']:.0f}" for row in rows],
    }
    for name, form in more.items():
        columns[HEADINGS[name]] = ["" if row[name] is None else format(row[name], form) for row in rows]
    print_estimates(console, "parameter", rows, columns, width)
    if any(row["lower"] is None for row in rows):
        line(console, "The run kept no draws of the rows without an interval. Its table `derived` has their quantiles.")
    if norms:
        line(console, "The norm is the length of the mean's gradient in all hyperparameters.")


def print_rows(console: Console, rows: list[list[str]]) -> None:
    """Prints a table. Rich's tables would cut text short on a narrow screen; here a long name gets a whole line."""
    rows = [[plain(cell).plain for cell in row] for row in rows]
    first, *widths = (max(map(cell_len, column)) for column in zip(*rows, strict=True))
    if console.is_terminal:
        first = min(first, max(console.width - sum(widths) - 2 * len(widths), 9))
    for number, (name, *cells) in enumerate(rows):
        text = name + (" " * (first - cell_len(name)) if cell_len(name) <= first else "\n" + " " * first)
        text += "".join(cell.rjust(size + 2) for cell, size in zip(cells, widths, strict=True))
        console.print(Text(text.rstrip(), style="" if number else "bold"), soft_wrap=True)
