"""Commands that ask a fit for what will be reported."""

import csv
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distsens.cli.endings import one_message, say
from distsens.cli.options import Folder, Read, Settings, parse_settings, reading
from distsens.errors import InputError, quoted
from distsens.files import all_or_none

if TYPE_CHECKING:
    from distsens.questions.quantities import Quantities
    from distsens.results.result import Run

app = typer.Typer()

By = Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Average each of this column's groups apart.")]
At = Annotated[list[str] | None, typer.Option(metavar="COLUMN=A,B", help="Give every row these values in turn.")]
Units = Annotated[
    list[str] | None, typer.Option(metavar="WHICH", help="fitted (the default), typical or new; or GROUPING=WHICH.")
]
Scale = Annotated[str, typer.Option("--scale", metavar="SCALE", help="response, link or category.")]
Balanced = Annotated[bool, typer.Option("--balanced", help="Average over all combinations of levels, as emmeans does.")]
Width = Annotated[float | None, typer.Option(metavar="X", help="Of the interval, such as 0.95. Default: 0.9.")]
Tipping = Annotated[bool, typer.Option("--tipping", help="Show the change of prior that would tip each interval.")]
Derivatives = Annotated[bool, typer.Option("--derivatives", help="Show the derivatives in the hyperparameters.")]
File = Annotated[Path | None, typer.Option("--out", metavar="FILE", help="A new CSV or Parquet file for the table.")]
WithDraws = Annotated[bool, typer.Option("--with-draws", help="Add the joint draws to that file.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same table.")]


@app.command()
def effects(
    folder: Folder,
    column: Annotated[str, typer.Argument(metavar="COLUMN", help="A column that the model uses.")],
    values: Annotated[str | None, typer.Option(metavar="A,B", help="Values to compare with the first of them.")] = None,
    pairwise: Annotated[bool, typer.Option("--pairwise", help="Compare every pair of levels.")] = False,
    by: By = None,
    at: At = None,
    units: Units = None,
    scale: Scale = "response",
    balanced: Balanced = False,
    width: Width = None,
    settings: Settings = None,
    tipping: Tipping = False,
    derivatives: Derivatives = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="A new PNG, SVG or PDF of the response.")] = None,
    out: File = None,
    with_draws: WithDraws = False,
    seed: Seed = 1,
) -> None:
    """Show a column's average slope or contrasts, and the prior that moves each most."""
    with asking(folder, out) as run:
        from distsens.questions.effects import Averages, Averaging
        from distsens.report.plots.canvas import check_new_picture
        from distsens.report.plots.findings import save_curve

        if plot:
            check_new_picture(plot)
        averages = Averages(run, Averaging(_units(units), scale, balanced, seed))
        found = averages.effects(
            column, None if values is None else _listed(values), by, listed_values(at, "--at"), pairwise=pairwise
        )
        show(found, width, settings, out, tipping=tipping, derivatives=derivatives, with_draws=with_draws)
        if plot:
            with all_or_none(filter(None, [out])):
                save_curve(averages, column, by, listed_values(at, "--at"), plot)
            say(f"The plot is in {plot}")


@app.command()
def means(
    folder: Folder,
    columns: Annotated[list[str] | None, typer.Argument(metavar="COLUMN...", help="The columns to set.")] = None,
    by: By = None,
    at: At = None,
    units: Units = None,
    scale: Scale = "response",
    balanced: Balanced = False,
    width: Width = None,
    settings: Settings = None,
    tipping: Tipping = False,
    derivatives: Derivatives = False,
    out: File = None,
    with_draws: WithDraws = False,
    seed: Seed = 1,
) -> None:
    """Show marginal means: the average response if every row had each level."""
    with asking(folder, out) as run:
        from distsens.questions.effects import Averages, Averaging

        found = Averages(run, Averaging(_units(units), scale, balanced, seed)).means(
            columns, by, listed_values(at, "--at")
        )
        show(found, width, settings, out, tipping=tipping, derivatives=derivatives, with_draws=with_draws)


@app.command()
def predict(
    folder: Folder,
    data: Annotated[Path, typer.Argument(metavar="DATA", help="The rows to predict, of known or new units.")],
    out: File = None,
    units: Units = None,
    by: By = None,
    weights: Annotated[str | None, typer.Option(metavar="COLUMN", help="Weights for an average of the rows.")] = None,
    total: Annotated[bool, typer.Option("--total", help="Give sums in place of averages.")] = False,
    width: Width = None,
    settings: Settings = None,
    tipping: Tipping = False,
    derivatives: Derivatives = False,
    with_draws: WithDraws = False,
    seed: Seed = 1,
    read: Read = None,
) -> None:
    """Predict the response at new rows, or its average over groups of them."""
    from distsens.actions import new_rows
    from distsens.results.export import write_table

    with asking(folder, out) as run:
        is_grouped = bool(by or weights or total)
        if not is_grouped and (settings or tipping or derivatives):
            raise InputError("--set, --tipping and --derivatives are for groups of rows. Add --by or --weights.")
        if not is_grouped and out is None:
            raise InputError("A prediction for each row needs --out FILE. For groups of rows, add --by or --weights.")
        from distsens.questions.prediction import Predictions

        source = new_rows(data, reading(read).model_dump())
        predictions = Predictions(run, source, _units(units) or "fitted", seed, by, weights)
        if is_grouped or out is None:
            found = predictions.by_group(total=total)
            show(found, width, settings, out, tipping=tipping, derivatives=derivatives, with_draws=with_draws)
            return
        table, notes = predictions.by_row(width, with_draws=with_draws)
        write_table(table, out)
    print_notes(notes)
    new = table["known_unit"].to_pylist().count(False)
    say(f"Wrote predictions for {len(table):,} rows, {new:,} of them in new units, to {out}")


