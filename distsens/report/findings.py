"""What a report opens with: effects, interactions, where the variation lies, and whether the model suits the data."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from matplotlib.figure import Figure

from distsens.errors import InputError, listed
from distsens.inputs.formulas.left_side.categories import are_numbers
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior import observations
from distsens.posterior.posterior import sampled_posterior
from distsens.posterior.questions import joint, misfit
from distsens.posterior.questions.averaging import MOST_DRAWS, Averaging
from distsens.posterior.questions.changes import under_changes
from distsens.posterior.questions.effects import DIFFERENCE, HAZARD_RATIO, Averages
from distsens.posterior.questions.estimability import WHY
from distsens.posterior.questions.estimates import is_meta_analysis
from distsens.posterior.questions.expectations import CATEGORY, FITTED, LINK, RESPONSE, TYPICAL
from distsens.posterior.questions.groups import named
from distsens.posterior.questions.predictors import Column
from distsens.posterior.questions.residuals import Residuals, residuals
from distsens.posterior.questions.variation import variation
from distsens.report import words
from distsens.report.answers import chance, on_a_prior, small
from distsens.report.plots import findings as plots
from distsens.report.plots.canvas import NothingToPlot, panels
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.results.result import Run, is_sharded

DRAWS_OF_MANY_ROWS, MOST_COLUMNS, MOST_CONTRASTS, MOST_LEVELS, POINTS = 1000, 6, 4, 12, 11
MOST_INTERACTIONS, MOST_SIMPLE_EFFECTS = 4, 8
MOST_UNITS = 2000  # drawing the effects of more would take longer than the rest of the report
MANY_ROWS = 100_000  # every setting of a column reads the fitted rows again, so fewer columns are then shown


Sentence = tuple[str, str, str]  # a verdict on the priors, for its colour; a finding; and what the priors do to it


class Interaction(NamedTuple):
    """It is shown as the effect of one column within the groups `by` and at the values `at` of the others."""

    name: str
    column: str
    by: list[str]
    at: dict[str, Any]
    sentences: list[Sentence]


@dataclass
class Findings:
    """Each part is empty if the model has nothing for it."""

    width: float
    effects: list[Sentence] = field(default_factory=list)
    interactions: list[Interaction] = field(default_factory=list)
    shares: list[Sentence] = field(default_factory=list)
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
            raise NothingToPlot("This model has no predictor to plot the response along.")
        axes = panels(figure, len(self.columns), 2.6, 2 if len(self.columns) in (2, 4) else 3)
        for number, (panel, name) in enumerate(zip(axes, self.columns, strict=True)):
            plots.curve(panel, self.averages, name, self.width, points=POINTS)
            if number:
                panel.get_legend().remove()

    def interaction_curves(self, result: Run, *, figure: Figure) -> None:
        if not (self.averages and self.interactions):
            raise NothingToPlot("This model has no interaction to plot.")
        axes = panels(figure, len(self.interactions), 3, min(len(self.interactions), 2))
        for panel, shown in zip(axes, self.interactions, strict=True):
            plots.curve(panel, self.averages, shown.column, self.width, shown.by, shown.at, POINTS)

    def share_bars(self, result: Run, *, figure: Figure) -> None:
        if self.variation is None or not self.shares:
            raise NothingToPlot("This model has no shares of variance.")
        plots.share_bars(self.variation, figure)

    def residual_panels(self, result: Run, *, figure: Figure) -> None:
        if not self.residuals:
            raise NothingToPlot("This model has no residuals.")
        plots.residual_panels(self.residuals, self.width, figure)


@jax_settings()
def findings_of(result: Run, width: float) -> Findings:
    findings = Findings(width)
    if result.verdict == "failed" or observations.why_not(result):
        return findings
    # With the draws that `effects` takes, the verdicts on the priors are the same as its.
    draws = MOST_DRAWS if result.info["data"]["rows"] < MANY_ROWS / 5 else DRAWS_OF_MANY_ROWS
    try:
        posterior = sampled_posterior(result, 1, draws)
    except InputError as error:
        if not is_sharded(result):
            raise
        caveat = f"Effects, shares of variance and checks of the residuals are left out. {error}"
        return Findings(width, caveat=caveat, lacks_data=True)
    if (count := len(posterior.fitted.design.response)) < result.info["data"]["rows"] and is_sharded(result):
        findings.caveat = (
            f"Effects, shares of variance and checks come from a random sample of the groups: {count:,} rows."
        )
    with suppress(InputError):
        is_quick = posterior.stored or all(group.units <= MOST_UNITS for group in posterior.problem.model.groups)
        averaging = Averaging(FITTED if is_quick else TYPICAL, most_rows=plots.ROWS_AVERAGED)
        averages = Averages(result, averaging, posterior)
        _add_effects(findings, averages)
        _add_interactions(findings, averages)
    with suppress(InputError):
        findings.variation = variation(result, posterior).table(width)
        rows = [row for row in findings.variation.to_pylist() if row["kind"] in ("icc", "r2")]
        has_units = any(row["kind"] == "icc" for row in rows)
        rows = [row for row in rows if row["sd"] > 1e-12 and (has_units or row["term"] == "marginal")]
        if not is_meta_analysis(result):  # whose shares are its heterogeneity
            findings.shares = [_sentence(row, _share(row, width)) for row in rows]
    with suppress(InputError):
        findings.residuals = residuals(result, 1, observations.MOST_ROWS, posterior)
        findings.checks = misfit.checks(findings.residuals)
        if response := posterior.job.model.response:
            findings.checks = [check._replace(check=f"{response}: {check.check}") for check in findings.checks]
    return findings


def _add_effects(findings: Findings, averages: Averages) -> None:
    predictors, parts, blanks = averages.predictors, list[Quantities](), list[str]()
    most = MOST_COLUMNS if predictors.count < MANY_ROWS else MOST_COLUMNS // 2
    for column in map(predictors.column, predictors.explanatory):
        settings = column.distinct[0]
        if len(findings.columns) < most and not (column.is_factor and len(settings) > MOST_LEVELS):
            with suppress(InputError):  # as when a setting is outside a function's range
                answers = averages.effects(
                    column.name, _compared_values(column), None, None, pairwise=False, comparison=_comparison(averages)
                )
                blanks += [name for name in answers.asked.names if name not in answers.names]
                if answers.names:
                    parts.append(answers.estimates)
                    findings.columns.append(column.name)
    if blanks:
        findings.caveat = (
            f"{findings.caveat} Not estimable: the average effect {listed(blanks)}. For each, {WHY}.".strip()
        )
    if not parts:
        return
    labels = {key: [label for part in parts for label in part.labels[key]] for key in parts[0].labels}
    names, draws = [name for part in parts for name in part.names], np.hstack([part.values for part in parts])
    every = replace(parts[0], names=names, values=draws, labels=labels)
    rows, tips = every.table(findings.width).to_pylist(), words.tipping(under_changes(every, {}, findings.width))
    for row, tip in zip(rows, tips + [""] * len(rows), strict=False):
        tip = re.sub(r"^(\w+ is \w+)\.", r"\1 the interval.", tip.removeprefix(f"{row['quantity']}: "))
        tip = tip[:1].upper() + tip[1:] if tip.startswith(("zero is", "one is")) else tip
        tip = "" if "No change" in tip and row["prior_verdict"] == "data_dominate" else tip  # it would add nothing
        findings.effects.append(_sentence(row, _effect(row, averages, findings.width), tip))
    findings.averages = averages
    findings.averaged_over = averages.rows.in_words
    if left := [name for name in predictors.explanatory if name not in findings.columns]:
        findings.averaged_over += f". Not shown: {', '.join(left[:10])}" + " and more" * (len(left) > 10)


def _comparison(averages: Averages) -> str:
    return HAZARD_RATIO if averages.posterior.fitted.regression.family.has_baseline else DIFFERENCE


def _compared_values(column: Column) -> list[Any] | None:
    if column.is_stepwise and not column.has_levels:
        return np.quantile(column.numbers, [0.1, 0.9], method="inverted_cdf").tolist()
    return column.distinct[0][: MOST_CONTRASTS + 1] if column.is_factor else None


def _add_interactions(findings: Findings, averages: Averages) -> None:
    terms = [term for term in joint.terms_of(averages.predictors) if len(term) > 1]
    for term in terms[: MOST_INTERACTIONS if averages.predictors.count < MANY_ROWS else 1]:
        with suppress(InputError):
            findings.interactions.append(_interaction(term, averages, findings.width))
            findings.averages = averages


def _interaction(term: tuple[str, ...], averages: Averages, width: float) -> Interaction:
    """A number goes along the axis if there is one, and else the factor with most levels, so that the lines are few."""
    name = ":".join(term)
    column, *others = sorted(
        map(averages.predictors.column, term),
        key=lambda predictor: (predictor.has_levels, -len(predictor.distinct[0]) * predictor.has_levels),
    )
    by = [other.name for other in others if other.has_levels]
    at = {
        other.name: [float(f"{value:.4g}") for value in np.quantile(other.numbers, [0.1, 0.9], method="inverted_cdf")]
        for other in others
        if not other.has_levels
    }
    sentences = []
    with suppress(InputError):
        scale = RESPONSE if averages.scale == CATEGORY else LINK
        grid = Averages(averages.run, Averaging(TYPICAL, scale, balanced=True), averages.posterior)
        (row,) = joint.joint(grid, name).table(width).to_pylist()
        evidence = "The data show" if row["contour_p"] < 1 - width else "The data do not clearly show"
        link = averages.posterior.fitted.regression.family.link if scale == LINK else scale
        text = f"{evidence} an interaction of {words.in_prose(term)}" + f" on the {link} scale" * (link != "identity")
        sentences.append(_sentence(row, f"{text} (contour p {small(row['contour_p'])}, on {row['df']} df)."))
    answers = averages.effects(
        column.name, _compared_values(column), by, at, pairwise=False, comparison=_comparison(averages)
    )
    if answers.names and len(answers.names) <= MOST_SIMPLE_EFFECTS:
        for row in answers.estimates.table(width).to_pylist():
            where = named("", {key: row.get(key + "_", row[key]) for key in (*by, *at)})
            effect = _effect(row, averages, width)
            sentences.append(_sentence(row, f"Where {where}: {effect[0].lower()}{effect[1:]}"))
    return Interaction(name, column.name, by, at, sentences)


def _sentence(row: dict[str, Any], text: str, more: str = "") -> Sentence:
    return row["prior_verdict"] or "", text, f"{on_a_prior(row)} {more}".strip()


def _effect(row: dict[str, Any], averages: Averages, width: float) -> str:
    design, family = averages.posterior.fitted.design, averages.posterior.fitted.regression.family
    if family.has_baseline:
        sides = re.fullmatch(r"hazard\((.*)\) / hazard\((.*)\)", row["contrast"])
        cause = f"at {sides[1]} rather than {sides[2]}" if sides else "greater by 1"
        return f"With {row['column']} {cause}, the hazard ratio is {words.with_interval(row, width)}."
    what, is_chance = f"the expected {design.response_name}", False
    if averages.scale == CATEGORY:
        what, is_chance = f"the chance that {design.response_name} is {row['category']}", True
    elif design.categories and not are_numbers(design.categories):
        what = f"the expected category of {design.response_name}, counted from 1,"
    elif family.binary and not averages.predictors.trials:
        what, is_chance = f"the chance of {design.response_name}", True
    sign = (100 if is_chance else 1) * (1 if row["q50"] >= 0 else -1)
    direction = f"{' percentage points' * is_chance} {'higher' if sign > 0 else 'lower'}"
    change = f"is {words.with_interval(row, width, sign, then=direction)}"
    if row["lower"] < 0 < row["upper"]:  # "2 lower (-1 to 5)" would be hard to read
        change = f"differs by {words.with_interval(row, width, abs(sign), then=' percentage points' * is_chance)}"
    sure = row["above_zero"] if sign > 0 else 1 - row["above_zero"]
    sides = row["contrast"].split(" - ")  # a level may hold such a sign too
    cause = f"For each increase of 1 in {row['column']}," if sides == ["slope"] else f"For {row['quantity']},"
    if len(sides) == 2:
        cause = f"With {row['column']} at {sides[0]} rather than {sides[1]},"
    is_curved = sides == ["slope"] and averages.predictors.is_curved(row["column"])
    return (
        f"{cause} {what} {change}. The chance that it is {'higher' if sign > 0 else 'lower'} is {chance(sure)}."
    ) + " This is the average slope of a curve, which may both rise and fall: see its picture." * is_curved


def _share(row: dict[str, Any], width: float) -> str:
    figure = words.with_interval(row, width, 100, "%")
    if row["kind"] == "icc":
        return f"Of the variation that the fixed effects leave, {figure} is due to {row['group']}: the ICC."
    if row["term"] == "marginal":
        return f"The fixed effects explain {figure} of all variation: the marginal R²."
    return f"The fixed and random effects together explain {figure}: the conditional R²."
