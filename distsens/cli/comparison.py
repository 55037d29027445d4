"""Commands that compare models."""

from pathlib import Path
from typing import Annotated, Any

import typer

from distsens.cli.endings import displayed
from distsens.cli.options import Address, Folder, Workers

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
    address: Address = None,
) -> None:
    """Estimate how well a run predicts each row, or each unit, from the others."""
    _cross_validate(folder, out, by=by, refit=refit, seed=seed, workers=workers, address=address)


@app.command()
def kfold(
    folder: Folder,
    folds: Annotated[int, typer.Option(metavar="K", help="The number of folds, and so of fits.")] = 10,
    by: By = None,
    out: Table = None,
    seed: Seed = 1,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Refit a run without each fold of its rows or units, and score those."""
    _cross_validate(folder, out, by=by, folds=folds, seed=seed, workers=workers, address=address)


@app.command()
def compare(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR...", help="Two or more run folders.")],
    by: By = None,
    folds: Annotated[int | None, typer.Option(metavar="K", help="Get the elpd from so many folds, not by LOO.")] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Refit wherever the draws cannot show a figure.")] = False,
    seed: Seed = 1,
    workers: Workers = None,
    address: Address = None,
) -> None:
    """Show Bayes factors, how they hang on the priors, and differences in elpd, between runs on the same data."""
    from rich.console import Console

    from distsens.actions import opened
    from distsens.report.comparison import print_comparison

    with displayed(None) as display:
        results = [opened(folder) for folder in folders]
        from distsens.comparison import ranking  # loads JAX

        found = ranking.compare(results, ranking.Options(display, by, folds, refit, seed, workers, address))
    print_comparison(Console(), found, on_defaults=any(result.info["default_priors"] for result in results))


def _cross_validate(folder: Path, out: Path | None, **options: Any) -> None:
    from rich.console import Console

    from distsens.actions import opened
    from distsens.report.comparison import print_cross_validation
    from distsens.results.export import check_new_file, write_table

    with displayed(None) as display:
        if out:
            check_new_file(out)
        result = opened(folder)
        from distsens.comparison import ranking  # loads JAX

        found = ranking.cross_validate(result, ranking.Options(display, **options))
        if out:
            write_table(found.table, out)
    print_cross_validation(Console(), found)
