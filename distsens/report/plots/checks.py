"""Plots that check the model against the data, and the sampler against itself."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from distsens.posterior import observations
from distsens.report.plots.canvas import BLUE, CHAINS, GREY, NothingToPlot, chosen, label, panels, title
from distsens.runs.results.responses import about
from distsens.runs.results.result import Run, has_independent_draws

MOST_TRACES, MOST_POINTS, BINS, BANDS = 8, 400, 40, 12


def predictive_check(result: Run, *, response: str | None = None, figure: Figure | None = None) -> Any:
    """The data beside replicates from the posterior: their distribution, and their mean along the fitted line."""
    if reason := observations.why_not(result):
        raise NothingToPlot(f"This run has no posterior predictive check: {reason}.")
    drawn = observations.replicates(about(result, response))
    every, name = np.column_stack([drawn.observed, drawn.outcomes]), label(drawn.name, 30)
    binary = set(np.unique(drawn.observed)) <= {0, 1}
    has_bands = binary or np.ptp(drawn.population) > 0
    axes = panels(figure, count := (not binary) + int(has_bands), 2.8, count)
    if not binary:
        low, high = (
            min(np.quantile(every, 0.002), np.quantile(drawn.observed, 0.002)),
            max(np.quantile(every, 0.995), np.quantile(drawn.observed, 0.995)),
        )
        bins = int(np.clip(np.sqrt(len(every)), 8, BINS))
        edges = np.linspace(low, high, bins + 1)
        if not np.any(every % 1):
            step = np.ceil((high - low + 1) / bins)
            edges = np.arange(np.floor(low) - 0.5, high + step, step)
        shares = np.array([np.histogram(column, edges)[0] / len(every) for column in every.T])
        _against(axes[0], (edges[1:] + edges[:-1]) / 2, shares)
        axes[0].set(xlabel=name, ylabel="share of rows", ylim=0)
    if not has_bands:
        axes[0].legend(frameon=False, fontsize=8)
        return axes
    # The bands ignore unit effects, which were fitted to these very rows and would flatter them.
    cuts = np.unique(np.quantile(drawn.population, np.linspace(0, 1, min(BANDS, 2 + len(every) // 8), endpoint=False)))
    band = np.unique(np.searchsorted(cuts, drawn.population, side="right"), return_inverse=True)[1]
    means = np.array([np.bincount(band, column) / np.bincount(band) for column in (drawn.population, *every.T)])
    _against(axes[-1], means[0], means[1:], "o")
    axes[-1].set(xlabel="linear predictor without random effects", ylabel=f"mean of {name}")
    axes[0].legend(frameon=False, fontsize=8)
    return axes


def traces(result: Run, *, parameters: Sequence[str] | None = None, figure: Figure | None = None) -> Any:
    """The draws of the first four chains, for the parameters that mix worst."""
    if has_independent_draws(result):
        raise NothingToPlot("These draws are independent, so they have no traces.")
    slowest = result.summary.sort_by("ess")["parameter"].to_pylist()[:MOST_TRACES]
    names, chains = chosen(result, parameters, slowest), result.draws["chain"].to_numpy()
    axes = panels(figure, len(names), 1.4, 2)
    for panel, name in zip(axes, names, strict=True):
        for chain, colour in zip(np.unique(chains), CHAINS, strict=False):
            series = result.draws[name].to_numpy()[chains == chain]
            places = np.arange(0, len(series), 1 + len(series) // MOST_POINTS)
            panel.plot(places, series[places], color=colour, linewidth=0.5, alpha=0.8)
        title(panel, label(name))
    return axes


def start_decay(result: Run, *, figure: Figure | None = None) -> Any:
    """How a Gibbs chain forgets where it started: the largest derivative of a draw in the starting values."""
    if not len(result.burn_in):
        raise NothingToPlot("No Gibbs chain was run, so there are no derivatives in starting values.")
    (axes,) = panels(figure, 1, 2.5)
    for (chain, rows), colour in zip(result.burn_in.to_pandas().groupby("chain"), CHAINS, strict=False):
        rows = rows[:: 1 + len(rows) // MOST_POINTS]
        axes.semilogy(rows["sweep"], rows["largest_scaled"].clip(lower=1e-17), color=colour, label=f"chain {chain}")
    if needed := result.info["diagnostics"]["gibbs"].get("burn_in"):
        axes.axvline(needed, color=GREY, linestyle=":", label="died out")
    axes.set(xlabel="sweep", ylabel="largest scaled derivative")
    axes.legend(frameon=False, fontsize=8)
    return axes


def threshold(result: Run, *, figure: Figure | None = None) -> Any:
    """The weights of the pilot's proposals, and the proposals that each draw took."""
    record = result.info["diagnostics"].get("threshold", {})
    if "histograms" not in record:
        raise NothingToPlot("This run has no record of the threshold sampler's weights.")
    axes = panels(figure, 2, 2.4, 2)
    for panel, key in zip(axes, ("log_weights", "proposals"), strict=True):
        panel.stairs(*record["histograms"][key], fill=True, color=BLUE, alpha=0.7)
        panel.set(yscale="log", ylim=0.7)
    axes[0].set(xlabel="log weight, less the largest", ylabel="proposals in the pilot")
    axes[1].set(xlabel="proposals for one draw", ylabel="draws", xscale="log")
    for axis in (axes[0].yaxis, axes[1].yaxis, axes[1].xaxis):  # powers of ten would be typeset, which is slow
        axis.set(major_formatter="{x:,g}", minor_locator=NullLocator())
    axes[1].xaxis.set_major_locator(LogLocator(subs=(1, 3), numticks=5))
    title(axes[0], f"effective size {record['pilot']['ess'] or 0:,.0f} of {record['pilot']['size']:,}")
    title(axes[1], f"acceptance {record['acceptance']:.2g}")
    return axes


def _against(axes: Any, places: np.ndarray, curves: np.ndarray, marker: str = "") -> None:
    """Plots the data, which are the first curve, over the replicates, which are the rest."""
    lines = axes.plot(places, curves[1:].T, color=BLUE, alpha=0.25, linewidth=0.8, marker="_" if marker else "")
    lines[0].set_label("replicates")
    axes.plot(places, curves[0], color="black", linewidth=1.5, marker=marker, markersize=3, label="data")
