"""The form of a Gaussian regression with any normal terms, all of whose effects are integrated out exactly."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from scipy import sparse

from distsens.core.population import Population
from distsens.core.protocols import CoupledModel, FieldModel, Model, UnitModel, log_prior
from distsens.data.design import Grouping
from distsens.latent.conjugate import (
    Conditional,
    conditional,
    contrast_at,
    draw_covariance,
    draw_precision,
    to_whitened,
)
from distsens.latent.elimination import CrossProducts, Elimination, TermRows, cross_products, rotated, squared_errors
from distsens.latent.ordering import SERIES, SHARED, TIED, UNITS, Order, find_order
from distsens.latent.series_factor import Steps
from distsens.latent.whitening.blocks import split
from distsens.latent.whitening.pieces import pieces_of
from distsens.models.problem import Fitted
from distsens.models.rowwise import RowwiseRegression, rowwise
from distsens.numerics.compiled import Array, pytree, static
from distsens.numerics.noise import Draw
from distsens.parameters import Values
from distsens.priors.conjugacy import is_conjugate
from distsens.priors.stated import Stated
from distsens.scales.working import RoughFit
from distsens.terms.base import Term
from distsens.terms.folded import folded
from distsens.terms.structures import FixedStructure, Series, Structure
from distsens.terms.units import UnitTerm

# The work of a density beyond two passes over the rows. Past the first a chain is faster; past the second, far faster.
WORTHWHILE_WORK, MOST_WORK = 5e5, 3e7
FEW_VARIANCES = 7  # with covariances. Past this, the densities that a draw takes grow about as the square of the count
# The response's sum of squares, in error variances. Rounding adds about 1e-16 of it to a log density.
MOST_SQUARES = 1e11
# Where no replicates measure sigma its posterior reaches zero. The likelihood is level there, and so it is read at no
# more than this many error variances, beyond which rounding would make it up.
LEVEL_SQUARES = 1e13
NOT_GAUSSIAN = "several unit terms can only be integrated out of plain Gaussian rows."


@pytree
class EffectMap:
    """The effects in one part of a term's prior are basis · positions · scale′, where the positions are eliminated."""

    term: int = static()
    scale: Array
    basis: Array | None  # None unless the units are tied by a fixed structure

    def effects(self, positions: Array, power: int = 1) -> Array:
        """The effects as (..., units, columns). With a power of 2, independent positions' variances give theirs."""
        positions = positions.reshape(*positions.shape[:-2], -1, len(self.scale)) @ self.scale.T**power
        return positions if self.basis is None else jnp.einsum("ur,...rk->...uk", self.basis**power, positions)


