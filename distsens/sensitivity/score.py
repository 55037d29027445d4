"""The score, or likelihood-ratio, estimator: d E[g]/dη = Cov(g, ∂ log prior/∂η). It needs only draws."""

from dataclasses import astuple

import numpy as np

from distsens.distributions.priors.centred import subject_values
from distsens.models.model import Model
from distsens.numerics.backend.arrays import Array
from distsens.numerics.draws import Draws
from distsens.sensitivity.inputs import varied_priors
from distsens.sensitivity.statistics import Derivatives, Statistics, differentiate, stacked, statistics_of

MANY_HYPERPARAMETERS, MOST_KEPT = 120, 20  # the table of all derivatives would grow as the square of the columns


def prior_scores(model: Model, draws: Draws, unit_scores: Array | None) -> np.ndarray:
    """`unit_scores` are those of a prior that stands on every unit, summed over the units."""
    values = model.layout.read(draws.values)
    scores: list[Array] = [
        prior.score(subject_values(model.priors[name], name, values)) if name in values else unit_scores
        for name, _, prior in varied_priors(model)
    ]
    return np.hstack([np.zeros((len(draws.values), 0)), *scores])


def score_derivatives(draws: Draws, scores: np.ndarray, scales: np.ndarray | None = None) -> Derivatives:
    """Given the `scales` of very many hyperparameters, each output keeps only those that move its mean most."""
    scores = scores - scores.mean(axis=0)
    kept = None
    if scales is not None and len(scales) > MANY_HYPERPARAMETERS:
        kept = np.sort(np.argsort(-np.abs(draws.values.T @ scores * scales), axis=1)[:, :MOST_KEPT], axis=1)
    batched_scores = np.ascontiguousarray(draws.batched(scores).mT)
    statistics = astuple(statistics_of(draws))
    by_output = []
    for position, column in enumerate(draws.values.T):
        of_column = Statistics(*(field[position : position + 1] for field in statistics))
        features = of_column.features(column[:, None])[:, 0]
        its_scores = batched_scores if kept is None else batched_scores[:, kept[position]]
        changes = its_scores @ draws.batched(features - features.mean(axis=0)) / its_scores.shape[2]
        corrections = draws.batched(of_column.corrections(column[:, None])[:, 0]).mean(axis=1)
        by_output.append(differentiate(changes, corrections, draws, its_scores.shape[1]))
    return stacked(by_output)._replace(kept=kept)
