"""Builds a model from a user's Python file, and tries it before anything else depends on it."""

from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.design import unit_factor
from distsens.inputs.formulas.formula import parse_column, parse_grouping
from distsens.inputs.job.schema import Declarations, ModelSpec
from distsens.inputs.job.stated import Stated
from distsens.inputs.sources import read_table
from distsens.latent.forms.user.code import UserCode, load_file, users_fault
from distsens.latent.forms.user.gibbs_sweep import with_sweep
from distsens.latent.forms.user.model import BARE, UserDensity, UserUnits, argument_count
from distsens.latent.forms.user.parameters import IN_DENSITY, declarations, user_population
from distsens.latent.quadrature.buckets import lay_out, plan_buckets
from distsens.latent.quadrature.hierarchy import Bucket, hierarchy
from distsens.models.charts import centred_at
from distsens.models.model import Model
from distsens.models.problem import Problem
from distsens.models.terms.base import Group
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.streams import Stream

MANY_SIZES = 6
UNCHECKED = "With no log_density, nothing checks that the sweep is right, or looks for other modes."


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
    data = Columns(read_table(source, wanted, labels={*wanted} - {*declared.columns})) if wanted else None
    values = {name: parse_column(name).value(data) for name in declared.columns} if data else {}
    rows = {name: value.codes if isinstance(value, Factor) else value for name, value in values.items()}
    if not (data and grouping):
        model = UserDensity(
            **vars(user_population(declared, given, ())), code=code, bare=bare, rows=rows, links=pattern
        )
        if "log_density" in code:
            _try(lambda values, model: model.written_part(values), model.guesses[0], model, path)
        notes = [] if "log_density" in code else [UNCHECKED]
        return Problem(with_sweep(model, path) if "sweep" in code else model, data, notes=notes, files=code.files)

    name, units = unit_factor(grouping, data)
    population = user_population(declared, given, (Group(name, len(units.levels), tuple(declared.effects)),))
    padded = argument_count(code, "unit_log_density") == 4
    sizes, buckets, cells = np.bincount(units.codes), [], []
    for shape in plan_buckets(sizes, np.full(len(sizes), len(declared.effects)), pad=padded):
        members, index = lay_out(shape, units.codes)
        # Padding repeats the unit's first row, so that whatever can be computed on real rows can be on it.
        columns = {name: column[np.where(index < 0, index[:, :1], index)] for name, column in rows.items()}
        anchors = np.full((len(members), shape.dimensions, members.shape[1]), 0.01)  # zero is often a saddle
        arguments = (columns, index >= 0) if padded else (columns,)
        buckets.append(Bucket(members, anchors, arguments, np.ones(members.shape)))
        cells.append(index.size)
    written = _fastest(code, population.guesses[0], jax.tree.map(lambda array: array[0], buckets[0]))
    built = hierarchy(population, written, buckets, cells)
    _try_units(built, written, units, path)
    notes = []
    if len(buckets) > MANY_SIZES and not padded:
        notes.append(
            f"Units come in {len(buckets)} sizes, and each is compiled apart, which is slow. Give unit_log_density a "
            "fourth argument, present, and sum only the rows where it is true."
        )
    return Problem(built, data, (units.levels,), notes, files=code.files)


def _bare_declarations(names: dict[str, Any], path: Path) -> tuple[dict[str, Any], np.ndarray]:
    if "sparsity" not in names:
        raise InputError(f"{path.name} declares nothing to sample. Define parameters, or sparsity for a bare density.")
    with users_fault(path, ", reading sparsity"):
        pattern = sparse.coo_array(names["sparsity"])
    if pattern.ndim != 2 or pattern.shape[0] != pattern.shape[1]:
        raise InputError(f"In {path.name}, sparsity must be a square matrix, non-zero where the Hessian may be.")
    declaration = {"size": pattern.shape[0], "prior": IN_DENSITY, "start": names.get("start")}
    return names | {"parameters": {BARE: declaration}}, np.array(pattern.nonzero())


def _check_interface(declared: Declarations, code: UserCode, spec: ModelSpec, path: Path) -> None:
    if not declared.parameters:
        raise InputError(f"In {path.name}, parameters is empty. Declare at least one.")
    if bool(declared.effects) != bool(spec.unit):
        raise InputError(f'A hierarchy needs both a list of effects in {path.name} and unit = "COLUMN" under [model].')
    forms: dict[str, tuple[str, tuple[int, ...]]] = {"log_density": ("parameters, rows", (1, 2))}
    if "sweep" in code:
        if spec.unit:
            raise InputError(f"The sweep in {path.name} draws any unit effects itself. Remove unit and effects.")
        forms = (forms if "log_density" in code else {}) | {"sweep": ("parameters, priors, rows, draw", (4,))}
    if spec.unit:
        forms = {"unit_log_density": ("effects, parameters, rows", (3, 4))}
        forms |= {"log_density": ("parameters", (1,))} if "log_density" in code else {}
    for name, (arguments, counts) in forms.items():
        if name not in code or not callable(code[name]) or argument_count(code, name) not in counts:
            raise InputError(f"{path.name} must define {name}({arguments}).")


