"""The score, or likelihood-ratio, estimator: d E[g]/dη = Cov(g, ∂ log prior/∂η). It needs only draws."""

import numpy as np

from distsens.numerics.compiled import Array
from distsens.protocols import Model, named_priors
from distsens.sampling.draws import Draws
from distsens.sensitivity.inputs import Derivatives


def prior_scores(model: Model, draws: Draws, unit_scores: Array | None) -> np.ndarray:
    """`unit_scores` are those of a prior that stands on every unit, summed over the units."""
    values = model.layout.read(draws.values)
    scores: list[Array] = [
        prior.score(values[name]) if name in values else unit_scores for name, _, prior in named_priors(model)
    ]
    return np.hstack([np.zeros((len(draws.values), 0)), *scores])


def score_derivatives(draws: Draws, scores: np.ndarray) -> Derivatives:
    scores = scores - scores.mean(axis=0)
    rows = []
    for column in draws.values.T:
        centred = (column - column.mean())[:, None]
        variance = np.mean(centred**2)
        mean_terms = centred * scores
        sd_terms = (centred**2 - variance) * scores / (2 * np.sqrt(variance))
        of_mean, of_sd = mean_terms.mean(axis=0), sd_terms.mean(axis=0)
        # The mean and sd in those terms are estimates too.
        sd_influence = sd_terms - of_mean * centred / np.sqrt(variance) - of_sd * centred**2 / (2 * variance)
        rows.append((of_mean, draws.standard_error(mean_terms), of_sd, draws.standard_error(sd_influence)))
    return Derivatives(*map(np.array, zip(*rows, strict=True)))
