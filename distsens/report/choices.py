"""The report's section on a choice study: how well it predicts, what attributes are worth, and how tastes differ."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from distsens.errors import InputError
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.draws import interval_ends
from distsens.posterior.choice import hits, tastes, trade_offs
from distsens.posterior.choice.audience import Who
from distsens.posterior.choice.study import Study
from distsens.report import words
from distsens.report.answers import on_a_prior
from distsens.report.plots.canvas import BLUE, NothingToPlot, label, name_rows, panels
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.results.result import Run, is_sharded

MOST_DRAWS, MOST_SHOWN = 500, 12
MOST_REDRAWN = 2000  # drawing the effects of more households would take longer than the rest of the report


@dataclass
class Choices:
    """It is empty for any other model."""

    width: float
    fit: str = ""
    worths: list[tuple[str, str, str]] = field(default_factory=list)  # a verdict, a sentence, and one on the priors
    importances: pa.Table | None = None
    tastes: Quantities | None = None

    def importance_bars(self, result: Run, *, figure: Figure) -> None:
        if self.importances is None or len(self.importances) < 2:
            raise NothingToPlot("This model has no attributes to compare.")
        rows = self.importances.sort_by([("mean", "descending")]).to_pylist()[: 2 * MOST_SHOWN]
        (axes,) = panels(figure, 1, 0.6 + 0.28 * len(rows))
        middle, low, high = (100 * np.array([row[key] for row in rows]) for key in ("q50", "lower", "upper"))
        axes.barh(range(len(rows)), middle, 0.6, xerr=[middle - low, high - middle], color=BLUE, alpha=0.6)
        name_rows(axes, [row["attribute"] for row in rows])
        axes.set_xlabel("importance, in percent")

    def densities(self, result: Run, *, figure: Figure) -> None:
        if not self.tastes:
            raise NothingToPlot("This model has no population of households.")
        effects, values = (np.array(self.tastes.labels[key]) for key in ("effect", "value"))
        names = list(dict.fromkeys(self.tastes.labels["effect"]))[:MOST_SHOWN]
        for panel, name in zip(panels(figure, len(names), 1.8, 4 if len(names) > 6 else 3), names, strict=True):
            along, draws = values[effects == name], self.tastes.values[:, effects == name]
            band = np.quantile(draws, list(interval_ends(self.width).values()), axis=0)
            panel.fill_between(along, *band, color=BLUE, alpha=0.2, linewidth=0)
            panel.plot(along, draws.mean(axis=0), color=BLUE)
            panel.set(xlabel=label(name, 30), yticks=[], ylim=(0, None))


@jax_settings()
def choices_of(result: Run, width: float) -> Choices:
    choices = Choices(width)
    who = Who()
    has_effects = len(result.effects) and not is_sharded(result)
    if result.verdict == "failed" or (result.info["data"]["units"] > MOST_REDRAWN and not has_effects):
        return choices
    with suppress(InputError):
        study = Study(result, 1, MOST_DRAWS)
        choices.fit = (
            "In the {tasks:,} fitted tasks, the alternative that the model thinks likeliest was chosen {hit_rate:.0%} "
            "of the time, where guessing gives {chance:.0%}. The root likelihood is {root_likelihood:.2f}. Fitted "
            "tasks flatter a model, so judge it on held-out ones too."
        ).format(**hits.judged(study, None).overall.to_pylist()[0])
        choices.importances = trade_offs.importances(result, who, None, 1, study).table(width)
        choices.tastes = tastes.densities(study) if study.design.groupings else None
        price = next((name for name in study.attributes if name.lower() == "price"), "price")
        rows = trade_offs.willingness_to_pay(result, price, who, None, 1, study).table(width).to_pylist()[:MOST_SHOWN]
        choices.worths = [(row["prior_verdict"] or "", _worth(row, width), on_a_prior(row)) for row in rows]
    return choices


def _worth(row: dict[str, Any], width: float) -> str:
    return f"The median household's {row['quantity']} is {words.with_interval(row, width)}."
