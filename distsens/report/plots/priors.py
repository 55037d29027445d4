"""Plots of what the priors do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc
from matplotlib.figure import Figure

from distsens.report.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    NothingToPlot,
    chosen,
    label,
    name_rows,
    panels,
    title,
)
from distsens.report.words import MOST_ACCURATE_FIRST
from distsens.runs.estimates.stored_priors import prior_draws
from distsens.runs.results.result import Run
from distsens.sensitivity.hellinger import HANGS, INFORMS
from distsens.sensitivity.inputs import START

COLOURS = {"data_dominate": GREEN, "informs": ORANGE, "hangs": RED}
MOST_PANELS, MOST_PRIORS, MOST_ROWS, MOST_COLUMNS, MOST_POLAR = 16, 25, 30, 24, 8


def prior_posterior(result: Run, *, parameters: Sequence[str] | None = None, figure: Figure | None = None) -> Any:
    """Prior and posterior densities over the posterior's range. By default, for the parameters that move most."""
    names = chosen(result, parameters, _most_moved(result, MOST_PANELS))
    priors, axes = prior_draws(result, names), panels(figure, len(names), 1.45, 4)
    for panel, name in zip(axes, names, strict=True):
        draws = result.draws[name].to_numpy()
        low, high = np.quantile(draws, [0.005, 0.995])
        margin = 0.4 * (high - low) or 1e-6 * (abs(low) or 1)
        edges = np.linspace(max(low - margin, 0) if draws.min() > 0 else low - margin, high + margin, 101)
        middles, posterior = (edges[1:] + edges[:-1]) / 2, _density(draws, edges, 2.5)
        panel.fill_between(middles, posterior, color=BLUE, alpha=0.45, linewidth=0, label="posterior")
        if name in priors:
            panel.plot(middles, _density(priors[name], edges, 4), color=RED, label="prior", zorder=3)
        panel.set(yticks=[], ylim=(-0.03 * posterior.max(), min(panel.get_ylim()[1], 3 * posterior.max())))
        panel.spines["left"].set_visible(False)
        panel.locator_params("x", nbins=3)
        title(panel, label(name, 28))
    entries = {text: handle for panel in axes for handle, text in zip(*panel.get_legend_handles_labels(), strict=True)}
    axes[0].figure.legend(entries.values(), entries, loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    return axes


def influence(result: Run, *, figure: Figure | None = None) -> Any:
    """The worst-case Hellinger sensitivity of each prior, and of its coefficients that the data do not dominate."""
    rows = [row for row in result.robustness.to_pylist() if row["verdict"] in COLOURS]
    if not (rows := [row for row in rows if not row["part_of"] or row["verdict"] != "data_dominate"][:MOST_PRIORS]):
        raise NothingToPlot(
            'This run has no Hellinger sensitivities. They need a proper prior, and the method "hellinger".'
        )
    (axes,) = panels(figure, 1, 0.7 + 0.28 * len(rows))
    worst, errors = ([row[key] for row in rows] for key in ("worst", "se"))
    axes.barh(range(len(rows)), worst, 0.6, xerr=2 * np.array(errors), color=BLUE, alpha=0.6)
    name_rows(axes, [row["prior"] for row in rows])
    axes.set_xlim(0, max(1, 1.1 * max(worst)))
    for start, text in ((0, "low"), (INFORMS, "moderate"), (HANGS, "high")):
        axes.axvline(start, color=GREY, linewidth=0.8, linestyle=":")
        if max(worst) < 2 or start == HANGS:  # else there is no room
            axes.text(start, 1.02, " " + text, transform=axes.get_xaxis_transform(), fontsize=8, color="#555555")
    axes.set_xlabel("how far the posterior moves for each unit that the prior moves")
    return axes


def heat_map(result: Run, *, figure: Figure | None = None) -> Any:
    """Derivatives of posterior means, in posterior sds for one prior sd. Of many, the largest rows and columns."""
    rows = _derivatives(result)
    if not len(rows):
        raise NothingToPlot('This run has no derivatives. They need a proper prior, and a method such as "score".')
    noise = rows["derivative"].abs() <= 2 * rows["se"]
    grid = rows.assign(scaled=rows["scaled"].mask(noise)).pivot(
        index="parameter", columns="hyperparameter", values="scaled"
    )
    grid = grid.loc[rows["parameter"].unique(), rows["hyperparameter"].unique()]
    sizes = grid.abs().fillna(0)
    grid = grid.loc[
        grid.index.isin(sizes.max(axis=1).nlargest(MOST_ROWS).index),
        grid.columns.isin(sizes.max(axis=0).nlargest(MOST_COLUMNS).index),
    ]
    (axes,) = panels(figure, 1, 1.9 + 0.2 * len(grid))
    reach = max(0.05, float(sizes.max(axis=None)))  # so that trifles stay pale
    axes.set_facecolor("#e4e4e4")
    mesh = axes.pcolormesh(
        np.arange(grid.shape[1]),
        np.arange(len(grid)),
        grid,
        cmap="RdBu_r",
        vmin=-reach,
        vmax=reach,
        edgecolors="white",
        linewidth=0.5,
    )
    name_rows(axes, grid.index.tolist())
    axes.set_xticks(
        range(grid.shape[1]),
        [label(name, 34) for name in grid.columns],
        rotation=55,
        ha="right",
        rotation_mode="anchor",
    )
    bar = axes.figure.colorbar(mesh, ax=axes)
    bar.set_label("posterior sds\nfor one prior sd", fontsize=9)
    bar.ax.tick_params(labelsize=8)
    return axes


def polar(result: Run, *, figure: Figure | None = None) -> Any:
    """The Hellinger sensitivity in every direction that a prior can move, as in Roos, Martins, Held and Rue."""
    rows = result.circular.filter(pc.field("distance") == "hellinger").to_pandas()
    if not (curves := [group for group in rows.groupby("prior", sort=False) if len(group[1]) > 2][:MOST_POLAR]):
        raise NothingToPlot("This run has no prior with two or more hyperparameters to move.")
    axes, figures = panels(figure, len(curves), 2.7, 4, projection="polar"), result.robustness.to_pylist()
    for panel, (name, curve) in zip(axes, curves, strict=True):
        row = next(row for row in figures if row["prior"] == name)
        angles, radii = (np.append(curve[key], curve[key].iloc[0]) for key in ("angle", "sensitivity"))
        panel.plot(angles, radii, color=COLOURS[row["verdict"]])
        panel.fill(angles, radii, color=COLOURS[row["verdict"]], alpha=0.2)
        panel.set_ylim(0, 1.15 * radii.max())
        panel.set_xticks(np.arange(4) * np.pi / 2, [""] * 4)
        panel.yaxis.get_major_locator().base.set_params(nbins=3, prune="upper")
        panel.set_rlabel_position(100)
        moved = [key.removeprefix(f"{row['part_of'] or name}.") for key, _ in row["worst_prior"]]
        moved = [key.partition("[")[0] for key in moved]
        ways = f"→ {label(moved[0], 12)}   ↑ {label(moved[1], 12)}" if len(moved) == 2 else "→ the worst direction"
        title(panel, f"{label(name, 26)}\nworst {row['worst']:.2g}\n{ways}")
    return axes


def _derivatives(result: Run) -> Any:
    """Derivatives of the means in the hyperparameters, by the most accurate method that was run."""
    methods = set(result.sensitivity["method"].unique().to_pylist())
    method = next((name for name in MOST_ACCURATE_FIRST if name in methods), "")
    wanted = (pc.field("method") == method) & (pc.field("statistic") == "mean")
    return result.sensitivity.filter(wanted & ~pc.starts_with(pc.field("hyperparameter"), START)).to_pandas()


def _most_moved(result: Run, count: int) -> list[str]:
    names, rows = result.summary["parameter"].to_pylist(), _derivatives(result)
    moves = rows["scaled"].abs().groupby(rows["parameter"]).max()
    kept = sorted(names, key=lambda name: -moves.get(name, 0))[:count]
    return [name for name in names if name in kept]


def _density(draws: np.ndarray, edges: np.ndarray, bins: float) -> np.ndarray:
    """A histogram, smoothed by a normal whose sd is so many bins, and which is reflected at the ends."""
    reach = int(4 * bins)
    normal = np.exp(-((np.arange(-reach, reach + 1) / bins) ** 2) / 2)
    heights = np.histogram(draws, edges)[0] / len(draws) / np.diff(edges)
    return np.convolve(np.pad(heights, reach, "symmetric"), normal / normal.sum(), "valid")
