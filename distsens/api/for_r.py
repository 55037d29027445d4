"""What the R package needs besides the public functions. Every call from R goes through `call`.

Columns travel as raw bytes, which need neither R's arrow package nor a reticulate that was built for this NumPy.
"""

import inspect
import io
import os
import signal
import sys
import sysconfig
import tempfile
import threading
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.api.arguments import new_rows
from distsens.api.fitting import load
from distsens.api.notes import logger, redirected, taken_notes, warn
from distsens.api.questions import predict
from distsens.engine.interrupts import RETRY_SECONDS
from distsens.errors import InputError, RunError, quoted, suggestion
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.design_builder import build_design
from distsens.inputs.formulas.columns.lacking import refuse_lacking
from distsens.inputs.formulas.expressions import parse_variable
from distsens.inputs.formulas.parsing.tokens import tokenize
from distsens.inputs.job.reader import read_job
from distsens.inputs.sources import read_table
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior.comparison.cross_validation import log_likelihoods
from distsens.posterior.observations import predictive
from distsens.posterior.posterior import posterior_of, stored_draws
from distsens.posterior.questions.estimability import gaps_of
from distsens.posterior.questions.expectations import LINK, Expectations, units_by_term
from distsens.posterior.questions.prediction import MOST_DRAWS, Predictions
from distsens.report.words import PRIOR_VERDICTS
from distsens.runs.estimates.spreads import spreads
from distsens.runs.results import folder
from distsens.runs.results.layout import layout_of
from distsens.runs.results.responses import about
from distsens.runs.results.result import Run, altered

MISSING_INTEGER = -(2**31)  # R's NA


def call(name: str, arguments: list[Any], options: dict[str, Any], show: Callable[..., Any] | None) -> Any:
    """Calls a public function, or one of `HELPERS`. The reply holds its value or its error, and its warnings."""
    function = HELPERS.get(name) or getattr(import_module("distsens"), name)
    with redirected(_Observer(show)), _no_lost_interrupt():
        try:
            _check_options(function, options or {})
            reply = {"value": to_r(function(*from_r(arguments), **from_r(options or {})))}
        except (InputError, RunError) as error:
            reply = {"error": str(error), "kind": "input" if isinstance(error, InputError) else "run"}
        except KeyboardInterrupt:
            reply = {"interrupted": True}
        return reply | {"warnings": taken_notes()}


def prefer_own_libraries() -> None:
    """R puts the system's libraries first, so that Ray's processes could load the libpython of another Python."""
    if (searched := os.environ.get("LD_LIBRARY_PATH")) and (ours := sysconfig.get_config_var("LIBDIR")):
        os.environ["LD_LIBRARY_PATH"] = os.pathsep.join([ours, searched])


