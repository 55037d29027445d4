"""Reads a job from TOML or a mapping, and turns the first thing wrong with it into one message."""

import os
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.job.encodings import decoded
from distsens.inputs.job.schema import DataSpec, Job, PriorsFile, Reading
from distsens.inputs.job.survey import Survey
from distsens.inputs.job.values import MOVES_SUPPORT, Section
from distsens.inputs.readers.remote import AnyPath, absolute, local, without_keys

JobSource = str | os.PathLike[str] | Mapping[str, Any]
S = TypeVar("S", bound=Section)

BOUNDED = ("uniform", "truncated_normal", "pareto", "triangular", "log_uniform")
# Finds paths, whose backslashes TOML would read as escapes (data\new.csv). A path with \u00e9 in it is left alone.
WINDOWS_PATH = re.compile(
    r"""(?m)^\s*(path|scratch|design|households|file|graph|predict)\s*=\s*("(?![^"\n]*\\(u[0-9a-fA-F]{4}|"))[^"\n]*"|'[^'\n]*')"""
)
PATH_KEYS = (
    ("data", "path"),
    ("data", "scratch"),
    ("data", "design"),
    ("data", "households"),
    ("model", "file"),
    ("model", "graph"),
    ("sensitivity", "predict"),
)


def read_job(source: JobSource, *, seed: Any = None, workers: Any = None, device: Any = None, draws: Any = None) -> Job:
    """Reads and validates a job, and makes its paths absolute. The keyword arguments override its keys."""
    if isinstance(source, Mapping):
        given, origin = with_absolute_paths(source, Path()), "the job"
    else:
        given, origin = with_absolute_paths(read_tables(Path(source)), Path(source).parent), str(source)
    if "sweep" in given:
        raise InputError(f"There is a [sweep] table in {origin}. Run it with `distsens sweep`, or remove that.")
    validated(Job, given, f"In {origin}, ")
    options = {"seed": seed, "workers": workers, "device": device}
    given |= {key: value for key, value in options.items() if value is not None}
    if draws is not None:
        given["sampler"] = {**given.get("sampler", {}), "draws": draws}
    return validated(Job, given, "In the options, ")


def with_absolute_paths(tables: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    given = without_keys(tables)
    for section, key in PATH_KEYS:
        if isinstance(given.get(section), Mapping) and isinstance(given[section].get(key), str | os.PathLike):
            path = absolute(given[section][key], folder)
            given[section] = {**given[section], key: str(path if key in ("path", "scratch") else local(path))}
    with suppress(KeyError, TypeError, AttributeError):  # what is not a table of paths is refused later
        files = {name: local(absolute(os.fspath(file), folder)) for name, file in given["model"]["matrices"].items()}
        given["model"] = {**given["model"], "matrices": {name: str(file) for name, file in files.items()}}
    with suppress(KeyError, TypeError):  # a graph that is not where the job says is looked for beside the data
        graph = Path(given["model"]["graph"])
        if not graph.exists() and (beside := Path(given["data"]["path"]).with_name(graph.name)).exists():
            given["model"] = {**given["model"], "graph": str(beside)}
    return given


def for_other_data(data: Mapping[str, Any], path: AnyPath | None) -> dict[str, Any]:
    """Adapts a job's [data] table to another file, or to a table in memory if `path` is None."""
    kept = {*Survey.model_fields, *(Reading.model_fields if path else ["missing"])}
    if not data.get("simulate"):  # in a simulation, `rows` is the number of rows for each unit
        kept.add("rows")
    dropped = DataSpec.model_fields.keys() - kept
    return {key: value for key, value in data.items() if key not in dropped} | ({"path": str(path)} if path else {})


def with_other_data(job: Job, path: AnyPath | None) -> Job:
    data = for_other_data(job.data.model_dump(), path)
    model = with_absolute_paths({"data": data, "model": {"graph": job.model.graph}}, Path())["model"]
    return job.model_copy(update={"data": DataSpec.model_validate(data), "model": job.model.model_copy(update=model)})


def read_reading(given: Mapping[str, Any] | None) -> Reading:
    return validated(Reading, without_keys(given or {}), "In the options for reading, ")


def read_priors(source: JobSource) -> PriorsFile:
    """Reads priors from a file with a [priors] table, or from a mapping of such a file or of the table alone."""
    if isinstance(source, Mapping):
        given, origin = dict(source) if "priors" in source else {"priors": source}, "In the priors, "
    else:
        given, origin = read_tables(Path(source)), f"In {source}, "
    if "priors" not in given:
        raise InputError(origin + "[priors] is missing. Put that line above the priors.")
    return validated(PriorsFile, {key: given[key] for key in PriorsFile.model_fields if key in given}, origin)


def read_tables(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}. Check the path.") from None
    text = decoded(raw, path.name)[0]
    try:
        text = re.sub("\r\n?", "\n", text)
        text = WINDOWS_PATH.sub(lambda line: line[0].replace("\\\\", "/").replace("\\", "/"), text)
        return without_keys(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The job file {path} is not valid TOML: {error}. Text, and a key like log(x), go in straight "
            "quotes; a path with backslashes goes in single ones."
        ) from None


def validated(section: type[S], given: Mapping[str, Any], origin: str) -> S:
    try:
        return section.model_validate(given)
    except ValidationError as error:
        raise InputError(origin + _explain(error.errors()[0])) from None


def _explain(error: Mapping[str, Any]) -> str:
    keys = [key for key in error["loc"] if isinstance(key, str)]
    if keys[:1] == ["priors"]:
        del keys[2:3]  # pydantic puts the name of each distribution in the path
        del keys[3 : 4 if keys[2:3] == ["sd"] else 3]
    place = f"[{keys[0]}] {'.'.join(keys[1:])}" if len(keys) > 1 else "".join(keys)
    context = error.get("ctx", {})
    match error["type"]:
        case "value_error":
            return f"{place}: {context['error']}" if place else str(context["error"])
        case "missing":
            return f"{place} is missing. Add it."
        case "literal_error" | "union_tag_invalid":
            tag = str(context.get("tag", error["input"]))
            if tag in BOUNDED:
                return f"{place} cannot be {quoted(tag)}. {MOVES_SUPPORT.format('Its bounds')}"
            known = re.findall(r"'([^']+)'", context.get("expected") or context["expected_tags"])
            return f"{place} cannot be {quoted(tag)}. {suggestion(tag, known)}"
        case "union_tag_not_found" | "model_attributes_type":
            return f'{place} must be a table with a dist key, such as {{ dist = "normal", sd = 10 }}.'
        case "dict_type" | "string_type" if keys[:2] == ["model", "matrices"]:
            return '[model] matrices must name a file for each matrix, as in matrices = { A = "phylogeny.csv" }.'
        case "model_type" | "dict_type":
            return f"{place} must be a table of keys, under a [{keys[0]}] line."
        case "tuple_type":
            return f"{place} must be a list, in square brackets."
    return f"{place} {error['msg'].removeprefix('Input ')}, but it is {quoted(error['input'])}."
