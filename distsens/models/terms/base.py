"""What a term offers. Its effects are an array of (units, effects a unit), and a row has one unit of each term."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from distsens.distributions.parameters import Block, Values
from distsens.distributions.priors.normal import LOG_2PI
from distsens.distributions.priors.student_t import HalfStudentT
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns
from distsens.inputs.design import Design, Grouping
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.job.stated import Stated
from distsens.models.scales.defaults import LINK_SD, SD_DF
from distsens.models.scales.working import RoughFit
from distsens.models.terms.structures import Noise, Structure
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.checks.verdict import Check
from distsens.numerics.linalg import cholesky, inverse_root, log_diagonal

MEAN = ""  # the key of the main predictor, beside those of the formulas for zero and dispersion
SHARED = "shared"  # the key of a group's shared numbers among the values that its term is given


class Group(NamedTuple):
    """A set of units, and the effects that each has."""

    name: str
    units: int
    terms: tuple[str, ...]
    shared: int = 0  # numbers that its units share and no table reports. They follow all effects in their flat vector


class EffectPrior(NamedTuple):
    """The prior of neighbouring columns of a term's effects: normal, with the covariance structure ⊗ covariance."""

    structure: Structure  # over the units
    covariance: Array  # over the columns, with any draws on a first axis


class Term:
    """A kind of term is a pytree that has a `group` and `blocks`, and gives `grouping` and `prior`. The rest follows.

    `values` are one point, inside a kernel, or have the draws on their first axis, in NumPy.
    """

    if TYPE_CHECKING:  # a subclass has these as fields or as properties

        @property
        def group(self) -> Group: ...

        @property
        def blocks(self) -> tuple[Block, ...]:
            """Its population parameters."""

        @property
        def linked(self) -> tuple[str, ...]:
            """The family's parameters that each unit has a value of, as its last effects."""

    else:
        linked = ()

    @property
    def has_units(self) -> bool:
        """A term with one set of effects for all rows, such as a smooth, belongs to the population instead."""
        return True

    @property
    def is_normal(self) -> bool:
        """Whether `prior` is all of its prior, and the predictors are linear in its effects."""
        return True

    @property
    def why_no_new_units(self) -> str | None:
        """The message for rows in a unit that the fit never saw, if such a unit can have no effects."""
        return None

    def grouping(self, design: Design) -> Grouping:
        """Its columns and units for any rows, fitted or new."""
        raise NotImplementedError

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        """The prior of its effects, in independent parts that take its columns in order."""
        raise NotImplementedError

    def effects_in(self, key: str, effects: Sequence[Array]) -> Sequence[Array]:
        """Its effects, with None for those whose columns in this predictor are zero, and so need not be added."""
        return effects

    def extended(self, design: Design) -> "Term":
        """The term whose structure covers these new rows too."""
        return self

    def checks(self, values: Values) -> list[Check]:
        """Whether any approximation that it makes holds at these posterior draws."""
        return []

    def by_columns(self, values: Values) -> Iterator[tuple[slice, EffectPrior]]:
        """Each part of the prior, with the columns that it is of."""
        start = 0
        for part in self.prior(values):
            yield slice(start, start := start + part.covariance.shape[-1]), part

    def set_size(self, values: Values) -> int:
        """The number of consecutive units whose effects depend on each other."""
        return max(part.structure.set_size for part in self.prior(values))

    def log_density(self, values: Values, priors: dict[str, Any], effects: Array) -> Array:
        """The log density of all its effects, with every constant."""
        peak, parts = self.density_parts(values, priors, effects)
        return peak - sum(xp.sum((innovations @ root.mT) ** 2, axis=(-2, -1)) for root, innovations in parts) / 2

    def density_parts(self, values: Values, priors: dict[str, Any], effects: Array) -> tuple[Array, list[Any]]:
        """The log density if the normal effects were zero; and pairs of a root and the innovations it standardises."""
        units, width = effects.shape[-2:]
        peak = 0.0
        parts = []
        for columns, (structure, covariance) in self.by_columns(values):
            root = inverse_root(covariance)
            size = root.shape[-1]
            peak = peak + structure.rank(units) * (log_diagonal(root) - size * LOG_2PI / 2)
            peak = peak - size * structure.log_volume(units)
            parts.append((root, structure.innovations(effects[..., columns])))
        if self.linked:
            logs = xp.moveaxis(effects, -1, 0)[width - len(self.linked) :]
            peak = peak + self.log_linked(priors, logs).sum(axis=-1)
        return peak, parts

    def log_linked(self, priors: dict[str, Any], logs: Array) -> Array:
        """The log prior of each unit's values of the family's parameters, given their logs as (parameters, units)."""
        return sum(priors[name].log_pdf(xp.exp(row)) + row for name, row in zip(self.linked, logs, strict=True))

    def from_standard(self, values: Values, standard: Array) -> tuple[Array, Array]:
        """Effects from coordinates that are near standard normal under their prior, and the log Jacobian."""
        units, width = standard.shape[-2:]
        parts = []
        log_jacobian = 0.0
        for columns, (structure, covariance) in self.by_columns(values):
            root = cholesky(covariance)
            effects, of_structure = structure.from_standard(standard[..., columns])
            parts.append(effects @ root.mT)
            log_jacobian = log_jacobian + of_structure + structure.rank(units) * log_diagonal(root)
        return xp.concatenate([*parts, standard[..., width - len(self.linked) :]], axis=-1), log_jacobian

    def new_units(self, values: Values, priors: dict[str, Any], count: int, rng: np.random.Generator) -> np.ndarray:
        """Effects from the prior, as (units, effects a unit, draws): of one set, or of any independent units."""
        draws = len(self.prior(values)[0].covariance)
        effects = self.completed(values, np.zeros((count, len(self.group.terms), draws)), np.zeros(count, bool), rng)
        for column, name in enumerate(self.linked, effects.shape[1] - len(self.linked)):
            effects[:, column] = np.log(np.maximum(priors[name].draw((count, draws), rng), 1e-300))
        return effects

    def completed(
        self, values: Values, effects: np.ndarray, is_known: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The effects of one set of units, with those that are not known drawn given the others."""
        effects = effects.copy()
        for columns, (structure, covariance) in self.by_columns(values):
            drawn = structure.draw(effects[:, columns], is_known, Noise(np.linalg.cholesky(covariance), rng))
            effects[~is_known, columns] = drawn[~is_known]
        return effects

    def unit_covariances(self, values: Values, units: np.ndarray) -> np.ndarray:
        """The prior covariance of a unit's normal effects at each draw, averaged over these of its units."""
        parts = self.prior(values)
        return block_diagonal(
            [part.structure.variances(self.group.units)[units].mean() * part.covariance for part in parts]
        )

    def new_unit_weights(self, units: np.ndarray) -> np.ndarray:
        """Numbers in proportion to the variances that rows of these units would have, if their units were new."""
        return np.ones(len(units))

    def independent_covariances(self, values: Values) -> np.ndarray:
        """The prior covariance at each draw of those first effects of a unit that cross-validation can integrate out:
        the ones that are normal and independent of other units'. It is (draws, effects, effects), and may be empty."""
        parts = self.prior(values)
        matrices = [parts[0].covariance[:, :0, :0]]
        for structure, covariance in parts if self.has_units and self.is_normal else ():
            if structure.set_size > 1:
                break
            matrices.append(covariance)
        return block_diagonal(matrices)


def as_matrix(variance: Array) -> Array:
    """The covariance of one column."""
    return xp.asarray(variance)[..., None, None]


def block_diagonal(matrices: Sequence[Array]) -> Array:
    """The matrices may have draws on a first axis."""
    if len(matrices) == 1:
        return matrices[0]
    ends = np.cumsum([matrix.shape[-1] for matrix in matrices])
    rows = [
        xp.pad(matrix, [(0, 0)] * (matrix.ndim - 1) + [(end - matrix.shape[-1], ends[-1] - end)])
        for matrix, end in zip(matrices, ends, strict=True)
    ]
    return xp.concatenate(rows, axis=-2)


@dataclass(frozen=True)
class TermSpec:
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
Finder: TypeAlias = Callable[[RoughFit, Columns, ModelSpec, Stated], list[TermSpec]]


def effect_scale(fit: RoughFit) -> float:
    """The sd of effects that are large: on the scale of a link, or beside what the fixed columns leave unexplained."""
    return LINK_SD if fit.on_link else float(np.sqrt(fit.scales.pooled_variance))


def default_sd(scale: float) -> HalfStudentT:
    """Nearly flat from zero up to the scale, with a long tail beyond."""
    return HalfStudentT(np.float64(SD_DF), np.float64(scale))


def refuse_in_choice(name: str, design: Design) -> None:
    if design.tasks:
        raise InputError(f"A choice or a categorical response cannot have {quoted(name)}. Use plain unit terms.")
