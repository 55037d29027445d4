"""Commands that compare models."""

from pathlib import Path
from typing import Annotated

import typer

from distsens.cli.endings import one_message

app = typer.Typer()


@app.command()
def compare(folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Two or more run folders.")]) -> None:
    """Show log Bayes factors between runs on the same data."""
    from rich.console import Console

    from distsens.api.comparison import compare
    from distsens.api.fitting import load
    from distsens.report.terminal import print_comparison

    with one_message():
        results = [load(folder) for folder in folders]
        table = compare(*results)
    print_comparison(Console(), table, on_defaults=any(result.info["default_priors"] for result in results))
