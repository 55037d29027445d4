"""A fitted choice model: its households, its attributes, and the utility of any product to each household."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from distsens.distributions.families.base import Observed
from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.columns import Factor
from distsens.inputs.formulas.formula import parse_grouping
from distsens.inputs.needs import column_names, fitted_formula
from distsens.inputs.surveys.answers import NONE, SIGN
from distsens.inputs.surveys.tables import first_rows
from distsens.models.regression import Rows
from distsens.models.terms.units import UnitTerm
from distsens.posterior.choice.kept import with_kept_effects
from distsens.posterior.posterior import posterior_of
from distsens.posterior.questions.predictors import Column, Predictors
from distsens.runs.results.result import Run, made_elsewhere

MOST_DRAWS = 4000

Attributes = dict[str, np.ndarray]  # of some products, by column: numbers, or positions among a factor's levels


class Products(NamedTuple):
    """Their design, as (profiles, products, columns). A profile is one combination of the households' covariates."""

    profiles: np.ndarray  # each household's
    fixed: np.ndarray  # with the offset as a last column
    varying: np.ndarray
    covariates: tuple[np.ndarray, ...]  # those of `Rows`, with a profile for each observation

    def combined(self, combine: Callable[[np.ndarray], np.ndarray]) -> "Products":
        """Sums and differences of the products, whose utilities are the same sums and differences."""
        return self._replace(fixed=combine(self.fixed), varying=combine(self.varying))

    def rows(self, profiles: np.ndarray) -> Rows:
        """The rows of one task for each of these profiles, in which all the products are offered."""
        fixed, varying = (matrix[profiles].T[..., None] for matrix in (self.fixed, self.varying))
        covariates = tuple(of_effect[..., profiles, None] for of_effect in self.covariates)
        return Rows(Observed(None, None), None, fixed[-1], fixed[:-1], (varying,), covariates=covariates)


