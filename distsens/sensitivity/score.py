"""The score, or likelihood-ratio, estimator: d E[g]/dη = Cov(g, ∂ log prior/∂η). It needs only draws."""

import numpy as np

from distsens.protocols import Model
from distsens.sampling.draws import Draws
from distsens.sensitivity.inputs import Derivatives


def prior_scores(model: Model, draws: Draws) -> np.ndarray:
    values = model.layout.read(draws.values)
    return np.hstack([model.priors[block.name].score(values[block.name]) for block in model.layout.blocks])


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
