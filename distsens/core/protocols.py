"""What the algorithms know of a model. Models are pytrees, and methods that take `values` run inside kernels.

`isinstance` evaluates properties, inside kernels too. So a property may read an array's shape, but not its values.
"""

from typing import Any, Protocol, Self, TypeGuard, runtime_checkable

import numpy as np

from distsens.core.regression import Regression
from distsens.numerics.compiled import Array
from distsens.numerics.noise import Draw
from distsens.parameters import Layout, Values
from distsens.priors.base import Differentiable, Prior
from distsens.priors.centred import subject_values
from distsens.terms.base import Group, Term


class Model(Protocol):
    """Effects are one flat vector: group by group, then unit by unit, and last any numbers that units share."""

    @property
    def layout(self) -> Layout: ...

    @property
    def priors(self) -> dict[str, Prior]:
        """By block of the layout. If each unit has a dispersion, the prior that they all have is here too."""

    @property
    def groups(self) -> tuple[Group, ...]: ...

    @property
    def regression(self) -> Regression | None:
        """Its family and terms, if it is one."""

    @property
    def terms(self) -> tuple[Term, ...]:
        """One for each group, unless a user wrote the model."""

    @property
    def user_written(self) -> bool: ...

    @property
    def has_many_rows(self) -> bool:
        """Whether its loops over rows repay the longer compilation that vectorises them."""

    @property
    def has_density(self) -> bool:
        """A user's sweep may come without one."""

    @property
    def work(self) -> int:
        """About how many numbers one collapsed density reads. It sizes batches and budgets."""

    @property
    def bases(self) -> dict[str, Array]:
        """For the vector blocks that need one, a matrix whose columns are well-scaled directions."""

    def sparsity(self) -> Any:
        """The Hessian's pattern in the population parameters, or None if it is dense. Not for a kernel."""

    @property
    def integrated(self) -> tuple[str, ...]:
        """The blocks that `collapsed` integrates out, besides the units."""

    @property
    def completion_size(self) -> int:
        """How many standard normals it takes to draw what was integrated out."""

    @property
    def batch_size(self) -> int:
        """Points a kernel call. It follows from the model alone, so results do not depend on the machine."""

    @property
    def differentiable(self) -> bool:
        """Whether JAX is to differentiate `collapsed` and batch it. It cannot if that searches for modes."""

    def anchored(self, values: Values) -> Self:
        """The same density, quicker to compute near these values. Not for use in a kernel."""

    def starts(self) -> list[Values]:
        """Where to look for modes, the best guess first."""

    def images(self, mode: Values) -> list[Values]:
        """Where a symmetry or a heavy tail might put another mode, given one. Not for use in a kernel."""

    def joint(self, values: Values, effects: Array) -> Array:
        """log p(data, values, effects)."""

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        """log p(data, blocks not integrated), and the values completed by an exact draw of the others.

        Only for a model with at most one group, or a `CoupledModel`.
        """

    def effects_from(self, values: Values, raw: Array, centred: bool) -> tuple[Array, Array]:
        """Effects from the coordinates that NUTS moves in, and the log Jacobian."""

    @property
    def well_observed(self) -> bool:
        """Whether a unit's rows say more about its effects than the population does. Centring then suits NUTS."""

    def centres(self, values: Values) -> tuple[Array, ...]:
        """By group, the population coefficient that each term's effects deviate from, or zero."""


@runtime_checkable
class UnitModel(Model, Protocol):
    """One group of units that are independent given the population, held in chunks."""

    @property
    def chunk_count(self) -> int: ...

    def chunk(self, number: int) -> tuple[np.ndarray, Any]:
        """The chunk's units, with -1 for padding, and its data."""

    def unit_sums(self, values: Values, part: tuple[Array, Array] | None) -> Array:
        """What `collapsed` sums over units, as a vector: over all chunks, or over part i of n."""

    def from_sums(self, values: Values, sums: Array, normals: Array) -> tuple[Array, Values]:
        """The rest of `collapsed`."""

    def unit_moments(self, values: Values, chunk: Any) -> tuple[Array, Array]:
        """Conditional means and variances of a chunk's effects, each (terms, units of the chunk)."""

    def unit_draw(self, values: Values, chunk: Any, key: Array) -> Array: ...


@runtime_checkable
class QuadratureModel(UnitModel, Protocol):
    """Its collapsed density is approximate, and better at each higher level."""

    @property
    def level(self) -> int: ...

    @property
    def dimensions(self) -> int:
        """Of the widest integral."""

    def refined(self, level: int) -> Self: ...

    def multimodal_units(self, values: Values) -> int:
        """How many units have a second mode that matters, given these values. Not for use in a kernel."""


@runtime_checkable
class CoupledModel(Model, Protocol):
    """Several groups, whose effects are jointly normal given the population. They can only be drawn all at once."""

    def effects_given(self, values: Values, normals: Array) -> Array:
        """An exact draw of the effects, from one standard normal each."""

    def effect_moments(self, values: Values) -> tuple[Array, Array]:
        """Their conditional means and variances."""


@runtime_checkable
class GibbsModel(Model, Protocol):
    @property
    def state(self) -> tuple[str, ...]:
        """The blocks that a sweep reads: those with starting values."""

    @property
    def conjugate(self) -> bool:
        """Whether its priors are those that the sweep was written for."""

    @property
    def smooth(self) -> bool:
        """Whether a sweep is a smooth function of its inputs. One that accepts or rejects is not."""

    @property
    def fixed_shapes(self) -> bool:
        """Whether the shapes of its gamma variates depend on the hyperparameters alone."""

    def with_priors(self, priors: dict[str, Differentiable]) -> Self: ...

    def sweep(self, values: Values, draw: Draw) -> Values: ...


@runtime_checkable
class SeriesModel(Model, Protocol):
    def state_moments(self, values: Values) -> tuple[Array, Array]:
        """Means and variances of the states given all the data, each (states, times)."""


@runtime_checkable
class FieldModel(Model, Protocol):
    """Its effects are a sparse normal field, which does not split into units. Methods are in NumPy, on batches."""

    @property
    def field(self) -> Any:
        """A `latent.field.Field`."""

    def field_precisions(self, values: Values) -> np.ndarray:
        """The multiple of each of the field's structure matrices: (batch, structures)."""

    def working_rows(self, values: Values, eta: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Weights, and weighted responses, of a normal likelihood that is close to the real one about `eta`."""

    def relative_risks(self, values: Values, effects: Array) -> Array:
        """One an area, at one draw. This one is for a kernel."""


def has_independent_units(model: Model) -> TypeGuard[UnitModel]:
    """If so, a unit's effects can be drawn again from the population parameters, and need not be stored."""
    return bool(model.groups) and isinstance(model, UnitModel)


def can_redraw_effects(model: Model) -> bool:
    """Whether effects can be drawn from the population parameters alone, a unit at a time or all at once."""
    return has_independent_units(model) or isinstance(model, CoupledModel)


def has_sweep(model: Model) -> TypeGuard[GibbsModel]:
    return isinstance(model, GibbsModel) and model.conjugate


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
