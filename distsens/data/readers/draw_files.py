"""Reads posterior draws that were made elsewhere: CmdStan's CSV files, ArviZ's NetCDF, Parquet or plain CSV."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.data.columns import Columns
from distsens.data.readers.table import Table
from distsens.data.readers.text_files import as_utf8, read_text
from distsens.data.sources import KINDS, read_bytes, read_table
from distsens.errors import InputError, listed, quoted
from distsens.job.schema import Reading

CHAIN = ("chain", ".chain", "chain__")
ORDER = ("draw", ".draw", ".iteration", "iteration", "iter", "draw__", "iter__")
HDF5, OLD_NETCDF = b"\x89HDF", b"CDF"
FEWEST_DRAWS = 100


@dataclass
class DrawFile:
    chains: list[dict[str, np.ndarray]]
    divergences: int = 0
    notes: list[str] = field(default_factory=list)


def read_draws(sources: Sequence[Any]) -> tuple[dict[str, np.ndarray], int, list[str]]:
    """Each column as (chains, draws); the number of divergent transitions; and notes."""
    paths = [own for source in sources for own in _expanded(source)]
    files = list(map(_read_one, paths))
    chains, notes = [chain for own in files for chain in own.chains], [note for own in files for note in own.notes]
    for path, own in zip(paths, files, strict=True):
        if differing := own.chains[0].keys() ^ chains[0].keys():
            raise InputError(
                f"Only one of {paths[0]} and {path} has {listed(sorted(differing))}. Give the files of one fit."
            )
    if not chains[0]:
        raise InputError("The draws have no column of numbers. Give one column a parameter, and one row a draw.")
    lengths = [len(next(iter(chain.values()))) for chain in chains]
    if min(lengths) < 20 or min(lengths) * len(chains) < FEWEST_DRAWS:
        raise InputError(f"The shortest chain has {min(lengths)} draws. Give 20 a chain, and {FEWEST_DRAWS} in all.")
    if min(lengths) < max(lengths):
        notes.append(f"The chains differ in length, so only the last {min(lengths):,} draws of each are used.")
    columns = {name: np.array([chain[name][-min(lengths) :] for chain in chains]) for name in chains[0]}
    if len({np.array([column[at] for column in columns.values()]).tobytes() for at in range(len(chains))}) < len(
        chains
    ):
        raise InputError("Two of the chains are the same. Give each file once.")
    return columns, sum(own.divergences for own in files), list(dict.fromkeys(notes))


def _expanded(source: Any) -> list[Any]:
    if not (isinstance(source, str | Path) and Path(source).is_dir()):
        return [source]
    if (own := Path(source, "draws.parquet")).exists():
        return [own]
    if not (found := sorted(Path(source).glob("*.csv"))):
        raise InputError(f"The folder {source} has no CSV files. Name the files of draws.")
    return found


def _read_one(source: Any) -> DrawFile:
    if not isinstance(source, str | Path):
        return _from_table(read_table(source, None, "the draws"))
    path = Path(source)
    raw = read_bytes(path)
    if raw.startswith(HDF5):
        return _from_netcdf(path)
    if raw.startswith(OLD_NETCDF) and raw[3:4] in b"\1\2\5":
        raise InputError(f"{path.name} is NetCDF 3, which has no groups. Save it with ArviZ's to_netcdf.")
    if any(re.match(start, raw[:16]) for start in KINDS) or not re.search(rb"(?m)^#", as_utf8(raw, path.name)):
        return _from_table(read_table(path, None))
    return _from_stan(as_utf8(raw, path.name).decode(), path.name)


def _from_stan(text: str, name: str) -> DrawFile:
    def setting(key: str, default: str) -> str:
        found = re.search(rf"(?m)^#\s*{key}\s*=\s*(\w+)", text)
        return found[1] if found else default

    if (method := setting("method", "sample")) != "sample":
        raise InputError(f"{name} is from Stan's method {quoted(method)}, not from its sampler. Give sampled draws.")
    header, *rows = [line for line in text.splitlines() if line.strip() and not line.startswith("#")] or [""]
    notes = []
    if setting("save_warmup", "0") in ("1", "true") and setting("algorithm", "hmc") != "fixed_param":
        warmup = -(-int(setting("num_warmup", setting("warmup", "0"))) // max(int(setting("thin", "1")), 1))
        rows, notes = rows[warmup:], [f"The first {warmup:,} rows of each chain are warm-up, and were left out."]
    found = _from_table(read_text("\n".join([header, *rows]).encode(), None, name, Reading()))
    return DrawFile(found.chains, found.divergences, notes + found.notes)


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
    columns = {name + "_" * (name in ("chain", "draw")): own for name, own in numbers.items() if name not in indices}
    divergences = int(np.nansum(columns.get("divergent__", 0)))
    kept = {name: column for name, column in columns.items() if not name.endswith("__")}
    by_chain = [rows[codes[rows] == code] for code in np.unique(codes)]
    return DrawFile([{name: column[own] for name, column in kept.items()} for own in by_chain], divergences)


def _holds_numbers(array: pa.Array) -> bool:
    return any(re.match(r"(?i)\s*[-+]?(\.?\d|inf$|nan$)", str(own)) for own in array[:20].to_pylist())


def _from_netcdf(path: Path) -> DrawFile:
    import h5netcdf

    try:
        with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
            group = file.groups.get("posterior", file)
            columns = {name: own for key in group.variables for name, own in _variable(group, key).items()}
            statistics = file.groups["sample_stats"].variables if "sample_stats" in file.groups else {}
            divergences = int(np.sum(statistics["diverging"][...])) if "diverging" in statistics else 0
    except (OSError, ValueError, KeyError) as error:
        raise InputError(
            f"Cannot read {path.name} as NetCDF ({error}). Save it again with ArviZ's to_netcdf."
        ) from None
    if not columns:
        raise InputError(f"{path.name} has no posterior group with chains and draws. Save one with ArviZ's to_netcdf.")
    chains = range(len(next(iter(columns.values()))))
    return DrawFile([{name: column[chain] for name, column in columns.items()} for chain in chains], divergences)


def _variable(group: Any, name: str) -> dict[str, np.ndarray]:
    variable = group.variables[name]
    others = [own for own in variable.dimensions if own not in ("chain", "draw")]
    if len(others) + 2 != len(variable.dimensions):
        return {}
    values = np.moveaxis(
        np.asarray(variable[...], float), [variable.dimensions.index(own) for own in ("chain", "draw")], [-2, -1]
    )
    labels = [
        group.variables[own][...] if own in group.variables else range(size)
        for own, size in zip(others, values.shape, strict=False)
    ]
    return {
        name
        + ("[" + ",".join(str(own[at]) for own, at in zip(labels, index, strict=True)) + "]" if others else ""): values[
            index
        ]
        for index in np.ndindex(values.shape[:-2])
    }
