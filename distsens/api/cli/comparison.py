"""Commands that compare models."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import distsens
from distsens.api.cli.endings import displayed
from distsens.api.cli.options import Address, Device, Folder, Workers

if TYPE_CHECKING:
    from distsens.posterior.comparison.outcomes import CrossValidation

app = typer.Typer()

By = Annotated[str | None, typer.Option(metavar="GROUPING", help="Leave out this grouping's units whole, not rows.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="The same seed gives the same figures.")]
Table = Annotated[Path | None, typer.Option(metavar="FILE", help="A new CSV or Parquet file for each row's figures.")]


@app.command()
def loo(
    folder: Folder,
    by: By = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Refit without each row whose weights are unreliable.")
    ] = False,
    out: Table = None,
    seed: Seed = 1,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
) -> None:
    """Estimate how well a run predicts each row, or each unit, from the others."""
    _cross_validate(
        partial(distsens.loo, folder, by, refit=refit, seed=seed, workers=workers, device=device, address=address), out
    )


@app.command()
def kfold(
    folder: Folder,
    folds: Annotated[int, typer.Option(metavar="K", help="The number of folds, and so of fits.")] = 10,
    by: By = None,
    out: Table = None,
    seed: Seed = 1,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
) -> None:
    """Refit a run without each fold of its rows or units, and score those."""
    _cross_validate(
        partial(distsens.kfold, folder, folds, by=by, seed=seed, workers=workers, device=device, address=address), out
    )


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Two or more run folders.")],
    by: By = None,
    folds: Annotated[int | None, typer.Option(metavar="K", help="Get the elpd from so many folds, not by LOO.")] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Refit wherever the draws cannot show a figure.")] = False,
    seed: Seed = 1,
    workers: Workers = None,
    device: Device = None,
    address: Address = None,
) -> None:
    """Show Bayes factors, how they hang on the priors, and differences in elpd, between runs on the same data."""
    from rich.console import Console

    from distsens.api.comparison import compared
    from distsens.report.comparison import print_comparison

    with displayed():
        results = [distsens.load(folder) for folder in folders]
        comparison = compared(
            results, True, by=by, folds=folds, refit=refit, seed=seed, workers=workers, device=device, address=address
        )
    print_comparison(Console(), comparison, on_defaults=any(result.info["default_priors"] for result in results))


def _cross_validate(validate: Callable[[], "CrossValidation"], out: Path | None) -> None:
    from rich.console import Console

    from distsens.report.comparison import print_cross_validation
    from distsens.runs.results.export import check_new_file, write_table

    with displayed():
        if out:
            check_new_file(out)
        scores = validate()
        if out:
            write_table(scores.table, out)
    print_cross_validation(Console(), scores)
