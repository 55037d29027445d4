"""A family whose linear predictor is a curve: arithmetic on a row's columns and on parameters that have formulas.

The curve is a tree of tuples, such as ("*", "a", ("exp", "b")), which is walked. Nothing is run as code.
"""

import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from distsens.distributions.families.base import Linked, Observed, Sample
from distsens.distributions.families.wrappers.composed import Composed
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.tape import grad

Tree: TypeAlias = float | str | tuple[Any, ...]  # a number, a name, or an operation followed by its operands


def _power(base: Array, exponent: Array) -> Array:
    """A dose of zero, as in (dose / ED50)^hill, must not give the gradient zero times infinity."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100:
        return base ** int(exponent)
    at_zero = xp.where(exponent > 0, 0.0, xp.where(exponent < 0, 1e100, 1.0))
    return xp.where(base == 0, at_zero, xp.where(base == 0, 1.0, base) ** exponent)


OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": _power,
    "negative": operator.neg,
    "log": lambda x, base=None: xp.log(x) if base is None else xp.log(x) / xp.log(base),
    "sqrt": lambda x: _power(x, 0.5),
    "ifelse": lambda test, yes, no: xp.where(test != 0, yes, no),
    **{name: getattr(xp, name) for name in ("exp", "expm1", "log1p", "log2", "log10", "abs", "sin", "cos", "tan")},
    **{"tanh": xp.tanh, "atan": xp.arctan, "asinh": xp.arcsinh, "pmin": xp.minimum, "pmax": xp.maximum},
    **{"plogis": xp.special.expit, "qlogis": xp.special.logit, "pnorm": xp.special.ndtr},
}


@np.errstate(all="ignore")
def evaluate(tree: Tree, named: Mapping[str, Array]) -> Array:
    """The curve's value. A branch that occurs twice is worked out once."""
    known: dict[Tree, Array] = dict(named.items())

    def value(branch: Tree) -> Array:
        if isinstance(branch, tuple) and branch not in known:
            known[branch] = OPERATIONS[branch[0]](*map(value, branch[1:]))
        return np.float64(branch) if isinstance(branch, float) else known[branch]

    return value(tree)


def degree(tree: Tree, names: Collection[str]) -> float:
    """That of the curve as a polynomial in these parameters. It is infinite if the curve is not written as one."""
    if not isinstance(tree, tuple):
        return float(tree in names)
    degrees = [degree(operand, names) for operand in tree[1:]]
    match tree[0], degrees:
        case ("+" | "-" | "negative", _) | ("/", [_, 0]) | ("ifelse", [0, _, _]):
            return max(degrees)
        case "*", _:
            return sum(degrees)
    return np.inf if any(degrees) else 0.0


@dataclass(frozen=True)
class Curved(Composed):
    """`names` are the curve's parameters, and `seen.inputs` has its columns."""

    tree: Tree

    def declared(self) -> dict[str, Any]:
        return super().declared() | {"log_concave": False}

    def for_base(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Observed, Linked]:
        of_base = {name: value for name, value in linked.items() if name not in self.names}
        return evaluate(self.tree, seen.inputs | linked) + eta, seen._replace(inputs=None), of_base

    def nudged(self, eta: Array, seen: Observed, linked: Linked, shifts: Linked) -> tuple[Array, Observed, Linked]:
        """The curve moves along its tangent, so the curvature is that of Gauss and Newton, which is never negative."""
        of_curve = {name: shift + 0 * linked[name] for name, shift in shifts.items() if name in self.names}
        of_base = {name: shift for name, shift in shifts.items() if name not in self.names}
        point = {name: linked[name] + xp.zeros_like(shift) for name, shift in of_curve.items()}
        slopes = grad(lambda moved: self.on_link_scale(eta, seen, linked | moved))(point)
        change = sum(slopes[name] * shift for name, shift in of_curve.items())
        return super().nudged(eta + change, seen, linked, of_base)

    def rough_predictor(self, key: str, sample: Sample, error_variance: float) -> tuple[float, float]:
        return self.base.rough_predictor(key, sample, error_variance)

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return operator.mul(*self.factored_kernel(eta, seen, linked))

    def factored_kernel(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """Where the curve has no value, as at the log of a negative number, the data have no chance."""
        factor, terms = self.base.factored_kernel(*self.for_base(eta, seen, linked))
        return factor, xp.where(xp.isnan(terms), -1e100, terms)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return self.base.normaliser(seen, linked)

    def is_normal_in(self, predictors: Collection[str]) -> bool:
        return self.base.is_normal and set(predictors) <= set(self.names) and degree(self.tree, predictors) <= 1

    def innovations(self, eta: Array, seen: Observed, linked: Linked) -> list[Array]:
        return self.base.innovations(*self.for_base(eta, seen, linked))
