"""The form of a small regression whose family turns rows into standard normals that are linear in all the effects."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, pairwise, product
from typing import NamedTuple

import numpy as np

from distsens.inputs.job.stated import Stated
from distsens.latent.factor.ordering import SHARED, UNITS, Order, find_order, parents_of
from distsens.latent.factor.products import CrossProducts
from distsens.latent.forms.eliminated import MOST_SQUARES
from distsens.latent.forms.rowwise import RowwiseRegression, rowwise
from distsens.latent.gaussian.blocked import EffectMap
from distsens.latent.gaussian.innovations import InnovationElimination, Sums, distribution_without_effects
from distsens.models.model import Model
from distsens.models.problem import Fitted
from distsens.models.scales.working import RoughFit

MOST_WORK = 3e5  # of a density. Every one reads all the rows, so beyond this quadrature or a chain is faster
MOST_PARAMETERS = 30


class Column(NamedTuple):
    """What one of a term's effects adds to one predictor. The innovations themselves count as a last predictor."""

    predictor: int
    level: int  # of its term among the nested ones. The dense terms and the innovations share the last level
    values: np.ndarray
    places: np.ndarray  # in each row, its place among the columns of all levels


def by_innovations(
    population: Model, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]
) -> RowwiseRegression | None:
    family = fitted.regression.family
    terms = fitted.regression.terms
    guess = population.guesses[0]
    shapes = [(term.group.units, len(term.group.terms)) for term in terms]
    row_count = len(fitted.design.response)
    if not (terms and family.is_normal_in(()) and all(term.set_size(guess) == 1 for term in terms)):
        return None
    if (
        row_count * sum(width for _, width in shapes) ** 2 > MOST_WORK
        or len(population.layout.columns) > MOST_PARAMETERS
    ):
        return None
    model = rowwise(population, fitted)
    by_term = [fitted.regression.effect_columns(model.rows, position) for position in range(len(terms))]
    moved = tuple(dict.fromkeys(name for columns in by_term for name in columns if columns[name].any()))
    if not family.is_normal_in(moved):
        return None
    order = find_order(model.codes, shapes, [UNITS if term.has_units else SHARED for term in terms])
    innovations = family.innovations(*distribution_without_effects(model, guess)[1])
    if order.work(1) > MOST_WORK or np.sum(np.square(innovations)) > MOST_SQUARES:
        return None
    products = _empty_products(order, model.codes)
    integrator = InnovationElimination(
        products=products,
        maps=tuple(EffectMap(term, np.eye(width), np.eye(width), None) for term, (_, width) in enumerate(shapes)),
        total_weight=np.float64(fitted.design.total_weight),
        greatest_precision=np.float64(1),
        slowness=None,
        has_only_unit_terms=False,
        moved=moved,
        sums=_sums(products, model, _columns(order, model.codes, by_term, moved)),
        row_count=row_count,
    )
    return replace(model, integrator=integrator) if integrator.work <= MOST_WORK else None


def _empty_products(order: Order, codes: Sequence[np.ndarray]) -> CrossProducts:
    last = order.size(order.dense) + 1
    shapes = [order.shapes[term] for term in order.nested]
    nested = [
        np.zeros((width, width + order.coarser(level) + last, units)) for level, (units, width) in enumerate(shapes)
    ]
    parents = [parents_of(codes[fine], codes[coarse], order.shapes[fine][0]) for fine, coarse in pairwise(order.nested)]
    return CrossProducts(order, tuple(nested), tuple(parents), np.zeros((last, last)), None)


def _columns(
    order: Order, codes: Sequence[np.ndarray], by_term: list[dict[str, np.ndarray]], moved: tuple[str, ...]
) -> list[Column]:
    """A nested term has a place for each of its columns, and a dense one for each of its effects."""
    columns = []
    first = 0
    for position, term in enumerate(order.nested + order.dense):
        units, width = order.shapes[term]
        is_dense = term in order.dense
        for (predictor, name), effect in product(enumerate(moved), range(width)):
            if name in by_term[term] and (values := by_term[term][name][effect, 0]).any():
                places = first + effect + is_dense * width * codes[term]
                columns.append(Column(predictor, min(position, len(order.nested)), values, places))
        first += width * (units if is_dense else 1)
    return [*columns, Column(len(moved), len(order.nested), np.ones(len(codes[0])), np.full(len(codes[0]), first))]


def _sums(products: CrossProducts, model: RowwiseRegression, columns: list[Column]) -> Sums:
    """Each level's array has the products of its columns with those of its own level and of the later ones."""
    arrays = [*products.nested, products.last[..., None]]
    units = [*(model.codes[term] for term in products.order.nested), 0]
    first_places = np.cumsum([0, *map(len, arrays)])
    first_entries = np.cumsum([0, *(array.size for array in arrays)])
    pairs = list(combinations_with_replacement(range(columns[-1].predictor + 1), 2))
    rows = np.arange(model.rows.offset.size)
    weights = 1.0 if model.rows.weights is None else model.rows.weights[0]
    entries = []
    for left, right in product(columns, repeat=2):
        if (level := left.level) <= right.level:
            cells = left.places - first_places[level], right.places - first_places[level], units[level]
            targets = first_entries[level] + np.ravel_multi_index(cells, arrays[level].shape)
            pair = pairs.index((min(left.predictor, right.predictor), max(left.predictor, right.predictor)))
            entries.append((weights * left.values * right.values, pair * len(rows) + rows, targets))
    factors, sources, targets = map(np.concatenate, zip(*entries, strict=True))
    ascending = np.argsort(targets, kind="stable")
    return Sums(factors[ascending], sources[ascending], targets[ascending], int(first_entries[-1]))
