"""Files and folders at s3:// and gs:// addresses, through Arrow's file systems, with the methods of a local path.

Keys are taken out of an address when it is first read, and stay in memory. So no text that is made from a path, such as
a message or a stored job, can hold one.
"""

import errno
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar
from urllib.parse import parse_qsl, quote, unquote, urlencode

from distsens.errors import InputError, listed

T = TypeVar("T")

# `Path` leaves one slash of the two. A secret can hold any character, so it runs to the last @.
ADDRESS = re.compile(r"(?is)\s*(s3|gs):/+(?:([^/:@]*(?::.*)?)@)?([^/?]*)/?([^?]*)\??(.*)")
OPTIONS = {
    "s3": ("region", "endpoint_override", "scheme", "tls_ca_file_path"),
    "gs": ("endpoint_override", "scheme", "project_id", "retry_limit_seconds"),
}
KEY_ADVICE = {
    "s3": "Check the keys, as in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, on every machine that reads it.",
    "gs": "Check the credentials, as in GOOGLE_APPLICATION_CREDENTIALS, on every machine that reads it.",
}
KEY_VARIABLES = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
ANONYMOUS = "anonymous"  # as in gs://anonymous@bucket, which is no secret
OF_THE_STORE = r"AWS Error|google::cloud|Bucket '|resolving region"  # how Arrow's own errors are told from a bad file's
REQUESTS_AT_ONCE = 16

_given_keys: dict[tuple[str, str, str], tuple[str, ...]] = {}  # by the scheme, the bucket and the endpoint


class Status(NamedTuple):
    st_size: int
    st_mtime_ns: int


@dataclass(frozen=True)
class RemotePath:
    scheme: str
    inside: PurePosixPath  # the bucket, and the path within it
    options: tuple[tuple[str, str], ...]
    keys: tuple[str, ...] = field(repr=False, compare=False)  # they go to the workers with the path

    def __str__(self) -> str:
        """The whole address, from which the path can be made again."""
        query = urlencode(self.options, safe=":/")
        user = f"{ANONYMOUS}@" * (self.keys == (ANONYMOUS,))
        return f"{self.scheme}://{user}{quote(str(self.inside), safe='/= ')}" + f"?{query}" * bool(query)

    def __format__(self, spec: str) -> str:
        """Messages leave out the options."""
        return f"{self.scheme}://{self.inside}"

    def __truediv__(self, name: str | PurePath) -> Self:
        return replace(self, inside=self.inside / name)

    @property
    def name(self) -> str:
        return self.inside.name

    @property
    def parent(self) -> Self:
        return replace(self, inside=self.inside.parent)

    @property
    def system(self) -> Any:
        return _system(self.scheme, self.inside.parts[0], self.options, self.keys)

    def expanduser(self) -> Self:
        return self

    def exists(self) -> bool:
        return self._info().type.name != "NotFound"

    def is_dir(self) -> bool:
        return self._info().type.name == "Directory"

    def stat(self) -> Status:
        if not (info := self._info()).is_file:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), f"{self}")
        return Status(info.size, info.mtime_ns)

    def files(self) -> list[Self]:
        """The files in this folder and all its subfolders."""
        with self.reaching():
            return [path for path, is_file in self._entries(recursive=True) if is_file]

    def glob(self, pattern: str) -> list[Self]:
        """Only the last part of the pattern has wildcards. As on a disk, a folder that cannot be listed gives none."""
        wanted = self / pattern
        with suppress(OSError):
            return [path for path, _ in wanted.parent._entries(recursive=False) if fnmatchcase(path.name, wanted.name)]
        return []

    @contextmanager
    def open(self, mode: str) -> Iterator[Any]:
        """Opens the file for "rb" or "wb". One that is written appears whole, when it is closed."""
        with self.reaching():
            name = str(self.inside)
            with (
                self.system.open_input_file(name)
                if mode == "rb"
                else self.system.open_output_stream(name, None) as file
            ):
                yield file

    def read_bytes(self) -> bytes:
        with self.open("rb") as file:
            return file.read()

    def mkdir(self) -> None:
        with self.reaching():
            self.system.create_dir(str(self.inside))

    def remove_folder(self) -> None:
        with self.reaching():
            self.system.delete_dir(str(self.inside))

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Turns a fault of the store into one message."""
        try:
            yield
        except OSError as error:
            if not re.search(OF_THE_STORE, str(error)):
                raise
            raise InputError(f"Cannot use {self}: {self._explained(str(error))}") from None

    def _entries(self, *, recursive: bool) -> list[tuple[Self, bool]]:
        from pyarrow.fs import FileSelector

        entries = self.system.get_file_info(FileSelector(str(self.inside), recursive=recursive))
        return [(replace(self, inside=PurePosixPath(entry.path)), entry.is_file) for entry in entries]

    def _info(self) -> Any:
        with self.reaching():
            info = self.system.get_file_info(str(self.inside))
            if info.type.name == "NotFound" and self.system.get_file_info(self.inside.parts[0]).type == info.type:
                raise OSError("AWS Error NO_SUCH_BUCKET")
        return info

    def _explained(self, error: str) -> str:
        if re.search(r"NO_SUCH_BUCKET|Bucket '[^']*' not found", error):
            return f"there is no bucket {self.inside.parts[0]!r}. Check its name, or create it."
        if re.search(r"ACCESS_DENIED|ACCESS_KEY|SIGNATURE|PERMISSION_DENIED|UNAUTHENTICATED|HTTP status 40[13]", error):
            return f"the store refused access. {KEY_ADVICE[self.scheme]}"
        if re.search(r"NETWORK_CONNECTION|UNAVAILABLE", error):
            endpoint = dict(self.options).get("endpoint_override", "the store's endpoint")
            return (
                f"nothing answers at {endpoint}. Check the endpoint, whether it takes http or https, and the network."
            )
        for key in filter(None, [*self.keys, *map(os.environ.get, KEY_VARIABLES)]):  # a server may quote them
            error = error.replace(key, "(a key)")
        return f"{error.partition(chr(10))[0].rstrip('.')}. Check the address, its region and the keys."


AnyPath: TypeAlias = Path | RemotePath


def located(given: Any) -> AnyPath:
    """The path that a text or another path names."""
    if isinstance(given, RemotePath):
        return given
    if parts := ADDRESS.fullmatch(text := os.fspath(given or "")):
        return _remote(parts[1].lower(), *parts.groups("")[1:])
    if other := re.match(r"(?i)\s*([a-z][a-z0-9+]+)://", text):
        raise InputError(f"An address that starts with {other[1]}:// cannot be read. Give a path, s3:// or gs://.")
    return Path(text)


def absolute(given: Any, folder: Path = Path()) -> AnyPath:
    """A path that means the same from any working folder. A relative one starts at `folder`."""
    path = located(given)
    return path if isinstance(path, RemotePath) else (folder / path.expanduser()).absolute()


def local(path: AnyPath) -> Path:
    if isinstance(path, RemotePath):
        raise InputError(f"Only tables and the scratch folder can be in a bucket. In place of {path}, give a path.")
    return path


def without_keys(given: Any) -> Any:
    """A job's tables, with the keys taken out of every address in them."""
    if isinstance(given, Mapping):
        return {key: without_keys(value) for key, value in given.items()}
    if type(given) in (list, tuple):
        return type(given)(map(without_keys, given))
    is_address = isinstance(given, str | os.PathLike) and ADDRESS.fullmatch(os.fspath(given))
    return str(located(given)) if is_address else given


