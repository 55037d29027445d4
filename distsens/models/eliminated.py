"""The form of a Gaussian regression with several unit terms, all of whose effects are integrated out exactly."""

from dataclasses import replace
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from distsens.core.population import Population
from distsens.core.protocols import CoupledModel, FieldModel, Model, UnitModel, log_prior
from distsens.latent.conjugate import (
    Conditional,
    conditional,
    contrast_at,
    draw_covariance,
    draw_precision,
    to_whitened,
)
from distsens.latent.elimination import CrossProducts, Elimination, Order, cross_products, find_order, squared_errors
from distsens.models.problem import Fitted
from distsens.models.rowwise import RowwiseRegression, rowwise
from distsens.numerics.compiled import Array, pytree, static
from distsens.numerics.noise import Draw
from distsens.parameters import Values
from distsens.priors.stated import Stated
from distsens.scales.working import RoughFit
from distsens.terms.units import UnitTerm

# The work of a density beyond two passes over the rows. Past the first a chain is faster; past the second, far faster.
WORTHWHILE_WORK, MOST_WORK = 5e5, 3e7
FEW_VARIANCES = 7  # with covariances. Past this, the densities that a draw takes grow about as the square of the count
# The response's sum of squares, in error variances. Rounding adds about 1e-16 of it to a log density.
MOST_SQUARES = 1e11
NOT_GAUSSIAN = "several unit terms can only be integrated out of plain Gaussian rows."


@pytree
class EliminatedRegression(RowwiseRegression):
    """The products are of whitened columns: coef = origin + basis · position, and effect = scale · its position."""

    products: CrossProducts
    scales: tuple[Array, ...]  # by term
    slowness: str | None = static()

    linear: ClassVar[tuple[str, ...]] = ("coef",)
    differentiable: ClassVar[bool] = False  # it could be, but differences take less time than compiling a Hessian

    @property
    def work(self) -> int:
        return self.products.order.work(len(self.bases["coef"]) + 1)

    @property
    def state(self) -> tuple[str, ...]:
        return tuple(block.name for block in self.layout.blocks[1:])

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        eliminated = self._eliminated(values)
        coef = self._coefficients(values, eliminated, normals)
        misfit = coef.contrast @ eliminated.squares @ coef.contrast
        log_likelihood = (len(self.codes[0]) * jnp.log(values["precision"]) - eliminated.log_det - misfit) / 2
        log_density = self.constant + log_likelihood + log_prior(self, values | {"coef": coef.mean}) + coef.log_volume
        return log_density, values | {"coef": coef.draw}

    def effects_given(self, values: Values, normals: Array) -> Array:
        return self._flat(self._eliminated(values).effects(self._contrast(values), self.by_group(normals)))

    def effect_moments(self, values: Values) -> tuple[Array, Array]:
        eliminated = self._eliminated(values)
        zeros = [jnp.zeros(shape) for shape in self.products.order.shapes]
        variances = jnp.concatenate([of_term.ravel() for of_term in eliminated.variances(self.scales)])
        return self._flat(eliminated.effects(self._contrast(values), zeros)), variances

    def sweep(self, values: Values, draw: Draw) -> Values:
        """The coefficients and the effects of all terms are one block, so the chain does not crawl along their sums."""
        eliminated = self._eliminated(values)
        values = values | {"coef": self._coefficients(values, eliminated, draw.normal(size=self.completion_size)).draw}
        contrast = self._contrast(values)
        positions = eliminated.effects(contrast, [draw.normal(size=shape) for shape in self.products.order.shapes])
        for term, scale, of_term in zip(self._unit_terms, self.scales, positions, strict=True):
            effects = of_term @ scale.T
            for name, span in term.spans.items():
                scatter = effects[:, span].T @ effects[:, span]
                values[name] = draw_covariance(self.priors[name], values[name], len(effects), scatter, draw)
        misfit = squared_errors(self.products, contrast, positions)
        return values | {"precision": draw_precision(self.priors["precision"], len(self.codes[0]), misfit, draw)}

    @property
    def _unit_terms(self) -> tuple[UnitTerm, ...]:
        return cast(tuple[UnitTerm, ...], self.terms)

    def _eliminated(self, values: Values) -> Elimination:
        roots = [
            solve_triangular(scale, jnp.linalg.cholesky(term.covariance(values)), lower=True)
            for term, scale in zip(self._unit_terms, self.scales, strict=True)
        ]
        return Elimination(self.products, values["precision"], roots)

    def _coefficients(self, values: Values, eliminated: Elimination, normals: Array) -> Conditional:
        if not self.integrated:
            return Conditional(values["coef"], values["coef"], self._contrast(values), 0.0)
        return conditional(
            eliminated.squares, self.priors["coef"], self.guesses[0]["coef"], self.bases["coef"], normals
        )

    def _contrast(self, values: Values) -> Array:
        return contrast_at(values["coef"], self.guesses[0]["coef"], self.bases["coef"])

    def _flat(self, positions: list[Array]) -> Array:
        return jnp.concatenate([(part @ scale.T).ravel() for part, scale in zip(positions, self.scales, strict=True)])


