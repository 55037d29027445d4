"""Reads posterior draws that were made elsewhere: CmdStan's CSV files, ArviZ's NetCDF, Parquet or plain CSV.

From Python they may also be a table, or an InferenceData or DataTree of ArviZ.
"""

import math
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, listed, quoted
from distsens.inputs.columns import Columns
from distsens.inputs.job.encodings import decoded
from distsens.inputs.job.schema import Reading
from distsens.inputs.labels import spelled_alike
from distsens.inputs.readers.folder_files import parquet_files
from distsens.inputs.readers.table import Table
from distsens.inputs.readers.text_files import read_text
from distsens.inputs.sources import KINDS, read_bytes, read_table

CHAIN = ("chain", ".chain", "chain__")
ORDER = ("draw", ".draw", ".iteration", "iteration", "iter", "draw__", "iter__")
HDF5, OLD_NETCDF = b"\x89HDF", b"CDF"
FEWEST_DRAWS, FEWEST_A_CHAIN = 100, 20


@dataclass
class DrawFile:
    chains: list[dict[str, np.ndarray]]
    divergences: int = 0
    notes: list[str] = field(default_factory=list)


def read_draws(sources: Sequence[Any]) -> tuple[dict[str, np.ndarray], int, list[str]]:
    """Each column as (chains, draws); the number of divergent transitions; and notes."""
    paths = [path for source in sources for path in _expanded(source)]
    files = list(map(_read_one, paths))
    chains = [chain for file in files for chain in file.chains]
    notes = [note for file in files for note in file.notes]
    for path, file in zip(paths, files, strict=True):
        if differing := file.chains[0].keys() ^ chains[0].keys():
            first, other = (name if isinstance(name, str | Path) else "the draws given" for name in (paths[0], path))
            raise InputError(
                f"Only one of {first} and {other} has {listed(sorted(differing))}. Give the files of one fit."
            )
    if not chains[0]:
        raise InputError("The draws have no column of numbers. Give one column a parameter, and one row a draw.")
    lengths = [len(next(iter(chain.values()))) for chain in chains]
    if min(lengths) < FEWEST_A_CHAIN or min(lengths) * len(chains) < FEWEST_DRAWS:
        cut = "".join(f"{note} " for note in notes if "is cut short" in note)
        raise InputError(
            f"{cut}The shortest chain has {min(lengths)} draws. "
            f"Give {FEWEST_A_CHAIN} a chain, and {FEWEST_DRAWS} in all."
        )
    if min(lengths) < max(lengths):
        notes.append(f"The chains differ in length, so only the last {min(lengths):,} draws of each are used.")
    columns = {name: np.array([chain[name][-min(lengths) :] for chain in chains]) for name in chains[0]}
    if len(
        {np.array([column[position] for column in columns.values()]).tobytes() for position in range(len(chains))}
    ) < len(chains):
        raise InputError("Two of the chains are the same. Give each file once.")
    return columns, sum(file.divergences for file in files), list(dict.fromkeys(notes))


def _expanded(source: Any) -> list[Any]:
    if not (isinstance(source, str | Path) and Path(source).is_dir()):
        return [source]
    if (of_run := Path(source, "draws.parquet")).exists():
        return [of_run]
    if files := sorted(Path(source).glob("*.csv")):
        return files
    if not parquet_files(Path(source)):
        raise InputError(f"The folder {source} has no CSV files, and no Parquet files. Name the files of draws.")
    return [source]


def _read_one(source: Any) -> DrawFile:
    if hasattr(source, "data_vars") or type(source).__name__ == "InferenceData":
        return _from_groups(source, f"The {type(source).__name__}")
    if not isinstance(source, str | Path) or Path(source).is_dir():
        return _from_table(read_table(source, None, "the draws"))
    path = Path(source)
    raw = read_bytes(path)
    if raw.startswith(HDF5):
        return _from_netcdf(path)
    if raw.startswith(OLD_NETCDF) and raw[3:4] in b"\1\2\5":
        raise InputError(f"{path.name} is NetCDF 3, which has no groups. Save it with ArviZ's to_netcdf.")
    is_text = not any(re.match(start, raw[:32]) for start in KINDS)
    if is_text and re.search(r"(?m)^#", text := decoded(raw, path.name)[0]):
        return _from_stan(text, path.name)
    return _from_table(read_table(path, None))


