"""Writes a file whole or not at all, and gives a file's checksum."""

import errno
import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from distsens.errors import InputError, Outage

PARTIAL = "partial"  # how the name of a file ends while it is being written
BLOCK_BYTES = 1 << 24  # large, because each read of a remote file is a request
DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


@contextmanager
def whole_file(path: Path, *, replace: bool = False) -> Iterator[BinaryIO]:
    """Gives a file to write, which takes this name only when all of it is on the disk."""
    target = Path(os.path.realpath(path))  # so that a link stays one
    partial = target.parent / f".{secrets.token_hex(8)}.{PARTIAL}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            if target.exists():  # a private file stays private
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not replace and target.exists():
            raise cannot_write(path, errno.EEXIST)
        partial.replace(target)
    except OSError as error:
        if not error.errno or isinstance(error, ConnectionError):
            raise
        raise cannot_write(path, error.errno) from None
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def all_or_none(already: Iterable[Path] = ()) -> Iterator[list[Path]]:
    """Gives a list of new files to add to. If the block fails they are removed, so that none is in a retry's way."""
    written = list(already)
    try:
        yield written
    except BaseException:
        for path in written:
            path.unlink(missing_ok=True)
        raise


def cannot_write(path: Path, code: int | None) -> Exception:
    """A full or failing disk is an outage. Any other fault is in the path that the user gave."""
    cause = f"Cannot write {path}: {os.strerror(code or errno.EIO)}."
    if code in DISK_FAULTS:
        return Outage(f"{cause} Make room, or mend the disk, and try again.")
    return InputError(f"{cause} Choose another name or folder.")


def checksum(path: Any) -> str:
    """The SHA-256 of a local or remote file, as `sha256sum` prints it."""
    with path.open("rb") as file:
        digest = hashlib.sha256()
        while block := file.read(BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()
