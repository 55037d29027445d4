"""Plots of what will be reported: the response along a column, shares of variance, and residuals."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure
from scipy.special import ndtri

from distsens.errors import InputError
from distsens.numerics.draws import WIDTH, interval_ends, summary_of
from distsens.posterior.observations import MOST_ROWS
from distsens.posterior.questions import residuals as quantile_residuals
from distsens.posterior.questions.averaging import Averaging
from distsens.posterior.questions.effects import Averages
from distsens.posterior.questions.expectations import CATEGORY, LINK
from distsens.posterior.questions.groups import as_names, named, shown
from distsens.posterior.questions.residuals import FITTED_VALUES, Axis, Residuals
from distsens.report.plots.canvas import BLUE, GREEN, GREY, ORANGE, RED, label, name_rows, panels
from distsens.runs.results.responses import about
from distsens.runs.results.result import Run

COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", RED, "#56b4e9", "#333333", "#b5a800")
POINTS, ROWS_AVERAGED, MOST_AXES, MOST_TICKS = 25, 2000, 8, 12


def effect(
    result: Run,
    column: str,
    *,
    by: str | Sequence[str] | None = None,
    at: Mapping[str, Any] | None = None,
    units: str | Mapping[str, str] | None = None,
    scale: str = "response",
    times: Sequence[float] | float | None = None,
    balanced: bool = False,
    response: str | None = None,
    width: float = WIDTH,
    figure: Figure | None = None,
) -> Any:
    """The expected response along a column with its band, and the data's means. The rest is as in `effects`."""
    averages = Averages(
        about(result, response), Averaging(units, scale, balanced, most_rows=ROWS_AVERAGED, times=times)
    )
    averages.predictors.column(column)  # a wrong name must leave no empty figure
    interval_ends(width)
    (axes,) = panels(figure, 1, 3.6)
    curve(axes, averages, column, width, by, at)
    return axes