class Study:
    """Without a unit term the households are not known, and each task stands for one."""

    def __init__(self, run: Run, seed: int, most_draws: int = MOST_DRAWS) -> None:
        if made_elsewhere(run) or not run.info["job"]["model"].get("task"):
            raise InputError('This is a question for a choice model. Fit one with kind = "choice" and a task.')
        self.run, self.posterior = run, with_kept_effects(run, posterior_of(run, seed, most_draws), most_draws)
        self.design, spec = self.posterior.fitted.design, self.posterior.job.model
        assert self.design.tasks and spec.task
        of_households = [grouping.name for grouping in self.design.groupings]
        if others := [
            grouping.name for grouping in self.posterior.fitted.groupings if grouping.name not in of_households
        ]:
            raise InputError(
                f"These figures need every effect to be a household's, and {quoted(others[0])} is not. For a curve, "
                "fit ns(x, 3) in its place; or use `predict`."
            )
        self.tasks, self.predictors = self.design.tasks, Predictors(spec, self.design.columns)
        self.households = self.design.units if self.design.groupings else self.tasks
        self.example_rows = first_rows(self.households.codes)
        self.task_columns = column_names(parse_grouping(spec.task))
        self.key_columns = column_names(self.predictors.groupings)
        self.household_columns = self.key_columns[:-1] or self.key_columns
        self.weight = fitted_formula(spec, self.design.columns.fitted).additions.weights
        self.covariates = [name for name in self.predictors.names if self._is_constant(name, self.households)]
        # What a product that is offered in the ordinary way has in the columns that a layout adds.
        usual = [(NONE, 0.0, [0, 1]), (SIGN, 1.0, [-1, 1])]
        self.usual = {
            name: value
            for name, value, values in usual
            if name in self.predictors.names and self.predictors.column(name).distinct[0] == values
        }
        described = [name for name in self.predictors.names if name not in (*self.covariates, *self.usual)]
        self.attributes = [name for name in described if not self._is_constant(name, self.tasks)]
        self.circumstances = [name for name in described if name not in self.attributes]

    @cached_property
    def components(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each unit term, the weights, means and covariance roots of its normal components, at every draw."""
        terms = cast(tuple[UnitTerm, ...], self.posterior.fitted.regression.terms)
        return [term.normal_components(self.posterior.values) for term in terms]

    @cached_property
    def weights(self) -> np.ndarray:
        """Each household's weight in the fit, which is the mean of its tasks' weights."""
        if self.design.weights is None:
            return np.ones(len(self.example_rows))
        rows = first_rows(self.tasks.codes)
        households = self.households.codes[rows]
        return np.bincount(households, self.design.weights[rows]) / np.bincount(households)

    @property
    def has_survey_weights(self) -> bool:
        """Whether households differ in weight. The fitted distribution of their effects still counts them alike."""
        return bool(self.design.groupings) and not np.allclose(self.weights, self.weights[0], rtol=1e-9, atol=0)

    def values(self, name: str) -> np.ndarray:
        """A column of the fitted rows, in the form of `Attributes`."""
        values = self.predictors.column(name).values
        return values.codes if isinstance(values, Factor) else values

    @cached_property
    def is_none(self) -> np.ndarray:
        """Which fitted rows are the none option: those marked so, or a row of zeros that every task has."""
        if NONE in self.usual:
            return self.values(NONE) == 1
        columns = [self.predictors.column(name) for name in self.attributes]
        zeros = np.all([(self.values(column.name) == 0) & (not column.is_factor) for column in columns], axis=0)
        counts = np.bincount(self.tasks.codes, zeros)
        return zeros & bool(np.all(counts == 1) and len(zeros) > 2 * len(counts))

    def attribute(self, name: str) -> Column:
        if name not in self.attributes:
            advice = suggestion(str(name), self.attributes)
            raise InputError(f"{quoted(name)} is not an attribute of the products in this model. {advice}")
        return self.predictors.column(name)

    def price(self, name: str) -> Column:
        """An attribute along which utility has a slope."""
        if (column := self.attribute(name)).is_factor or column.is_stepwise:
            raise InputError(
                f"The model has {quoted(name)} in levels or steps, so utility has no slope along it. Fit it as a "
                "number, or ask for shares along a curve."
            )
        return column

    def products(self, attributes: Mapping[str, np.ndarray]) -> Products:
        """A covariate that is not among the attributes is each household's. Only differences between these products
        mean anything, since they are built as one task."""
        count = len(next(iter(attributes.values())))
        kept = [self.values(name)[self.example_rows] for name in self.covariates if name not in attributes]
        combinations = np.column_stack([np.zeros(len(self.example_rows)), *kept])
        _, first, profiles = np.unique(combinations, axis=0, return_index=True, return_inverse=True)
        settings = {name: np.full(count, value) for name, value in self.usual.items()} | dict(attributes)
        table = self.predictors.with_settings(
            self.predictors.table.take(self.example_rows[first].repeat(count)),
            {name: np.tile(values, len(first)) for name, values in settings.items()},
        )
        points = self.posterior.new_points(table, "a product that is compared")
        fixed = np.column_stack([points.design.fixed.values, points.design.offset])
        varying = np.hstack([fixed[:, :0], *(grouping.varying.values for grouping in points.groupings)])
        fixed, varying = (matrix.reshape(len(first), count, matrix.shape[1]) for matrix in (fixed, varying))
        rows = Rows(Observed(None, None), None, fixed.T[-1], fixed.T[:-1], (varying.T,))
        return Products(
            profiles.ravel(), fixed, varying, self.posterior.fitted.regression.with_covariates(rows).covariates
        )

    def utilities(self, products: Products, households: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """(households, products, draws), given effects as (households, effects, draws)."""
        profiles = products.profiles[households] if len(products.fixed) > 1 else np.zeros(1, int)
        rows = products.rows(profiles)
        values = {"coef": self.posterior.values["coef"].T}
        curved = self.posterior.fitted.regression.curved_part(values, rows, [list(effects.swapaxes(0, 1))])
        # A household's effects are the same for all products, so one matrix product adds them.
        return products.varying[profiles] @ effects + (rows.population_part(values["coef"]) + curved).swapaxes(0, 1)

    def fitted_effects(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some households at a time, with their effects as (households, effects, draws)."""
        posterior, points = self.posterior, self.posterior.fitted_points()
        if not points.groupings:
            yield np.arange(len(self.example_rows)), np.empty((len(self.example_rows), 0, len(posterior.draws)))
            return
        one_task_each = np.unique(self.tasks.codes[self.example_rows])
        for part in posterior.parts(points, one_task_each):
            by_term = [table[positions] for table, positions in posterior.effects(points, part)]
            yield points.units(0, part.observations), by_term[0] if len(by_term) == 1 else np.hstack(by_term)

    def _is_constant(self, name: str, within: Factor) -> bool:
        return np.array_equal(values := self.values(name), values[first_rows(within.codes)][within.codes])
