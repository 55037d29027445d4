"""What results are differentiated in: every hyperparameter, and for a chain its starting values too."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsens.distributions.priors.base import Differentiable
from distsens.distributions.priors.centred import Centred
from distsens.distributions.priors.multivariate_normal import with_covariances
from distsens.distributions.priors.normal import Normal
from distsens.distributions.priors.on_sd import label
from distsens.models.model import Model
from distsens.models.protocols import named_priors
from distsens.numerics.backend.arrays import Array
from distsens.numerics.draws import Draws

START = "start."
MOST_CORRELATED = 12  # terms of an independent prior whose covariances, all zero, are inputs too


class Inputs(NamedTuple):
    names: list[str]
    # A hyperparameter's scale is 1/√(Fisher information): the change that moves its prior by one sd.
    scales: np.ndarray


class Changes(NamedTuple):
    """Directions in which to differentiate a chain, one a row."""

    hyperparameters: np.ndarray
    state: np.ndarray


def varied_priors(model: Model) -> list[tuple[str, tuple[str, ...], Differentiable]]:
    """A user's sweep reads only the hyperparameters that were stated, so its priors gain none."""
    stated_only = model.user_written and model.can_sweep
    return [
        (name, terms, _widened(prior) if 1 < len(terms) <= MOST_CORRELATED and not stated_only else prior)
        for name, terms, prior in named_priors(model)
    ]


def _widened(prior: Differentiable) -> Differentiable:
    """An independent normal prior gains its covariances as hyperparameters."""
    if isinstance(prior, Centred):
        return replace(prior, base=_widened(prior.base))
    return with_covariances(prior) if isinstance(prior, Normal) else prior


def hyperparameter_inputs(model: Model) -> Inputs:
    priors = varied_priors(model)
    names = [
        f"{label(name, prior)}.{key}" for name, terms, prior in priors for key in prior.hyperparameter_names(terms)
    ]
    return Inputs(names, np.concatenate([[], *(np.diag(prior.fisher()) ** -0.5 for _, _, prior in priors)]))


def hyperparameter_values(model: Model) -> np.ndarray:
    return np.concatenate([[], *(prior.hyperparameters() for _, _, prior in varied_priors(model))])


def state_columns(model: Model) -> np.ndarray:
    """The positions of the parameters that have starting values."""
    return np.flatnonzero([block.name in model.state for block in model.layout.blocks for _ in block.columns])


def chain_inputs(model: Model, starts: np.ndarray, draws: Draws) -> Inputs:
    """A starting value's scale is its own size if its range is bounded, and else its posterior sd."""
    names, scales = hyperparameter_inputs(model)
    sizes = [
        np.concatenate([block.room(values[block.name]) for block in model.layout.blocks])
        for values in map(model.layout.read, starts)
    ]
    size, columns = np.min(sizes, axis=0), state_columns(model)
    start_scales = np.where(np.isfinite(size), size, draws.values.std(axis=0))[columns]
    return Inputs(names + [START + model.layout.columns[column] for column in columns], np.append(scales, start_scales))


def unit_changes(model: Model, chosen: np.ndarray) -> Changes:
    """A change of 1 in each of the chosen chain inputs."""
    count = len(hyperparameter_values(model))
    positions = np.concatenate([np.arange(count), count + state_columns(model)])
    changes = 1.0 * (positions[chosen, None] == np.arange(count + len(model.layout.columns)))
    return Changes(changes[:, :count], changes[:, count:])


def with_hyperparameters(model: Model, vector: Array) -> Model:
    priors, start = {}, 0
    for name, terms, prior in varied_priors(model):
        stop = start + len(prior.hyperparameter_names(terms))
        priors[name], start = prior.with_hyperparameters(vector[start:stop]), stop
    return model.with_priors(priors)
