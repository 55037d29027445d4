"""Predictions at new rows and functions of the parameters, which are summarised and differentiated as those are."""

import ast
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from distsens.distributions.parameters import Values
from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.columns import Columns
from distsens.inputs.design_builder import design_on
from distsens.inputs.estimable import estimable, like_fitted
from distsens.inputs.formulas.expressions import FUNCTIONS, OPERATORS, Variable, parse_variable
from distsens.inputs.formulas.formula import parse_column
from distsens.inputs.formulas.parsing.tokens import tokenize
from distsens.inputs.job.schema import PYTHON_FUNCTION, Job
from distsens.inputs.needs import column_names, fitted_formula, label_names, response_kind
from distsens.inputs.sources import read_table
from distsens.latent.forms.user.code import users_fault
from distsens.models.problem import Problem
from distsens.models.regression import Regression, Rows, observation_places
from distsens.models.responses import check_trials
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static, tree_map
from distsens.sensitivity.outputs import Outputs

MOST_OUTPUTS = 200
ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub, ast.UAdd)


@pytree
class Prediction:
    """The expected response of a unit whose effects are zero."""

    regression: Regression
    rows: Rows

    def __call__(self, values: Values) -> Array:
        return self.regression.family.mean(*self.regression.distribution(values, self.rows, ()))


@pytree
class Function:
    function: Callable[[Values], Array] = static()

    def __call__(self, values: Values) -> Array:
        return jnp.asarray(self.function(values), float)


@dataclass(frozen=True)
class Given:
    """A user's function. Its copies on a worker are equal, so that each task does not compile it again.

    Another run's is not equal: compiling freezes the variables that it reads, and they may have changed.
    """

    function: Callable[[Values], Array] = field(compare=False)
    identity: uuid.UUID = field(default_factory=uuid.uuid4)

    def __call__(self, values: Values) -> Array:
        return self.function(values)


@dataclass(frozen=True)
class Expression:
    """Arithmetic on named parameters. It is walked, never evaluated as code."""

    text: str
    parsed: Variable = field(compare=False)

    def __call__(self, values: Values) -> Array:
        return self._walk(self.parsed.tree, values)

    @property
    def is_ratio(self) -> bool:
        """Whether it is written as one: an exponential, a number to some power, or a quotient of two like things."""
        match self.parsed.tree:
            case ast.Call(ast.Name(key)):
                return self.parsed.words[key] == "exp"
            case ast.BinOp(ast.Constant(), ast.Pow()):
                return True
            case ast.BinOp(left, ast.Div(), right):  # but not a share, such as a / (a + b)
                is_share = (
                    isinstance(right, ast.BinOp) and isinstance(right.op, ast.Add) and type(left) is not ast.BinOp
                )
                return not (is_share or isinstance(left, ast.Constant) or isinstance(right, ast.Constant))
        return False

    def _walk(self, node: ast.expr, values: Values) -> Array:
        words = self.parsed.words
        match node:
            case ast.Name(key):
                return values[words[key]]
            case ast.Constant(float(number)):
                return number
            case ast.Call(ast.Name(key), [argument]) if words[key] in FUNCTIONS.keys() - {"I"}:
                return getattr(jnp, words[key])(self._walk(argument, values))
            case ast.UnaryOp(op, operand) if isinstance(op, ARITHMETIC):
                return getattr(jnp, OPERATORS[type(op)].__name__)(self._walk(operand, values))
            case ast.BinOp(left, op, right) if isinstance(op, ARITHMETIC):
                return getattr(jnp, OPERATORS[type(op)].__name__)(self._walk(left, values), self._walk(right, values))
        raise InputError("Use parameters, numbers, + - * / ^ and smooth functions such as log and exp.")


def build_outputs(job: Job, problem: Problem) -> Outputs:
    layout, names, parts = problem.model.layout, [], list[Any]()
    if job.sensitivity.predict:
        rows, prediction = _prediction(job, problem)
        names += [f"prediction[{row + 1}]" for row in rows]
        parts.append(prediction)
    start = problem.model.starts()[0]
    named = start | dict(zip(layout.columns, np.asarray(layout.report(tree_map(np.asarray, start))), strict=True))
    for name, given in job.derived.items():
        try:
            part = Function(Given(given) if callable(given) else parse_expression(given, layout.columns))
            with users_fault(Path(getattr(getattr(given, "__code__", None), "co_filename", "the function"))):
                shape = jax.eval_shape(part, named).shape
        except InputError as error:
            raise InputError(f"[derived] {quoted(name)}: {error}") from None
        names += [f"{name}[{entry}]" for entry in range(int(np.prod(shape)))] if shape else [name]
        parts.append(part)
    if len(names) > MOST_OUTPUTS:
        raise InputError(f"The job has {len(names):,} predictions and derived values. Keep {MOST_OUTPUTS} or fewer.")
    if twice := [name for name in names if name in layout.columns or names.count(name) > 1]:
        raise InputError(f"[derived] {quoted(twice[0])} is the name of something else. Rename it.")
    return Outputs(layout, tuple(names), tuple(parts))


def parse_expression(text: str, known: list[str]) -> Expression:
    if text == PYTHON_FUNCTION:
        raise InputError("It was a Python function, which a stored job does not keep. Pass it again from Python.")
    names = "|".join(re.escape(name).replace(",", ", ?") for name in sorted(known, key=len, reverse=True))
    spelled = {name.replace(", ", ","): name for name in known}
    marked = re.sub(
        rf"(?<![\w.])(?:({names})(?![\w.\[])|([\w.]+\[(?:[^\[\]]|\[[^\]]*\])*\]))",
        lambda match: f"`{spelled.get(match[0].replace(', ', ','), match[0])}`",
        text,
    )
    parsed = parse_variable(tokenize(marked))
    for name in parsed.columns:
        if name not in known:
            raise InputError(f"{quoted(name)} is not a parameter. {suggestion(name, known)}")
    return Expression(text, parsed)


def _prediction(job: Job, problem: Problem) -> tuple[np.ndarray, Prediction]:
    source: Any = job.sensitivity.predict
    if not problem.fitted or problem.fitted.design.tasks or job.model.kind == "disease_map":
        what = f'family = "{job.model.family}"' if job.model.family else f'kind = "{job.model.kind}"'
        raise InputError(f"[sensitivity] predict is for regressions with one mean a row, not {what}. Use [derived].")
    if shared := [term.group.name for term in problem.fitted.regression.terms if not term.has_units]:
        raise InputError(
            f"[sensitivity] predict works from the coefficients, which leave out the bends of {shared[0]}. "
            "Remove that key, and ask for effects or predictions of the finished run."
        )
    if isinstance(source, list):
        source = {key: [row.get(key) for row in source] for key in dict.fromkeys(k for row in source for k in row)}
    formula = fitted_formula(job.model, problem.fitted.design.columns).without_units()
    trials = parse_column(job.model.trials) if job.model.trials else None
    if not (wanted := column_names([trials, *formula.predictors])):
        raise InputError("[sensitivity] predict needs a formula with a column in it. Use [derived] for the intercept.")
    data = Columns(
        read_table(source, wanted, "[sensitivity] predict", label_names(formula.predictors)), fitted=problem.data
    )
    if data.dropped:
        raise InputError(f"In [sensitivity] predict, {data.dropped} of the rows lack a value. Fill them in.")
    design = design_on(data, formula, trials, kind=response_kind(job.model))
    design = estimable(like_fitted(design, problem.fitted.design))
    check_trials(design)
    regression = Regression(problem.fitted.regression.family, ())
    return data.rows, Prediction(regression, regression.rows(design, (), observation_places(design)))
