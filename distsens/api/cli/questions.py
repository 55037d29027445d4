"""Commands that ask a fit for what will be reported."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import distsens
from distsens.api.cli.answers import (
    Answer,
    File,
    Seed,
    asking,
    with_shared_options,
    write_plot,
)
from distsens.api.cli.endings import print_notes, say
from distsens.api.cli.options import Device, Folder, Read, listed, listed_values, reading
from distsens.errors import InputError

app = typer.Typer()

By = Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Average each of this column's groups apart.")]
At = Annotated[list[str] | None, typer.Option(metavar="COLUMN=A,B", help="Give every row these values in turn.")]
Units = Annotated[
    list[str] | None, typer.Option(metavar="WHICH", help="fitted (the default), typical or new; or GROUPING=WHICH.")
]
Scale = Annotated[str, typer.Option("--scale", metavar="SCALE", help="response, link or category.")]
Times = Annotated[str | None, typer.Option(metavar="A,B", help="Ask about the chance of surviving to these times.")]
Balanced = Annotated[bool, typer.Option("--balanced", help="Average over all combinations of levels, as emmeans does.")]
Response = Annotated[str | None, typer.Option(metavar="NAME", help="Of several responses, the one to ask about.")]
Derive = Annotated[
    list[str] | None,
    typer.Option("--derive", metavar="EXPRESSION", help="Show this function of the rows, as in 'b2 - b1'."),
]


@dataclass(frozen=True)
class Averaged:
    """The options that say what an average is over."""

    by: By = None
    at: At = None
    units: Units = None
    scale: Scale = "response"
    times: Times = None
    balanced: Balanced = False
    response: Response = None

    @property
    def arguments(self) -> dict[str, Any]:
        times = None if self.times is None else listed(self.times)
        return vars(self) | {"at": listed_values(self.at, "--at"), "units": _units(self.units), "times": times}


@app.command()
@with_shared_options
def effects(
    *,
    folder: Folder,
    column: Annotated[str, typer.Argument(metavar="COLUMN", help="A column that the model uses.")],
    values: Annotated[str | None, typer.Option(metavar="A,B", help="Values to compare with the first of them.")] = None,
    pairwise: Annotated[bool, typer.Option("--pairwise", help="Compare every pair of levels.")] = False,
    comparison: Annotated[
        str, typer.Option(metavar="C", help="difference, ratio, odds_ratio or hazard_ratio.")
    ] = "difference",
    averaged: Averaged,
    expressions: Derive = None,
    answer: Answer,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="A new PNG, SVG or PDF of the response.")] = None,
    seed: Seed = 1,
    device: Device = None,
) -> None:
    """Show a column's average slope or contrasts, and the prior that moves each most."""
    with asking(folder, answer.out, plot) as run:
        where: dict[str, Any] = averaged.arguments | {"width": answer.width}
        compared = None if values is None else listed(values)
        table = distsens.effects(
            run,
            column,
            values=compared,
            pairwise=pairwise,
            comparison=comparison,
            device=device,
            draws=True,
            seed=seed,
            **where,
        )
        if expressions:
            table = distsens.derive(run, expressions, of=table, width=answer.width, draws=True)
        answer.show(run, table)
        if plot:
            write_plot(partial(distsens.plots.effect, run, column, **where), plot, answer.out)


@app.command()
@with_shared_options
def means(
    *,
    folder: Folder,
    columns: Annotated[list[str] | None, typer.Argument(metavar="COLUMN...", help="The columns to set.")] = None,
    averaged: Averaged,
    expressions: Derive = None,
    answer: Answer,
    seed: Seed = 1,
    device: Device = None,
) -> None:
    """Show marginal means: the average response if every row had each level."""
    with asking(folder, answer.out) as run:
        table = distsens.means(
            run, columns, **averaged.arguments, width=answer.width, device=device, draws=True, seed=seed
        )
        if expressions:
            table = distsens.derive(run, expressions, of=table, width=answer.width, draws=True)
        answer.show(run, table)


@app.command()
@with_shared_options
def joint(
    *,
    folder: Folder,
    terms: Annotated[
        list[str] | None, typer.Argument(metavar="TERM...", help="Such as a or a:b. Default: all.")
    ] = None,
    scale: Annotated[
        str | None, typer.Option("--scale", metavar="SCALE", help="link (the default), response or category.")
    ] = None,
    answer: Answer,
    seed: Seed = 1,
) -> None:
    """Show one answer on each whole factor or interaction."""
    with asking(folder, answer.out) as run:
        table = distsens.joint(run, terms, scale=scale, width=answer.width, draws=True, seed=seed)
        answer.show(run, table)


