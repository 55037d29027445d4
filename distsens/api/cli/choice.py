"""Commands that ask a choice model for shares, trade-offs and how well it predicts."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import typer

import distsens
from distsens.api.cli.answers import Answer, Seed, asking, with_shared_options
from distsens.api.cli.endings import print_notes, say
from distsens.api.cli.options import WIDTH, Folder, Read, Width, listed_values, reading

app = typer.Typer()

Units = Annotated[str, typer.Option(metavar="WHICH", help="fitted households, or new ones from the population.")]
By = Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="Part the households into segments.")]
Weights = Annotated[str | None, typer.Option(metavar="COLUMN", help="A weight a household. Default: the fit's.")]
Households = Annotated[Path | None, typer.Option(metavar="FILE", help="One row a household, for --by and --weights.")]
Groups = Annotated[
    list[str] | None, typer.Option("--attribute", metavar="NAME=A,B", help="Columns that make one attribute.")
]


@dataclass(frozen=True)
class Audience:
    """The options that say which households a figure is about."""

    units: Units = "fitted"
    by: By = None
    weights: Weights = None
    households: Households = None


@app.command()
@with_shared_options
def shares(
    *,
    folder: Folder,
    products: Annotated[Path, typer.Argument(metavar="PRODUCTS", help="A row a product, and a column an attribute.")],
    against: Annotated[Path | None, typer.Option(metavar="FILE", help="Show the change from these products.")] = None,
    curve: Annotated[
        str | None, typer.Option(metavar="COLUMN=A,B", help="Give --product these values in turn.")
    ] = None,
    product: Annotated[str | None, typer.Option(metavar="NAME", help="A product's name, or its row.")] = None,
    elasticities: Annotated[str | None, typer.Option(metavar="COLUMN", help="Show elasticities in this.")] = None,
    none: Annotated[bool, typer.Option("--none", help="Add the study's none option to each market.")] = False,
    audience: Audience,
    answer: Answer,
    seed: Seed = 1,
    read: Read = None,
) -> None:
    """Show the shares of some products, and the prior that moves each most."""
    with asking(folder, answer.out) as run:
        table = distsens.shares(
            run,
            products,
            against=against,
            curve=None if curve is None else listed_values([curve], "--curve"),
            product=product,
            elasticities=elasticities,
            none=none,
            **asdict(audience),
            width=answer.width,
            draws=True,
            seed=seed,
            read=reading(read).model_dump(),
        )
        answer.show(run, table)


@app.command()
@with_shared_options
def willingness_to_pay(
    *,
    folder: Folder,
    price: Annotated[str, typer.Argument(metavar="PRICE", help="The attribute that is money.")] = "price",
    attributes: Groups = None,
    audience: Audience,
    answer: Answer,
    seed: Seed = 1,
) -> None:
    """Show what the median household would pay for each level of an attribute."""
    with asking(folder, answer.out) as run:
        table = distsens.willingness_to_pay(
            run,
            price,
            attributes=listed_values(attributes, "--attribute"),
            **asdict(audience),
            width=answer.width,
            draws=True,
            seed=seed,
        )
        answer.show(run, table)


@app.command()
@with_shared_options
def importances(
    *,
    folder: Folder,
    attributes: Groups = None,
    audience: Audience,
    answer: Answer,
    seed: Seed = 1,
) -> None:
    """Show how much each attribute counts in the households' choices."""
    with asking(folder, answer.out) as run:
        table = distsens.importances(
            run,
            attributes=listed_values(attributes, "--attribute"),
            **asdict(audience),
            width=answer.width,
            draws=True,
            seed=seed,
        )
        answer.show(run, table)


@app.command()
def tastes(
    folder: Folder,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new CSV or Parquet file.")],
    width: Width = WIDTH,
) -> None:
    """Write the density of each effect over the population of households."""
    from distsens.runs.results.export import write_table

    with asking(folder, out) as run:
        write_table(distsens.tastes(run, width=width), out)
        print_notes()
    say(f"Wrote the densities to {out}")


@app.command()
def part_worths(
    folder: Folder,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A new CSV or Parquet file.")],
    attributes: Groups = None,
    seed: Seed = 1,
) -> None:
    """Write each household's utilities and root likelihood, one row a household."""
    from distsens.runs.results.export import write_table

    with asking(folder, out) as run:
        table = distsens.part_worths(run, attributes=listed_values(attributes, "--attribute"), seed=seed)
        write_table(table, out)
        print_notes()
    say(f"Wrote the part-worths of {len(table):,} households to {out}")


@app.command()
def hit_rate(
    folder: Folder,
    data: Annotated[
        Path | None, typer.Argument(metavar="DATA", help="Held-out tasks. Default: the fitted ones.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A new file for each household's figures.")] = None,
    seed: Seed = 1,
    read: Read = None,
) -> None:
    """Show how well choices are predicted: the hit rate and the root likelihood."""
    from distsens.runs.results.export import write_table

    with asking(folder, out) as run:
        overall, households = distsens.hit_rate(run, data, seed=seed, read=reading(read).model_dump())
        if out:
            write_table(households, out)
        say(
            "In {tasks:,} tasks the hit rate is {hit_rate:.1%} (se {hit_rate_se:.1%}), where guessing gives "
            "{chance:.1%}. The root likelihood is {root_likelihood:.3f} (se {root_likelihood_se:.3f}).".format(
                **overall.to_pylist()[0]
            )
        )
        print_notes()
    if out:
        say(f"Each household's figures are in {out}")
