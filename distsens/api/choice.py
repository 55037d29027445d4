"""The functions that ask a choice model for shares, trade-offs and how well it predicts."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pyarrow as pa

from distsens.api.arguments import PathLike, new_rows, opened
from distsens.api.notes import warn
from distsens.api.questions import Names, as_table
from distsens.api.repeated import repeatable
from distsens.numerics.draws import WIDTH
from distsens.runs.results.result import Run

Groups = Mapping[str, Sequence[str]] | None


class HitRate(NamedTuple):
    """`overall` has one row, and `households` one for each."""

    overall: pa.Table
    households: pa.Table


@repeatable
def shares(
    result: Run | PathLike,
    products: Any,
    *,
    against: Any = None,
    curve: Mapping[str, Any] | None = None,
    product: Any = None,
    elasticities: str | None = None,
    none: bool = False,
    units: str = "fitted",
    by: Names = None,
    weights: str | None = None,
    households: Any = None,
    width: float = WIDTH,
    draws: bool = False,
    seed: int = 1,
    read: Mapping[str, Any] | None = None,
) -> pa.Table:
    """Gives each product's share, in the order of their rows, with the prior that moves it most.

    Args:
        result: A choice model's result, or its folder.
        products: A path, a data frame or an Arrow table, with a row a product and a column an attribute. A column
            `product` names them. With the model's task column, each task is a market; without it, all form one.
        against: Another table of products. Its shares are subtracted, to give the change from it.
        curve: One attribute and its values, such as {"price": [1, 2, 3]}, for all shares at each.
        product: The one that takes those values, by its name or its row from 1.
        elasticities: An attribute such as "price", for the elasticity of every share in each product's.
        none: Whether to add the study's none option to each market, as a last row.
        units: "fitted" for the study's households, or "new" for the population that they come from.
        by: Columns that part the households into segments, each of which gets its rows.
        weights: A column with a weight for each household. By default they have the fit's weights.
        households: A table with one row a household, for columns of `by` and `weights` that the model lacks.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `derivatives` need.
        seed: The same seed gives the same table.
        read: How to read the files, like a job's table [data].

    Example:
        distsens.shares(result, {"product": ["ours", "theirs"], "brand": ["A", "B"], "price": [2.0, 2.5]})
    """
    run = opened(result)
    from distsens.posterior.choice import audience, shares

    quantities = shares.shares(
        run,
        new_rows(products, read),
        audience.Who(units, by, weights, _source(households, read)),
        against=_source(against, read),
        curve=curve,
        product=product,
        elasticities=elasticities,
        none=none,
        seed=seed,
    )
    return as_table(quantities, width, draws)


@repeatable
def willingness_to_pay(
    result: Run | PathLike,
    price: str = "price",
    *,
    attributes: Groups = None,
    units: str = "fitted",
    by: Names = None,
    weights: str | None = None,
    households: Any = None,
    width: float = WIDTH,
    draws: bool = False,
    seed: int = 1,
) -> pa.Table:
    """Gives what the median household would pay for each level over the first, or for a unit more of a number.

    Args:
        result: A choice model's result, or its folder.
        price: The attribute that is money.
        attributes: Any that are made of several columns, such as {"brand": ["canon", "sony"]}.
        units: "fitted" or "new", as in `shares`.
        by: Columns that part the households into segments.
        weights: A column with a weight for each household. By default they have the fit's weights.
        households: A table with one row a household, for columns of `by` and `weights` that the model lacks.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `derivatives` need.
        seed: The same seed gives the same table.

    Example:
        distsens.willingness_to_pay(result, "price")
    """
    run = opened(result)
    from distsens.posterior.choice import audience, trade_offs

    who = audience.Who(units, by, weights, _source(households))
    return as_table(trade_offs.willingness_to_pay(run, price, who, attributes, seed), width, draws)


@repeatable
def importances(
    result: Run | PathLike,
    *,
    attributes: Groups = None,
    units: str = "fitted",
    by: Names = None,
    weights: str | None = None,
    households: Any = None,
    width: float = WIDTH,
    draws: bool = False,
    seed: int = 1,
) -> pa.Table:
    """Gives each attribute's share of a household's ranges of utility, averaged over households. They sum to one.

    Args:
        result: A choice model's result, or its folder.
        attributes: Any that are made of several columns, such as {"brand": ["canon", "sony"]}.
        units: "fitted" or "new", as in `shares`.
        by: Columns that part the households into segments.
        weights: A column with a weight for each household. By default they have the fit's weights.
        households: A table with one row a household, for columns of `by` and `weights` that the model lacks.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `derivatives` need.
        seed: The same seed gives the same table.

    Example:
        distsens.importances(result)
    """
    run = opened(result)
    from distsens.posterior.choice import audience, trade_offs

    who = audience.Who(units, by, weights, _source(households))
    return as_table(trade_offs.importances(run, who, attributes, seed), width, draws)


@repeatable
def tastes(result: Run | PathLike, *, width: float = WIDTH, draws: bool = False) -> pa.Table:
    """Gives the density of each effect over the population of households, at 41 values of that effect.

    Args:
        result: A choice model's result, or its folder.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `derivatives` need.

    Example:
        distsens.tastes(result).to_pandas().query("effect == 'price'").plot("value", "mean")
    """
    run = opened(result)
    from distsens.posterior.choice import study, tastes

    return as_table(tastes.densities(study.Study(run, 1)), width, draws)


def part_worths(result: Run | PathLike, *, attributes: Groups = None, seed: int = 1) -> pa.Table:
    """Gives one row a household: its mean utility for each level, its slope in each number, and its root likelihood.

    Args:
        result: A choice model's result, or its folder.
        attributes: Any that are made of several columns, such as {"brand": ["canon", "sony"]}.
        seed: The same seed gives the same table.

    Example:
        distsens.part_worths(result).to_pandas()
    """
    run = opened(result)
    from distsens.posterior.choice import trade_offs

    table, notes = trade_offs.part_worths(run, attributes, seed)
    warn(*notes)
    return table


def hit_rate(
    result: Run | PathLike, data: Any = None, *, seed: int = 1, read: Mapping[str, Any] | None = None
) -> HitRate:
    """Gives the share of tasks whose choice is predicted, and the root likelihood, overall and by household.

    Args:
        result: A choice model's result, or its folder.
        data: Held-out tasks with their answers, laid out as the fitted data were. Without them, the fitted tasks.
        seed: The same seed gives the same tables.
        read: How to read a file, like a job's table [data].

    Example:
        distsens.hit_rate(result, "holdout.csv").overall
    """
    run = opened(result)
    from distsens.posterior.choice import hits

    rates = hits.hit_rate(run, _source(data, read), seed)
    warn(*rates.notes)
    return HitRate(rates.overall, rates.households)


def _source(data: Any, read: Mapping[str, Any] | None = None) -> Any:
    return None if data is None else new_rows(data, read)
