"""What a term offers. Its effects are an array of (units, effects a unit), and a row has one unit of each term."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from distsens.data.columns import Columns
from distsens.data.design import Design, Grouping
from distsens.errors import InputError, quoted
from distsens.job.schema import ModelSpec
from distsens.numerics.compiled import Array
from distsens.parameters import Block, Values
from distsens.priors.stated import Stated
from distsens.priors.student_t import HalfStudentT
from distsens.scales.defaults import LINK_SD, SD_DF
from distsens.scales.working import RoughFit

SHARED = "shared"  # the key of a group's shared numbers among the values that its term is given


class Group(NamedTuple):
    """A set of units, and the effects that each has."""

    name: str
    units: int
    terms: tuple[str, ...]
    shared: int = 0  # numbers that its units share and no table reports. They follow all effects in their flat vector


class Term(Protocol):
    """A pytree. Methods that take `values` run inside kernels, but for the last two."""

    @property
    def group(self) -> Group: ...

    @property
    def blocks(self) -> tuple[Block, ...]:
        """Its population parameters."""

    @property
    def linked(self) -> tuple[str, ...]:
        """The family's parameters that each unit has a value of, as its last effects."""

    def grouping(self, design: Design) -> Grouping:
        """Its columns and units for any rows, fitted or new."""

    def log_density(self, values: Values, priors: dict[str, Any], effects: Array) -> Array:
        """Of all its effects given the population, with every constant."""

    def from_standard(self, values: Values, standard: Array) -> tuple[Array, Array]:
        """Effects from coordinates that are near standard normal under their prior, and the log Jacobian."""

    def new_units(self, values: Values, priors: dict[str, Any], count: int, rng: np.random.Generator) -> np.ndarray:
        """Effects of units that the fit never saw, as (units, effects a unit, draws). `values` has a row a draw."""

    def unit_covariances(self, values: Values) -> np.ndarray:
        """The prior covariance at each draw of a unit's first effects: those that are normal and independent of other
        units', so that cross-validation can integrate them out. It is (draws, effects, effects), and may be empty."""


@dataclass(frozen=True)
class Found:
    """A term, with what the builder of a regression needs to know of it."""

    term: Term
    grouping: Grouping  # of the fitted rows
    priors: dict[str, Any]
    defaults: dict[str, Any]  # the priors that it has if the job states none
    guesses: list[Values]  # of its parameters, the best first; the others are where more modes could be
    well_observed: bool  # whether a unit's rows say more about its effects than the population does
    shared_keys: tuple[str, ...] = ()  # of [priors], besides the names of its blocks
    explaining: list[Values] = field(default_factory=list)  # guesses large enough to explain away the prior mean
    absorbed: dict[str, int] = field(default_factory=dict)  # by covariance, the units that flat coefficients use up
    notes: list[str] = field(default_factory=list)


# It is given the rough fit, all rows that name a unit (also those that lack another value), the model and its priors.
Finder: TypeAlias = Callable[[RoughFit, Columns, ModelSpec, Stated], list[Found]]


def effect_scale(fit: RoughFit) -> float:
    """The sd of effects that are large: on the scale of a link, or beside what the fixed columns leave unexplained."""
    return LINK_SD if fit.on_link else float(np.sqrt(fit.scales.pooled_variance))


def default_sd(scale: float) -> HalfStudentT:
    """Nearly flat from zero up to the scale, with a long tail beyond."""
    return HalfStudentT(np.float64(SD_DF), np.float64(scale))


def refuse_in_choice(name: str, design: Design) -> None:
    if design.tasks:
        raise InputError(f"A choice or a categorical response cannot have {quoted(name)}. Use plain unit terms.")