@pytree
class NotEliminated(RowwiseRegression):
    """A Gaussian regression with several unit terms that is left to the chains which need only its rows."""

    obstacle: str = static()


def by_elimination(
    population: Population, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]
) -> RowwiseRegression | None:
    terms, design = fitted.regression.terms, fitted.design
    if not (fitted.is_plainly_normal and len(terms) > 1 and all(isinstance(t, UnitTerm) for t in terms)):
        return None
    model = rowwise(population, fitted)
    order = find_order(model.codes, [(group.units, len(group.terms)) for group in model.groups])
    extra_work = order.work(len(design.fixed.terms) + 1) - 2 * model.work
    if order.dense and extra_work > MOST_WORK:
        return NotEliminated(**vars(model), obstacle=_too_large(model, order))
    fixed = np.column_stack([design.fixed.values, (model.rows.seen.y - model.rows.offset)[0]])
    fixed = fixed @ to_whitened(model.guesses[0]["coef"], model.bases["coef"])
    if fixed[:, -1] @ fixed[:, -1] > MOST_SQUARES * fit.error_variance:
        obstacle = "the errors are so small beside the effects that integrating those out would lose too many digits."
        return NotEliminated(**vars(model), obstacle=obstacle)
    scales = tuple(np.linalg.cholesky(fit.given(grouping).scales.effect_shape) for grouping in fitted.groupings)
    varying = [grouping.varying.values @ scale for grouping, scale in zip(fitted.groupings, scales, strict=True)]
    variances = len(model.layout.columns) - len(design.fixed.terms)
    is_slow = order.dense and extra_work * max(1, variances / FEW_VARIANCES) ** 2 > WORTHWHILE_WORK
    return EliminatedRegression(
        **vars(replace(model, guesses=model.guesses + _in_conflict(model, fit, scales))),
        products=cross_products(order, model.codes, varying, fixed),
        scales=scales,
        slowness=_too_large(model, order) if is_slow else None,
    )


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
    if any(isinstance(term, UnitTerm) and not term.is_normal for term in model.terms):
        return "the households' tastes are constrained or are a mixture."
    others = [term.group.name for term in model.terms if not isinstance(term, UnitTerm)]
    return f"the effects of {others[0]} have to be sampled." if others else NOT_GAUSSIAN


def _too_large(model: Model, order: Order) -> str:
    names = " and ".join(dict.fromkeys(model.groups[term].name for term in order.dense))
    size, others = order.size(order.dense), order.size(order.nested)
    return (
        f"integrating out the crossed effects of {names} takes a dense matrix of {size:,} × {size:,}, "
        f"made from one of {size:,} × {others:,}, for every density."
    )


def _in_conflict(model: RowwiseRegression, fit: RoughFit, scales: tuple[np.ndarray, ...]) -> list[Values]:
    """Where a prior at odds with the data can put a mode: the errors, or one block of a term, explain away the
    prior mean; or the errors are as their own prior would have them."""
    guess, prior, prior_mean = model.guesses[0], model.priors["precision"], model.priors["coef"].mean
    at_prior_mean = np.sum((fit.scales.pooled @ np.append(-prior_mean, 1)) ** 2) / len(model.codes[0])
    large = max(at_prior_mean, fit.scales.pooled_variance)
    wide = {
        name: block
        for term, scale in zip(cast(tuple[UnitTerm, ...], model.terms), scales, strict=True)
        for name, block in term.values_of(large * scale @ scale.T).items()
    }
    changes = [{name: block} for name, block in wide.items()]
    changes.append({name: guess[name] / 100 for name in wide} | {"precision": np.float64(1 / large)})
    found = [guess | {"coef": prior_mean} | change for change in changes]
    return found + ([guess | {"precision": np.float64(prior.typical)}] if prior.proper else [])
