"""How Bayes factors move with the width of each prior. A prior is changed in all the runs that have one of its name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.posterior.comparison.evidence import FACTORS, Figure
from distsens.runs.results.schemas import BAYES_FACTOR_SENSITIVITY

WORDS = {"wider": "twice as wide", "narrower": "half as wide"}


def sensitivity_of(
    names: list[str], evidences: list[Figure], changes: list[Mapping[str, Mapping[str, Figure]]], *, refit: bool
) -> tuple[pa.Table, list[str]]:
    """The table, and warnings. The runs are in order, the one with most evidence first."""
    rows, notes = list[dict[str, Any]](), list[str]()
    for prior in dict.fromkeys(name for of_run in changes for name in of_run):
        unchanged = [dict.fromkeys(FACTORS, evidence) | {"derivative": Figure(0.0, 0.0)} for evidence in evidences]
        figures = [of_run.get(prior, same) for of_run, same in zip(changes, unchanged, strict=True)]
        for rival in range(1, len(names)):
            if prior not in changes[0] and prior not in changes[rival]:
                continue
            row: dict[str, Any] = {"run": names[rival], "against": names[0], "prior": prior}
            row["log_bayes_factor"] = evidences[rival].value - evidences[0].value
            for key in (*FACTORS, "derivative"):
                this, best = figures[rival][key], figures[0][key]
                if not (this.fault or best.fault):
                    row[key], row[f"{key}_se"] = this.value - best.value, float(np.hypot(this.se, best.se))
            flips = [row[direction] > 1e-9 for direction in FACTORS if direction in row]
            rows.append(row | {"changes_winner": any(flips) or (False if len(flips) == len(FACTORS) else None)})
        of_prior = [row for row in rows if row["prior"] == prior]
        for direction, words in WORDS.items():
            if (top := max(of_prior, key=lambda row: row.get(direction, -np.inf))).get(direction, 0) > 1e-9:
                notes.append(
                    f"The winner hangs on the prior on {prior}. If that were {words}, {top['run']} would beat "
                    f"{names[0]}: its log Bayes factor would go from {top['log_bayes_factor']:.2f} to "
                    f"{top[direction]:+.2f} ± {top[f'{direction}_se']:.2f}."
                )
        declined = [
            (direction, name, of_run[direction].fault)
            for direction in FACTORS
            for name, of_run in zip(names, figures, strict=True)
            if of_run[direction].fault
        ]
        if declined:
            words, (_, name, fault) = " or ".join(dict.fromkeys(WORDS[refusal[0]] for refusal in declined)), declined[0]
            advice = "" if refit else " That prior may matter: refit, with --refit (refit=True in Python)."
            notes.append(
                f"The draws of {name} cannot show the evidence if the prior on {prior} were {words}. {fault}{advice}"
            )
    return pa.Table.from_pylist(rows, BAYES_FACTOR_SENSITIVITY), notes


def most_influential(sensitivity: pa.Table, run: str) -> dict[str, Any]:
    """The prior that moves a run's Bayes factor most, and the range over all priors if all of it is known."""
    rows = [row for row in sensitivity.to_pylist() if row["run"] == run]
    if not rows:
        return {}

    def reach(row: dict[str, Any]) -> float:
        # Where the weights were declined, the derivative still gives a rough size.
        guess = abs(row["derivative"] or 0) * np.log(2)
        return max(guess if row[key] is None else abs(row[key] - row["log_bayes_factor"]) for key in FACTORS)

    influence = {"prior": max(rows, key=reach)["prior"]}
    if None not in (values := [row[key] for row in rows for key in (*FACTORS, "log_bayes_factor")]):
        influence |= {"log_bayes_factor_low": min(values), "log_bayes_factor_high": max(values)}
    return influence