def within(folder: AnyPath, path: AnyPath) -> PurePath:
    """The path of a file from a folder that holds it."""
    return pure(path).relative_to(pure(folder))


def pure(path: AnyPath) -> PurePath:
    """The path for work on its parts alone."""
    return path.inside if isinstance(path, RemotePath) else path


def for_arrow(path: AnyPath) -> tuple[str, Any]:
    """The name and the file system by which Arrow's datasets take a path."""
    return (str(path.inside), path.system) if isinstance(path, RemotePath) else (str(path), None)


def of_each(function: Callable[[Any], T], paths: Sequence[AnyPath]) -> list[T]:
    """The function's value for each path. A store is asked several things at once, since each answer takes a while."""
    if not paths or isinstance(paths[0], Path):
        return list(map(function, paths))
    with ThreadPoolExecutor(REQUESTS_AT_ONCE) as threads:
        return list(threads.map(function, paths))


def _remote(scheme: str, user: str, bucket: str, inside: str, query: str) -> RemotePath:
    """No message here quotes the address, because one that cannot be read may have a key anywhere in it."""
    options = dict(parse_qsl(query, keep_blank_values=True))
    if not re.fullmatch(r"[\w.-]+", bucket) or any(not value or "@" in value for value in options.values()):
        raise InputError(f"Cannot read the {scheme}:// address. Write it like {scheme}://BUCKET/PATH?OPTION=VALUE.")
    if options.keys() - OPTIONS[scheme]:
        raise InputError(
            f"The only options of an {scheme}:// address are {listed(OPTIONS[scheme])}. Remove the others."
        )
    keys = tuple(map(unquote, user.split(":", 1))) if user else ()
    if keys and not (len(keys) == 2 and all(keys) if scheme == "s3" else keys == (ANONYMOUS,)):
        form = "s3://KEY:SECRET@" if scheme == "s3" else f"gs://{ANONYMOUS}@"
        raise InputError(f"Only {form} can come before the bucket's name. Leave it out to use the environment's keys.")
    store = scheme, bucket, options.get("endpoint_override", "")
    if len(keys) == 2:
        _given_keys[store] = keys
    path = PurePosixPath(bucket, unquote(inside).lstrip("/"))
    return RemotePath(scheme, path, tuple(sorted(options.items())), keys or _given_keys.get(store, ()))


@cache
def _system(scheme: str, bucket: str, options: tuple[tuple[str, str], ...], keys: tuple[str, ...]) -> Any:
    from pyarrow import ArrowException, fs

    # Arrow would ask Amazon for the region though the environment states it, and retry Google for 15 minutes.
    region = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    defaults = {"retry_limit_seconds": "20"} if scheme == "gs" else {"region": region} if region else {}
    user = ":".join(quote(key, safe="") for key in keys) + "@" * bool(keys)
    query = urlencode(defaults | dict(options), quote_via=quote)
    try:
        return fs.FileSystem.from_uri(f"{scheme}://{user}{bucket}?{query}")[0]
    except ArrowException:  # its text would quote the keys
        raise InputError(f"Arrow cannot open {scheme}://{bucket}. Check the address's options.") from None
