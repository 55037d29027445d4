"""The plot of a prior predictive check."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from distsens.errors import InputError
from distsens.report.plots.canvas import BLUE, label, panels, title
from distsens.runs.results.prior_predictive import PriorPredictive

MOST_CURVES, POINTS = 50, 200
FAR = 30  # times the data's own reach, beyond which an axis is compressed


def prior_predictive(check: PriorPredictive, *, figure: Figure | None = None) -> Any:
    """The data beside data sets drawn from the priors. `check` is what `distsens.prior_predictive` gives.

    It shows the distribution of each data set, and its mean against its sd. For a yes or no, or a choice, it shows the
    rows' chances and the share of ones.
    """
    if not isinstance(check, PriorPredictive):
        raise InputError("This plot takes what distsens.prior_predictive(job) gives, and not a fit.")
    name, statistics = label(check.response, 30), check.table["statistic"].to_pylist()
    replicates = np.clip(np.nan_to_num(check.replicates, nan=np.inf), -1e100, 1e100)
    count = 2 * ("sd" in statistics) + (check.chances is not None) + (statistics == ["mean"])
    axes = panels(figure, count, 2.9, count)
    if "sd" in statistics:
        _distributions(axes[0], check.observed, replicates[:MOST_CURVES], name)
        _means_and_sds(axes[1], check.observed, replicates, name)
    elif statistics:
        axes[0].hist(replicates.mean(axis=1), np.linspace(0, 1, 21), color=BLUE, alpha=0.6, label="from the priors")
        axes[0].axvline(check.observed.mean(), color="black", label="data")
        axes[0].set(xlabel=f"mean of {name}", ylabel="data sets")
    if check.chances is not None:
        counts, edges = np.histogram(check.chances, 25, (0, 1))
        axes[-1].stairs(counts / counts.sum(), edges, fill=True, color=BLUE, alpha=0.6)
        axes[-1].set(xlabel="a row's chance under the priors", ylabel="share of rows")
        title(axes[-1], "all data sets together")
    if statistics:
        axes[0].legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderpad=0)
    return axes


def _distributions(axes: Any, observed: np.ndarray, replicates: np.ndarray, name: str) -> None:
    shares = (np.arange(POINTS) + 0.5) / POINTS
    curves = np.quantile(replicates, shares, axis=1, method="inverted_cdf")
    _compress(axes.set_xscale, axes.xaxis, curves, np.abs(observed).max())
    axes.plot(curves, shares, color=BLUE, alpha=0.3, linewidth=0.8)[0].set_label("from the priors")
    axes.plot(np.quantile(observed, shares, method="inverted_cdf"), shares, color="black", linewidth=1.8, label="data")
    _frame(axes.set_xlim, axes.xaxis, np.quantile(curves, [0.01, 0.99]), observed)
    axes.set(xlabel=name, ylabel="share of rows at or below")


def _means_and_sds(axes: Any, observed: np.ndarray, replicates: np.ndarray, name: str) -> None:
    means, sds = replicates.mean(axis=1), replicates.std(axis=1)
    _compress(axes.set_xscale, axes.xaxis, means, abs(observed.mean()) + observed.std())
    _compress(axes.set_yscale, axes.yaxis, sds, observed.std())
    axes.plot(means, sds, ".", color=BLUE, alpha=0.4, markeredgewidth=0)
    axes.plot(observed.mean(), observed.std(), "o", color="black", markeredgecolor="white", clip_on=False)
    axes.set(xlabel=f"mean of {name}", ylabel=f"sd of {name}")
    _frame(axes.set_xlim, axes.xaxis, np.quantile(means, [0.02, 0.98]), observed.mean())
    _frame(axes.set_ylim, axes.yaxis, np.array([0, np.quantile(sds, 0.97)]), observed.std())
    title(axes, "one point a data set; the farthest few are left out")


def _frame(set_limits: Any, axis: Any, ends: np.ndarray, data: Any) -> None:
    """Shows the data and what lies between the ends. A heavy tail would otherwise take the whole axis."""
    scale, shown = axis.get_transform(), np.append(ends, data)
    low, high = scale.transform([shown.min(), shown.max()])
    if low < high:
        set_limits(*scale.inverted().transform([low - (high - low) / 30, high + (high - low) / 30]))


def _compress(set_scale: Any, axis: Any, values: np.ndarray, reach: float) -> None:
    """Makes an axis logarithmic beyond the data's reach, if the priors go far past that."""
    if reach > 0 and (farthest := np.quantile(np.abs(values), 0.98)) > FAR * reach:
        # The data keep about a quarter of the axis, however many powers of ten the rest spans.
        set_scale("symlog", linthresh=reach, linscale=max(1, np.log10(farthest / reach) / 3))
        axis.get_major_locator().set_params(numticks=6)
