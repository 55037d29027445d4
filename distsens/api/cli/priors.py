"""Commands that ask what the priors do."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

import distsens
from distsens.api.cli.answers import File, asking, write_plot
from distsens.api.cli.endings import FAILED, conclude, displayed, print_notes, say
from distsens.api.cli.options import (
    WIDTH,
    Address,
    Data,
    Device,
    Folder,
    Out,
    Seed,
    Settings,
    Width,
    Workers,
    new_folder,
    parse_settings,
)
from distsens.errors import InputError

app = typer.Typer()


@app.command()
def whatif(
    folder: Folder,
    settings: Settings = None,
    refit: Annotated[bool, typer.Option("--refit", help="Also run the job again under the new priors.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The refit's folder. Default: a new one under runs/.")
    ] = None,
    width: Width = WIDTH,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
) -> None:
    """Show the posterior under other priors, and what change would tip each interval."""
    from rich.console import Console

    from distsens.report.terminal import print_whatif

    with displayed(new := out or new_folder(Path(folder.absolute().name + "-whatif"))):
        if out and not refit:
            raise InputError("--out is the folder of a refit. Add --refit, or leave it out.")
        changed = distsens.whatif(
            folder,
            parse_settings(settings),
            width=width,
            refit=refit,
            out=new,
            workers=workers,
            device=device,
            address=address,
        )
    print_whatif(Console(), changed)
    raise typer.Exit(FAILED if changed.refit and changed.refit.verdict == "failed" else 0)


@app.command()
def alternatives(
    folder: Folder,
    expressions: Annotated[
        list[str] | None, typer.Argument(metavar="EXPRESSION...", help="Default: the parameters, sds and correlations.")
    ] = None,
    effect: Annotated[str | None, typer.Option(metavar="COLUMN", help="A column's average effects instead.")] = None,
    settings: Settings = None,
    width: Width = WIDTH,
    refit: Annotated[
        bool | None, typer.Option(help="Whether to refit where weights fail. Default: unless that runs a model's file.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="A new PNG, SVG or PDF file for a plot.")] = None,
    out: File = None,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
) -> None:
    """Show the answers under our default priors, brms's, rstanarm's, tighter and wider ones, and those of --set."""
    from rich.console import Console

    from distsens.report.alternatives import print_alternatives
    from distsens.runs.results.export import write_table

    with asking(folder, out, plot) as run:
        if effect and expressions:
            raise InputError("Give expressions or --effect, and not both.")
        of = distsens.effects(run, effect, draws=True) if effect else expressions or None
        added = {"yours": parse_settings(settings)} if settings else None
        table = distsens.alternatives(
            run, of, priors=added, width=width, refit=refit, workers=workers, device=device, address=address
        )
        print_alternatives(Console(), table, width)
        print_notes()
        if out:
            write_table(table, out)
            say(f"The table is in {out}")
        if plot:
            write_plot(partial(distsens.plots.alternatives, table), plot, out)


@app.command()
def check(
    draws: Annotated[
        list[Path], typer.Argument(metavar="DRAWS...", help="CmdStan CSV, ArviZ NetCDF, Parquet or CSV files.")
    ],
    priors: Annotated[Path, typer.Option(metavar="PRIORS.toml", help="A [priors] table, by column or vector.")],
    out: Out = None,
    settings: Settings = None,
    width: Width = WIDTH,
) -> None:
    """Show which priors matter, for draws that were made elsewhere."""
    with displayed():
        changes = parse_settings(settings)
        result = distsens.check(draws, priors, out=out or new_folder(draws[0]))
        changed = distsens.whatif(result, changes, width=width) if changes else None
    conclude(result, width, changed)


@app.command("prior-predictive")
def prior_predictive(
    job: Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")],
    data: Data = None,
    draws: Annotated[int, typer.Option(metavar="N", help="The number of data sets.")] = 500,
    seed: Seed = None,
    width: Width = WIDTH,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="A new PNG, SVG or PDF file for a plot.")] = None,
) -> None:
    """Draw data sets from a job's priors, and set them beside its data. Nothing is fitted."""
    from rich.console import Console

    from distsens.report.prior_predictive import print_prior_predictive

    with displayed():
        if plot:
            from distsens.report.plots.canvas import check_new_picture

            check_new_picture(plot)
        simulated = distsens.prior_predictive(job, data=data, draws=draws, seed=seed, width=width)
        print_prior_predictive(Console(), simulated, width)
        if plot:
            write_plot(partial(distsens.plots.prior_predictive, simulated), plot)