def _from_stan(text: str, name: str) -> DrawFile:
    def setting(key: str, default: str) -> str:
        match = re.search(rf"(?m)^#\s*{key}\s*=\s*(\w+)", text)
        return match[1] if match else default

    if (method := setting("method", "sample")) != "sample":
        raise InputError(f"{name} is from Stan's method {quoted(method)}, not from its sampler. Give sampled draws.")
    header, *rows = [line for line in text.splitlines() if line.strip() and not line.startswith("#")] or [""]
    thin = max(int(setting("thin", "1")), 1)
    warmup = int(setting("num_warmup", setting("warmup", "0")))
    # CmdStan states the draws after the warm-up, and RStan all iterations.
    promised = math.ceil(int(setting("num_samples", str(int(setting("iter", "0")) - warmup))) / thin)
    # A writer that was stopped leaves a last line with no end, in which even the last number may lack digits.
    unended = bool(rows) and text.endswith(rows[-1])
    broken = bool(rows) and rows[-1].count(",") < header.count(",")
    notes = []
    if setting("save_warmup", "0") in ("1", "true") and setting("algorithm", "hmc") != "fixed_param":
        saved = math.ceil(warmup / thin)
        rows, notes = rows[saved:], [f"The first {saved:,} rows of each chain are warm-up, and were left out."]
    if broken or len(rows) < promised or (unended and len(rows) == promised):
        rows = rows[:-1] if broken or unended else rows
        cut = f"{name} is cut short: it has {len(rows):,} whole draws" + f" of {promised:,}" * (promised > 0)
        if len(rows) < FEWEST_A_CHAIN:
            raise InputError(f"{cut}. Let Stan finish, or leave this chain out.")
        notes.append(f"{cut}. Stan may have been stopped, or may still be running.")
    parsed = _from_table(read_text("\n".join([header, *rows]).encode(), None, name, Reading()))
    return DrawFile(parsed.chains, parsed.divergences, notes + parsed.notes)


def _from_table(table: Table) -> DrawFile:
    data = Columns(table, may_lack=list(table.columns))
    names = [name for name in table.columns if name and not name.startswith(("Unnamed: ", "__index_level"))]
    numbers = {name: data.numbers(name) for name in names if _holds_numbers(table.columns[name])}
    # A parameter may be called `draw` too, but it has fractions.
    indices = [
        name
        for name in names
        if name.lower() in (*CHAIN, *ORDER) and not (name in numbers and np.any(numbers[name] % 1 > 0))
    ]
    chain = next((name for name in indices if name.lower() in CHAIN), None)
    order = next((name for name in indices if name.lower() in ORDER), None)
    for name in filter(None, (chain, order)):
        if data.complete_rows()[name].null_count:
            raise InputError(f"In {table.name}, some rows have no {quoted(name)}. Fill it in, or remove those rows.")
    codes = data.factor(chain).codes if chain else np.zeros(len(data.rows))
    rows = np.argsort(data.numbers(order), kind="stable") if order else np.arange(len(codes))
    if order and len(np.unique(np.column_stack([codes, data.numbers(order)]), axis=0)) < len(codes):
        raise InputError(
            f"{table.name} has several rows with one {quoted(order)} in a chain. Give one row a draw and one column a "
            "parameter, with a column `chain` if there are several."
        )
    # The table of draws has its own columns of these two names.
    columns = {
        name + "_" * (name in ("chain", "draw")): values for name, values in numbers.items() if name not in indices
    }
    divergences = int(np.nansum(columns.get("divergent__", 0)))
    kept = {name: column for name, column in columns.items() if not name.endswith("__")}
    by_chain = [rows[codes[rows] == code] for code in np.unique(codes)]
    return DrawFile([{name: column[members] for name, column in kept.items()} for members in by_chain], divergences)


