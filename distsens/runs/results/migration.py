"""Brings the folders of formats 1 to 3 up to the present format as they are loaded. No other module knows of them.

Nothing on disk is changed, and `format_version` still says what the folder is.

| Format | Written by | What is filled in or mended, besides the layout and the design |
|---|---|---|
| 1 | Version 0.1 | Seven tables, and the record of the input |
| 2 | Version 0.1, and later ones for data in memory | The key `defaults`; in 0.1, how labels and formulas were read |
| 3 | Later versions, for sharded data | The ranges of columns, and how subfolders' names were read |

The layout and the design are made only when they are needed, with the imports for that, so loading stays quick.
"""

import ast
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from distsens.errors import InputError
from distsens.files import checksum
from distsens.inputs.readers.table import LABELS_KEY
from distsens.inputs.stored_design import Entry, StoredDesign
from distsens.numerics.backend.lazy import pd
from distsens.runs.results.result import Run, made_elsewhere, some_units
from distsens.runs.results.schemas import FORMAT_VERSION, TABLES, StoredBlock

if TYPE_CHECKING:
    from distsens.inputs.columns import Columns
    from distsens.inputs.formulas.parsing.tokens import Token
    from distsens.inputs.formulas.terms import Terms

FORMAT_1_TABLES = ("summary", "draws", "units", "sensitivity", "robustness", "chain_summary", "data", "effects")
FIRST_READING = b"verbatim"  # the mark of the data of version 0.1, which itself wrote none


def stored_tables(info: dict[str, Any]) -> list[str]:
    """Returns the names of the tables that the run's folder must have."""
    if info["format_version"] == 1:
        return list(FORMAT_1_TABLES)
    lacking = ["design"] * (info["format_version"] < FORMAT_VERSION)
    lacking += ["weighted_draws"] * ("draws_ess" not in info.get("diagnostics", {}).get("threshold", {}))
    return [name for name in TABLES if name not in lacking]


def marked_data(data: pa.Table) -> pa.Table:
    """Returns a run's copy of its data with the mark that says that it is one."""
    marks = {LABELS_KEY: FIRST_READING} | (data.schema.metadata or {})
    return data.replace_schema_metadata(marks) if data.num_columns else data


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
    left_side = (job["model"].get("formula") or "").partition("~")[0]
    info["data"]["known_errors"] = bool(job["model"].get("se") or re.search(r"\|.*\b(resp_)?se\s*\(", left_side))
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


def migrate_effect_labels(labels: "pd.DataFrame") -> "pd.DataFrame":
    """Relabels the stored effects of short series, which had a unit for each series and a term for each time."""
    times = labels["term"].str.extract(r"^ar1\[(.*)\]$", expand=False).where(labels["group"].str.startswith("ar1("))
    is_old = times.notna()
    if not is_old.any():
        return labels
    return labels.assign(
        unit=labels["unit"].mask(is_old, labels["unit"] + ":" + times), term=labels["term"].mask(is_old, "ar1")
    )


def add_layout(run: Run) -> None:
    """Fills in, in place, the layout that the names of the draws and of the priors show."""
    if "layout" not in run.info and not made_elsewhere(run):
        run.info["layout"] = [block._asdict() for block in _blocks(run)]


def design_of(run: Run) -> StoredDesign | None:
    """Returns None if the run stored its design. What this one lacks is worked out from the rows, as it was then."""
    if run.info["format_version"] == FORMAT_VERSION:
        return None
    _check_files(run)
    design = StoredDesign(is_from_run=True)
    if (run.data.schema.metadata or {}).get(LABELS_KEY) == FIRST_READING:
        _add_first_reading(design, run)
    return design


def _drop_defaults_key(job: dict[str, Any]) -> bool:
    """Removes the key that chose a set of default priors, and tells whether the job had it."""
    tables = [table for table in (job, job.get("priors", {})) if isinstance(table.get("defaults"), str)]
    for table in tables:
        del table["defaults"]
    return bool(tables)


def _migrate_shards(shards: dict[str, Any], reading: dict[str, Any]) -> None:
    if "keeps_types" not in shards:  # such a run never took NA for a label, either
        shards["keeps_types"] = False
        reading["missing"] = [*reading.get("missing", ()), "NA"]
    for rough in shards["whole"]["roughs"].values():
        for totals in filter(None, [*rough["by_grouping"], rough["joined"]]):
            # With these ranges no column counts as having two values, which matters only to default priors.
            totals.setdefault("ranges", [[0.0] * (len(totals["means"]) - 1 + len(totals["varying"]))] * 3)


