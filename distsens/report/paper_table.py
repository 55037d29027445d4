"""Models, or tables of quantities, side by side as a paper gives them."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from distsens.errors import InputError
from distsens.posterior.questions.estimates import derived_rows, group_sizes, parameter_rows, pooled_rows, spread_rows
from distsens.report import words
from distsens.report.formats import Sheet
from distsens.report.terminal import judged
from distsens.report.words import family_of
from distsens.runs.results.layout import fixed_effects, layout_of
from distsens.runs.results.result import Run

POOLED, FIXED, RANDOM, OTHER, FIT = "Meta-analysis", "Fixed effects", "Random effects", "Other parameters", "Model"
EXPONENTIATED = f"{FIXED}, exponentiated"
SECTIONS = ("", POOLED, FIXED, EXPONENTIATED, RANDOM, OTHER, FIT)
RESIDUAL = "residual: sd"
MARKS = {"informs": "†", "hangs": "‡"}
MEANINGS = {"†": "† A prior informs this estimate.", "‡": "‡ This estimate hangs on a prior."}


@dataclass
class Column:
    """An entry is a row of estimates, or a text. Its key is its section and its label."""

    heading: str
    entries: dict[tuple[str, str], dict[str, Any] | str] = field(default_factory=dict)


def of_run(run: Run, heading: str, width: float, *, exponentiate: bool) -> Column:
    run = judged(run)
    model = run.info["job"].get("model", {})
    column = Column(heading, {(POOLED, row["quantity"]): row for row in pooled_rows(run, width)})
    variation = spread_rows(run, width)
    covariances = [block for block in layout_of(run) if block.kind == "covariance" and block.group]
    of_variation = {name for block in covariances for name in block.columns}
    terms = fixed_effects(run)
    for row in parameter_rows(run, width) + derived_rows(run, width):
        name = row["parameter"]
        if name in terms:
            section = EXPONENTIATED if exponentiate else FIXED
            column.entries[section, term_label(terms[name])] = _exponentiated(row) if exponentiate else row
        elif name == "sigma" and model.get("formula") and not variation:  # as a mixed model beside it has it
            column.entries[RANDOM, RESIDUAL] = row
        elif not (variation and (name == "sigma" or name in of_variation)):
            column.entries[OTHER, term_label(name)] = row
    column.entries |= {(RANDOM, term_label(row["parameter"])): row for row in variation}
    facts = {"Response": run.info["data"].get("response"), "Family": family_of(model)}
    facts["Observations"] = run.info["data"]["rows"] and f"{run.info['data']['rows']:,}"
    facts |= {f"Levels of {group}": f"{count:,}" for group, count in group_sizes(run).items()}
    facts["Sampler's checks"] = "passed" if run.verdict == "ok" else run.verdict
    column.entries |= {(FIT, label): text for label, text in facts.items() if text}
    return column


def of_quantities(table: pa.Table, heading: str) -> Column:
    """A table of quantities is one column. One of alternatives has a row for each set of priors, by quantity."""
    column = Column(heading)
    for row in table.to_pylist():
        key = (row["quantity"], f"{row['alternative']} priors") if _has_alternatives(table) else ("", row["quantity"])
        missing = "not computed" if _has_alternatives(table) else "not estimable"
        column.entries[key] = missing if row["mean"] is None else row
    return column


def _has_alternatives(table: pa.Table) -> bool:
    return table.column_names[1:3] == ["alternative", "method"]


def relabelled(column: Column, labels: Mapping[str, str]) -> Column:
    """A coefficient may be named as the table shows it, or as the run does."""
    new = {term_label(old): str(label) for old, label in labels.items()}
    entries = {(section, new.get(label, label)): entry for (section, label), entry in column.entries.items()}
    if len(entries) < len(column.entries):
        raise InputError("`labels` gives two rows of one model the same name. Give each its own.")
    return Column(column.heading, entries)


def side_by_side(columns: list[Column], width: float) -> Sheet:
    labels: dict[str, dict[str, None]] = defaultdict(dict, {section: {} for section in SECTIONS})
    for section, label in (key for column in columns for key in column.entries):
        labels[section][label] = None
    rows = []
    for section, of_section in labels.items():
        heading = "Variation" if list(of_section) == [RESIDUAL] else section
        rows += [[heading]] * bool(section and of_section)
        for label in sorted(of_section, key=lambda label: label in (RESIDUAL, "Sampler's checks")):
            rows.append([label, *(_cell(column.entries.get((section, label), "")) for column in columns)])
    estimates = [entry for column in columns for entry in column.entries.values() if isinstance(entry, dict)]
    return Sheet(["", *(column.heading for column in columns)], rows, _note(estimates, width))


def term_label(name: str) -> str:
    """A coefficient's name without the mark of treatment coding."""
    return name.replace("[T.", "[")


def _exponentiated(row: dict[str, Any]) -> dict[str, Any]:
    row = row | {name: math.exp(min(row[name], 700)) for name in ("q50", "lower", "upper")}
    return row | {f"{end}_mcse": row[end] * row[f"{end}_mcse"] for end in ("lower", "upper")}


def _cell(entry: dict[str, Any] | str) -> str:
    if isinstance(entry, str):
        return entry
    if entry["lower"] is None:
        text = words.rounded(entry["q50"], 10 * entry["sd"])
    else:
        text = "{} [{}, {}]".format(*words.median_and_ends(entry))
    text += f", p {_contour(entry['contour_p'])}" if "contour_p" in entry else ""
    return text.replace("-", "−") + MARKS.get(entry.get("prior_verdict") or "", "")


def _contour(share: float) -> str:
    return "< 0.01" if share < 0.01 else f"= {share:.2f}"


def _note(estimates: list[dict[str, Any]], width: float) -> str:
    sentences = [f"Posterior medians with {words.percent(width)} credible intervals."]
    errors = [
        max(row["lower_mcse"] or 0, row["upper_mcse"] or 0) / (row["upper"] - row["lower"])
        for row in estimates
        if row["lower"] is not None and row["upper"] > row["lower"]
    ]
    if errors:
        sentences.append(
            f"The Monte Carlo error of an end is at most {math.ceil(100 * max(errors))}% of its interval's length."
        )
    if averaged := dict.fromkeys(row["averaged_over"] for row in estimates if "averaged_over" in row):
        sentences.append(f"Averaged over {'; or over '.join(averaged)}.")
    if any("contour_p" in row for row in estimates):
        sentences.append("p is the contour probability of no differences.")
    verdicts = {row.get("prior_verdict") for row in estimates}
    return " ".join(sentences + [MEANINGS[mark] for verdict, mark in MARKS.items() if verdict in verdicts])
