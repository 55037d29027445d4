"""Commands that ask what the priors do."""

import warnings
from pathlib import Path
from typing import Annotated

import typer

from distsens.cli.endings import FAILED, conclude, displayed, one_message, say
from distsens.cli.options import (
    Address,
    Data,
    Folder,
    Out,
    Seed,
    Settings,
    Workers,
    new_folder,
    parse_settings,
)
from distsens.cli.questions import File, Width, asking, print_notes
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
    width: Width = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Show the posterior under other priors, and what change would tip each interval."""
    from rich.console import Console

    from distsens.actions import under_other_priors
    from distsens.report.terminal import print_whatif

    with displayed(new := out or new_folder(Path(folder.absolute().name + "-whatif"))) as display:
        if out and not refit:
            raise InputError("--out is the folder of a refit. Add --refit, or leave it out.")
        options = {"out": new, "workers": workers, "address": address}
        found = under_other_priors(folder, parse_settings(settings), display if refit else None, width, **options)
    print_whatif(Console(), found)
    raise typer.Exit(FAILED if found.refit and found.refit.verdict == "failed" else 0)


@app.command()
def alternatives(
    folder: Folder,
    expressions: Annotated[
        list[str] | None, typer.Argument(metavar="EXPRESSION...", help="Default: the parameters, sds and correlations.")
    ] = None,
    effect: Annotated[str | None, typer.Option(metavar="COLUMN", help="A column's average effects instead.")] = None,
    settings: Settings = None,
    width: Width = None,
    refit: Annotated[
        bool | None, typer.Option(help="Whether to refit where weights fail. Default: unless that runs a model's file.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="A new PNG, SVG or PDF file for a plot.")] = None,
    out: File = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Show the answers under our default priors, brms's, rstanarm's, tighter and wider ones, and those of --set."""
    from matplotlib.figure import Figure
    from rich.console import Console

    import distsens
    from distsens.files import all_or_none
    from distsens.report.alternatives import print_alternatives
    from distsens.report.plots.canvas import check_new_picture, save
    from distsens.results.export import write_table

    with asking(folder, out) as run, warnings.catch_warnings(record=True, action="default") as notes:
        if plot:
            check_new_picture(plot)
        if effect and expressions:
            raise InputError("Give expressions or --effect, and not both.")
        of = distsens.effects(run, effect, draws=True) if effect else expressions or None
        added = {"yours": parse_settings(settings)} if settings else None
        table = distsens.alternatives(run, of, priors=added, width=width, refit=refit, workers=workers, address=address)
        print_alternatives(Console(), table, width)
        print_notes([str(note.message) for note in notes if note.category is UserWarning])
        if out:
            write_table(table, out)
            say(f"The table is in {out}")
        if plot:
            distsens.plots.alternatives(table, figure=(figure := Figure()))
            with all_or_none(filter(None, [out])):
                save(figure, plot)
            say(f"The plot is in {plot}")


@app.command()
def check(
    draws: Annotated[
        list[Path], typer.Argument(metavar="DRAWS...", help="CmdStan CSV, ArviZ NetCDF, Parquet or CSV files.")
    ],
    priors: Annotated[Path, typer.Option(metavar="PRIORS.toml", help="A [priors] table, by column or vector.")],
    out: Out = None,
    settings: Settings = None,
) -> None:
    """Show which priors matter, for draws that were made elsewhere."""
    from distsens.actions import check_external_draws, under_other_priors

    with one_message():
        changes = parse_settings(settings)
        result = check_external_draws(draws, priors, out or new_folder(draws[0]))
        found = under_other_priors(result, changes, None) if changes else None
    conclude(result, found)


@app.command("prior-predictive")
def prior_predictive(
    job: Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")],
    data: Data = None,
    draws: Annotated[int, typer.Option(metavar="N", help="The number of data sets.")] = 500,
    seed: Seed = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="A new PNG, SVG or PDF file for a plot.")] = None,
) -> None:
    """Draw data sets from a job's priors, and set them beside its data. Nothing is fitted."""
    from rich.console import Console

    from distsens.actions import simulate_from_priors
    from distsens.report.prior_predictive import print_prior_predictive

    with one_message():
        if plot:
            from distsens.report.plots.canvas import check_new_picture

            check_new_picture(plot)
        found = simulate_from_priors(job, data=data, draws=draws, seed=seed)
        print_prior_predictive(Console(), found)
        if plot:
            from distsens.report.plots.prior_predictive import write_plot

            write_plot(found, plot)
            say(f"The plot is in {plot}")
