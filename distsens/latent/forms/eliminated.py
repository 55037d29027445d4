"""The form of a Gaussian regression with any normal terms, all of whose effects are integrated out exactly."""

from collections.abc import Iterator, Sequence, Sized
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distsens.distributions.parameters import Values
from distsens.inputs.design import Grouping
from distsens.inputs.job.stated import Stated
from distsens.latent.factor.ordering import SERIES, SHARED, TIED, UNITS, Order, find_order
from distsens.latent.factor.products import cross_products, rotated
from distsens.latent.factor.rows import TermRows
from distsens.latent.forms.rowwise import RowwiseRegression, rowwise
from distsens.latent.gaussian.blocked import BlockElimination, EffectMap
from distsens.latent.whitening.pieces import pieces_of
from distsens.models.conjugate import to_whitened
from distsens.models.integrator import NoIntegrator
from distsens.models.model import Model
from distsens.models.problem import Fitted
from distsens.models.regression import Regression
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import Term
from distsens.models.terms.structures import FixedStructure, Series, Structure
from distsens.models.terms.units import UnitTerm

# The work of a density beyond two passes over the rows. Past the first a chain is faster; past the second, far faster.
WORTHWHILE_WORK, MOST_WORK = 5e5, 3e7
FEW_VARIANCES = 7  # with covariances. Past this, the densities that a draw takes grow about as the square of the count
# The response's sum of squares, in error variances. Rounding adds about 1e-16 of it to a log density.
MOST_SQUARES = 1e11
# Where no replicates measure sigma its posterior reaches zero. The likelihood is level there, and so it is read at no
# more than this many error variances, beyond which rounding would make it up.
LEVEL_SQUARES = 1e13
TOO_PRECISE = "the errors are so small beside the effects that integrating those out would lose too many digits."
NOT_GAUSSIAN = "several unit terms can only be integrated out of plain Gaussian rows."


class Part(NamedTuple):
    """The columns of a term that one part of its prior is of."""

    term: int
    structure: Structure
    kind: str
    shape: tuple[int, int]  # its units and width, as they are eliminated
    codes: np.ndarray  # each row's unit among those
    grouping: Grouping
    columns: slice

    def rows(self, scale: np.ndarray) -> TermRows:
        varying = self.grouping.varying.values[:, self.columns] @ scale
        if self.kind == SERIES:
            places = np.arange(len(varying)), self.grouping.units.codes % self.shape[1]
            varying = sparse.csr_array((varying[:, 0], places), (len(varying), self.shape[1]))
        basis = self.structure.basis() if isinstance(self.structure, FixedStructure) else None
        return TermRows(self.codes, varying, self.shape[0] if basis is None else len(basis), basis)


def by_elimination(
    population: Model, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]
) -> RowwiseRegression | None:
    terms = fitted.regression.terms
    design = fitted.design
    if not (terms and is_plain_normal(fitted.regression, design.further)):
        return None
    model = rowwise(population, fitted)
    parts = [part for position in range(len(terms)) for part in _parts(position, fitted, model.guesses[0])]
    if not all(part.shape[0] for part in parts):  # a map of islands, whose effects are all zero
        return None
    order = find_order(*zip(*((part.codes, part.shape, part.kind) for part in parts), strict=True))
    extra_work = order.work(len(design.fixed.terms) + 1) - 2 * model.work
    weights = np.ones(len(design.response)) if design.weights is None else design.weights
    fixed = np.column_stack([design.fixed.values, (model.rows.seen.y - model.rows.offset)[0]])
    fixed = fixed @ to_whitened(model.guesses[0]["coef"], model.bases["coef"])
    if (squares := weights @ fixed[:, -1] ** 2) > MOST_SQUARES * fit.error_variance:
        return replace(model, integrator=NoIntegrator(TOO_PRECISE))
    if order.dense and extra_work > MOST_WORK:
        return replace(model, integrator=NoIntegrator(_too_large(parts, order)))
    scales = [_scale(part, terms[part.term], fit) for part in parts]
    rows = [part.rows(scale) for part, scale in zip(parts, scales, strict=True)]
    if order.finest == TIED:
        rows[order.nested[0]] = rotated(rows[order.nested[0]], weights)
    maps = tuple(
        EffectMap(part.term, scale, np.linalg.inv(scale), term_rows.basis)
        for part, scale, term_rows in zip(parts, scales, rows, strict=True)
    )
    products = cross_products(order, rows, fixed, weights)
    variances = len(model.layout.columns) - len(design.fixed.terms)
    is_slow = (
        order.dense and (products.work - 2 * model.work) * max(1, variances / FEW_VARIANCES) ** 2 > WORTHWHILE_WORK
    )
    # A chain is only faster if it can whiten every term.
    is_slow = is_slow and all(pieces_of(0, term, model.guesses[0]) for term in terms)
    integrator = BlockElimination(
        products=products,
        maps=maps,
        total_weight=np.float64(design.total_weight),
        greatest_precision=LEVEL_SQUARES / max(squares, fit.error_variance),
        slowness=_too_large(parts, order) if is_slow else None,
        has_only_unit_terms=all(isinstance(term, UnitTerm) for term in terms),
    )
    return replace(model, integrator=integrator)


def is_plain_normal(regression: Regression, further: Sized) -> bool:
    """Whether its rows and effects are jointly normal, given the predictors that it has besides the mean."""
    return regression.family.is_normal and not len(further) and all(term.is_normal for term in regression.terms)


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


def why_not_integrated(terms: Sequence[Term]) -> str | None:
    """The obstacle of a regression that no integrator suits."""
    if not terms:
        return None
    if not all(term.is_normal for term in terms):
        return "the households' tastes are constrained or are a mixture."
    others = [term.group.name for term in terms if not isinstance(term, UnitTerm)]
    return f"the effects of {others[0]} can only be integrated out of plain Gaussian rows." if others else NOT_GAUSSIAN


def _too_large(parts: list[Part], order: Order) -> str:
    names = " and ".join(dict.fromkeys(parts[part].grouping.name for part in order.dense))
    size, others = order.size(order.dense), order.size(order.nested)
    return (
        f"integrating out the crossed effects of {names} takes a dense matrix of {size:,} × {size:,}, "
        f"made from one of {size:,} × {others:,}, for every density."
    )
