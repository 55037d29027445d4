"""Commands that write what goes into a paper. Only the text goes to standard output, so that it can be redirected."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import distsens
from distsens.api.cli.endings import one_message
from distsens.api.cli.options import WIDTH, Address, Device, Folder, Width, Workers

app = typer.Typer()


@app.command()
def table(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="One or more run folders.")],
    width: Width = WIDTH,
    format: Annotated[str, typer.Option(metavar="F", help="markdown, latex, or html for Word.")] = "markdown",
    name: Annotated[list[str] | None, typer.Option(metavar="TEXT", help="A heading, once for each run.")] = None,
    exponentiate: Annotated[bool, typer.Option("--exponentiate", help="Give the fixed effects as ratios.")] = False,
) -> None:
    """Print models side by side, as a table for a paper."""
    _print(partial(distsens.table, *folders, width=width, format=format, names=name or None, exponentiate=exponentiate))


@app.command()
def methods_text(
    folder: Folder,
    width: Width = WIDTH,
    refit: Annotated[
        bool | None, typer.Option(help="Whether to refit under the priors that weights cannot reach.")
    ] = None,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
) -> None:
    """Print a methods paragraph: the model, priors, sampler, checks, and the answers under other priors."""
    _print(
        partial(
            distsens.methods_text, folder, width=width, refit=refit, workers=workers, device=device, address=address
        )
    )


def _print(write: Callable[[], str]) -> None:
    from rich.console import Console

    from distsens.api.cli.progress import Display
    from distsens.api.notes import redirected, taken_notes

    display = Display(Console(stderr=True))
    with one_message(), display.bars, redirected(display):
        text = write()
        for note in taken_notes():
            display.warn(note)
    typer.echo(text)
