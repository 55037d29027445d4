"""Finds the Parquet files of a folder, so that each row of its table is read once or the folder is refused."""

import filecmp
import os
import re
from collections.abc import Hashable, Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from distsens.errors import InputError

GZIP, PARQUET = b"\x1f\x8b", b"PAR1"
# These tables keep superseded files beside the current ones, and only their logs tell which are which.
LOGS = {
    "a Delta": ("_delta_log",),
    "a Hudi": (".hoodie", ".hoodie_partition_metadata*"),
    "an Iceberg": ("metadata/*.metadata.json*",),
}
NAMED_PARQUET = re.compile(r"(?i)\.(parquet|pq|parq)(\.gz|\.gzip)?$")
LEFT_OVER = re.compile(r"(?i)(\.(bak|old|orig|te?mp|part|partial|inprogress)|~)$")
HOLDS_NO_ROWS = re.compile(
    r"(?i)^(readme|licen[cs]e|notes|manifest|metadata|schema|success|thumbs|desktop)(\.(txt|json|db|ini))?$"
    r"|\.(md|rst|pdf|docx|html|png|svg|toml|ya?ml|py|r|sh|sql|ipynb|log|crc|md5|sha256)$|\$folder\$$"
)
FEWEST_COPIED_ROWS = 10  # smaller files can be alike by chance


def parquet_files(folder: Path) -> list[Path]:
    """The files of the table, in subfolders too, with part-2 before part-10."""
    try:
        _check_subfolders(folder)
        # With a schema given, Arrow opens no file. Its own rule for hidden names would skip a column called _year.
        root = folder.resolve()
        dataset = ds.dataset(str(root), pa.schema([]), "parquet", pa.fs.LocalFileSystem(), ignore_prefixes=[])
        names = [Path(name).relative_to(root) for name in sorted(dataset.files, key=_in_natural_order)]
        visible = [folder / name for name in names if not any(map(_is_hidden, name.parts))]
        paths = [path for path in visible if not HOLDS_NO_ROWS.search(path.name)]
        strays = [path for path in paths if not _is_parquet(path)]
        if len(strays) == len(paths):
            return []
        if strays:
            raise InputError(
                f"{strays[0]} may hold rows, but is not one of the folder's Parquet files. If its rows belong in "
                "the table, save them as a .parquet file there. Then move it out of the folder."
            )
        _check_each_once(paths)
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        raise InputError(
            f"Cannot read all of the folder {folder} ({cause}). Make that readable, or move it out of the folder."
        ) from None
    return paths


def opened(path: Path) -> pa.NativeFile:
    """A file of the folder, unpacked if it is gzip."""
    with path.open("rb") as file:
        is_packed = file.read(2) == GZIP
    return pa.BufferReader(pa.input_stream(path, "gzip").read_buffer()) if is_packed else pa.OSFile(str(path))


def _check_subfolders(folder: Path) -> None:
    """Arrow passes over a link that leads nowhere, follows links in circles, and knows nothing of tables' logs."""

    def stop(error: OSError) -> None:
        raise error

    reached: dict[Path, Path] = {}
    without_log: set[Path] = set()
    for name, subfolders, files in os.walk(folder, onerror=stop, followlinks=True):
        path = Path(name)
        target = path.resolve()
        if reached.setdefault(target, path) != path:
            raise _twice(reached[target], path)
        for place in {target, *target.parents} - without_log:
            _check_no_log(place, folder)
            without_log.add(place)
        subfolders[:] = sorted(subfolder for subfolder in subfolders if not _is_hidden(subfolder))
        for link in (path / file for file in files if not _is_hidden(file)):
            if not link.exists():
                raise InputError(f"{link} is a link that leads nowhere. Restore what it points to, or remove it.")


def _check_no_log(place: Path, folder: Path) -> None:
    for kind, patterns in LOGS.items():
        if any(any(place.glob(pattern)) for pattern in patterns):
            raise InputError(
                f"{folder} has files of {kind} table, {place}, which keeps deleted and replaced rows too. Read the "
                "table with its own library, and pass the data frame or export it as Parquet to another folder."
            )


def _is_hidden(name: str) -> bool:
    """Writers name their markers and unfinished work so, as in _SUCCESS and _temporary."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _is_parquet(path: Path) -> bool:
    """A file that is named so counts even if it is damaged, and is refused when it is read."""
    with path.open("rb") as file:
        start = file.read(4)
    return bool(NAMED_PARQUET.search(path.name) or (start == PARQUET and not LEFT_OVER.search(path.name)))


def _check_each_once(paths: Sequence[Path]) -> None:
    """Links reach a file twice. So does a copy, such as pandas makes when it writes to one folder a second time."""
    by_identity: dict[Hashable, Path] = {}
    by_ending: dict[Hashable, Path] = {}
    for path in paths:
        status = path.stat()
        identity = (status.st_dev, status.st_ino or path.resolve())
        if (first := by_identity.setdefault(identity, path)) != path:
            raise _twice(first, path)
        if path.suffix in (".gz", ".gzip") and (unpacked := path.with_suffix("")).is_file():
            raise _twice(unpacked, path)
        with path.open("rb") as file:
            file.seek(max(0, status.st_size - 4096))
            ending = file.read()
        partition = tuple(part for part in path.parent.parts if "=" in part)
        first = by_ending.setdefault((partition, status.st_size, hash(ending)), path)
        is_copy = first != path and ending.endswith(PARQUET) and filecmp.cmp(first, path, shallow=False)
        if is_copy and pq.read_metadata(path).num_rows >= FEWEST_COPIED_ROWS:
            raise _twice(first, path)


def _twice(first: Path, second: Path) -> InputError:
    return InputError(f"{first} and {second} hold the same rows, which would count twice. Move one out of the folder.")


def _in_natural_order(name: str) -> list[str | int]:
    return [int(piece) if position % 2 else piece for position, piece in enumerate(re.split(r"(\d+)", name))]
