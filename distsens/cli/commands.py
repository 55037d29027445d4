"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import io
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from distsens.cli.endings import FAILED, conclude, displayed, one_message, say, stop_on_signals
from distsens.cli.options import (
    TABLE,
    Address,
    Data,
    Draws,
    Folder,
    Out,
    Read,
    Seed,
    Settings,
    Workers,
    new_folder,
    parse_settings,
    reading,
)
from distsens.errors import InputError

app = typer.Typer(
    help="Bayesian hierarchical models, and the priors that the answer hangs on.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def _prepare() -> None:
    stop_on_signals()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name must not crash a terminal that cannot show it
        sys.stdout.reconfigure(errors="backslashreplace")


@app.command()
def run(
    job: Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.")],
    data: Data = None,
    out: Out = None,
    workers: Workers = None,
    address: Address = None,
    seed: Seed = None,
    draws: Draws = None,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on, if --out holds this job already.")] = False,
) -> None:
    """Run a job file."""
    from distsens.actions import observed_run

    folder = out if resume else out or new_folder(job)
    with displayed(folder) as display:
        options: dict[str, Any] = {"workers": workers, "address": address, "seed": seed, "draws": draws}
        result = observed_run(job, display, data=data, out=folder, resume=resume, **options)
    conclude(result)


@app.command()
def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    draws: Annotated[int | None, typer.Option(metavar="N", help="Extend the run to this many draws.")] = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Finish a run that was stopped, or extend one."""
    from distsens.actions import observed_resume

    with displayed(folder) as display:
        found = observed_resume(folder, display, draws=draws, workers=workers, address=address)
    conclude(found)


@app.command()
def sweep(
    job: Annotated[Path, typer.Argument(metavar="JOB.toml", help="A job file with a [sweep] table.")],
    data: Data = None,
    out: Out = None,
    workers: Workers = None,
    address: Address = None,
    seed: Seed = None,
) -> None:
    """Run a grid of jobs on one pool, and gather their tables."""
    from distsens.actions import observed_sweep

    with displayed(out := out or new_folder(job)) as display:
        found = observed_sweep(job, display, out=out, data=data, workers=workers, seed=seed, address=address)
    conclude(found)


@app.command()
def fit(
    data: Annotated[Path, typer.Argument(metavar="DATA", help=TABLE)],
    formula: Annotated[str, typer.Argument(metavar="FORMULA", help='As in lme4: "y ~ x + (1 + x | unit)".')],
    family: Annotated[
        str,
        typer.Option(
            metavar="F", help="gaussian, student_t, tobit, bernoulli, binomial, poisson, negbinomial or gamma."
        ),
    ] = "gaussian",
    link: Annotated[str | None, typer.Option(metavar="L", help="logit or probit. Default: logit.")] = None,
    trials: Annotated[str | None, typer.Option(metavar="COLUMN", help="A binomial's numbers of trials.")] = None,
    df: Annotated[float | None, typer.Option(metavar="X", help="A Student-t's degrees of freedom. Default: 5.")] = None,
    lower: Annotated[float | None, typer.Option(metavar="X", help="A Tobit's lower limit. Default: 0.")] = None,
    upper: Annotated[float | None, typer.Option(metavar="X", help="A Tobit's upper limit.")] = None,
    read: Read = None,
    out: Out = None,
    workers: Workers = None,
    address: Address = None,
    seed: Seed = None,
    draws: Draws = None,
) -> None:
    """Fit a formula to a table, with default priors."""
    from distsens.actions import observed_run

    model = {"formula": formula, "family": family, "link": link, "trials": trials}
    job = {"model": model | {"df": df, "lower": lower, "upper": upper}}
    with displayed(out := out or new_folder(data)) as display:
        job["data"] = reading(read).model_dump(exclude_none=True)
        result = observed_run(
            job, display, data=data, out=out, workers=workers, address=address, seed=seed, draws=draws
        )
    conclude(result)


@app.command()
def summary(folder: Folder) -> None:
    """Show a finished run again."""
    from rich.console import Console

    from distsens.api import load
    from distsens.report import words
    from distsens.report.terminal import line, print_priors

    with one_message():
        result = load(folder)
    line(Console(), words.model_title(result))
    print_priors(Console(), result.info["job"]["priors"], result.info["default_priors"])
    conclude(result)


@app.command()
def report(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: report.html in the run folder.")] = None,
) -> None:
    """Write a run as one HTML page."""
    from distsens.api import write_report

    with one_message():
        say(f"The report is in {write_report(folder, out)}")


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: csv in that folder.")] = None,
) -> None:
    """Write the tables as CSV files."""
    from distsens.api import load
    from distsens.results import sweeps

    with one_message():
        found = sweeps.load(folder) if sweeps.is_sweep(folder) else load(folder)
        say(f"Wrote {len(found.to_csv(out := out or folder / 'csv'))} tables to {out}")


@app.command()
def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help=TABLE)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: the data's name with .toml.")] = None,
    read: Read = None,
) -> None:
    """Write a first job file from a table's columns."""
    from distsens.data.starter import write_starter

    with one_message():
        write_starter(data, out := out or Path(data.name.partition(".")[0] + ".toml"), reading(read))
    say(f"Wrote {out}. Check its formula, and then: {shlex.join(['distsens', 'run', str(out)])}")


@app.command()
def whatif(
    folder: Folder,
    settings: Settings = None,
    refit: Annotated[bool, typer.Option("--refit", help="Also run the job again under the new priors.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The refit's folder. Default: a new one under runs/.")
    ] = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Show the posterior under other priors, and what change would tip each interval."""
    from rich.console import Console

    from distsens.actions import observed_whatif
    from distsens.report.terminal import print_whatif

    with displayed(new := out or new_folder(Path(folder.absolute().name + "-whatif"))) as display:
        if out and not refit:
            raise InputError("--out is the folder of a refit. Add --refit, or leave it out.")
        options = {"out": new, "workers": workers, "address": address}
        found = observed_whatif(folder, parse_settings(settings), display if refit else None, **options)
    print_whatif(Console(), found)
    raise typer.Exit(FAILED if found.refit and found.refit.verdict == "failed" else 0)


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
    from distsens.actions import observed_whatif, quiet_check

    with one_message():
        changes = parse_settings(settings)
        result = quiet_check(draws, priors, out or new_folder(draws[0]))
        found = observed_whatif(result, changes, None) if changes else None
    conclude(result, found)


@app.command()
def compare(folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Two or more run folders.")]) -> None:
    """Show log Bayes factors between runs on the same data."""
    from rich.console import Console

    from distsens import api
    from distsens.report.terminal import print_comparison

    with one_message():
        results = [api.load(folder) for folder in folders]
        table = api.compare(*results)
    print_comparison(Console(), table, on_defaults=any(result.info["default_priors"] for result in results))


@app.command()
def predict(
    folder: Folder,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The rows to predict, of known or new units.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new CSV or Parquet file.")],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same table.")] = 1,
    read: Read = None,
) -> None:
    """Predict the response at new rows."""
    from rich.console import Console

    from distsens.actions import noted_prediction
    from distsens.report.terminal import line
    from distsens.results.export import check_new_file, write_table

    with one_message():
        check_new_file(out)
        table, notes = noted_prediction(folder, data, seed, reading(read).model_dump())
        write_table(table, out)
    for note in notes:
        line(Console(), f"Note: {note}", "yellow")
    new = table["known_unit"].to_pylist().count(False)
    line(Console(), f"Wrote predictions for {len(table):,} rows, {new:,} of them in new units, to {out}")


@app.command()
def simulate(
    model: Annotated[
        str,
        typer.Argument(metavar="MODEL", help="gaussian, normal_means, binary, regression, student_t or two_equations."),
    ],
    units: Annotated[int, typer.Option(metavar="N", min=2, help="How many units.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new CSV or Parquet file.")],
    rows: Annotated[int | None, typer.Option(metavar="N", min=1, help="Rows a unit (10), or weeks (52).")] = None,
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same data.")] = 1,
) -> None:
    """Write simulated data whose true parameters are known."""
    from distsens.data import simulate as simulators
    from distsens.results.export import write_table

    with one_message():
        made = simulators.simulate(model, units=units, rows=rows, seed=seed)
        write_table(made.table, out)
    typer.echo(f"Wrote {len(made.table):,} rows in {units:,} units. The true values:")
    for name, value in made.truth.items():
        typer.echo(f"  {name} = {value:g}")
    if made.formula:
        typer.echo(f"Fit them with:\n  {shlex.join(['distsens', 'fit', str(out), made.formula, *made.flags])}")
