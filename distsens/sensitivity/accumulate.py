"""From the derivatives of single draws to those of means and sds, summed in batches as a chain runs."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from distsens.sampling.draws import BATCHES_A_CHAIN
from distsens.sampling.gibbs import Chain
from distsens.sensitivity.inputs import Derivatives


class BatchMeans(NamedTuple):
    """Each (batches, inputs, parameters). Draws are measured from a centre, against cancellation."""

    draw: np.ndarray
    square: np.ndarray
    derivative: np.ndarray
    product: np.ndarray


def batch_means(blocks: Iterable[tuple[np.ndarray, np.ndarray]], chain: Chain, centre: np.ndarray) -> BatchMeans:
    """Takes blocks of draws and their derivatives, each (sweeps, inputs, parameters), and keeps none."""
    length = chain.sweeps // BATCHES_A_CHAIN
    sums = np.zeros(())
    sweep = -chain.warmup
    for draws, derivatives in blocks:
        batch = (sweep + np.arange(len(draws))) // length
        member = 1.0 * (batch == np.arange(BATCHES_A_CHAIN)[:, None])
        centred = np.broadcast_to(draws - centre, derivatives.shape)
        terms = np.stack([centred, centred**2, derivatives, centred * derivatives])
        sums = sums + np.einsum("bs,tsip->tbip", member, terms)
        sweep += len(draws)
    return BatchMeans(*(sums / length))


def summarise(batches: BatchMeans) -> Derivatives:
    """From the batches of all chains. The errors are those of batch means, by the delta method."""
    mean, derivative = batches.draw.mean(axis=0), batches.derivative.mean(axis=0)
    variances = batches.square - 2 * mean * batches.draw + mean**2
    covariances = batches.product - mean * batches.derivative - derivative * (batches.draw - mean)
    variance = variances.mean(axis=0)
    sd_derivative = covariances.mean(axis=0) / np.sqrt(variance)
    sd_influence = covariances / np.sqrt(variance) - sd_derivative * variances / (2 * variance)
    errors = [part.std(axis=0, ddof=1) / np.sqrt(len(part)) for part in (batches.derivative, sd_influence)]
    return Derivatives(derivative.T, errors[0].T, sd_derivative.T, errors[1].T)
