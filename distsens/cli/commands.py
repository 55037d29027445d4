"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

import io
import itertools
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from distsens.errors import InputError, RunError

if TYPE_CHECKING:
    from distsens.cli.progress import Display
    from distsens.job.schema import Reading
    from distsens.results.result import Result, Sweep, WhatIf

BROKEN, BAD_INPUT, FAILED, INTERRUPTED = 1, 2, 3, 130

app = typer.Typer(
    help="Bayesian hierarchical models, and the priors that the answer hangs on.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The run folder. Default: a new one under runs/.")]
Workers = Annotated[str | None, typer.Option(metavar="N", help="Ray actors; 0 runs in process. Default: auto.")]
Address = Annotated[str | None, typer.Option(metavar="ADDR", help="A Ray cluster: HOST:PORT, ray://HOST:PORT or auto.")]
Data = Annotated[Path | None, typer.Option(metavar="FILE", help="Data in place of the job's.")]
Seed = Annotated[int | None, typer.Option(metavar="N", help="The same seed gives the same tables. Default: 1.")]
Draws = Annotated[int | None, typer.Option(metavar="N", help="Posterior draws. Default: 1000.")]
Read = Annotated[
    list[str] | None, typer.Option(metavar="KEY=VALUE", help="How to read the file: a key of [data], as in decimal=,")
]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]
TABLE = "CSV, TSV, gzip, Parquet, Feather, xlsx or Stata."
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="A change of prior, as in coef.sd=1.")
]


@app.callback()
def _prepare() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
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
    from distsens.api import observed_run

    folder = out if resume else out or _new_folder(job)
    with _displayed(folder) as display:
        options: dict[str, Any] = {"workers": workers, "address": address, "seed": seed, "draws": draws}
        result = observed_run(job, display, data=data, out=folder, resume=resume, **options)
    _conclude(result)


@app.command()
def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    draws: Annotated[int | None, typer.Option(metavar="N", help="Extend the run to this many draws.")] = None,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Finish a run that was stopped, or extend one."""
    from distsens.api import observed_resume

    with _displayed(folder) as display:
        found = observed_resume(folder, display, draws=draws, workers=workers, address=address)
    _conclude(found)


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
    from distsens.api import observed_sweep

    with _displayed(out := out or _new_folder(job)) as display:
        found = observed_sweep(job, display, out=out, data=data, workers=workers, seed=seed, address=address)
    _conclude(found)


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
    from distsens.api import observed_run

    model = {"formula": formula, "family": family, "link": link, "trials": trials}
    job = {"model": model | {"df": df, "lower": lower, "upper": upper}}
    with _displayed(out := out or _new_folder(data)) as display:
        job["data"] = _reading(read).model_dump(exclude_none=True)
        result = observed_run(
            job, display, data=data, out=out, workers=workers, address=address, seed=seed, draws=draws
        )
    _conclude(result)


@app.command()
def summary(folder: Folder) -> None:
    """Show a finished run again."""
    from rich.console import Console

    from distsens.api import load
    from distsens.report import words
    from distsens.report.terminal import line, print_priors

    with _one_message():
        result = load(folder)
    line(Console(), words.model_title(result))
    print_priors(Console(), result.info["job"]["priors"], result.info["default_priors"])
    _conclude(result)


@app.command()
def report(
    folder: Folder,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: report.html in the run folder.")] = None,
) -> None:
    """Write a run as one HTML page."""
    from distsens.api import write_report

    with _one_message():
        _say(f"The report is in {write_report(folder, out)}")


@app.command()
def export(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run or a sweep.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Default: csv in that folder.")] = None,
) -> None:
    """Write the tables as CSV files."""
    from distsens.api import load
    from distsens.results import sweeps

    with _one_message():
        found = sweeps.load(folder) if sweeps.is_sweep(folder) else load(folder)
        _say(f"Wrote {len(found.to_csv(out := out or folder / 'csv'))} tables to {out}")


@app.command()
def init(
    data: Annotated[Path, typer.Argument(metavar="DATA", help=TABLE)],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: the data's name with .toml.")] = None,
    read: Read = None,
) -> None:
    """Write a first job file from a table's columns."""
    from distsens.data.starter import write_starter

    with _one_message():
        write_starter(data, out := out or Path(data.name.partition(".")[0] + ".toml"), _reading(read))
    _say(f"Wrote {out}. Check its formula, and then: {shlex.join(['distsens', 'run', str(out)])}")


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

    from distsens.api import observed_whatif
    from distsens.report.terminal import print_whatif

    with _displayed(new := out or _new_folder(Path(folder.absolute().name + "-whatif"))) as display:
        if out and not refit:
            raise InputError("--out is the folder of a refit. Add --refit, or leave it out.")
        options = {"out": new, "workers": workers, "address": address}
        found = observed_whatif(folder, _parsed(settings), display if refit else None, **options)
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
    from distsens.api import observed_whatif, quiet_check

    with _one_message():
        changes = _parsed(settings)
        result = quiet_check(draws, priors, out or _new_folder(draws[0]))
        found = observed_whatif(result, changes, None) if changes else None
    _conclude(result, found)