def _blocks(run: Run) -> Iterator[StoredBlock]:
    priors, is_python = run.info["job"]["priors"], run.info["job"]["model"].get("kind") == "python"
    columns_by_name: dict[str, list[str]] = {}
    for column in run.draws.column_names[2:]:
        owners = [name for name in priors if column == name or column.startswith(f"{name}[")]
        columns_by_name.setdefault(max(owners, key=len, default=column.partition("[")[0]), []).append(column)
    for name, columns in columns_by_name.items():
        if columns == [name]:
            precision = name.replace("sigma", "precision")
            if name.endswith("sigma") and (precision in priors or not is_python):
                yield StoredBlock(precision, "precision", [], columns)
            else:
                is_correlation = name.startswith("ar1_cor") and not is_python
                yield StoredBlock(name, "correlation" if is_correlation else "scalar", [], columns)
            continue
        indices = [column[len(name) + 1 : -1] for column in columns]
        halves = [index[: len(index) // 2] for index in indices]  # a term may itself hold a comma
        terms = [half for half, index in zip(halves, indices, strict=True) if index == f"{half},{half}"]
        if indices == [f"{a},{b}" for a, b in combinations_with_replacement(terms, 2)]:
            yield StoredBlock(name, "covariance", terms, columns, *(() if is_python else _group_of(name, run)))
        else:
            yield StoredBlock(name, "vector", indices, columns)


def _group_of(covariance: str, run: Run) -> tuple[str | None, str | None]:
    """Returns the grouping and the predictor that a name such as cov, cov_school_2 or zero_cov stands for."""
    before, _, after = covariance.partition("cov")
    predictor, grouping = before[:-1] or None, after[1:]
    pairs = some_units(run).group_by(["group", "term"], use_threads=False).aggregate([]).to_pylist()
    groups = [pair["group"] for pair in pairs if not predictor or pair["term"].startswith(f"{predictor}[")]
    name, _, ending = grouping.rpartition("_")  # a known matrix, or the number of a grouping that comes again
    candidates = (grouping, f"gr({name},cov={ending})", name, *groups[:1])
    return next((group for group in candidates if group in groups), None), predictor


def _check_files(run: Run) -> None:
    """The matrices and the map are read from their files again, so those must be what they were."""
    from distsens.inputs.job.reader import read_job

    stored = run.info["job"]["model"]
    paths = {file: Path(file) for file in stored.get("matrices", {}).values()}
    if "graph" in stored and "spatial" in stored.get("effects", ["spatial"]):
        paths[stored["graph"]] = Path(read_job(run.info["job"]).model.graph or "")  # it may have moved with the data
    for name, path in paths.items():
        expected = run.info["input"]["files"].get(name)
        if not path.is_file() or expected not in (None, checksum(path)):
            raise InputError(
                f"This run has no copy of {path}, which has {'changed' if path.is_file() else 'gone'} since the fit. "
                "Put that file back as it was, or fit again: runs now hold their matrices and maps."
            )


def _add_first_reading(design: StoredDesign, run: Run) -> None:
    """In version 0.1 every spelling of a label was another label, a comparison was a number, brackets hid a 0 or -1,
    and an empty cell kept its column."""
    from distsens.inputs.columns import Columns, factor_as_written
    from distsens.inputs.formulas.columns.empty_cells import cells_key
    from distsens.inputs.formulas.parsing.as_json import formula_to_json
    from distsens.inputs.formulas.parsing.tokens import split, tokenize
    from distsens.inputs.needs import formula_for
    from distsens.inputs.sources import read_table

    for name in run.data.column_names:
        if len(present := run.data[name].combine_chunks().drop_null()):
            design.entries["levels", name] = Entry(factor_as_written(present).levels)
    data = Columns(replace(read_table(run.data, None), design=design), may_lack=run.data.column_names)
    for text in filter(None, map(run.info["job"]["model"].get, ("formula", "first_stage"))):
        (_, left), (_, right) = split(tokenize(text), ["~"])
        formula = formula_for(f"{_written(left)} ~ {_with_outer_intercept(right)}", run.data)
        units = tuple(replace(unit, terms=_with_numbers(unit.terms, data)) for unit in formula.units)
        formula = replace(formula, fixed=_with_numbers(formula.fixed, data), units=units)
        design.entries["formula", text] = Entry((formula_to_json(formula),))
        design.entries["empty_cells", cells_key(formula.fixed, only_zeros=False)] = Entry()
        for unit in units:
            design.entries["empty_cells", cells_key(unit.terms, only_zeros=not unit.correlated)] = Entry()


def _written(tokens: Sequence["Token"]) -> str:
    return " ".join(f"[,{token.text}]" if token.kind == "index" else token.text for token in tokens)


def _with_outer_intercept(tokens: Sequence["Token"]) -> str:
    """Returns the terms with a last 1 or 0, which decides. Within brackets, only a 1 that was added counted."""
    from distsens.inputs.formulas.parsing.right_side import BARS
    from distsens.inputs.formulas.parsing.tokens import is_bracketed, spelled, split

    pieces, has_intercept = [], True
    for sign, piece in split(tokens, ["+", "-"]):
        text = _written(piece)
        if spelled(piece) in ("0", "1"):
            has_intercept = (spelled(piece) == "1") != (sign == "-")
        elif is_bracketed(piece) and len(sides := split(piece[1:-1], BARS)) == 2:
            (_, terms), (bar, grouping) = sides
            text = f"({_with_outer_intercept(terms)} {bar} {_written(grouping)})"
        elif is_bracketed(piece) and sign != "-":
            inside = split(piece[1:-1], ["+", "-"])
            has_intercept |= any(spelled(part) == "1" and before != "-" for before, part in inside)
        pieces.append(f"{sign} {text}")
    return f"{' '.join(pieces)} + {int(has_intercept)}"


def _with_numbers(terms: "Terms", data: "Columns") -> "Terms":
    """Returns the terms with a plus before each comparison, which makes it a number."""
    variables = {
        key: replace(variable, tree=ast.UnaryOp(ast.UAdd(), variable.tree))
        if variable.is_comparison(data)
        else variable
        for key, variable in terms.variables.items()
    }
    return replace(terms, variables=variables)
