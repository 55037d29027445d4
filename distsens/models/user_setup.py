"""Builds a model from a user's Python file, and tries it before anything else depends on it."""

from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from distsens.data.columns import Columns, Factor
from distsens.data.design import unit_factor
from distsens.data.formula import parse_column, parse_grouping
from distsens.data.table import read_table
from distsens.errors import InputError, quoted
from distsens.job.schema import Declarations, ModelSpec
from distsens.models.buckets import lay_out, plan_buckets
from distsens.models.hierarchy import Bucket, Hierarchy, hierarchy
from distsens.models.problem import Problem
from distsens.models.user_code import UserCode, load_file, users_fault
from distsens.models.user_models import BARE, UserDensity, UserUnits, argument_count
from distsens.models.user_parameters import OWN_PRIOR, declarations, user_population
from distsens.numerics.compiled import Array, kernel
from distsens.priors.stated import Stated
from distsens.protocols import Group

MANY_SIZES = 6


def build_user_problem(source: Any, spec: ModelSpec, given: Stated) -> Problem:
    path = Path(spec.file or "")
    names, code = load_file(path)
    bare, pattern = "parameters" not in names, None
    if bare:
        names, pattern = _bare_declarations(names, path)
    declared = declarations(names, path)
    _check_interface(declared, code, spec, path)
    grouping = parse_grouping(spec.unit) if spec.unit else ()
    wanted = list(dict.fromkeys([*declared.columns, *(variable.columns[0] for variable in grouping)]))
    data = Columns(read_table(source, wanted)) if wanted else None
    values = {name: parse_column(name).value(data) for name in declared.columns} if data else {}
    rows = {name: value.codes if isinstance(value, Factor) else value for name, value in values.items()}
    if not (data and grouping):
        model = UserDensity(
            **vars(user_population(declared, given, ())), code=code, bare=bare, rows=rows, links=pattern
        )
        _try(model.own_part, model.guesses[0], path, "")
        return Problem(model, data)

    name, units = unit_factor(grouping, data)
    population = user_population(declared, given, (Group(name, len(units.levels), tuple(declared.effects)),))
    padded = argument_count(code, "unit_log_density") == 4
    sizes, buckets, cells = np.bincount(units.codes), [], []
    for shape in plan_buckets(sizes, np.full(len(sizes), len(declared.effects)), pad=padded):
        members, index = lay_out(shape, units.codes)
        # Padding repeats the unit's first row, so that whatever can be computed on real rows can be on it.
        columns = {name: column[np.where(index < 0, index[:, :1], index)] for name, column in rows.items()}
        anchors = np.full((len(members), shape.dimensions, members.shape[1]), 0.01)  # zero is often a saddle
        buckets.append(Bucket(members, anchors, (columns, index >= 0) if padded else (columns,)))
        cells.append(index.size)
    built = hierarchy(population, UserUnits(code), buckets, cells)
    _try_units(built, UserUnits(code), units, path)
    notes = []
    if len(buckets) > MANY_SIZES and not padded:
        notes.append(
            f"Units come in {len(buckets)} sizes, and each is compiled apart, which is slow. Give unit_log_density a "
            "fourth argument, present, and sum only the rows where it is true."
        )
    return Problem(built, data, (units.levels,), notes)


def _bare_declarations(names: dict[str, Any], path: Path) -> tuple[dict[str, Any], np.ndarray]:
    if "sparsity" not in names:
        raise InputError(f"{path.name} declares nothing to sample. Define parameters, or sparsity for a bare density.")
    with users_fault(path, ", reading sparsity"):
        pattern = sparse.coo_array(names["sparsity"])
    if pattern.ndim != 2 or pattern.shape[0] != pattern.shape[1]:
        raise InputError(f"In {path.name}, sparsity must be a square matrix, non-zero where the Hessian may be.")
    declaration = {"size": pattern.shape[0], "prior": OWN_PRIOR, "start": names.get("start")}
    return names | {"parameters": {BARE: declaration}}, np.array(pattern.nonzero())