@app.command()
def compare(folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Two or more run folders.")]) -> None:
    """Show log Bayes factors between runs on the same data."""
    from rich.console import Console

    from distsens import api
    from distsens.report.terminal import print_comparison

    with _one_message():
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

    from distsens.api import noted_prediction
    from distsens.report.terminal import line
    from distsens.results.export import check_new_file, write_table

    with _one_message():
        check_new_file(out)
        table, notes = noted_prediction(folder, data, seed, _reading(read).model_dump())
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

    with _one_message():
        made = simulators.simulate(model, units=units, rows=rows, seed=seed)
        write_table(made.table, out)
    typer.echo(f"Wrote {len(made.table):,} rows in {units:,} units. The true values:")
    for name, value in made.truth.items():
        typer.echo(f"  {name} = {value:g}")
    if made.formula:
        typer.echo(f"Fit them with:\n  {shlex.join(['distsens', 'fit', str(out), made.formula, *made.flags])}")


@contextmanager
def _displayed(folder: Path | None) -> Iterator["Display"]:
    from rich.console import Console

    from distsens.cli.progress import Display

    display = Display(Console())
    with _one_message(folder), display.bars:
        yield display


def _reading(texts: list[str] | None) -> "Reading":
    from distsens.job.reader import read_reading
    from distsens.job.settings import parse_reading

    return read_reading(parse_reading(texts or []))


def _say(text: str) -> None:
    from rich.console import Console

    from distsens.report.terminal import line

    line(Console(), text)


def _parsed(settings: list[str] | None) -> dict[str, Any]:
    from distsens.job.settings import parse_settings

    return parse_settings(settings or [])


def _conclude(result: "Result | Sweep", changed: "WhatIf | None" = None) -> None:
    from rich.console import Console

    from distsens.report.terminal import line, print_result, print_sweep, print_whatif
    from distsens.results.result import Sweep

    console = Console()
    if isinstance(result, Sweep):
        print_sweep(console, result)
        raise typer.Exit(FAILED if {"failed", "error"} & set(result.cells["verdict"].to_pylist()) else 0)
    print_result(console, result)
    if changed:
        print_whatif(console, changed)
    console.print()
    line(console, f"The tables are in {result.path}. For plots: {shlex.join(['distsens', 'report', str(result.path)])}")
    if result.verdict != "ok":
        line(Console(stderr=True), f"Warning: the verdict is {result.verdict}. {result.reasons[0]}", "yellow")
    raise typer.Exit(FAILED if result.verdict == "failed" else 0)


def _new_folder(named_after: Path) -> Path:
    names = (named_after.stem + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    return next(path for name in names if not (path := Path("runs", name)).exists())


@contextmanager
def _one_message(folder: Path | None = None) -> Iterator[None]:
    from rich.console import Console

    from distsens.report.terminal import line

    def way_on() -> str:
        from distsens.results.folder import is_unfinished

        kept = folder and is_unfinished(folder)
        return (
            f" What was done is kept: carry on with `{shlex.join(['distsens', 'resume', str(folder)])}`."
            if kept
            else ""
        )

    try:
        yield
    except (InputError, RunError) as error:
        line(Console(stderr=True), f"Error: {error}" + (way_on() if isinstance(error, RunError) else ""))
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else BROKEN) from None
    except KeyboardInterrupt:
        line(Console(stderr=True), "Interrupted. Nothing is left running." + way_on())
        raise typer.Exit(INTERRUPTED) from None
