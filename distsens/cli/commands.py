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
    from distsens.results.result import Result, WhatIf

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
Seed = Annotated[int | None, typer.Option(metavar="N", help="The same seed gives the same tables. Default: 1.")]
Draws = Annotated[int | None, typer.Option(metavar="N", help="Posterior draws. Default: 1000.")]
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
    data: Annotated[Path | None, typer.Option(metavar="FILE", help="Data in place of the job's.")] = None,
    out: Out = None,
    workers: Workers = None,
    seed: Seed = None,
    draws: Draws = None,
) -> None:
    """Run a job file."""
    _run(job, data=data, out=out or _new_folder(job), workers=workers, seed=seed, draws=draws)


@app.command()
def fit(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A CSV or Parquet file.")],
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
    out: Out = None,
    workers: Workers = None,
    seed: Seed = None,
    draws: Draws = None,
) -> None:
    """Fit a formula to a table, with default priors."""
    model = {"formula": formula, "family": family, "link": link, "trials": trials}
    job = {"model": model | {"df": df, "lower": lower, "upper": upper}}
    _run(job, data=data, out=out or _new_folder(data), workers=workers, seed=seed, draws=draws)


@app.command()
def summary(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")]) -> None:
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
def whatif(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    settings: Settings = None,
    refit: Annotated[bool, typer.Option("--refit", help="Also run the job again under the new priors.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The refit's folder. Default: a new one under runs/.")
    ] = None,
    workers: Workers = None,
) -> None:
    """Show the posterior under other priors, and what change would tip each interval."""
    from rich.console import Console

    from distsens.api import observed_whatif
    from distsens.cli.progress import Display
    from distsens.report.terminal import print_whatif

    display = Display(Console())
    with _one_message(), display.bars:
        if out and not refit:
            raise InputError("--out is the folder of a refit. Add --refit, or leave it out.")
        out = out or _new_folder(Path(folder.absolute().name + "-whatif"))
        found = observed_whatif(folder, _parsed(settings), display if refit else None, out=out, workers=workers)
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
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A run folder.")],
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The rows to predict, of known or new units.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new CSV or Parquet file.")],
    seed: Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same table.")] = 1,
) -> None:
    """Predict the response at new rows."""
    from rich.console import Console

    from distsens.api import noted_prediction
    from distsens.report.terminal import line
    from distsens.results.export import check_new_file, write_table

    with _one_message():
        check_new_file(out)
        table, notes = noted_prediction(folder, data, seed)
        write_table(table, out)
    for note in notes:
        line(Console(), f"Note: {note}", "yellow")
    new = table["known_unit"].to_pylist().count(False)
    line(Console(), f"Wrote predictions for {len(table):,} rows, {new:,} of them in new units, to {out}")


@app.command()
def simulate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="gaussian, normal_means or binary.")],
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
    typer.echo(f"Fit them with:\n  {shlex.join(['distsens', 'fit', str(out), made.formula, *made.flags])}")


def _run(job: Any, **options: Any) -> None:
    from rich.console import Console

    from distsens.api import observed_run
    from distsens.cli.progress import Display

    display = Display(Console())
    with _one_message(), display.bars:
        result = observed_run(job, display, **options)
    _conclude(result)


def _parsed(settings: list[str] | None) -> dict[str, Any]:
    from distsens.job.settings import parse_settings

    return parse_settings(settings or [])


def _conclude(result: "Result", changed: "WhatIf | None" = None) -> None:
    from rich.console import Console

    from distsens.report.terminal import line, print_result, print_whatif

    console = Console()
    print_result(console, result)
    if changed:
        print_whatif(console, changed)
    console.print()
    line(console, f"The tables are in {result.path}")
    if result.verdict != "ok":
        line(Console(stderr=True), f"Warning: the verdict is {result.verdict}. {result.reasons[0]}", "yellow")
    raise typer.Exit(FAILED if result.verdict == "failed" else 0)


def _new_folder(named_after: Path) -> Path:
    names = (named_after.stem + (f"-{number}" if number > 1 else "") for number in itertools.count(1))
    return next(path for name in names if not (path := Path("runs", name)).exists())


@contextmanager
def _one_message() -> Iterator[None]:
    from rich.console import Console

    from distsens.report.terminal import line

    try:
        yield
    except (InputError, RunError) as error:
        line(Console(stderr=True), f"Error: {error}")
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else BROKEN) from None
    except KeyboardInterrupt:
        line(Console(stderr=True), "Interrupted. Nothing is left running.")
        raise typer.Exit(INTERRUPTED) from None