@pytree
class EliminatedRegression(RowwiseRegression):
    """The products are of whitened columns: coef = origin + basis · position, and effects have `maps`."""

    products: CrossProducts
    maps: tuple[EffectMap, ...]  # for each part of each term's prior
    total_weight: Array  # of the rows
    greatest_precision: Array
    slowness: str | None = static()

    linear: ClassVar[tuple[str, ...]] = ("coef",)
    differentiable: ClassVar[bool] = False  # it could be, but differences take less time than compiling a Hessian

    @property
    def work(self) -> int:
        return self.products.order.work(len(self.bases["coef"]) + 1)

    @property
    def state(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.layout.blocks[1:])

    @property
    def conjugate(self) -> bool:
        return all(map(is_conjugate, self.priors.values())) and all(isinstance(term, UnitTerm) for term in self.terms)

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        eliminated = self._eliminated(values)
        coef = self._coefficients(values, eliminated, normals)
        misfit = coef.contrast @ eliminated.squares @ coef.contrast
        log_likelihood = (self.total_weight * jnp.log(self._precision(values)) - eliminated.log_det - misfit) / 2
        log_density = self.constant + log_likelihood + log_prior(self, values | {"coef": coef.mean}) + coef.log_volume
        return log_density, values | {"coef": coef.draw}

    def effects_given(self, values: Values, normals: Array) -> Array:
        positions = self._eliminated(values).effects(self._contrast(values), split(normals, self.products.order.shapes))
        return self._flat(self._effects(positions))

    def effect_moments(self, values: Values) -> tuple[Array, Array]:
        means, weights, variances = self._moments(values)
        pairs = zip(weights, variances, strict=True)
        return self._flat(means), self._flat([jnp.sum(weight**2, axis=0) + variance for weight, variance in pairs])

    def left_out(self, values: Values) -> Array:
        """The log density of each unweighted row given all the others, with the effects integrated out."""
        means, weights, variances = self._moments(values)
        fitted = self.distribution(values, self._flat(means)).eta[0]
        varying = [column[0] for columns in self.rows.varying for column in columns]

        def at_rows(by_part: list[Array]) -> list[Array]:
            parts = zip(self.maps, by_part, strict=True)
            return [column[..., self.codes[one.term]] for one, part in parts for column in jnp.moveaxis(part, -1, 0)]

        variance = jnp.sum(
            sum(z[None] * weight for z, weight in zip(varying, at_rows(weights), strict=True)) ** 2, axis=0
        )
        variance += sum(z**2 * part for z, part in zip(varying, at_rows(variances), strict=True))
        precision = self._precision(values)
        unexplained = jnp.maximum(1 - precision * variance, np.finfo(float).eps)  # one less the row's leverage
        squares = precision * (self.rows.seen.y[0] - fitted) ** 2 / unexplained
        return (jnp.log(precision * unexplained / (2 * np.pi)) - squares) / 2

    def sweep(self, values: Values, draw: Draw) -> Values:
        """The coefficients and the effects of all terms are one block, so the chain does not crawl along their sums."""
        eliminated = self._eliminated(values)
        values = values | {"coef": self._coefficients(values, eliminated, draw.normal(size=self.completion_size)).draw}
        contrast = self._contrast(values)
        positions = eliminated.effects(contrast, [draw.normal(size=shape) for shape in self.products.order.shapes])
        for term, effects in zip(cast(tuple[UnitTerm, ...], self.terms), self._effects(positions), strict=True):
            for name, span in term.spans.items():
                scatter = effects[:, span].T @ effects[:, span]
                values[name] = draw_covariance(self.priors[name], values[name], len(effects), scatter, draw)
        misfit = squared_errors(self.products, contrast, positions)
        return values | {"precision": draw_precision(self.priors["precision"], self.total_weight, misfit, draw)}

    def _precision(self, values: Values) -> Array:
        return jnp.minimum(values["precision"], self.greatest_precision)

    def _eliminated(self, values: Values) -> Elimination:
        order = self.products.order
        roots = []
        for position, (structure, covariance) in enumerate(part for term in self.terms for part in term.prior(values)):
            root = solve_triangular(self.maps[position].scale, jnp.linalg.cholesky(covariance), lower=True)
            if isinstance(structure, Series) and order.finest == SERIES and position == order.nested[0]:
                slopes, sds = structure.steps()
                root = Steps(slopes, root[0, 0] * sds)
            elif isinstance(structure, Series):
                root = root[0, 0] * structure.from_standard(jnp.eye(structure.set_size))[0]
            roots.append(root)
        return Elimination(self.products, self._precision(values), roots)

    def _moments(self, values: Values) -> tuple[list[Array], list[Array], list[Array]]:
        """By part, the effects' conditional means, and the weights and variances of their `Spread`."""
        eliminated = self._eliminated(values)
        zeros = [jnp.zeros(shape) for shape in self.products.order.shapes]
        means = self._effects(eliminated.effects(self._contrast(values), zeros))
        spread = eliminated.spread()
        variances = [jnp.zeros(mean.shape) for mean in means]
        for part, variance in spread.variances.items():
            variances[part] = self.maps[part].effects(variance, power=2)
        return means, self._effects(spread.weights), variances

    def _effects(self, positions: list[Array]) -> list[Array]:
        return [one.effects(part) for one, part in zip(self.maps, positions, strict=True)]

    def _coefficients(self, values: Values, eliminated: Elimination, normals: Array) -> Conditional:
        if not self.integrated:
            return Conditional(values["coef"], values["coef"], self._contrast(values), 0.0)
        return conditional(
            eliminated.squares, self.priors["coef"], self.guesses[0]["coef"], self.bases["coef"], normals
        )

    def _contrast(self, values: Values) -> Array:
        return contrast_at(values["coef"], self.guesses[0]["coef"], self.bases["coef"])

    def _flat(self, by_part: list[Array]) -> Array:
        by_term: list[list[Array]] = [[] for _ in self.terms]
        for one, effects in zip(self.maps, by_part, strict=True):
            by_term[one.term].append(effects)
        return jnp.concatenate([jnp.hstack(parts).ravel() for parts in by_term])