@app.command()
@with_shared_options
def pooled(
    *,
    folder: Folder,
    answer: Answer,
    seed: Seed = 1,
) -> None:
    """Show a meta-analysis's pooled effect, its heterogeneity, and the effect in a new study."""
    with asking(folder, answer.out) as run:
        table = distsens.pooled(run, width=answer.width, draws=True, seed=seed)
        answer.show(run, table)


@app.command()
@with_shared_options
def predict(
    *,
    folder: Folder,
    data: Annotated[str, typer.Argument(metavar="DATA", help="The rows to predict, of known or new units.")],
    units: Units = None,
    by: By = None,
    weights: Annotated[str | None, typer.Option(metavar="COLUMN", help="Weights for an average of the rows.")] = None,
    total: Annotated[bool, typer.Option("--total", help="Give sums in place of averages.")] = False,
    response: Response = None,
    answer: Answer,
    seed: Seed = 1,
    read: Read = None,
    device: Device = None,
) -> None:
    """Predict the response at new rows, or its average over groups of them."""
    from distsens.runs.results.export import write_table

    with asking(folder, answer.out) as run:
        is_grouped = bool(by or weights or total)
        if not is_grouped and (answer.settings or answer.tipping or answer.derivatives):
            raise InputError("--set, --tipping and --derivatives are for groups of rows. Add --by or --weights.")
        if not is_grouped and answer.out is None:
            raise InputError("A prediction for each row needs --out FILE. For groups of rows, add --by or --weights.")
        table = distsens.predict(
            run,
            data,
            units=_units(units) or "fitted",
            by=by or None,
            weights=weights,
            total=total,
            response=response,
            width=answer.width,
            device=device,
            draws=is_grouped or answer.with_draws,
            seed=seed,
            read=reading(read).model_dump(),
        )
        if is_grouped or answer.out is None:
            answer.show(run, table)
            return
        write_table(table, answer.out)
        print_notes()
    is_known = dict(zip(table["row"].to_pylist(), table["known_unit"].to_pylist(), strict=True))
    new = list(is_known.values()).count(False)
    say(f"Wrote predictions for {len(is_known):,} rows, {new:,} of them in new units, to {answer.out}")


@app.command()
@with_shared_options
def variation(*, folder: Folder, answer: Answer, device: Device = None) -> None:
    """Show sds and correlations, each grouping's share of the variance, and R²."""
    with asking(folder, answer.out) as run:
        table = distsens.variation(run, width=answer.width, device=device, draws=True)
        answer.show(run, table)


@app.command()
@with_shared_options
def derive(
    *,
    folder: Folder,
    expressions: Annotated[list[str], typer.Argument(metavar="EXPRESSION...", help="Such as 'exp(coef[x])'.")],
    against: Annotated[
        float | None, typer.Option(metavar="X", help="The value of no effect. Default: 1 for a ratio, and else 0.")
    ] = None,
    answer: Answer,
) -> None:
    """Show functions of the parameters, and the prior that moves each most."""
    with asking(folder, answer.out) as run:
        table = distsens.derive(run, expressions, against=against, width=answer.width, draws=True)
        answer.show(run, table)


@app.command()
def residuals(folder: Folder, out: File = None, seed: Seed = 1, device: Device = None) -> None:
    """Check whether the model suits the data, and say what would mend it."""
    from rich.console import Console

    from distsens.report.answers import print_checks
    from distsens.runs.results.export import write_table

    with asking(folder, out) as run:
        checks, table = distsens.residuals(run, device=device, seed=seed)
        print_checks(Console(), checks)
        print_notes()
        if out:
            write_table(table, out)
            say(f"The residuals are in {out}")


def _units(texts: list[str] | None) -> str | dict[str, str] | None:
    if not texts or (len(texts) == 1 and "=" not in texts[0]):
        return texts[0] if texts else None
    if not all("=" in text for text in texts):
        raise InputError("Give --units once for all groupings, or name each, as in --units school=new.")
    return {name.strip(): choice.strip() for name, _, choice in (text.rpartition("=") for text in texts)}
