"""The functions that compare models."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from distsens.api.arguments import PathLike, computing_on, opened
from distsens.api.notes import observed, warn
from distsens.posterior.comparison.outcomes import Comparison, CrossValidation
from distsens.runs.results.result import Run


def loo(
    result: Run | PathLike,
    by: str | None = None,
    *,
    refit: bool = False,
    seed: int = 1,
    workers: int | str | None = None,
    device: str | None = None,
    address: str | None = None,
) -> CrossValidation:
    """Estimates how well the model predicts each row from the others, without refitting. It warns if it cannot.

    Args:
        result: A result, or its folder.
        by: A grouping of the model, whose units are then left out whole and predicted as new ones.
        refit: Whether to fit the model again without each row or unit whose weights are unreliable.
        seed: The same seed gives the same figures.
        workers: The number of Ray actors, 0 to stay in this process, or "auto".
        device: "cpu", "gpu" or "auto", which is the CPU.
        address: That of a Ray cluster.

    Example:
        distsens.loo(result, by="store").elpd
    """
    return _cross_validated(result, by=by, refit=refit, seed=seed, workers=workers, device=device, address=address)


def kfold(
    result: Run | PathLike,
    folds: int = 10,
    *,
    by: str | None = None,
    seed: int = 1,
    workers: int | str | None = None,
    device: str | None = None,
    address: str | None = None,
) -> CrossValidation:
    """Fits the model again without each fold, side by side, and scores the rows that were left out.

    Args:
        result: A result, or its folder.
        folds: How many folds to deal the rows into, at random.
        by: A grouping of the model, whose units are then dealt whole and predicted as new ones.
        seed: The same seed gives the same folds, for any model of these rows.
        workers: The number of Ray actors, 0 to stay in this process, or "auto".
        device: "cpu", "gpu" or "auto", which is the CPU.
        address: That of a Ray cluster.

    Example:
        distsens.kfold(result, 5, by="store").elpd
    """
    return _cross_validated(result, by=by, folds=folds or 0, seed=seed, workers=workers, device=device, address=address)


def compare(
    *results: Run | PathLike,
    by: str | None = None,
    folds: int | None = None,
    refit: bool = False,
    seed: int = 1,
    workers: int | str | None = None,
    device: str | None = None,
    address: str | None = None,
) -> pa.Table:
    """Gives log Bayes factors and differences in elpd, or whichever of them the runs have, with the best run first.

    It warns if a prior twice or half as wide would change the winner, and raises `InputError` unless the runs saw the
    same data.

    Args:
        results: Two or more results, or their folders.
        by: A grouping of every model, whose units are left out whole for the elpd.
        folds: A number of folds, to get the elpd as `kfold` does and not as `loo` does.
        refit: Whether to fit again wherever the draws cannot show a figure: without a row, or under another prior.
        seed: The same seed gives the same table.
        workers: The number of Ray actors, 0 to stay in this process, or "auto".
        device: "cpu", "gpu" or "auto", which is the CPU.
        address: That of a Ray cluster.

    Example:
        distsens.compare(with_slope, without_slope)
    """
    return compared(
        results, True, by=by, folds=folds, refit=refit, seed=seed, workers=workers, device=device, address=address
    ).table


def bayes_factor_sensitivity(
    *results: Run | PathLike,
    refit: bool = False,
    seed: int = 1,
    workers: int | str | None = None,
    device: str | None = None,
    address: str | None = None,
) -> pa.Table:
    """Gives each log Bayes factor when each prior in turn is twice and half as wide, as the command `compare` shows.

    Args:
        results: Two or more results, or their folders.
        refit: Whether to fit again under a changed prior if the draws cannot show its evidence.
        seed: The same seed gives the same table.
        workers: For the refits, the number of Ray actors, 0 to stay in this process, or "auto".
        device: For the refits, "cpu", "gpu" or "auto", which is the CPU.
        address: For the refits, that of a Ray cluster.

    Example:
        distsens.bayes_factor_sensitivity(with_slope, without_slope).to_pandas()
    """
    return compared(results, False, refit=refit, seed=seed, workers=workers, device=device, address=address).sensitivity


def _cross_validated(result: Run | PathLike, device: str | None, **options: Any) -> CrossValidation:
    result = opened(result)
    from distsens.posterior.comparison import ranking

    with observed() as observer, computing_on(device, options["workers"], options["address"]):
        outcome = ranking.cross_validate(result, ranking.Options(observer, **options))
    warn(*outcome.notes)
    return outcome


def compared(results: Sequence[Run | PathLike], with_elpd: bool, device: str | None, **options: Any) -> Comparison:
    """Both tables at once, as the command prints them."""
    runs = [opened(result) for result in results]
    from distsens.posterior.comparison import ranking

    with observed() as observer, computing_on(device, options["workers"], options["address"]):
        outcome = ranking.compare(runs, ranking.Options(observer, **options), with_elpd=with_elpd)
    warn(*outcome.notes)
    return outcome
