"""The errors that users see, and help with wording them."""

import json
from collections.abc import Iterable
from difflib import get_close_matches

LONGEST_QUOTE = 60


class InputError(ValueError):
    """The job, data or flags cannot be used. The message names the cause and the fix."""


class WrongVersion(InputError):
    """A node of the cluster has other software than the driver."""


class RunError(RuntimeError):
    """The input was accepted, but the run could not be finished."""


class Outage(RunError):
    """The disk or the cluster failed. A grid of jobs stops at this, since its other cells would fail too."""


def quoted(text: object) -> str:
    """A user's text for a message: in quotes, cut short, with control characters escaped."""
    shown = str(text)
    return repr(shown if len(shown) <= LONGEST_QUOTE else shown[:LONGEST_QUOTE] + "...")


def plain_text(text: object) -> str:
    """The text with its control characters spelled out, so that no terminal or page acts on them."""
    shown = str(text)
    return (
        shown if shown.isprintable() else "".join(char if char.isprintable() else ascii(char)[1:-1] for char in shown)
    )


def setting(key: str, example: str | int) -> str:
    """Advice on how to set an option for reading a file, both in a job and on the command line."""
    return f'set {key} = {json.dumps(example)} under [data], or pass --read "{key}={example}"'


def listed(names: Iterable[object], limit: int = 12) -> str:
    shown = [quoted(name) for name in names]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """The nearest known name, or the list of them when none is near."""
    by_folded = {option.casefold(): option for option in known}
    nearest = get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {quoted(by_folded[nearest[0]])}?"
    return f"Choose from {listed(by_folded.values())}."
