"""Brings the folders of formats 1 to 3 up to the present format as they are loaded. No other module knows of them.

Nothing on disk is changed, and `format_version` still says what the folder is.

| Format | Written by | What is filled in or mended |
|---|---|---|
| 1 | Version 0.1 | Seven tables, and the record of the input |
| 2 | Version 0.1, and later ones for data in memory | The key `defaults`; in 0.1, how labels and formulas were read |
| 3 | Later versions, for sharded data | The ranges of columns, and how subfolders' names were read |
"""

import re
from typing import Any

import pandas as pd

from distsens.results.schemas import FORMAT_VERSION, TABLES

FORMAT_1_TABLES = ("summary", "draws", "units", "sensitivity", "robustness", "chain_summary", "data", "effects")


def stored_tables(info: dict[str, Any]) -> list[str]:
    """The names of the tables that the run's folder must have."""
    return list(FORMAT_1_TABLES if info["format_version"] == 1 else TABLES)


def migrate_input(given: dict[str, Any]) -> None:
    """Mends, in place, the record of what a run or a sweep was given."""
    if given["format_version"] == FORMAT_VERSION:
        return
    given.setdefault("gaps", None)
    if _drop_defaults_key(given["job"]):
        given["job_file"] = None  # its owner must now edit it, which is no reason to refuse the run


def migrate_run(info: dict[str, Any]) -> None:
    """Mends, in place, the contents of a run.json."""
    if info["format_version"] == FORMAT_VERSION or "model" not in info["job"]:
        return
    job = info["job"]
    _drop_defaults_key(job)  # the job states every prior that the run had
    if re.search(r"\bar1\s*\(", job["model"].get("formula") or ""):
        job["model"]["ar1_steps"] = "equal"  # the distances between times were not used
    if "input" not in info:
        info["input"] = {
            "format_version": info["format_version"],
            "version": info["versions"]["distsens"],
            "job": job,
            "job_file": None,
            "files": {},
            "notes": [],
            "dropped": info["data"]["rows_dropped"],
        }
    migrate_input(info["input"])
    if "shards" in info["data"]:
        _migrate_shards(info["data"]["shards"], job["data"])


def migrate_effect_labels(labels: pd.DataFrame) -> pd.DataFrame:
    """Relabels the stored effects of short series, which had a unit for each series and a term for each time."""
    times = labels["term"].str.extract(r"^ar1\[(.*)\]$", expand=False).where(labels["group"].str.startswith("ar1("))
    is_old = times.notna()
    if not is_old.any():
        return labels
    return labels.assign(
        unit=labels["unit"].mask(is_old, labels["unit"] + ":" + times), term=labels["term"].mask(is_old, "ar1")
    )


def _drop_defaults_key(job: dict[str, Any]) -> bool:
    """Removes the key that chose a set of default priors, and tells whether the job had it."""
    return any([table.pop("defaults", None) for table in (job, job.get("priors", {}))])  # noqa: C419


def _migrate_shards(shards: dict[str, Any], reading: dict[str, Any]) -> None:
    if "keeps_types" not in shards:  # such a run never took NA for a label, either
        shards["keeps_types"] = False
        reading["missing"] = [*reading.get("missing", ()), "NA"]
    for rough in shards["whole"]["roughs"].values():
        for totals in filter(None, [*rough["by_grouping"], rough["joined"]]):
            # With these ranges no column counts as having two values, which matters only to default priors.
            totals.setdefault("ranges", [[0.0] * (len(totals["means"]) - 1 + len(totals["varying"]))] * 3)
