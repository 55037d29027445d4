"""What the algorithms ask of any model. Models are pytrees, and methods that take `values` run inside kernels."""

from typing import Protocol, runtime_checkable

import numpy as np

from distsens.distributions.parameters import Values
from distsens.distributions.priors.base import Prior
from distsens.distributions.priors.centred import subject_values
from distsens.models.model import Model
from distsens.numerics.backend.arrays import Array


@runtime_checkable
class SeriesModel(Protocol):
    def state_moments(self, values: Values) -> tuple[Array, Array]:
        """Means and variances of the states given all the data, each (states, times)."""


def has_independent_units(model: Model) -> bool:
    """If so, a unit's effects can be drawn again from the population parameters, and need not be stored."""
    return bool(model.groups) and model.integrator.has_chunks


def can_collapse(model: Model) -> bool:
    """Whether its effects, if it has any, can be integrated out."""
    return not model.groups or model.integrator.integrates


def can_redraw_effects(model: Model) -> bool:
    """Whether effects can be drawn from the population parameters alone, a unit at a time or all at once."""
    return has_independent_units(model) or model.integrator.draws_jointly


def has_sweep(model: Model) -> bool:
    return model.can_sweep and model.conjugate


def log_prior(model: Model, values: Values) -> Array:
    priors = model.priors.items()
    return sum(prior.log_density(subject_values(prior, name, values)) for name, prior in priors if name in values)


def named_priors(model: Model) -> list[tuple[str, tuple[str, ...], Prior]]:
    """Each prior with its block's name and terms, in the order of the layout. Beside cutpoints, `coef` may be empty."""
    terms = {block.name: block.terms for block in model.layout.blocks}
    names = [block.name for block in model.layout.blocks if block.columns and block.name in model.priors]
    names += sorted(set(model.priors) - set(terms))
    return [(name, terms.get(name, ()), model.priors[name]) for name in names]


def unit_prior(model: Model) -> str | None:
    """The name of the dispersion that each unit has a value of, if there is one. Its log is the last effect."""
    return next(iter(set(model.priors) - {block.name for block in model.layout.blocks}), None)


def summed_unit_scores(model: Model, last_effects: np.ndarray) -> np.ndarray:
    """The score of the prior of the units' dispersions, given their logs."""
    return model.priors[unit_prior(model) or ""].score(np.exp(last_effects)).sum(axis=0)


def effect_count(model: Model) -> int:
    return sum(group.units * len(group.terms) + group.shared for group in model.groups)


def shared_count(model: Model) -> int:
    return sum(group.shared for group in model.groups)


def collapsed_size(model: Model) -> int:
    """The parameters that are not integrated out."""
    return sum(len(block.columns) for block in model.layout.blocks if block.name not in model.integrated)
