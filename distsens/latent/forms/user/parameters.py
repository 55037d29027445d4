"""The population parameters that a user's model declares: their blocks, priors and starting values."""

from pathlib import Path
from typing import Any

import numpy as np

from distsens.distributions.parameters import Block, Covariance, Layout, Scalar, Vector, starting_value
from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.job import stated
from distsens.inputs.job.reader import validated
from distsens.inputs.job.schema import Declarations, ParameterSpec
from distsens.models.model import Model
from distsens.models.terms.base import Group
from distsens.numerics.streams import Stream

IN_DENSITY = "own"  # the prior of a parameter whose log density holds it
# Other starts are thrown this far from the first, each way. Fewer are used when there are many parameters.
REACHES = (3.0, 1.0, 10.0, 0.3, 5.0, 30.0, 2.0, 100.0)


def declarations(names: dict[str, Any], path: Path) -> Declarations:
    given: dict[str, Any] = {key: names[key] for key in ("columns", "effects", "parameters") if key in names}
    declared = validated(Declarations, given, f"In {path.name}, ")
    priors = {name: spec.prior for name, spec in declared.parameters.items() if spec.prior != IN_DENSITY}
    return validated(Declarations, given | {"priors": priors}, f"In {path.name}, ")


def user_population(declared: Declarations, given: stated.Stated, groups: tuple[Group, ...]) -> Model:
    """The job's priors replace the file's."""
    if given and not declared.priors:
        raise InputError("This model declares no prior that [priors] could replace. Remove that table.")
    for name in given.keys() - declared.priors.keys():
        raise InputError(f"[priors] {quoted(name)} is not a prior of this model. {suggestion(name, declared.priors)}")
    blocks = [_block(name, spec) for name, spec in declared.parameters.items()]
    columns = ["chain", "draw", *Layout(tuple(blocks)).columns]
    if len(set(columns)) < len(columns):
        twice = next(name for name in columns if columns.count(name) > 1)
        raise InputError(f"Two columns of the draws would be called {quoted(twice)}. Rename the parameter or term.")
    specs = {**declared.priors, **given}
    priors = {block.name: stated.prior_for(block, specs) for block in blocks if block.name in specs}
    guess = {block.name: _start(block, declared.parameters[block.name], priors.get(block.name)) for block in blocks}
    thrown = [
        {block.name: _thrown(block, guess[block.name], sign * reach, number) for block in blocks}
        for number, reach in enumerate((REACHES * 2)[: max(1, 100 // len(columns))])
        for sign in (1, -1)
    ]
    return Model(Layout(tuple(blocks)), groups, True, True, None, priors, [guess, *thrown], {}, 0.0)


def _block(name: str, spec: ParameterSpec) -> Block:
    terms = tuple(spec.terms or map(str, range(spec.size or 0)))
    if spec.kind == "covariance":
        if not terms:
            raise InputError(f"The covariance {quoted(name)} needs terms or a size. Add one to its declaration.")
        return Covariance(name, terms)
    if terms and spec.kind != "real":
        raise InputError(f"{quoted(name)} is {spec.kind}, so it is one number. Declare each, or declare their logs.")
    return Vector(name, terms) if terms else Scalar(name, spec.kind)


def _start(block: Block, spec: ParameterSpec, prior: Any) -> np.ndarray:
    if spec.start is not None:
        return starting_value(block, spec.start)
    if spec.kind == "real":
        return starting_value(block, prior.typical if prior else 0.0)
    return starting_value(block, 0.5 if spec.kind == "unit_interval" else 1.0)


def _thrown(block: Block, value: np.ndarray, reach: float, number: int) -> np.ndarray:
    rng = Stream(0).child(block.name, number).generator()
    step = reach * rng.uniform(0.5, 1.5, value.shape) * rng.choice([-1, 1], value.shape)
    if isinstance(block, Vector) or (isinstance(block, Scalar) and block.support == "real"):
        return value + step
    factor = np.exp(np.clip(step.flat[0], -5, 5))
    if isinstance(block, Scalar) and block.support == "unit_interval":
        return value * factor / (1 - value + value * factor)
    return value * factor
