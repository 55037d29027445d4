"""Plots of what was estimated."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distsens.numerics.backend.lazy import pd
from distsens.numerics.draws import WIDTH, interval_ends
from distsens.posterior.questions.estimates import parameter_rows
from distsens.report.plots.canvas import BLUE, GREY, NothingToPlot, chosen, label, name_rows, panels, title
from distsens.runs.results.layout import layout_of, variables_of
from distsens.runs.results.result import Run, some_units

MOST_ESTIMATES, MOST_TERMS, MOST_NAMED, MOST_POINTS = 120, 9, 25, 400


def estimates(
    result: Run, *, parameters: Sequence[str] | None = None, width: float = WIDTH, figure: Figure | None = None
) -> Any:
    """Means with intervals: a panel for each block of parameters, on its own scale."""
    rows = pd.DataFrame(parameter_rows(result, width)).set_index("parameter")
    rows = rows.loc[chosen(result, parameters, rows.index[:MOST_ESTIMATES].tolist())]
    variables = variables_of(result)
    blocks = [variables.get(name, "") for name in rows.index]
    intercepts = {
        block.columns[0] for block in layout_of(result) if block.kind == "vector" and "Intercept" in block.terms[:1]
    }
    # An intercept far from the slopes would squeeze their intervals to dots.
    reach = np.maximum(rows["lower"].abs(), rows["upper"].abs())
    far = [
        name in intercepts and extent > 8 * reach[[b == block for b in blocks]].drop(name).max()
        for name, extent, block in zip(rows.index, reach, blocks, strict=True)
    ]
    groups = [group for _, group in rows.groupby([np.array(blocks), np.array(far)], sort=False)]
    axes = panels(figure, len(groups), 0.17 * len(rows) / len(groups) + 0.5)
    grid = axes[0].figure.add_gridspec(len(groups), height_ratios=[len(group) + 0.4 for group in groups])
    for place, (panel, group) in enumerate(zip(axes, groups, strict=True)):
        panel.set_subplotspec(grid[place])
        if group.index[0] in variables or group["lower"].min() < 0:  # zero means nothing for an sd
            panel.axvline(0, color=GREY, linewidth=0.8)
        panel.hlines(range(len(group)), group["lower"], group["upper"], color=BLUE, linewidth=2)
        panel.plot(group["mean"], range(len(group)), "o", color=BLUE, markersize=4)
        name_rows(panel, group.index.tolist())
    return axes


def unit_effects(result: Run, *, width: float = WIDTH, figure: Figure | None = None) -> Any:
    """Each term's effects in order, with normal intervals. Of many units, evenly spaced ranks are drawn."""
    if not len(units := some_units(result)):
        raise NothingToPlot("This model has no random effects.")
    terms = list(units.to_pandas().groupby(["group", "term"], sort=False))[:MOST_TERMS]
    named = any(len(rows) <= MOST_NAMED for _, rows in terms)
    axes = panels(figure, len(terms), 3.8 if named else 2.6, 2 if named else 3)
    for panel, ((group, term), rows) in zip(axes, terms, strict=True):
        spread = _normal_quantile(width) * rows["sd"]
        _ranked(panel, rows.assign(low=rows["mean"] - spread, high=rows["mean"] + spread), "unit", 0)
        title(panel, f"{label(term, 20)}, by {label(group, 16)}")
        panel.set_xlabel("deviation from the population")
    return axes


def risks(result: Run, *, width: float = WIDTH, figure: Figure | None = None) -> Any:
    """The relative risks of a disease map in order, with intervals."""
    if not len(result.risks):
        raise NothingToPlot("This run is not a disease map.")
    (axes,) = panels(figure, 1, 1.5 + 0.11 * min(len(result.risks), 60))
    rows = result.risks.to_pandas()
    # A run keeps three quantiles of a risk, and each half of its posterior is close to lognormal.
    power = _normal_quantile(width) / _normal_quantile(0.9)
    low, high = (rows["q50"] * (rows[end] / rows["q50"]) ** power for end in ("q05", "q95"))
    _ranked(axes, rows.assign(low=low, high=high), "area", 1, 60)
    axes.set_xlabel("relative risk")
    return axes


def states(result: Run, *, width: float = WIDTH, figure: Figure | None = None) -> Any:
    """The states of a series, with normal intervals."""
    if not len(result.states):
        raise NothingToPlot("This run is not a series.")
    series = list(result.states.to_pandas().groupby("state", sort=False))
    axes = panels(figure, len(series), 2.4)
    for panel, (name, rows) in zip(axes, series, strict=True):
        rows = rows[:: 1 + len(rows) // 2000]
        places, ticks = np.arange(len(rows)), np.unique(np.linspace(0, len(rows) - 1, 7, dtype=int))
        panel.fill_between(
            places,
            rows["mean"] - _normal_quantile(width) * rows["sd"],
            rows["mean"] + _normal_quantile(width) * rows["sd"],
            color=BLUE,
            alpha=0.25,
            linewidth=0,
        )
        panel.plot(places, rows["mean"], color=BLUE)
        panel.set_xticks(ticks, [label(time, 12) for time in rows["time"].iloc[ticks]])
        panel.set_ylabel(label(name))
    return axes


def _normal_quantile(width: float) -> float:
    return NormalDist().inv_cdf(interval_ends(width)["upper"])


def _ranked(axes: Any, rows: "pd.DataFrame", key: str, centre: float, most_named: int = MOST_NAMED) -> None:
    ranks = np.unique(np.linspace(0, len(rows) - 1, MOST_POINTS).round().astype(int))
    shown, few = rows.sort_values("mean", ascending=False).iloc[ranks], len(rows) <= most_named
    axes.hlines(ranks + (not few), shown["low"], shown["high"], color=BLUE, alpha=0.8 if few else 0.3, linewidth=1)
    axes.plot(shown["mean"], ranks + (not few), "o" if few else "-", color=BLUE, markersize=3)
    axes.axvline(centre, color=GREY, linewidth=0.8)
    if few:
        name_rows(axes, [str(name) for name in shown[key]])
    else:
        axes.invert_yaxis()
        axes.set_ylabel(f"rank among {len(rows):,}")
