"""What a report opens with: each column's effect, where the variation lies, and whether the model suits the data."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from distsens.data.formulas.categories import are_numbers
from distsens.errors import InputError, listed
from distsens.numerics.compiled import jax_settings
from distsens.posterior import observations
from distsens.posterior.posterior import sampled_posterior
from distsens.questions import effects, misfit
from distsens.questions.effects import Averages, Averaging
from distsens.questions.estimability import WHY
from distsens.questions.expectations import CATEGORY, FITTED, TYPICAL
from distsens.questions.quantities import Quantities
from distsens.questions.residuals import Residuals, residuals
from distsens.questions.variation import variation
from distsens.questions.what_if import under_changes
from distsens.report import words
from distsens.report.answers import chance, on_a_prior
from distsens.report.plots import findings as plots
from distsens.report.plots.canvas import NothingToPlot, panels
from distsens.results.result import Run, is_sharded

MOST_DRAWS, MOST_COLUMNS, MOST_CONTRASTS, MOST_LEVELS, POINTS = 1000, 6, 4, 12, 11
MOST_UNITS = 2000  # drawing the effects of more would take longer than the rest of the report
MANY_ROWS = 100_000  # every setting of a column reads the fitted rows again, so fewer columns are then shown


@dataclass
class Findings:
    """Each part is empty if the model has nothing for it. A sentence comes with its verdict, for its colour."""

    effects: list[tuple[str, str, str]] = field(default_factory=list)  # and with what it says of the priors
    shares: list[tuple[str, str, str]] = field(default_factory=list)
    checks: list[misfit.Finding] = field(default_factory=list)
    averaged_over: str = ""
    caveat: str = ""
    lacks_data: bool = False
    columns: list[str] = field(default_factory=list)
    averages: Averages | None = None
    variation: pa.Table | None = None
    residuals: Residuals | None = None

    def curves(self, result: Run, *, figure: Figure) -> None:
        if not (self.averages and self.columns):
            raise NothingToPlot("This model has no column to plot the response along.")
        axes = panels(figure, len(self.columns), 2.6, 2 if len(self.columns) in (2, 4) else 3)
        for number, (panel, name) in enumerate(zip(axes, self.columns, strict=True)):
            plots.curve(panel, self.averages, name, points=POINTS)
            if number:
                panel.get_legend().remove()

    def share_bars(self, result: Run, *, figure: Figure) -> None:
        if self.variation is None or not self.shares:
            raise NothingToPlot("This model has no shares of variance.")
        plots.share_bars(self.variation, figure)

    def residual_panels(self, result: Run, *, figure: Figure) -> None:
        if not self.residuals:
            raise NothingToPlot("This model has no residuals.")
        plots.residual_panels(self.residuals, figure)


@jax_settings()
def findings_of(result: Run) -> Findings:
    found = Findings()
    if result.verdict == "failed" or observations.why_not(result):
        return found
    # With the draws that `effects` takes, the verdicts on the priors are the same as its.
    draws = effects.MOST_DRAWS if result.info["data"]["rows"] < MANY_ROWS / 5 else MOST_DRAWS
    try:
        posterior = sampled_posterior(result, 1, draws)
    except InputError as error:
        if not is_sharded(result):
            raise
        caveat = f"Effects, shares of variance and checks of the residuals are left out. {error}"
        return Findings(caveat=caveat, lacks_data=True)
    if (count := len(posterior.fitted.design.response)) < result.info["data"]["rows"] and is_sharded(result):
        found.caveat = f"Effects, shares of variance and checks come from a random sample of the units: {count:,} rows."
    with suppress(InputError):
        is_quick = posterior.stored or all(group.units <= MOST_UNITS for group in posterior.problem.model.groups)
        averaging = Averaging(FITTED if is_quick else TYPICAL, most_rows=plots.ROWS_AVERAGED)
        _add_effects(found, Averages(result, averaging, posterior))
    with suppress(InputError):
        found.variation = variation(result, posterior).table()
        rows = [row for row in found.variation.to_pylist() if row["kind"] in ("icc", "r2")]
        has_units = any(row["kind"] == "icc" for row in rows)
        rows = [row for row in rows if row["sd"] > 1e-12 and (has_units or row["term"] == "marginal")]
        found.shares = [(row["prior_verdict"] or "", _share(row), on_a_prior(row)) for row in rows]
    with suppress(InputError):
        found.residuals = residuals(result, 1, observations.MOST_ROWS, posterior)
        found.checks = misfit.checks(found.residuals)
    return found


def _add_effects(found: Findings, averages: Averages) -> None:
    predictors, parts, blanks = averages.predictors, list[Quantities](), list[str]()
    most = MOST_COLUMNS if predictors.count < MANY_ROWS else MOST_COLUMNS // 2
    for column in map(predictors.column, predictors.explanatory):
        settings = column.distinct[0]
        if len(found.columns) < most and not (column.is_factor and len(settings) > MOST_LEVELS):
            with suppress(InputError):  # as when a setting is outside a function's range
                values = settings[: MOST_CONTRASTS + 1] if column.is_factor else None
                if column.is_stepwise and not column.has_levels:
                    values = np.quantile(column.numbers, [0.1, 0.9], method="inverted_cdf").tolist()
                answers = averages.effects(column.name, values, None, None, pairwise=False)
                blanks += [name for name in answers.asked.names if name not in answers.names]
                if answers.names:
                    parts.append(answers.estimates)
                    found.columns.append(column.name)
    if blanks:
        found.caveat = f"{found.caveat} Not estimable: the average effect {listed(blanks)}. For each, {WHY}.".strip()
    if not parts:
        return
    labels = {key: [label for part in parts for label in part.labels[key]] for key in parts[0].labels}
    names, draws = [name for part in parts for name in part.names], np.hstack([part.values for part in parts])
    every = replace(parts[0], names=names, values=draws, labels=labels)
    rows, tips = every.table().to_pylist(), words.tipping(under_changes(every, {}))
    for row, tip in zip(rows, tips + [""] * len(rows), strict=False):
        tip = re.sub(r"^zero is (\w+)\.", r"Zero is \1 the interval.", tip.removeprefix(f"{row['quantity']}: "))
        tip = "" if "No change" in tip and row["prior_verdict"] == "data_dominate" else tip  # it would add nothing
        found.effects.append((row["prior_verdict"] or "", _effect(row, averages), f"{on_a_prior(row)} {tip}".strip()))
    sampled = len(averages.sample) < averages.run.info["data"]["rows"]
    found.averages, found.averaged_over = (
        averages,
        f"a sample of {len(averages.sample):,} of " * sampled + "the fitted rows",
    )
    if averages.units:
        found.averaged_over += ", for a typical unit" if TYPICAL in averages.units else ", with their units' effects"
    if left := [name for name in predictors.explanatory if name not in found.columns]:
        found.averaged_over += f". Not shown: {', '.join(left[:10])}" + " and more" * (len(left) > 10)


def _effect(row: dict[str, Any], averages: Averages) -> str:
    design, family = averages.posterior.fitted.design, averages.posterior.fitted.regression.family
    what, is_chance = f"the expected {design.response_name}", False
    if averages.scale == CATEGORY:
        what, is_chance = f"the chance that {design.response_name} is {row['category']}", True
    elif design.categories and not are_numbers(design.categories):
        what = f"the expected category of {design.response_name}, counted from 1,"
    elif family.binary and not averages.predictors.trials:
        what, is_chance = f"the chance of {design.response_name}", True
    sign = (100 if is_chance else 1) * (1 if row["mean"] >= 0 else -1)
    mean, ends = words.rounded(sign * row["mean"], 10 * abs(sign) * row["sd"]), words.ends(row, sign)[::2]
    low, high = ends if sign > 0 else ends[::-1]
    sure = row["above_zero"] if sign > 0 else 1 - row["above_zero"]
    sides = row["contrast"].split(" - ")  # a level may hold such a sign too
    cause = f"For each unit of {row['column']}," if sides == ["slope"] else f"For {row['quantity']},"
    if len(sides) == 2:
        cause = f"With {row['column']} at {sides[0]} rather than {sides[1]},"
    is_curved = sides == ["slope"] and averages.predictors.is_curved(row["column"])
    return (
        f"{cause} {what} is {mean}{' percentage points' * is_chance} {'higher' if sign > 0 else 'lower'} (90% interval "
        f"{low} to {high}). The chance of that direction is {chance(sure)}."
    ) + " This is the average slope of a curve, which may both rise and fall: see its picture." * is_curved


def _share(row: dict[str, Any]) -> str:
    figure = f"{row['mean']:.0%} (90% interval {row['q05']:.0%} to {row['q95']:.0%})"
    if row["kind"] == "icc":
        return f"Of the variation that the columns leave, the share between the units of {row['group']} is {figure}."
    if row["term"] == "marginal":
        return f"The share of all variation that the columns explain is {figure}: the marginal R²."
    return f"The columns and the units together explain {figure}: the conditional R²."
