"""Derivatives as tables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from distsens.numerics.draws import Draws
from distsens.runs.results.tables import long_table
from distsens.sensitivity import statistics
from distsens.sensitivity.inputs import START, Inputs
from distsens.sensitivity.score import score_derivatives
from distsens.sensitivity.statistics import Derivatives
from distsens.sensitivity.subjects import Subject


def scaled(derivatives: np.ndarray, scales: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """The derivatives in posterior sds for each prior sd."""
    return derivatives * scales / np.maximum(sds, 1e-150)[:, None]


def derivative_tables(
    by_method: Mapping[str, Derivatives],
    names: list[str],
    inputs: Inputs,
    values: np.ndarray,
    figures: Mapping[str, np.ndarray],
    means: Mapping[str, float] | None = None,
) -> dict[str, pa.Table]:
    """`values` are those of the hyperparameters, and `figures` the summary of what was differentiated.

    `means` are the parameters', if that was something else.
    """
    sizes = _sizes(means or dict(zip(names, figures["mean"], strict=True)), inputs, values)
    estimates = np.array([figures[name] for name in statistics.NAMES])
    sensitivity, norms = [], []
    for method, derivatives in by_method.items():
        value, se = derivatives.value, derivatives.se
        kept = np.arange(value.shape[-1]) if derivatives.kept is None else derivatives.kept
        axes = {"method": [method], "statistic": statistics.NAMES, "parameter": names}
        numbers = {
            "hyperparameter": pa.array(inputs.names, pa.string()).take(np.broadcast_to(kept, value.shape).ravel()),
            "derivative": value,
            "se": se,
            "scaled": scaled(value, inputs.scales[kept], figures["sd"]),
            "one_percent": value * sizes[kept] / 100,
            "within_noise": ~(abs(value) > 2 * se),
        }
        sensitivity.append(
            long_table(axes | {"hyperparameter": inputs.names[: kept.shape[-1]]}, numbers, "sensitivity")
        )
        kinds = ["hyperparameters"] if method == "score" else ["hyperparameters", "starting_values"]
        norm = derivatives.norm[..., : len(kinds)]
        with np.errstate(all="ignore"):
            relative = norm / np.abs(estimates)[..., None]
        numbers = {"norm": norm, "se": derivatives.norm_se[..., : len(kinds)], "relative": relative}
        norms.append(long_table(axes | {"inputs": kinds}, numbers, "norms"))
    both = {"sensitivity": sensitivity, "norms": norms}
    return {name: pa.concat_tables(parts).combine_chunks() for name, parts in both.items() if parts}


def tables_by_score(
    subjects: Sequence[Subject], names: list[str], draws: Draws, means: Mapping[str, float] | None = None
) -> dict[str, pa.Table]:
    """For proper priors whose subjects have a value for each of the draws."""
    scales = np.concatenate([np.diag(subject.prior.fisher()) ** -0.5 for subject in subjects])
    inputs = Inputs([name for subject in subjects for name in subject.hyperparameter_names], scales)
    scores = np.hstack([subject.prior.score(subject.values) for subject in subjects])
    values = np.concatenate([subject.prior.hyperparameters() for subject in subjects])
    return derivative_tables(
        {"score": score_derivatives(draws, scores, scales)}, names, inputs, values, draws.figures, means
    )


def _sizes(means: Mapping[str, float], inputs: Inputs, values: np.ndarray) -> np.ndarray:
    """What a change of 1% is of. Prior means and starts are often zero, so for them it is the posterior mean."""
    of_priors = [
        means.get(name.replace(".mean", "", 1), value) for name, value in zip(inputs.names, values, strict=False)
    ]
    return np.array(of_priors + [means[name.removeprefix(START)] for name in inputs.names[len(values) :]])
