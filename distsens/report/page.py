"""The report: one page that needs nothing else. It has no script, and every picture is an image within it."""

import base64
import io
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.style
import pyarrow as pa
import pyarrow.compute as pc
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine

from distsens.errors import InputError
from distsens.files import whole_file
from distsens.posterior.comparison.alternatives import DECLINED, under_alternatives
from distsens.posterior.comparison.ranking import Options
from distsens.posterior.comparison.refits import Quiet
from distsens.report import alternatives, markup
from distsens.report.choices import choices_of
from distsens.report.findings import findings_of
from distsens.report.job_text import portable_job
from distsens.report.methods import methods_text
from distsens.report.plots import checks, estimates, priors
from distsens.report.plots.alternatives import alternatives as plot_alternatives
from distsens.report.terminal import judged
from distsens.runs.estimates.quantities import estimates_of
from distsens.runs.results.responses import by_response
from distsens.runs.results.result import Run, altered, made_elsewhere

PLOTS: dict[str, Callable[..., Any]] = {
    plot.__name__: plot
    for plot in (
        *(estimates.estimates, estimates.unit_effects, estimates.risks, estimates.states),
        *(priors.prior_posterior, priors.influence, priors.heat_map, priors.polar),
        *(checks.traces, checks.start_decay, checks.threshold),
    )
}
WITH_INTERVALS = (estimates.estimates, estimates.unit_effects, estimates.risks, estimates.states)
IN_DETAIL = (priors.heat_map, priors.polar)
# Text stays text, so that the browser draws scripts that Matplotlib's font lacks.
STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "distsens"}


def write_report(result: Run, path: Path, width: float, options: Options | None = None) -> list[str]:
    """Gives notes on anything that had to be left out. With `options` for them, it makes refits under other priors."""
    if path.exists() and not (path.is_file() and markup.SIGNATURE.encode() in _start(path)):
        raise InputError(f"{path} exists, and is not a report. Remove it, or choose another --out.")
    result = judged(result)
    runs = by_response(result) or {"": result}
    findings = {name: findings_of(run, width) for name, run in runs.items()}
    choices = choices_of(result, width)
    pictures, reasons = {}, {}
    of_findings: dict[str, Callable[..., Any]] = {
        "importance_bars": choices.importance_bars,
        "densities": choices.densities,
    }
    for response, own in findings.items():
        drawn = [own.curves, own.interaction_curves, own.share_bars, own.residual_panels]
        of_findings |= {plot.__name__ + response: plot for plot in drawn}
        of_findings["predictive_check" + response] = partial(checks.predictive_check, response=response or None)
    for name, plot in (PLOTS | of_findings).items():
        shown = _with_priors_that_matter(result) if plot in IN_DETAIL else result
        try:
            pictures[name] = _picture(partial(plot, width=width) if plot in WITH_INTERVALS else plot, shown)
        except InputError as error:
            reasons[name] = str(error)
    appendix = table = None
    if result.verdict != "failed" and any(result.summary["prior_verdict"].to_pylist()):
        table, notes = under_alternatives(
            estimates_of(result), estimates_of if options else None, {}, width, options or Options(Quiet())
        )
        if DECLINED in table["method"].to_pylist() and not options and not made_elsewhere(result):
            notes.append("The draws cannot be reweighted to some priors. For refits, write the report with --refit.")
        appendix = {
            "sentence": alternatives.sentence(table, width),
            "cells": alternatives.cells(table, width),
            "notes": notes,
        }
        pictures["alternatives"] = _picture(plot_alternatives, table)
    job, data_file = portable_job(result)
    parts = {
        "by_response": findings,
        "choices": choices,
        "pictures": pictures,
        "absent": reasons,
        "alternatives": appendix,
        "methods": methods_text(result, width, table, width),
    }
    text = markup.rendered("report.html", result, width, **parts, job=job, data_file=data_file)
    with whole_file(path, replace=True) as file:
        file.write(text.encode())
    return [own.caveat for own in findings.values() if own.lacks_data]


def _with_priors_that_matter(result: Run) -> Run:
    """Without the derivatives and contours of the priors that the data dominate."""
    rows = result.robustness.to_pylist()
    mattering = [row for row in rows if row["verdict"] in ("informs", "hangs")]
    wholes = tuple(f"{row['part_of'] or row['prior']}." for row in mattering)
    kept = [not rows or name.startswith(wholes) for name in result.sensitivity["hyperparameter"].to_pylist()]
    plotted = pc.is_in(result.circular["prior"], pa.array([row["prior"] for row in mattering], pa.string()))
    sensitivity = result.sensitivity.filter(pa.array(kept, pa.bool_()))
    return altered(result, sensitivity=sensitivity, circular=result.circular.filter(plotted))


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(600)


def _lay_out(figure: Figure) -> None:
    """Plain panels take one pass. Left to itself, Matplotlib would measure every label four times."""
    has_bar = any(axes.get_label() == "<colorbar>" for axes in figure.axes)
    is_intricate = figure.legends or has_bar or any(axes.name == "polar" for axes in figure.axes)
    figure.set_layout_engine(None)
    for axes in figure.axes:
        for spine in axes.spines.values():
            spine.set_in_layout(False)  # measuring one works out all the ticks again
    plain = TightLayoutEngine(pad=0.5, rect=None)  # type: ignore[arg-type]  # any rectangle takes a second pass
    (ConstrainedLayoutEngine(h_pad=0.08) if is_intricate else plain).execute(figure)


def _picture(plot: Callable[..., Any], result: Run | pa.Table) -> str:
    figure, sink = FigureCanvasSVG(Figure(dpi=72)).figure, io.BytesIO()
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        plot(result, figure=figure)
        _lay_out(figure)
        figure.savefig(sink, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(sink.getvalue()).decode()