@app.command()
def variation(
    folder: Folder,
    width: Width = None,
    settings: Settings = None,
    tipping: Tipping = False,
    derivatives: Derivatives = False,
    out: File = None,
    with_draws: WithDraws = False,
) -> None:
    """Show sds and correlations, each grouping's share of the variance, and R²."""
    with asking(folder, out) as run:
        from distsens.questions.variation import variation

        show(variation(run), width, settings, out, tipping=tipping, derivatives=derivatives, with_draws=with_draws)


@app.command()
def derive(
    folder: Folder,
    expressions: Annotated[list[str], typer.Argument(metavar="EXPRESSION...", help="Such as 'exp(coef[x])'.")],
    against: Annotated[
        float | None, typer.Option(metavar="X", help="The value of no effect. Default: 1 for a ratio, and else 0.")
    ] = None,
    width: Width = None,
    settings: Settings = None,
    tipping: Tipping = False,
    derivatives: Derivatives = False,
    out: File = None,
    with_draws: WithDraws = False,
) -> None:
    """Show functions of the parameters, and the prior that moves each most."""
    with asking(folder, out) as run:
        from distsens.questions.expressions import derive

        found = derive(run, expressions, against)
        show(found, width, settings, out, tipping=tipping, derivatives=derivatives, with_draws=with_draws)


@app.command()
def residuals(folder: Folder, out: File = None, seed: Seed = 1) -> None:
    """Check whether the model suits the data, and say what would mend it."""
    from rich.console import Console

    from distsens.report.answers import print_checks
    from distsens.results.export import write_table

    with asking(folder, out) as run:
        from distsens.questions import misfit, quantities, residuals

        found = residuals.residuals(run, seed)
        print_checks(Console(), misfit.as_table(misfit.checks(found)))
        print_notes(quantities.with_verdict(run, []))
        if out:
            write_table(found.table, out)
            say(f"The residuals are in {out}")


@contextmanager
def asking(folder: Path, out: Path | None) -> Iterator["Run"]:
    from distsens.actions import opened
    from distsens.results.export import check_new_file

    with one_message():
        if out:
            check_new_file(out)
        yield opened(folder)


def show(
    found: "Quantities",
    width: float | None,
    settings: list[str] | None,
    out: Path | None,
    *,
    tipping: bool,
    derivatives: bool,
    with_draws: bool,
) -> None:
    from rich.console import Console

    from distsens.questions import what_if
    from distsens.report.answers import print_derivatives, print_quantities
    from distsens.report.terminal import print_whatif
    from distsens.results.export import write_table

    # All is worked out first, so that bad input prints nothing but its message.
    table, console = found.table(width, with_draws=with_draws), Console()
    changed = (
        what_if.under_changes(found, parse_settings(settings), width) if found.names and (settings or tipping) else None
    )
    slopes = what_if.derivatives(found) if found.names and derivatives else None
    print_quantities(console, table, width)
    if slopes is not None:
        print_derivatives(console, slopes)
    if changed:
        print_whatif(console, changed)
    print_notes([note for note in found.warnings if not changed or note not in changed.notes])
    if out:
        write_table(table, out)
        say(f"The table is in {out}")


def print_notes(notes: list[str]) -> None:
    from rich.console import Console

    from distsens.report.terminal import line

    for note in notes:
        line(Console(), f"Note: {note}", "yellow")


def _listed(text: str) -> list[str]:
    """A value that holds a comma goes in double quotes."""
    return next(csv.reader([text.replace("\n", " ").replace("\r", " ")], skipinitialspace=True), [])


def listed_values(texts: list[str] | None, flag: str) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name, sign, values in (text.partition("=") for text in texts or ()):
        if not sign:
            raise InputError(f"Cannot read {flag} {quoted(name)}. Write a name and its values, like x=a,b.")
        found.setdefault(name.strip(), []).extend(_listed(values))
    return found


def _units(texts: list[str] | None) -> str | dict[str, str] | None:
    if not texts or (len(texts) == 1 and "=" not in texts[0]):
        return texts[0] if texts else None
    if not all("=" in text for text in texts):
        raise InputError("Give --units once for all groupings, or name each, as in --units school=new.")
    return {name.strip(): choice.strip() for name, _, choice in (text.rpartition("=") for text in texts)}
