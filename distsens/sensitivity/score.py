"""The score, or likelihood-ratio, estimator: d E[g]/dη = Cov(g, ∂ log prior/∂η). It needs only draws."""

from dataclasses import astuple

import numpy as np

from distsens.distributions.priors.centred import subject_values
from distsens.models.model import Model
from distsens.numerics.arrays import Array
from distsens.numerics.draws import Draws
from distsens.sensitivity.inputs import varied_priors
from distsens.sensitivity.statistics import Derivatives, Statistics, differentiate, stacked, statistics_of


def prior_scores(model: Model, draws: Draws, unit_scores: Array | None) -> np.ndarray:
    """`unit_scores` are those of a prior that stands on every unit, summed over the units."""
    values = model.layout.read(draws.values)
    scores: list[Array] = [
        prior.score(subject_values(model.priors[name], name, values)) if name in values else unit_scores
        for name, _, prior in varied_priors(model)
    ]
    return np.hstack([np.zeros((len(draws.values), 0)), *scores])


def score_derivatives(draws: Draws, scores: np.ndarray) -> Derivatives:
    batched_scores, statistics = draws.batched(scores - scores.mean(axis=0)), astuple(statistics_of(draws))
    found = []
    for position, column in enumerate(draws.values.T):
        of_column = Statistics(*(field[position : position + 1] for field in statistics))
        features = of_column.features(column[:, None])[:, 0]
        changes = batched_scores.mT @ draws.batched(features - features.mean(axis=0)) / batched_scores.shape[1]
        corrections = draws.batched(of_column.corrections(column[:, None])[:, 0]).mean(axis=1)
        found.append(differentiate(changes, corrections, draws, scores.shape[1]))
    return stacked(found)
