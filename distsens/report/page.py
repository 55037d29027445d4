"""The report: one page that needs nothing else. It has no script, and every picture is an image within it."""

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from distsens.errors import InputError
from distsens.report import markup
from distsens.report.job_text import portable_job
from distsens.report.plots import checks, estimates, priors
from distsens.results.result import Run

PLOTS: dict[str, Callable[..., Any]] = {
    plot.__name__: plot
    for plot in (
        *(estimates.estimates, estimates.unit_effects, estimates.risks, estimates.states),
        *(priors.prior_posterior, priors.influence, priors.heat_map, priors.polar),
        *(checks.predictive_check, checks.traces, checks.start_decay, checks.threshold),
    )
}
# Text stays text, so that the browser draws scripts that Matplotlib's font lacks.
STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "distsens"}


def write_report(result: Run, path: Path) -> None:
    if path.exists() and not (path.is_file() and markup.SIGNATURE.encode() in _start(path)):
        raise InputError(f"{path} exists, and is not a report. Remove it, or choose another --out.")
    pictures, reasons = {}, {}
    for name, plot in PLOTS.items():
        try:
            pictures[name] = _picture(plot, result)
        except InputError as error:
            reasons[name] = str(error)
    job, data_file = portable_job(result)
    text = markup.rendered("report.html", result, pictures=pictures, absent=reasons, job=job, data_file=data_file)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from None


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(600)


def _picture(plot: Callable[..., Any], result: Run) -> str:
    figure, sink = Figure(), io.BytesIO()
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        plot(result, figure=figure)
        figure.savefig(sink, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(sink.getvalue()).decode()
