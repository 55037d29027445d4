"""A table of quantities under alternative priors, in a sentence and for a terminal."""

from itertools import groupby
from typing import Any

import pyarrow as pa
from rich.console import Console

from distsens.errors import listed
from distsens.report import words
from distsens.report.terminal import line, print_rows

MOST_SHOWN = 40  # quantities


def by_quantity(table: pa.Table) -> dict[str, list[dict[str, Any]]]:
    """The rows of each quantity. That under the run's own priors is the first."""
    rows = table.to_pylist()
    return {name: list(group) for name, group in groupby(rows, key=lambda row: row["quantity"])}


def sentence(table: pa.Table, width: float) -> str:
    """Whether a sign, or an interval's holding zero, ever changes. A ratio is set against one."""
    signs, intervals, declined, tried = [], [], dict[str, None](), dict[str, None]()
    for name, (first, *others) in by_quantity(table).items():
        declined |= {row["alternative"]: None for row in others if row["mean"] is None}
        others = [row for row in others if row["mean"] is not None]
        tried |= {row["alternative"]: None for row in others}
        if turned := [row["alternative"] for row in others if _side(row, "q50") != _side(first, "q50")]:
            always = " (though every interval holds it)" * all(map(_holds, [first, *others]))
            signs.append(f"{name} passes {words.threshold(first)} under {listed(turned)}{always}")
        if tipped := [row for row in others if _holds(row) != _holds(first)]:
            change = f"{'stops holding' if _holds(first) else 'comes to hold'} {words.threshold(first)}"
            doubt = " (within Monte Carlo error)" * all(row["borderline"] or first["borderline"] for row in tipped)
            intervals.append(f"{name} {change} under {listed(row['alternative'] for row in tipped)}{doubt}")
    interval = f"{words.percent(width)} interval"
    neutral = "zero" + ", or one for a ratio," * any(table["against"].drop_null().to_pylist())
    of_signs = f"the median of {_some(signs)}" if signs else "no estimate changes its sign"
    of_intervals = (
        f"the {interval} of {_some(intervals)}" if intervals else f"no {interval} changes in whether it holds {neutral}"
    )
    text = f"Under the other priors ({listed(tried)}), {of_signs}, and {of_intervals.rstrip(',')}." if tried else ""
    return f"{text} There are no figures under {listed(declined)}.".strip() if declined else text


def _side(row: dict[str, Any], statistic: str) -> bool:
    return row[statistic] > row["against"]


def _holds(row: dict[str, Any]) -> bool:
    return _side(row, "upper") and not _side(row, "lower")


def _some(changes: list[str]) -> str:
    return "; that of ".join(changes[:5]) + f"; and that of {len(changes) - 5} more" * (len(changes) > 5)


def cells(table: pa.Table, width: float) -> list[list[str]]:
    """A row of headings, and then a row for each of the first quantities under each set of priors."""
    rows = [["quantity", "priors", "method", "median", *words.end_headings(width), "move"]]
    for name, alternatives in list(by_quantity(table).items())[:MOST_SHOWN]:
        for position, row in enumerate(alternatives):
            figures = [""] * 6
            if row["mean"] is not None:
                median = words.rounded(row["q50"], 3 * (row["upper"] - row["lower"]))
                figures = [median, *words.ends(row), f"{row['move']:.1f}" if position else ""]
            rows.append(["" if position else name, row["alternative"], row["method"], *figures])
    return rows


def print_alternatives(console: Console, table: pa.Table, width: float) -> None:
    print_rows(console, cells(table, width))
    if (count := len(table["quantity"].unique())) > MOST_SHOWN:
        line(console, f"These are the first {MOST_SHOWN} of {count:,} quantities. For all, add --out FILE.")
    line(console, f"{words.ERRORS_OF_ENDS} The move is the largest change of the median or an end, in posterior sds.")
    line(console, sentence(table, width), "bold")
