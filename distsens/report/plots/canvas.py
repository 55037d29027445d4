"""What the plots share."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distsens.errors import InputError, plain_text, quoted, suggestion
from distsens.files import whole_file
from distsens.runs.results.result import Run

PAGE_INCHES = 8.5
FORMATS = (".png", ".svg", ".pdf")
# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, RED, GREEN, GREY = "#0072b2", "#e69f00", "#d55e00", "#009e73", "#8a8a8a"
CHAINS = (BLUE, ORANGE, GREEN, "#cc79a7")


class NothingToPlot(InputError):
    """The run has no such results."""


def label(text: object, limit: int = 44) -> str:
    """A user's text, cut in the middle if it is long. Matplotlib would take dollar signs for mathematics."""
    shown = plain_text(text)
    if len(shown) > limit:
        shown = f"{shown[: limit // 2]}…{shown[1 - limit // 2 :]}"
    return shown.replace("$", r"\$")


def panels(figure: Figure | None, count: int, height: float, across: int = 1, **options: Any) -> np.ndarray:
    """`height` is that of each row, in inches. A figure that has no axes yet is sized to suit."""
    across = min(across, max(count, min(across, 3)))
    rows = math.ceil(count / across)
    if figure is None:
        from matplotlib import pyplot  # so that a notebook shows it

        figure = pyplot.figure()
    if isinstance(figure, Figure) and not figure.axes:
        figure.set_size_inches(PAGE_INCHES, rows * height + 0.3)
        figure.set_layout_engine("constrained", h_pad=0.08)
    axes = np.array([figure.add_subplot(rows, across, place + 1, **options) for place in range(count)])
    for panel in axes:
        panel.tick_params(labelsize=8)
        panel.xaxis.label.set_size(9)
        panel.yaxis.label.set_size(9)
        if not options:
            panel.spines[["top", "right"]].set_visible(False)
    return axes


def title(axes: Any, text: str) -> None:
    axes.set_title(text, fontsize=9, y=1)


def name_rows(axes: Any, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [label(name) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def chosen(result: Run, parameters: Sequence[str] | None, usual: Sequence[str]) -> list[str]:
    known = result.summary["parameter"].to_pylist()
    parameters = [parameters] if isinstance(parameters, str) else parameters
    for name in parameters or ():
        if name not in known:
            raise InputError(f"This run has no parameter {quoted(name)}. {suggestion(name, known)}")
    return list(parameters or usual)


def check_new_picture(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"Cannot tell how to write {path}. End its name with .png, .svg or .pdf.")
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another --plot.")


def save(figure: Figure, path: Path) -> None:
    with whole_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)