@pytree
class NotEliminated(RowwiseRegression):
    """A Gaussian regression that is left to the chains which need only its rows."""

    obstacle: str = static()


class Part(NamedTuple):
    """The columns of a term that one part of its prior is of."""

    term: int
    structure: Structure
    kind: str
    shape: tuple[int, int]  # its units and width, as they are eliminated
    codes: np.ndarray  # each row's unit among those
    grouping: Grouping
    columns: slice

    def rows(self, scale: np.ndarray, root_weights: np.ndarray) -> TermRows:
        varying = root_weights[:, None] * self.grouping.varying.values[:, self.columns] @ scale
        if self.kind == SERIES:
            places = np.arange(len(varying)), self.grouping.units.codes % self.shape[1]
            return TermRows(self.codes, sparse.csr_array((varying[:, 0], places), (len(varying), self.shape[1])))
        return TermRows(
            self.codes, varying, self.structure.basis() if isinstance(self.structure, FixedStructure) else None
        )


def by_elimination(
    population: Population, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]
) -> RowwiseRegression | None:
    terms = fitted.regression.terms
    design = fitted.design
    if not (fitted.regression.family.is_normal and not design.further and terms and all(t.is_normal for t in terms)):
        return None
    model = rowwise(population, fitted)
    parts = [part for position in range(len(terms)) for part in _parts(position, fitted, model.guesses[0])]
    if not all(part.shape[0] for part in parts):  # a map of islands, whose effects are all zero
        return None
    order = find_order(*zip(*((part.codes, part.shape, part.kind) for part in parts), strict=True))
    extra_work = order.work(len(design.fixed.terms) + 1) - 2 * model.work
    if order.dense and extra_work > MOST_WORK:
        return NotEliminated(**vars(model), obstacle=_too_large(parts, order))
    root_weights = np.ones(len(design.response)) if design.weights is None else np.sqrt(design.weights)
    fixed = np.column_stack([design.fixed.values, (model.rows.seen.y - model.rows.offset)[0]])
    fixed = root_weights[:, None] * fixed @ to_whitened(model.guesses[0]["coef"], model.bases["coef"])
    if (squares := fixed[:, -1] @ fixed[:, -1]) > MOST_SQUARES * fit.error_variance:
        obstacle = "the errors are so small beside the effects that integrating those out would lose too many digits."
        return NotEliminated(**vars(model), obstacle=obstacle)
    scales = [_scale(part, terms[part.term], fit) for part in parts]
    rows = [part.rows(scale, root_weights) for part, scale in zip(parts, scales, strict=True)]
    if order.finest == TIED:
        rows[order.nested[0]] = rotated(rows[order.nested[0]])
    maps = tuple(EffectMap(part.term, scale, one.basis) for part, scale, one in zip(parts, scales, rows, strict=True))
    variances = len(model.layout.columns) - len(design.fixed.terms)
    is_slow = order.dense and extra_work * max(1, variances / FEW_VARIANCES) ** 2 > WORTHWHILE_WORK
    # A chain is only faster if it can whiten every term.
    is_slow = is_slow and all(pieces_of(0, folded(term), model.guesses[0]) for term in terms)
    return EliminatedRegression(
        **vars(replace(model, guesses=model.guesses + _in_conflict(model, fit, maps))),
        products=cross_products(order, rows, fixed),
        maps=maps,
        total_weight=np.float64(design.total_weight),
        greatest_precision=LEVEL_SQUARES / max(squares, fit.error_variance),
        slowness=_too_large(parts, order) if is_slow else None,
    )


