"""What every result holds, whether its draws were made here or elsewhere."""

import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import pyarrow as pa

from distsens.numerics.checks.verdict import Check, overall
from distsens.runs.results import schemas
from distsens.runs.results.folder import as_json
from distsens.runs.results.result import Run

PACKAGES = ("distsens", "jax", "numpy", "scipy", "pyarrow", "ray")


def common_info(checks: list[Check], method: str, notes: list[str]) -> dict[str, Any]:
    return {
        "format_version": schemas.FORMAT_VERSION,
        "verdict": overall(checks),
        "reasons": [check.reason for check in checks if check.verdict != "ok"],
        "method": method,
        **dict.fromkeys(["proposal", "log_evidence", "log_evidence_se", "log_evidence_as_published"]),
        "notes": notes,
        "checks": [{"name": check.name, "verdict": check.verdict, "finding": check.finding} for check in checks],
        "default_priors": [],
        "data": {"fingerprint": None, "response": None, "rows": 0, "rows_dropped": 0, "units": 0},
        "engine": {"workers": 0, "tasks": {}, "seconds": {}},
        "timings": {},
        "versions": dict(_versions()),
    }


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in PACKAGES:
        with suppress(PackageNotFoundError):  # a run in process does without Ray
            versions[name] = version(name)
    return versions


def assembled(info: dict[str, Any], tables: dict[str, pa.Table]) -> Run:
    """A table that is not given is empty."""
    whole = {name: schemas.conformed(tables.get(name), name) for name in schemas.TABLES}
    return Run(as_json(info), path=None, **whole)