def _check_interface(declared: Declarations, code: UserCode, spec: ModelSpec, path: Path) -> None:
    if not declared.parameters:
        raise InputError(f"In {path.name}, parameters is empty. Declare at least one.")
    if bool(declared.effects) != bool(spec.unit):
        raise InputError(f'A hierarchy needs both a list of effects in {path.name} and unit = "COLUMN" under [model].')
    forms: dict[str, tuple[str, tuple[int, ...]]] = {"log_density": ("parameters, rows", (1, 2))}
    if spec.unit:
        forms = {"unit_log_density": ("effects, parameters, rows", (3, 4))}
        forms |= {"log_density": ("parameters", (1,))} if "log_density" in code else {}
    for name, (arguments, counts) in forms.items():
        if name not in code or not callable(code[name]) or argument_count(code, name) not in counts:
            raise InputError(f"{path.name} must define {name}({arguments}).")


def _try(density: Callable[[Any], Array], start: Any, path: Path, whose: str) -> float:
    """Compiled first, as it will run. If that is not finite, step by step, to find the line."""
    start = jax.tree.map(jnp.asarray, start)
    with users_fault(path, whose):
        if (shape := np.shape(jax.eval_shape(density, start))) != ():
            raise InputError(
                f"In {path.name}, the log density has shape {shape}. Return one number: sum over the rows."
            )
        value, gradient = jax.jit(jax.value_and_grad(density))(start)
    numbers = np.concatenate([np.ravel(part) for part in jax.tree.leaves(gradient)])
    if np.isfinite(value) and np.isfinite(numbers).all():
        return float(value)
    part, faulty, numbers = (
        ("gradient", jax.grad(density), numbers) if np.isfinite(value) else ("value", density, value)
    )
    # JAX prints as it hunts for the operation.
    with users_fault(path, f"{whose}, for the {part} at the starting values"), redirect_stdout(None):
        with jax.debug_nans(True), jax.debug_infs(part == "gradient" or bool(np.isinf(numbers))):
            faulty(start)
        raise FloatingPointError


def _try_units(model: Hierarchy, units: UserUnits, labels: Factor, path: Path) -> None:
    values, sizes = model.guesses[0], np.bincount(labels.codes)
    if "log_density" in units.code:
        _try(units.population, values, path, "")

    def alone(number: int, position: int) -> float:
        """One unit on its real rows only."""
        members, chunk = model.chunk(number)
        unit = members[position]
        data = jax.tree.map(lambda array: jnp.asarray(array[: sizes[unit], position]), chunk.data)
        start = chunk.anchors[:, position], values
        return _try(
            lambda pair: units.one_unit(pair[0], pair[1], data),
            start,
            path,
            f", for unit {quoted(labels.levels[unit])}",
        )

    alone(0, 0)
    checked_padding = False
    for number in range(model.chunk_count):
        members, chunk = model.chunk(number)
        with users_fault(path):
            together, usable = map(np.asarray, _chunk_trial(units, values, chunk))
        if not np.all(usable | (members < 0)):
            alone(number, int(np.argmin(usable)))
        position = int(np.argmin(np.where(members < 0, np.inf, sizes[members])))
        if not checked_padding and sizes[members[position]] < len(jax.tree.leaves(chunk.data)[0]):
            checked_padding = True
            if not np.isclose(together[position], alone(number, position), rtol=1e-10):
                raise InputError(
                    f"In {path.name}, unit_log_density depends on rows where present is false. Leave them out of "
                    "every sum, as in jnp.sum(terms, where=present), or remove that argument."
                )


@kernel
def _chunk_trial(units: UserUnits, values: Any, chunk: Bucket) -> tuple[Array, Array]:
    value, pull_back = jax.vjp(units.density(values, {}, chunk.data), chunk.anchors)
    return value, jnp.isfinite(value + pull_back(jnp.ones_like(value))[0].sum(axis=0))
