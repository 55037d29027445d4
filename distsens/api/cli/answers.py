"""What the commands that ask a question share: their options, and how they show a table of quantities."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import distsens
from distsens.api.cli.endings import displayed, print_notes, say
from distsens.api.cli.options import WIDTH, Settings, Width, parse_settings
from distsens.files import all_or_none

if TYPE_CHECKING:
    import pyarrow as pa

    from distsens.runs.results.result import Run

Tipping = Annotated[bool, typer.Option("--tipping", help="Show the change of prior that would tip each interval.")]
Derivatives = Annotated[bool, typer.Option("--derivatives", help="Show the derivatives in the hyperparameters.")]
File = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="A new CSV or Parquet file for the table.")]
WithDraws = Annotated[bool, typer.Option("--with-draws", help="Add the joint draws to that file.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same table.")]


@contextmanager
def asking(folder: Path, out: Path | None, plot: Path | None = None) -> Iterator["Run"]:
    from distsens.runs.results.export import check_new_file

    with displayed():
        if out:
            check_new_file(out)
        if plot:
            from distsens.report.plots.canvas import check_new_picture

            check_new_picture(plot)
        yield distsens.load(folder)


def with_shared_options(command: Callable[..., None]) -> Callable[..., None]:
    """Lets a command take a dataclass, whose fields Typer then sees as so many options."""
    parameters = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: parameter.annotation for name, parameter in parameters.items() if is_dataclass(parameter.annotation)
    }

    @functools.wraps(command)
    def with_groups(**given: Any) -> None:
        grouped = {name: group(*(given.pop(field.name) for field in fields(group))) for name, group in groups.items()}
        command(**given, **grouped)

    spread = [
        option.replace(kind=option.KEYWORD_ONLY)
        for name, parameter in parameters.items()
        for option in (inspect.signature(groups[name]).parameters.values() if name in groups else [parameter])
    ]
    with_groups.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    with_groups.__annotations__ = {option.name: option.annotation for option in spread}
    return with_groups


@dataclass(frozen=True)
class Answer:
    """What the user wants to see of a table of quantities."""

    width: Width = WIDTH
    settings: Settings = None
    tipping: Tipping = False
    derivatives: Derivatives = False
    out: File = None
    with_draws: WithDraws = False

    def show(self, run: "Run", table: "pa.Table") -> None:
        """The table has its draws. All is worked out first, so that bad input prints nothing but its message."""
        from rich.console import Console

        from distsens.report.answers import print_derivatives, print_quantities
        from distsens.report.terminal import print_whatif
        from distsens.runs.results.export import write_table

        has_figures = table["mean"].null_count < len(table)
        changed = slopes = None
        if has_figures and (self.settings or self.tipping):
            changed = distsens.whatif(run, parse_settings(self.settings), of=table)
        if has_figures and self.derivatives:
            slopes = distsens.derivatives(run, table)
        console = Console()
        print_quantities(console, table, self.width)
        if slopes is not None:
            print_derivatives(console, slopes)
        if changed:
            print_whatif(console, changed)
        print_notes(changed.notes if changed else ())
        if self.out:
            write_table(table if self.with_draws else table.drop_columns("draws"), self.out)
            say(f"The table is in {self.out}")


def write_plot(draw: Callable[..., Any], path: Path, beside: Path | None = None) -> None:
    """If the plot cannot be made, the file that was written `beside` it goes too."""
    from matplotlib.figure import Figure

    from distsens.report.plots.canvas import save

    with all_or_none(filter(None, [beside])):
        draw(figure=(figure := Figure()))
        save(figure, path)
    say(f"The plot is in {path}")
