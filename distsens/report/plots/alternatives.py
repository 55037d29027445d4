"""The plot of quantities under alternative priors."""

from typing import Any

import pyarrow as pa
from matplotlib.figure import Figure

from distsens.errors import InputError
from distsens.report.alternatives import by_quantity
from distsens.report.plots.canvas import BLUE, GREY, label, name_rows, panels, title

MOST_PANELS = 12


def alternatives(table: pa.Table, *, figure: Figure | None = None) -> Any:
    """Medians and intervals under each set of priors, from the table that `distsens.alternatives` gives.

    The band is the interval under the run's own priors. Of many quantities, those that move most are drawn.
    """
    if not isinstance(table, pa.Table) or "alternative" not in table.column_names:
        raise InputError("This plot takes the table that distsens.alternatives(result) gives.")
    groups = by_quantity(table)
    most_moved = sorted(groups, key=lambda name: -max(row["move"] or 0 for row in groups[name]))[:MOST_PANELS]
    groups = {name: rows for name, rows in groups.items() if name in most_moved}
    axes = panels(figure, len(groups), 0.65 + 0.17 * max(map(len, groups.values())), 3)
    for number, (panel, (name, rows)) in enumerate(zip(axes, groups.items(), strict=True)):
        panel.axvspan(rows[0]["lower"], rows[0]["upper"], color=BLUE, alpha=0.12, linewidth=0)
        for position, row in enumerate(rows):
            if row["mean"] is not None:
                colour = "black" if position == 0 else BLUE
                panel.plot([row["lower"], row["upper"]], [position] * 2, color=colour)
                panel.plot(row["q50"], position, "o", color=colour, markersize=4)
        low, high = panel.get_xlim()
        if low < rows[0]["against"] < high:
            panel.axvline(rows[0]["against"], color=GREY, linewidth=0.8, linestyle=":")
        name_rows(panel, [row["alternative"] for row in rows])
        panel.tick_params(labelleft=number % 3 == 0)
        panel.locator_params("x", nbins=4)
        title(panel, label(name, 34))
    return axes
