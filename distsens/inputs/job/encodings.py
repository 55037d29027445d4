"""Turns the bytes of a user's file into text."""

from distsens.errors import InputError

WINDOWS = "Windows-1252"
ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WINDOWS)


def decoded(raw: bytes, name: str, stated: str | None = None, advice: str = "") -> tuple[str, str]:
    """The text of a file, and its encoding."""
    raw = raw.rstrip(b"\x1a")  # DOS ends a file so
    encoding = stated or _guessed(raw)
    if encoding == "utf-8" and b"\0" in raw:
        raise InputError(f"{name} is not text. Save it as UTF-8 text; or, if it is a table, as Parquet or xlsx.")
    try:
        return raw.decode(encoding).removeprefix("\ufeff"), encoding
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{name}, line {line}, is not {stated or 'UTF-8'} text. Save it as UTF-8{advice}.") from None


def _guessed(raw: bytes) -> str:
    if raw.isascii() and b"\0" not in raw:
        return "utf-8"
    import chardet  # it takes a tenth of a second

    return chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=ENCODINGS)["encoding"] or "utf-8"
