"""A job and its priors as TOML, and a prior in brief."""

import copy
import json
import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

from distsens.inputs.job.reader import PATH_KEYS
from distsens.inputs.job.schema import PYTHON_FUNCTION
from distsens.inputs.job.settings import FIXED
from distsens.inputs.readers.remote import located
from distsens.runs.results.result import Run
from distsens.runs.results.schemas import FORMAT_VERSION


def as_toml(value: Any, number: str = ".6g") -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(toml_pair(key, entry, number) for key, entry in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(as_toml(entry, number) for entry in value) + "]"
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=not value.isprintable())
    return json.dumps(value) if isinstance(value, int) else format(value, number)


def in_brief(prior: dict[str, Any]) -> str:
    """A prior in a few words, however many terms it has, such as `normal(mean 0, sd 0.5 to 12)`."""
    keys = ", ".join(f"{key} {_brief(value)}" for key, value in prior.items() if key != "dist" and key not in FIXED)
    return prior["dist"] + f"({keys})" * bool(keys)


def _brief(value: Any) -> str:
    if isinstance(value, dict) and isinstance(value.get("dist"), str):
        return in_brief(value)
    entries = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else [value]
    if isinstance(entries[0], list):
        return f"{len(entries)} by {len(entries)}" if len(entries) > 1 else _brief(entries[0])
    ends = (float(f"{end:z.3g}") for end in (min(entries), max(entries)))
    return " to ".join(dict.fromkeys(f"{end:g}" for end in ends))


def toml_pair(key: str, value: Any, number: str) -> str:
    return f"{key if re.fullmatch(r'[A-Za-z0-9_]+', key) else as_toml(key)} = {as_toml(value, number)}"


def portable_job(result: Run) -> tuple[list[str], str | None]:
    """The lines of a job that repeats the run, with files by their bare names; and the name of its data file."""
    job = copy.deepcopy(result.info["job"])
    job.pop("workers", None)
    if job.get("device") != "gpu":
        job.pop("device", None)
    job["derived"] = {
        name: expression for name, expression in job.get("derived", {}).items() if expression != PYTHON_FUNCTION
    }
    for prior in job["priors"].values():  # a list in the order of the terms is far shorter than their names
        prior |= {
            key: list(value.values())
            for key, value in prior.items()
            if isinstance(value, dict) and len(value) > 12 and key not in FIXED
        }
    for section, key in PATH_KEYS:
        if isinstance(job.get(section, {}).get(key), str):
            job[section][key] = located(job[section][key]).name
    if matrices := job.get("model", {}).get("matrices"):
        job["model"]["matrices"] = {name: Path(file).name for name, file in matrices.items()}
    if len(result.data) and not {"path", "example", "simulate"} & set(job["data"]):
        job["data"] = {"path": "data.parquet"}  # the run folder's copy of a table in memory
    # This release would work out the same defaults again to the last digit, so they are shown only in round numbers.
    made_by = result.info["format_version"], result.info["versions"].get("distsens")
    defaults = result.info["default_priors"] if made_by == (FORMAT_VERSION, version("distsens")) else []
    lines = [toml_pair(key, value, "") for key, value in job.items() if not isinstance(value, dict)]
    for section, keys in job.items():
        if isinstance(keys, dict) and keys:
            lines += ["", f"[{section}]"]
            lines += [
                f"# {toml_pair(key, value, '.4g')}"
                if section == "priors" and key in defaults
                else toml_pair(key, value, "")
                for key, value in keys.items()
            ]
    return lines, job.get("data", {}).get("path")