def _check_options(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    known = inspect.signature(function).parameters
    for name in options.keys() - known.keys():
        raise InputError(f"There is no argument {quoted(name)}. {suggestion(name, known)}")


@contextmanager
def _no_lost_interrupt() -> Iterator[None]:
    """Python drops an interrupt that lands in a destructor or in JAX's garbage hook, so that is sent again."""
    usual_hook = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(RETRY_SECONDS, signal.raise_signal, [signal.SIGINT]).start()
        else:
            usual_hook(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual_hook


@dataclass(frozen=True)
class _Observer:
    """Shows progress through R's function, if there is one."""

    show: Callable[..., Any] | None

    def say(self, text: str) -> None:
        logger.info("%s", text)

    def warn(self, text: str) -> None:
        warn(text)

    def progress(self, stage: str, done: int, total: int) -> None:
        if self.show:
            self.show(stage, float(done), float(total))


def from_r(value: Any) -> Any:
    """R writes whole numbers as doubles, and marks a data frame, or rows of a table that it was given, by a key."""
    match value:
        case float() if value.is_integer():
            return int(value)
        case {".columns": columns}:
            return pa.table({name: _array(**column) for name, column in columns.items()})
        case {".arrow": stream, "rows": rows, **rest}:
            table = pa.ipc.open_stream(bytes(stream)).read_all().take(np.frombuffer(rows, np.int32))
            return table.set_column(0, "quantity", pa.array(rest["labels"])) if rest else table
        case Mapping():
            return {key: from_r(entry) for key, entry in value.items()}
        case list():
            return [from_r(entry) for entry in value]
    return value


def _array(kind: str, data: bytearray, levels: list[str] | None = None, ordered: bool = False) -> pa.Array:
    if kind == "double":
        return pa.array(np.frombuffer(data), from_pandas=True)
    integers = np.frombuffer(data, np.int32)
    missing = integers == MISSING_INTEGER
    if kind == "factor":
        codes = pa.array(integers - 1, mask=missing)
        return pa.DictionaryArray.from_arrays(codes, pa.array(levels, pa.string()), ordered=ordered)
    return pa.array(integers.astype(bool if kind == "logical" else np.int64), mask=missing)


def to_r(value: Any) -> Any:
    """A run stays in Python. Tables and arrays become bytes, and whatever holds them becomes a list."""
    if isinstance(value, Run):
        return value
    if isinstance(value, pa.Table):
        columns = {name: _column(value[name].combine_chunks()) for name in value.column_names}
        may_return = "draws" in columns or "quantity" in columns
        sentence = (value.schema.metadata or {}).get(b"sentence", b"").decode() or None
        return {".columns": columns, "arrow": _stream(value) if may_return else None, "sentence": sentence}
    if isinstance(value, np.ndarray):
        return {".array": bytearray(value.astype(float).tobytes("F")), "dim": list(value.shape)}
    if is_dataclass(value):
        return {field.name: to_r(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return to_r(value._asdict())
    if isinstance(value, Mapping):
        return {key: to_r(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple) and all(isinstance(entry, str) for entry in value):
        return list(value)
    if isinstance(value, list | tuple):
        return [to_r(entry) for entry in value]
    return str(value) if isinstance(value, Path) else value.item() if isinstance(value, np.generic) else value


def _column(array: pa.Array) -> dict[str, Any]:
    if pa.types.is_fixed_size_list(array.type):
        return to_r(array.flatten().to_numpy().reshape(len(array), array.type.list_size))
    if pa.types.is_nested(array.type):
        return {".list": array.to_pylist(maps_as_pydicts="strict")}
    if pa.types.is_floating(array.type) or pa.types.is_integer(array.type) or pa.types.is_boolean(array.type):
        numbers = array.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return to_r(numbers) | {"logical": pa.types.is_boolean(array.type)}
    text = array.cast(pa.string()).dictionary_encode()
    return _column(text.indices) | {"levels": text.dictionary.to_pylist()}


def _stream(table: pa.Table) -> bytearray:
    with pa.ipc.new_stream(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return bytearray(sink.getvalue())


def packed(run: Run) -> bytearray:
    """The run's folder as a zip file, so that a saved fit opens in a later release as any stored run does."""
    with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(sink := io.BytesIO(), "w") as archive:
        with folder.claim(path := Path(scratch, "run")) as claimed:
            claimed.save(run)
        for file in path.rglob("*"):
            archive.write(file, file.relative_to(path))
    return bytearray(sink.getvalue())


def unpacked(archive: bytearray) -> Run:
    with tempfile.TemporaryDirectory() as scratch:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(scratch)
        return altered(load(scratch), path=None)


def reading(text: str, table: pa.Table, expected: pa.Table, contrasts: list[float] | None = None) -> Any:
    """The names of a variable's columns, if its values and contrasts here are those that R worked out. Else None.

    `expected` has the codes of a factor, from zero, or a column for each column of numbers.
    """
    wanted = np.column_stack([column.to_numpy() for column in expected.columns])
    try:
        variable = parse_variable(tokenize(text))
        value = variable.value(Columns(read_table(table, variable.columns)))
        coding = variable.contrasts(value) if isinstance(value, Factor) else None
    except InputError:
        return None
    values = value.codes if isinstance(value, Factor) else value
    scale = np.abs(wanted - wanted.mean(axis=0)).max(axis=0)
    if values.size != wanted.size or not np.allclose(values.reshape(wanted.shape), wanted, 1e-13, 1e-9 * scale):
        return None
    if not isinstance(value, Factor):
        return {"name": variable.name, "matrix": value.ndim == 2}
    labels = coding[0] if coding else [f"T.{level}" for level in value.levels[1:]]
    if contrasts is not None:
        matrix = coding[1] if coding else np.eye(len(value.levels))[:, 1:]
        if matrix.size != len(contrasts) or not np.allclose(matrix.ravel("F"), contrasts):
            return None
    return {"name": variable.name, "levels": list(value.levels), "contrasts": labels}


def coefficient_names(table: pa.Table, model: Mapping[str, Any]) -> list[str]:
    """The names that a prior can use, before there is a fit."""
    design = build_design(table, read_job({"model": model}).model)
    parts = [design, *design.further.values()]
    matrices = [matrix for part in parts for matrix in (part.fixed, *(group.varying for group in part.groupings))]
    return [term for matrix in matrices for term in matrix.terms]


def _errors_of_draws(run: Run) -> pa.Table:
    """R makes its estimates from the draws alone, so it is given their errors and not those of the summary."""
    ess = stored_draws(run).ess
    others = run.summary.drop_columns(["ess", "mcse"])
    return others.append_column("ess", [ess]).append_column("mcse", [run.summary["sd"].to_numpy() / np.sqrt(ess)])


def contents(run: Run) -> dict[str, Any]:
    """All that R keeps of a run, so that it can print a saved fit without Python."""
    model = read_job(run.info["job"]).model
    return {
        **{name: getattr(run, name) for name in ("verdict", "reasons", "method", "log_evidence", "log_evidence_se")},
        **{name: getattr(run, name) for name in ("draws", "units", "robustness")},
        "summary": _errors_of_draws(run),
        "notes": run.info["notes"],
        "prior_verdicts": PRIOR_VERDICTS,
        "family": " and ".join(model.families or [model.family_name]),
        "responses": list(model.responses),
        "predictors": list(model.nonlinear or model.responses),
        "link": model.response_family.link,
        "covariances": [block for block in layout_of(run) if block.kind == "covariance" and block.group],
        "spreads": np.transpose([spread.values for spread in spreads(run) if spread.name != "sigma"]),
        "archive": packed(run),
    }


@jax_settings()
def linear_predictor(run: Run, data: pa.Table, units: Any, seed: int, response: str | None = None) -> np.ndarray:
    """(draws, rows), with NaN for a row that lacks a value or is not estimable."""
    predictions = Predictions(about(run, response), new_rows(data, None), units, seed)
    posterior, points = predictions.posterior, predictions.points
    if points.design.tasks:
        raise InputError("This model has a linear predictor for each alternative. Ask for its chances instead.")
    expectations = Expectations(posterior, points, units_by_term(posterior, units), LINK)
    rows = points.design.columns.rows
    draws = np.full((len(posterior.draws), len(data)), np.nan)
    for piece in expectations.pieces():
        places, values = expectations.expected(points, piece)
        draws[:, rows[places]] = values[0].T
    draws[:, rows[gaps_of(expectations, points).any(axis=1)]] = np.nan
    return draws


def predicted(run: Run, data: pa.Table, column: str, units: Any, seed: int) -> pa.Table:
    """One of the columns of draws that `predict` gives, with the row and any category or response of each."""
    table = predict(run, data, units=units, seed=seed, draws=True)
    labels = [name for name in ("row", "category", "response") if name in table.column_names]
    return table.select([*labels, column]).rename_columns([*("row", "category")[: len(labels)], "values"])


@jax_settings()
def effect_draws(run: Run, seed: int) -> list[dict[str, Any]]:
    """For each unit term, the effects as (draws, units, effects), at the draws that predictions use."""
    posterior = posterior_of(run, seed, MOST_DRAWS)
    points, terms = posterior.fitted_points(), posterior.fitted.regression.terms
    draws = [np.full((len(posterior.draws), term.group.units, len(term.group.terms)), np.nan) for term in terms]
    for part in posterior.parts(points):
        for number, (table, positions) in enumerate(posterior.effects(points, part)):
            units, first = np.unique(points.units(number, part.observations), return_index=True)
            draws[number][:, units] = np.moveaxis(table[positions[first]], -1, 0)
    return [
        {"group": term.group.name, "units": grouping.units.levels, "terms": term.group.terms, "draws": of_term}
        for term, grouping, of_term in zip(terms, points.groupings, draws, strict=True)
        if term.has_units
    ]


HELPERS: dict[str, Callable[..., Any]] = {
    function.__name__: function
    for function in (
        coefficient_names,
        contents,
        effect_draws,
        linear_predictor,
        log_likelihoods,
        predicted,
        predictive,
        reading,
        refuse_lacking,
        unpacked,
    )
}