def survival(
    result: Run,
    columns: str | Sequence[str] | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    units: str | Mapping[str, str] | None = None,
    width: float = WIDTH,
    figure: Figure | None = None,
) -> Any:
    """The chance of surviving to each time, with its band: a curve for each row that `means` would give."""
    design = (posterior := Averages(result, Averaging(units)).posterior).fitted.design
    times = np.linspace(0, design.last_time, POINTS)
    averages = Averages(result, Averaging(units, most_rows=ROWS_AVERAGED // 4, times=times), posterior)
    chances = averages.means(columns, None, at).asked
    if (count := len(chances.names) // len(times)) > len(COLOURS):
        raise InputError(f"That would be {count:,} lines, and a plot holds {len(COLOURS)}. Shorten `columns` or `at`.")
    figures = {key: values.reshape(count, -1) for key, values in summary_of(chances.values, width).items()}
    (axes,) = panels(figure, 1, 3.6)
    for number, colour in zip(range(count), COLOURS, strict=False):
        where = {key: values[number * len(times)] for key, values in list(chances.labels.items())[:-1]}
        axes.fill_between(times, figures["lower"][number], figures["upper"][number], color=colour, alpha=0.2, lw=0)
        axes.plot(times, figures["q50"][number], color=colour, label=label(named("", where)) or "model")
    axes.set(xlabel=label(design.response_name), ylabel="chance of surviving", ylim=(0, 1))
    axes.legend(frameon=False, fontsize=8)
    return axes


def residuals(result: Run, *, response: str | None = None, width: float = WIDTH, figure: Figure | None = None) -> Any:
    """Quantile residuals against the normal, and their quartiles along the fitted values and each column."""
    return residual_panels(quantile_residuals.residuals(about(result, response), 1, MOST_ROWS), width, figure)


def curve(
    axes: Any, averages: Averages, name: str, width: float, by: Any = None, at: Any = None, points: int = POINTS
) -> None:
    """One line for each group of `by`, each combination in `at`, and each category."""
    column, at = averages.predictors.column(name), dict(at or {})
    settings, is_line = column.distinct[0], not column.has_levels
    if is_line and len(settings) > points:
        first, last = np.quantile(column.numbers, [0.002, 0.998])
        settings = np.linspace(first, last, points).tolist() if first < last else [settings[0], settings[-1]]
    means = averages.means(None, by, {name: settings} | {key: at[key] for key in at if key != name}).asked
    count = len(means.names) // len(settings)
    if count > len(COLOURS):
        raise InputError(f"That would be {count:,} lines, and a plot holds {len(COLOURS)}. Shorten `by` or `at`.")
    figures = {key: values.reshape(-1, count).T for key, values in summary_of(means.values, width).items()}
    # The means of censored responses are not those of the model.
    has_data = (
        averages.scale != LINK and not averages.rows.times and averages.posterior.fitted.design.added.side is None
    )
    for number, colour in zip(range(count), COLOURS, strict=False):
        where = {key: values[number] for key, values in means.labels.items() if key != name}
        text = label(named("", where)) or "model"
        middle, low, high = (figures[key][number] for key in ("q50", "lower", "upper"))
        nudge = 0.0 if is_line else 0.5 * (number + 0.5) / count - 0.3
        if is_line:
            axes.fill_between(settings, low, high, color=colour, alpha=0.2, linewidth=0)
            axes.plot(settings, middle, color=colour, label=text)
        else:
            axes.vlines(np.arange(len(settings)) + nudge, low, high, color=colour, linewidth=2)
            axes.plot(np.arange(len(settings)) + nudge, middle, "o", color=colour, markersize=4, label=text)
        if has_data and (count == 1 or not at):
            places, observed = _observed(averages, name, {key: where[key] for key in as_names(by)}, number)
            style = {"color": colour if count > 1 else "black", "markersize": 4}
            axes.plot(places + (0 if is_line else nudge + 0.1 / count), observed, "x", **style)
            if number == count - 1:
                axes.plot([], [], "x", color="black", markersize=4, label="data")
    if not is_line:
        _name_levels(axes, [shown(setting) for setting in settings])
    response = averages.posterior.fitted.design.response_name
    measure = {LINK: "linear predictor of", CATEGORY: "chance of each"}.get(averages.scale, "expected")
    measure = "chance of a greater" if averages.rows.times else measure
    axes.set(xlabel=label(name), ylabel=f"{measure} {label(response, 24)}")
    axes.legend(frameon=False, fontsize=8)


def _observed(averages: Averages, name: str, group: dict[str, Any], line: int) -> tuple[np.ndarray, np.ndarray]:
    """The response's means at a column's levels, or in bands of it, among the rows of one group."""
    design, predictors = averages.posterior.fitted.design, averages.predictors
    count, column = predictors.count, predictors.column(name)
    if averages.scale == CATEGORY:
        position = line % len(design.categories)
        response = design.response.reshape(count, -1)[:, position] if design.tasks else design.response == position + 1
    else:  # without a column of trials, predictions are for one trial
        response = design.reported_response / (1 if predictors.trials else np.maximum(design.trials, 1))
    weights = np.ones(count) if design.weights is None else design.weights.reshape(count, -1)[:, 0]
    kept = weights > 0
    for key, value in group.items():
        settings, codes = predictors.column(key, or_grouping=True).distinct
        kept &= codes[:count] == settings.index(value)
    along = (column.distinct[1] if column.has_levels else column.numbers)[:count][kept]
    bins = Axis(name, along, ("",) * column.has_levels).bins
    places, means = (np.bincount(bins, weights[kept] * part) for part in (along, response[kept]))
    return places / np.bincount(bins, weights[kept]), means / np.bincount(bins, weights[kept])


def share_bars(table: pa.Table, figure: Figure | None) -> Any:
    """The rows of `variation` that are shares, with their intervals."""
    rows = [row for row in table.to_pylist() if row["kind"] in ("icc", "r2")]
    (axes,) = panels(figure, 1, 0.6 + 0.28 * len(rows))
    middle, low, high = (100 * np.array([row[key] for row in rows]) for key in ("q50", "lower", "upper"))
    axes.barh(range(len(rows)), middle, 0.6, xerr=[middle - low, high - middle], color=BLUE, alpha=0.6)
    name_rows(axes, [f"ICC, {row['group']}" if row["kind"] == "icc" else f"R², {row['term']}" for row in rows])
    axes.set(xlim=(0, 100), xlabel="share of the variance, in percent")
    return axes


def residual_panels(scores: Residuals, width: float, figure: Figure | None) -> Any:
    axes = panels(figure, 1 + len(scores.axes[:MOST_AXES]), 2.3, 3)
    count = scores.by_draw.shape[1]
    steps = np.unique(np.geomspace(1, count / 2 + 1, 40).astype(int)) - 1  # the tails matter most
    ranks = np.unique(np.clip([*steps, *(count - 1 - steps)], 0, count - 1))
    normal, ordered = ndtri((ranks + 0.5) / count), np.sort(scores.by_draw, axis=1)[:, ranks]
    axes[0].axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes[0].fill_between(
        normal, *np.quantile(ordered, list(interval_ends(width).values()), axis=0), color=BLUE, alpha=0.2, linewidth=0
    )
    axes[0].plot(normal, np.median(ordered, axis=0), color=BLUE)
    axes[0].set(xlabel="normal quantile", ylabel="residual")
    for panel, axis in zip(axes[1:], scores.axes, strict=False):
        members = [axis.bins == number for number in range(axis.bins.max() + 1)]
        places = [np.median(axis.values[rows]) for rows in members]
        quartiles = np.array([np.quantile(scores.by_draw[:, rows], [0.25, 0.5, 0.75]) for rows in members])
        for level in ndtri([0.25, 0.5, 0.75]):
            panel.axhline(level, color=GREY, linewidth=0.8, linestyle=":" if level else "-")
        panel.vlines(places, quartiles[:, 0], quartiles[:, 2], color=BLUE, alpha=0.5, linewidth=3)
        panel.plot(places, quartiles[:, 1], "o" if axis.levels else "o-", color=BLUE, markersize=3, linewidth=1)
        reach = max(1.3, 1.1 * np.abs(quartiles).max())
        along = "linear predictor without random effects" if axis.name == FITTED_VALUES else label(axis.name)
        panel.set(xlabel=along, ylim=(-reach, reach))
        panel.locator_params("x", nbins=5)
        if axis.levels:
            _name_levels(panel, axis.levels)
    return axes


def _name_levels(axes: Any, levels: Sequence[str]) -> None:
    places = range(0, len(levels), 1 + (len(levels) - 1) // MOST_TICKS)
    texts = [label(levels[place], 14) for place in places]
    slanted: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, texts)) > 24 else {}
    axes.set_xticks(places, texts, **slanted)
    axes.set_xlim(-0.6, len(levels) - 0.4)