def _holds_numbers(array: pa.Array) -> bool:
    return any(re.match(r"(?i)\s*[-+]?(\.?\d|inf$|nan$)", str(value)) for value in array[:20].to_pylist())


def _from_netcdf(path: Path) -> DrawFile:
    import xarray  # slow to import

    try:
        # xarray warns of a matrix whose rows and columns have one name, which does no harm here.
        with warnings.catch_warnings(action="ignore"):
            groups = xarray.open_groups(path, engine="h5netcdf", decode_timedelta=False)
            try:
                return _from_datasets(groups.get("/posterior", groups["/"]), groups.get("/sample_stats", {}), path.name)
            finally:
                for group in groups.values():
                    group.close()
    except InputError:
        raise
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"Cannot read {path.name} as NetCDF ({error}). Save it again with ArviZ's to_netcdf."
        ) from None


def _from_groups(source: Any, name: str) -> DrawFile:
    """From an InferenceData, a DataTree, or the posterior group alone."""
    posterior = source["posterior"] if "posterior" in source else source  # noqa: SIM401
    posterior = posterior if hasattr(posterior, "data_vars") else source
    return _from_datasets(posterior, getattr(source, "sample_stats", {}), name)


def _from_datasets(posterior: Any, statistics: Any, name: str) -> DrawFile:
    names, columns, repeated = list[str](), list[np.ndarray](), list[str]()
    for key in getattr(posterior, "data_vars", ()):
        variable = posterior.variables[key]
        if not {"chain", "draw"} <= set(variable.dims) or variable.dtype.kind not in "biuf":
            continue
        axes = [variable.dims.index("chain"), variable.dims.index("draw")]
        values = np.moveaxis(np.asarray(variable.values, float), axes, [-2, -1])
        labels = []
        for dimension in (dimension for dimension in variable.dims if dimension not in ("chain", "draw")):
            given = _coordinates(posterior, dimension)
            labels.append(_numbered(given))
            repeated += [dimension] if labels[-1] != given else []
        for index in np.ndindex(values.shape[:-2]):
            inside = ",".join(axis[position] for axis, position in zip(labels, index, strict=True))
            names.append(f"{key}[{inside}]" if labels else str(key))
            columns.append(values[index])
    if not columns:
        raise InputError(f"{name} has no posterior group with chains and draws. Save one with ArviZ's to_netcdf.")
    distinct, notes = _numbered(names), []  # labels with commas, or a variable called b[0], can still coincide
    if repeated or distinct != names:
        example = next(column for column in distinct if re.search(r"#\d", column))
        notes.append(f"Some labels of the coordinates are repeated, so they were numbered, as in {quoted(example)}.")
    chains = [dict(zip(distinct, chain, strict=True)) for chain in zip(*columns, strict=True)]
    divergences = int(np.nansum(statistics["diverging"].values)) if "diverging" in statistics else 0
    return DrawFile(chains, divergences, notes)


def _coordinates(posterior: Any, dimension: str) -> list[str]:
    if dimension not in posterior.coords:
        return [str(position) for position in range(posterior.sizes[dimension])]
    values = posterior.coords[dimension].values
    if values.dtype.kind == "M":
        return spelled_alike([str(moment) for moment in values])
    return [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]


def _numbered(labels: list[str]) -> list[str]:
    """Labels made distinct: a, b, a gives a#1, b, a#2. None keeps the bare name, so no prior takes one for both."""
    counts, seen, numbered = Counter(labels), Counter[str](), []
    for label in labels:
        seen[label] += 1
        while counts[label] > 1 and f"{label}#{seen[label]}" in counts:
            seen[label] += 1
        numbered.append(f"{label}#{seen[label]}" if counts[label] > 1 else label)
    return numbered
