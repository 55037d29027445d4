"""What results are differentiated in: every hyperparameter, and for a chain its starting values too."""

from typing import NamedTuple

import numpy as np

from distsens.numerics.compiled import Array
from distsens.protocols import GibbsModel, Model, named_priors

START = "start."


class Inputs(NamedTuple):
    names: list[str]
    # A hyperparameter's scale is 1/√(Fisher information): the change that moves its prior by one sd.
    scales: np.ndarray


class Derivatives(NamedTuple):
    """Each (parameters, inputs)."""

    mean: np.ndarray
    mean_se: np.ndarray
    sd: np.ndarray
    sd_se: np.ndarray


def hyperparameter_inputs(model: Model) -> Inputs:
    priors = named_priors(model)
    names = [f"{name}.{own}" for name, terms, prior in priors for own in prior.hyperparameter_names(terms)]
    return Inputs(names, np.concatenate([[], *(np.diag(prior.fisher()) ** -0.5 for _, _, prior in priors)]))


def hyperparameter_values(model: Model) -> np.ndarray:
    return np.concatenate([[], *(prior.hyperparameters() for _, _, prior in named_priors(model))])


def chain_inputs(model: GibbsModel, start: np.ndarray) -> Inputs:
    names, scales = hyperparameter_inputs(model)
    values = model.layout.read(start)
    for block in model.layout.blocks:
        if block.name in model.state:
            names = names + [START + column for column in block.columns]
            scales = np.append(scales, block.scales(values[block.name]))
    return Inputs(names, scales)


def directions(model: GibbsModel, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each chosen chain input, a unit change of the hyperparameters and of the state."""
    count = len(hyperparameter_values(model))
    in_state = [block.name in model.state for block in model.layout.blocks for _ in block.columns]
    positions = np.concatenate([np.arange(count), count + np.flatnonzero(in_state)])
    changes = 1.0 * (positions[chosen, None] == np.arange(count + len(in_state)))
    return changes[:, :count], changes[:, count:]


def with_hyperparameters(model: GibbsModel, vector: Array) -> GibbsModel:
    priors, start = {}, 0
    for block in model.layout.blocks:
        prior = model.priors[block.name]
        stop = start + len(prior.hyperparameter_names(block.terms))
        priors[block.name], start = prior.with_hyperparameters(vector[start:stop]), stop
    return model.with_priors(priors)