def _check_shape(density: Callable[[Any, Any], Array], start: Any, data: Any, path: Path, whose: str = "") -> None:
    with users_fault(path, whose):
        if (shape := np.shape(jax.eval_shape(density, start, data))) != ():
            raise InputError(
                f"In {path.name}, the log density has shape {shape}. Return one number: sum over the rows."
            )


def _try(density: Callable[[Any, Any], Array], start: Any, data: Any, path: Path, whose: str = "") -> None:
    """Compiled first, as it will run. If that is not finite, step by step, to find the line."""
    start, data = jax.tree.map(jnp.asarray, (start, data))
    _check_shape(density, start, data, path, whose)
    with users_fault(path, whose):
        value, gradient = jax.jit(jax.value_and_grad(density))(start, data)
    numbers = np.concatenate([np.ravel(part) for part in jax.tree.leaves(gradient)])
    if np.isfinite(value) and np.isfinite(numbers).all():
        return
    part, faulty, numbers = (
        ("gradient", jax.grad(density), numbers) if np.isfinite(value) else ("value", density, value)
    )
    # JAX prints as it hunts for the operation.
    with users_fault(path, f"{whose}, for the {part} at the starting values"), redirect_stdout(None):
        with jax.debug_nans(True), jax.debug_infs(part == "gradient" or bool(np.isinf(numbers))):
            faulty(start, data)
        raise FloatingPointError


def _fastest(code: UserCode, values: Any, chunk: Bucket) -> UserUnits:
    """A derivative rule of the user's own that reads a local variable cannot be traced a second time."""
    try:
        jax.eval_shape(_is_finite, UserUnits(code, True), values, chunk)
    except Exception:  # any other fault comes up again, with its line
        return UserUnits(code, False)
    return UserUnits(code, True)


def _try_units(model: Model, units: UserUnits, labels: Factor, path: Path) -> None:
    values, sizes = model.guesses[0], np.bincount(labels.codes)
    if "log_density" in units.code:
        _try(lambda values, _: units.population(values), values, None, path)

    def alone(chunk: Bucket, position: int, *, only_shape: bool = False) -> None:
        unit = chunk.units[position]
        data, whose = _real_rows(chunk, position, sizes), f", for unit {quoted(labels.levels[unit])}"
        (_check_shape if only_shape else _try)(
            lambda inputs, data: units.one_unit(inputs[0], inputs[1], data),
            (chunk.anchors[:, position], values),
            data,
            path,
            whose,
        )

    chunks = [model.integrator.chunk(number)[1] for number in range(model.integrator.chunk_count)]
    alone(chunks[0], 0, only_shape=True)
    for chunk in chunks:
        with users_fault(path):
            of_units, of_values = jax.device_get(_compiled_is_finite(units, values, chunk))
        usable = of_units | (chunk.units < 0)
        if not (usable.all() and of_values):
            alone(chunk, int(np.argmin(usable)))
    if not _ignores_padding(model, units, max(chunks, key=lambda chunk: sizes[chunk.units[0]]), sizes):
        raise InputError(
            f"In {path.name}, unit_log_density depends on rows where present is false. Leave them out of every sum, "
            "mean and count, as in jnp.sum(terms, where=present) and present.sum(), or remove that argument."
        )


def _real_rows(chunk: Bucket, position: int, sizes: np.ndarray) -> Any:
    return jax.tree.map(lambda array: array[: sizes[chunk.units[position]], position], chunk.data)


def _ignores_padding(model: Model, units: UserUnits, chunk: Bucket, sizes: np.ndarray) -> bool:
    """Tried away from the start, where zeros and ones would hide most mistakes."""
    if len(chunk.data) == 1:
        return True
    rng, coordinates = Stream(0).generator(), centred_at(model, model.guesses[0])
    values, _ = coordinates.constrain(rng.uniform(-0.2, 0.2, coordinates.size))
    position = int(np.argmax(np.where(chunk.units < 0, 0, sizes[chunk.units])))
    # The longest unit has the most to differ in. It is padded here, whether or not it is in the model.
    real = _real_rows(chunk, position, sizes)
    rows, present = jax.tree.map(lambda array: np.append(array, [array[0]] * 3), real)
    present[-3:] = False
    effects, density = rng.uniform(-0.2, 0.2, chunk.dimensions), jax.jit(units.one_unit)
    return bool(
        np.isclose(density(effects, values, real), density(effects, values, (rows, present)), 1e-10, 0, equal_nan=True)
    )


def _is_finite(units: UserUnits, values: Any, chunk: Bucket) -> tuple[Array, Array]:
    """Whether each unit's density and its gradient in the effects are finite, and whether that in the values is."""
    value, pull_back = jax.vjp(lambda *both: units.joint(both[0], {}, chunk.data, both[1]), values, chunk.anchors)
    in_values, in_effects = pull_back(jnp.ones_like(value))
    return jnp.isfinite(value + in_effects.sum(axis=0)), jnp.isfinite(sum(map(jnp.sum, in_values.values())))


_compiled_is_finite = kernel(_is_finite)
