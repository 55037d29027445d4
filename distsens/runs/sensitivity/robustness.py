"""The table of how much each prior matters, and that of its sensitivity in every direction."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.numerics.checks.tails import pareto_k
from distsens.numerics.draws import Draws
from distsens.runs.results import schemas
from distsens.sensitivity.contour import DISTANCES, Contour, contour, normal_shift
from distsens.sensitivity.hellinger import Robustness, robustness
from distsens.sensitivity.subjects import Subject

NOISE = 3  # standard errors. The shift is the largest over the parameters, so two would be too few.
MOST_PLOTTED = 30  # priors whose contours are stored


def robustness_tables(
    subjects: Sequence[Subject], draws: Draws, names: Sequence[str], epsilon: float, of_units: dict[str, Robustness]
) -> dict[str, pa.Table]:
    """`of_units` has the prior of the units' dispersions, if they have them. Only its limit as ε → 0 is known."""
    rows = [_row(name, limit, names) for name, limit in of_units.items()]
    contours: dict[str, dict[str, Contour]] = {}
    for whole in subjects:
        if not whole.prior.proper:
            rows.append({"prior": whole.name, "verdict": "improper", "within_noise": True})
            continue
        for subject in [whole, *whole.parts()]:
            row, contours[subject.title] = local_row(subject, draws, names, epsilon)
            rows.append(row | {"part_of": None if subject is whole else whole.name})
    # Priors that move no mean by more than noise come last, in the order of their effect on the whole posterior.
    rows.sort(
        key=lambda row: (
            row.get("part_of") is not None,
            row["within_noise"],
            -(row.get("worst", 0) if row["within_noise"] else row["shift"]),
        )
    )
    plotted = sorted(
        (row for row in rows if row["prior"] in contours), key=lambda row: (bool(row["part_of"]), -row["worst"])
    )
    circular = [circular_table(row["prior"], contours[row["prior"]]) for row in plotted[:MOST_PLOTTED]]
    return {"robustness": pa.Table.from_pylist(rows, schemas.ROBUSTNESS)} | (
        {"circular": pa.concat_tables(circular)} if circular else {}
    )


def local_row(
    subject: Subject, draws: Draws, names: Sequence[str], epsilon: float
) -> tuple[dict[str, Any], dict[str, Contour]]:
    prior, values = subject.prior, subject.values
    limit = robustness(prior, values, draws)
    even = np.full(len(values), 1 / len(values))
    contours = {name: contour(prior, values, even, float(normal_shift(epsilon)), name) for name in DISTANCES}
    figures = contour_figures(subject, contours)
    # With many hyperparameters the contour's direction was chosen by these very draws, which flatters it.
    if len(prior.hyperparameters()) > 2:
        figures["worst"] *= limit.worst / limit.unadjusted
        figures["kl_worst"] *= (limit.worst / limit.unadjusted) ** 2
        figures |= {"median": min(limit.median, figures["worst"]), "least": min(limit.least, figures["worst"])}
    worst = figures["worst"]
    log_ratios = subject.log_ratios(contours["hellinger"].worst_row[None])[0]
    weights = np.exp(log_ratios - log_ratios.max())
    roots = np.sqrt(weights / weights.mean())
    influence = (roots / roots.mean() - 1) ** 2 - np.var(roots) / roots.mean() ** 2 * roots**2
    se = limit.se
    if worst > 0:  # a failed run can repeat one draw, and then no prior moves anything
        se = max(se, float(draws.standard_error(influence)) / (4 * worst * epsilon**2))
    row = _row(subject.title, replace(limit, worst=worst, se=se), names) | figures
    return row | {"pareto_k": pareto_k(weights), "calibrated": calibrated(worst, epsilon)}, contours


def contour_figures(subject: Subject, contours: dict[str, Contour]) -> dict[str, Any]:
    hellinger = contours["hellinger"]
    return {
        "worst": float(hellinger.sensitivities.max()),
        "median": float(np.median(hellinger.sensitivities)),
        "least": float(hellinger.sensitivities.min()),
        "kl_worst": float(contours["kullback_leibler"].sensitivities.max()),
        "epsilon": hellinger.epsilon,
        "worst_prior": list(zip(subject.hyperparameter_names, hellinger.worst_row.tolist(), strict=True)),
    }


def calibrated(sensitivity: float, epsilon: float) -> float:
    return float(normal_shift(min(sensitivity * epsilon, 1 - 1e-16)) / normal_shift(epsilon))


def circular_table(name: str, contours: dict[str, Contour]) -> pa.Table:
    """A prior with many hyperparameters keeps only its worst ones, in the other table."""
    parts = []
    for distance, curve in contours.items():
        count, width = curve.rows.shape
        labels = {"prior": pa.repeat(name, count), "distance": pa.repeat(distance, count)}
        rows = pa.nulls(count, pa.list_(pa.float64()))
        if width <= 3:
            rows = pa.ListArray.from_arrays(width * np.arange(count + 1), curve.rows.ravel())
        columns = {"angle": curve.angles, "sensitivity": curve.sensitivities, "hyperparameters": rows}
        parts.append(pa.table(labels | columns, schemas.TABLES["circular"]))
    return pa.concat_tables(parts)


def _row(title: str, measure: Robustness, names: Sequence[str]) -> dict[str, Any]:
    labels = {"prior": title, "verdict": measure.verdict, "parameter": names[measure.parameter]}
    return asdict(measure) | labels | {"within_noise": not measure.shift > NOISE * measure.shift_se}
