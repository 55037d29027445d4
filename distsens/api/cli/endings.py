"""How a command shows its work, and ends: with a result, or one message, and an exit status."""

import io
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from distsens.engine.interrupts import INTERRUPTED, was_interrupted
from distsens.errors import InputError, RunError

if TYPE_CHECKING:
    from distsens.runs.results.result import Run, Sweep, WhatIf

BROKEN, BAD_INPUT, FAILED = 1, 2, 3


@contextmanager
def displayed(folder: Path | None = None) -> Iterator[None]:
    """Within this the Python functions show their progress as a command does, and keep their warnings as notes."""
    from rich.console import Console

    from distsens.api.cli.progress import Display
    from distsens.api.notes import redirected

    display = Display(Console())
    with one_message(folder), display.bars, redirected(display):
        yield


def say(text: str) -> None:
    from rich.console import Console

    from distsens.report.terminal import line

    line(Console(), text)


def print_notes(said: Sequence[str] = ()) -> None:
    """Prints the warnings of the Python functions that were called within `displayed`, but for those `said` already."""
    from rich.console import Console

    from distsens.api.notes import taken_notes
    from distsens.report.terminal import line

    for note in taken_notes():
        if note not in said:
            line(Console(), f"Note: {note}", "yellow")


def conclude(result: "Run | Sweep", width: float, changed: "WhatIf | None" = None) -> None:
    from rich.console import Console

    from distsens.report.terminal import line, print_result, print_sweep, print_whatif
    from distsens.runs.results.result import Sweep

    console = Console()
    if isinstance(result, Sweep):
        print_sweep(console, result)
        raise typer.Exit(FAILED if {"failed", "error"} & set(result.cells["verdict"].to_pylist()) else 0)
    print_result(console, result, width)
    if changed:
        print_whatif(console, changed)
    console.print()
    line(console, f"The tables are in {result.path}. For plots: {_command('report', result.path)}")
    if result.verdict != "ok":
        line(Console(stderr=True), f"Warning: the verdict is {result.verdict}. {result.reasons[0]}", "yellow")
    raise typer.Exit(FAILED if result.verdict == "failed" else 0)


@contextmanager
def one_message(folder: Path | None = None) -> Iterator[None]:
    from rich.console import Console

    from distsens.report.terminal import line

    def way_on() -> str:
        from distsens.runs.results.folder import is_unfinished

        kept = folder and is_unfinished(folder)
        return f" What was done is kept: carry on with `{_command('resume', folder)}`." if kept else ""

    _escape_what_cannot_be_printed()
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, KeyboardInterrupt) or was_interrupted():
            line(Console(stderr=True), "Interrupted. Nothing is left running." + way_on())
            raise typer.Exit(INTERRUPTED) from None
        if not isinstance(error, InputError | RunError):
            raise
        line(Console(stderr=True), f"Error: {error}" + (way_on() if isinstance(error, RunError) else ""))
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else BROKEN) from None


def _command(*words: object) -> str:
    """A command of ours, quoted for this system's shell."""
    return (subprocess.list2cmdline if sys.platform == "win32" else shlex.join)(["distsens", *map(str, words)])


def _escape_what_cannot_be_printed() -> None:
    """Outside UTF-8, as in a pipe on Windows, a character that the encoding lacks would otherwise end the command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