def _parts(position: int, fitted: Fitted, guess: Values) -> Iterator[Part]:
    term = fitted.regression.terms[position]
    grouping = fitted.groupings[position]
    for columns, (structure, covariance) in term.by_columns(guess):
        shape = structure.rank(term.group.units), len(covariance)
        codes = grouping.units.codes
        kind = TIED if isinstance(structure, FixedStructure) else UNITS if term.has_units else SHARED
        if isinstance(structure, Series):
            kind = SERIES
            shape = term.group.units // structure.set_size, structure.set_size
            codes = codes // structure.set_size
        yield Part(position, structure, kind, shape, codes, grouping, columns)


def _scale(part: Part, term: Term, fit: RoughFit) -> np.ndarray:
    """The columns of a unit term are whitened, as the fixed ones are."""
    if isinstance(term, UnitTerm):
        return np.linalg.cholesky(fit.given(part.grouping).scales.effect_shape)
    return np.eye(part.columns.stop - part.columns.start)


def can_collapse(model: Model) -> bool:
    """Whether its effects, if it has any, can be integrated out."""
    return not model.groups or isinstance(model, UnitModel | CoupledModel | FieldModel)


def why_not_eliminated(model: Model) -> str | None:
    """Why `auto` does not integrate out the effects of a model. It completes "because …"."""
    if isinstance(model, EliminatedRegression):
        return model.slowness
    if isinstance(model, NotEliminated):
        return model.obstacle
    if can_collapse(model):
        return None
    if any(not term.is_normal for term in model.terms):
        return "the households' tastes are constrained or are a mixture."
    others = [term.group.name for term in model.terms if not isinstance(term, UnitTerm)]
    return f"the effects of {others[0]} can only be integrated out of plain Gaussian rows." if others else NOT_GAUSSIAN


def _too_large(parts: list[Part], order: Order) -> str:
    names = " and ".join(dict.fromkeys(parts[part].grouping.name for part in order.dense))
    size, others = order.size(order.dense), order.size(order.nested)
    return (
        f"integrating out the crossed effects of {names} takes a dense matrix of {size:,} × {size:,}, "
        f"made from one of {size:,} × {others:,}, for every density."
    )


def _in_conflict(model: RowwiseRegression, fit: RoughFit, maps: tuple[EffectMap, ...]) -> list[Values]:
    """Where a prior at odds with the data can put a mode: the errors, or one block of a term, explain away the
    prior mean; or the errors are as their own prior would have them."""
    guess, prior, prior_mean = model.guesses[0], model.priors["precision"], model.priors["coef"].mean
    at_prior_mean = np.sum((fit.scales.pooled @ np.append(-prior_mean, 1)) ** 2) / fit.design.total_weight
    large = max(at_prior_mean, fit.scales.pooled_variance)
    wide = {
        name: block
        for one in maps
        if isinstance(term := model.terms[one.term], UnitTerm)
        for name, block in term.values_of(large * one.scale @ one.scale.T).items()
    }
    changes = [{name: block} for name, block in wide.items()]
    changes.append({name: guess[name] / 100 for name in wide} | {"precision": np.float64(1 / large)})
    starts = [guess | {"coef": prior_mean} | change for change in changes]
    return starts + ([guess | {"precision": np.float64(prior.typical)}] if prior.proper else [])
