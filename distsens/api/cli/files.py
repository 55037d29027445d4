"""Commands that write files, or show a run again."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import distsens
from distsens.api.cli.endings import conclude, displayed, one_message, print_notes, say
from distsens.api.cli.options import TABLE, WIDTH, Folder, Read, Width, name_of, reading

app = typer.Typer()


@app.command()
def init(
    data: Annotated[str, typer.Argument(metavar="DATA", help=TABLE)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: the data's name with .toml.")] = None,
    read: Read = None,
) -> None:
    """Write a first job file from a table's columns."""
    from distsens.inputs.starter import write_starter

    with one_message():
        write_starter(data, out := out or Path(name_of(data).name.partition(".")[0] + ".toml"), reading(read))
    say(f"Wrote {out}. Check its formula, and then: {shlex.join(['distsens', 'run', str(out)])}")


@app.command()
def simulate(
    model: Annotated[
        str,
        typer.Argument(
            metavar="MODEL", help="gaussian, normal_means, binary, choice, regression, student_t or two_equations."
        ),
    ],
    units: Annotated[int, typer.Option(metavar="N", min=2, help="How many units.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new CSV or Parquet file.")],
    rows: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Rows or tasks a unit (10), or weeks (52).")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same data.")] = 1,
) -> None:
    """Write simulated data whose true parameters are known."""
    from distsens.inputs import simulate as simulators
    from distsens.runs.results.export import write_table

    with one_message():
        made = simulators.simulate(model, units=units, rows=rows, seed=seed)
        write_table(made.table, out)
    typer.echo(f"Wrote {len(made.table):,} rows in {units:,} units. The true values:")
    for name, value in made.truth.items():
        typer.echo(f"  {name} = {value:g}")
    if made.formula:
        typer.echo(f"Fit them with:\n  {shlex.join(['distsens', 'fit', str(out), made.formula, *made.flags])}")


@app.command()
def summary(
    folder: Folder,
    priors: Annotated[bool, typer.Option("--priors", help="Print only the priors, in full, as TOML.")] = False,
    width: Width = WIDTH,
) -> None:
    """Show a finished run again."""
    from rich.console import Console

    from distsens.report import words
    from distsens.report.terminal import line, print_priors_in_full

    with one_message():
        result = distsens.load(folder)
    if priors:
        print_priors_in_full(Console(), result)
        return
    line(Console(), words.model_title(result))
    conclude(result, width)


@app.command()
def report(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: report.html in the run folder.")] = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Refit under the other priors that weights cannot reach.")
    ] = False,
    width: Width = WIDTH,
) -> None:
    """Write a run as one HTML page."""
    with displayed():
        path = distsens.write_report(folder, out, width=width, refit=refit)
        print_notes()
    say(f"The report is in {path}")


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: csv in that folder.")] = None,
) -> None:
    """Write the tables as CSV files."""
    from distsens.runs.results import sweeps

    with one_message():
        stored = sweeps.load(folder) if sweeps.is_sweep(folder) else distsens.load(folder)
        say(f"Wrote {len(stored.to_csv(out := out or folder / 'csv'))} tables to {out}")
