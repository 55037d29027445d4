"""Finds the Parquet files of a folder, so that each row of its table is read once or the folder is refused."""

import os
import re
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path, PurePath

import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from distsens.errors import InputError
from distsens.files import checksum
from distsens.inputs.readers.remote import AnyPath, RemotePath, of_each, pure, within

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


def parquet_files(folder: AnyPath) -> list[AnyPath]:
    """The files of the table, in subfolders too, with part-2 before part-10."""
    try:
        names = _local_names(folder) if isinstance(folder, Path) else _remote_names(folder)
        visible = [
            folder / name for name in sorted(names, key=_in_natural_order) if not any(map(_is_hidden, name.parts))
        ]
        paths = [path for path in visible if not HOLDS_NO_ROWS.search(path.name)]
        strays = [path for path, is_parquet in zip(paths, of_each(_is_parquet, paths), strict=True) if not is_parquet]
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


@contextmanager
def opened(path: AnyPath) -> Iterator[pa.NativeFile]:
    """A file of the folder, unpacked if it is gzip."""
    is_packed = _start(path).startswith(GZIP)
    with pa.OSFile(str(path)) if isinstance(path, Path) else path.open("rb") as file:
        yield pa.BufferReader(pa.input_stream(file, "gzip").read_buffer()) if is_packed else file


def _local_names(folder: Path) -> list[PurePath]:
    _check_subfolders(folder)
    # With a schema given, Arrow opens no file. Its own rule for hidden names would skip a column called _year.
    root = folder.resolve()
    dataset = ds.dataset(str(root), pa.schema([]), "parquet", pa.fs.LocalFileSystem(), ignore_prefixes=[])
    return [Path(name).relative_to(root) for name in dataset.files]


def _remote_names(folder: RemotePath) -> list[PurePath]:
    """A store has no links. A table's log is looked for among the files, and by its name in the folders above."""
    paths = folder.files()
    for kind, patterns in LOGS.items():
        if any(path.inside.match(pattern) or pattern in path.inside.parts for path in paths for pattern in patterns):
            raise _with_log(kind, folder, folder)
    for inside in folder.inside.parents[:-1]:
        _check_no_log(replace(folder, inside=inside), folder)
    return [within(folder, path) for path in paths]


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


def _check_no_log(place: AnyPath, folder: AnyPath) -> None:
    for kind, patterns in LOGS.items():
        if any(any(place.glob(pattern)) for pattern in patterns):
            raise _with_log(kind, place, folder)


def _with_log(kind: str, place: AnyPath, folder: AnyPath) -> InputError:
    return InputError(
        f"{folder} has files of {kind} table, {place}, which keeps deleted and replaced rows too. Read the "
        "table with its own library, and pass the data frame or export it as Parquet to another folder."
    )


def _is_hidden(name: str) -> bool:
    """Writers name their markers and unfinished work so, as in _SUCCESS and _temporary."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _start(path: AnyPath) -> bytes:
    with path.open("rb") as file:
        return file.read(len(PARQUET))


def _is_parquet(path: AnyPath) -> bool:
    """A file that is named so counts even if it is damaged, and is refused when it is read."""
    return bool(NAMED_PARQUET.search(path.name) or (_start(path) == PARQUET and not LEFT_OVER.search(path.name)))


def _check_each_once(paths: Sequence[AnyPath]) -> None:
    """Links reach a file twice. So does a copy, such as pandas makes when it writes to one folder a second time."""
    by_identity: dict[Hashable, AnyPath] = {}
    by_ending: dict[Hashable, AnyPath] = {}
    listed = set(paths)
    for path, (size, ending) in zip(paths, of_each(_ending, paths), strict=True):
        if (first := by_identity.setdefault(_identity(path), path)) != path:
            raise _twice(first, path)
        name = pure(path)
        if name.suffix in (".gz", ".gzip") and (unpacked := path.parent / name.stem) in listed:
            raise _twice(unpacked, path)
        partition = tuple(part for part in name.parent.parts if "=" in part)
        first = by_ending.setdefault((partition, size, ending), path)
        if first != path and _start(path) == PARQUET and checksum(first) == checksum(path):
            with suppress(OSError, pa.ArrowException), opened(path) as file:  # a damaged file is named later
                if pq.read_metadata(file).num_rows >= FEWEST_COPIED_ROWS:
                    raise _twice(first, path)


def _identity(path: AnyPath) -> Hashable:
    if isinstance(path, RemotePath):
        return path
    status = path.stat()
    return status.st_dev, status.st_ino or path.resolve()


def _ending(path: AnyPath) -> tuple[int, int]:
    """The file's size, and a hash of its last bytes."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 4096))
        return size, hash(file.read())


def _twice(first: AnyPath, second: AnyPath) -> InputError:
    return InputError(f"{first} and {second} hold the same rows, which would count twice. Move one out of the folder.")


def _in_natural_order(name: PurePath) -> list[str | int]:
    pieces = re.split(r"(\d+)", name.as_posix())
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)]
