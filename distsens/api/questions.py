"""The functions that ask a fit for what will be reported. Each gives an Arrow table with one row a quantity."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pyarrow as pa

from distsens.api.arguments import PathLike, new_rows, on_its_device, opened
from distsens.api.notes import warn
from distsens.api.repeated import repeatable
from distsens.api.responses import for_each_response
from distsens.numerics.draws import WIDTH
from distsens.report.words import hanging_on_defaults
from distsens.runs.results.responses import about
from distsens.runs.results.result import Run, is_sharded

if TYPE_CHECKING:
    from distsens.runs.estimates.quantities import Quantities

Names = str | Sequence[str] | None
Units = str | Mapping[str, str]
VERDICT_COLUMNS = ["quantity", "prior", "prior_verdict"]


class Residuals(NamedTuple):
    """Look at `checks` first. `table` has the residual of each row."""

    checks: pa.Table
    table: pa.Table


@repeatable
@for_each_response
@on_its_device
def effects(
    result: Run | PathLike,
    column: str,
    *,
    values: Sequence[Any] | None = None,
    pairwise: bool = False,
    comparison: str = "difference",
    by: Names = None,
    at: Mapping[str, Any] | None = None,
    units: Units | None = None,
    scale: str = "response",
    times: Sequence[float] | float | None = None,
    balanced: bool = False,
    response: str | None = None,
    width: float = WIDTH,
    draws: bool = False,
    seed: int = 1,
    device: str | None = None,
) -> pa.Table:
    """Gives a column's average effect, with the prior that moves it most.

    A number has a slope. A 0/1 column goes from 0 to 1, and a factor's levels are compared with its first.

    Args:
        result: A result, or its folder.
        column: A column of the data that the model uses.
        values: Values or levels to compare with the first of them, in place of those defaults.
        pairwise: Whether to compare every pair.
        comparison: "difference", "ratio" or "odds_ratio", of the two averages; or a Cox model's "hazard_ratio". A
            number's ratio is for one more of it.
        by: Columns whose groups of rows are each averaged apart.
        at: One value or several for other columns, which every row is then given.
        units: "fitted" (the default), "typical", whose effects are zero, or "new", averaged over the population. A
            mapping gives one of these for each of some groupings.
        scale: "response", "link", or "category" for the chance of each category.
        times: For a response that is a time, asks about the chance of surviving to each of these.
        balanced: Whether to average over all combinations of levels, with numbers at their means, as emmeans does.
        response: Of several, the one to ask about. By default the table has rows for each.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `derivatives` need.
        seed: The same seed gives the same table.
        device: "cpu", "gpu" or "auto", which is the CPU.

    Example:
        distsens.effects(result, "treated", by="region")
    """
    run = about(opened(result), response)
    from distsens.posterior.questions.averaging import Averaging
    from distsens.posterior.questions.effects import Averages

    averages = Averages(run, Averaging(units, scale, balanced, seed, times=times))
    return as_table(averages.effects(column, values, by, at, pairwise=pairwise, comparison=comparison), width, draws)


@repeatable
@for_each_response
@on_its_device
def means(
    result: Run | PathLike,
    columns: Names = None,
    *,
    by: Names = None,
    at: Mapping[str, Any] | None = None,
    units: Units | None = None,
    scale: str = "response",
    times: Sequence[float] | float | None = None,
    balanced: bool = False,
    response: str | None = None,
    width: float = WIDTH,
    draws: bool = False,
    seed: int = 1,
    device: str | None = None,
) -> pa.Table:
    """Gives marginal means: the average expected response if every row had each level of a column.

    Args:
        result: A result, or its folder.
        columns: Those to set. A factor takes each level, and a number five of its quantiles unless `at` says otherwise.
        by: Columns whose groups of rows are each averaged apart.
        at: One value or several for any columns.
        units: "fitted" (the default), "typical" or "new", as in `effects`.
        scale: "response", "link", or "category" for the chance of each category.
        times: For a response that is a time, asks about the chance of surviving to each of these.
        balanced: Whether to average over all combinations of levels, with numbers at their means, as emmeans does.
        response: Of several, the one to ask about. By default the table has rows for each.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `derivatives` need.
        seed: The same seed gives the same table.
        device: "cpu", "gpu" or "auto", which is the CPU.

    Example:
        distsens.means(result, "region", at={"price": [1, 2]})
    """
    run = about(opened(result), response)
    from distsens.posterior.questions.averaging import Averaging
    from distsens.posterior.questions.effects import Averages

    return as_table(
        Averages(run, Averaging(units, scale, balanced, seed, times=times)).means(columns, by, at), width, draws
    )


@repeatable
@for_each_response
@on_its_device
def predict(
    result: Run | PathLike,
    data: Any,
    *,
    units: Units = "fitted",
    by: Names = None,
    weights: Any = None,
    total: bool = False,
    response: str | None = None,
    width: float = WIDTH,
    draws: bool = False,
    seed: int = 1,
    read: Mapping[str, Any] | None = None,
    device: str | None = None,
) -> pa.Table:
    """Gives the expected response, and the spread of a new outcome, at each row. It warns if some units are new.

    With `by`, `weights` or `total` it gives one row a group instead, with the columns of `effects`.

    Args:
        result: A result, or its folder.
        data: The rows, as a path, a data frame or an Arrow table. They need no response.
        units: "fitted" for those that the rows name; or "typical" or "new", which need no column of units. A mapping
            gives one of these for each of some groupings.
        by: Columns of `data` to average by. An empty list averages all rows.
        weights: A column of `data`, or a number for each row.
        total: Whether to give weighted sums in place of averages.
        response: Of several, the one to ask about. By default the table has rows for each.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `derivatives` need.
        seed: The same seed gives the same table.
        read: How to read a file, like a job's table [data].
        device: "cpu", "gpu" or "auto", which is the CPU.

    Example:
        distsens.predict(result, {"price": [1.0, 2.0], "household": [7, 7]})
    """
    run = about(opened(result), response)
    from distsens.posterior.questions.prediction import Predictions

    predictions = Predictions(run, new_rows(data, read), units, seed, by, weights)
    if by is not None or weights is not None or total:
        return as_table(predictions.by_group(total=total), width, draws)
    table, notes = predictions.by_row(width, with_draws=draws)
    warn(*notes)
    return table


@repeatable
@on_its_device
def variation(
    result: Run | PathLike, *, width: float = WIDTH, draws: bool = False, device: str | None = None
) -> pa.Table:
    """Gives the sds and correlations of the unit effects, each grouping's share of the variance (ICC), and R².

    Args:
        result: A result, or its folder.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `derivatives` need.
        device: "cpu", "gpu" or "auto", which is the CPU.

    Example:
        distsens.variation(result)
    """
    run = opened(result)
    from distsens.posterior.questions import variation

    return as_table(variation.variation(run), width, draws)


@repeatable
def derive(
    result: Run | PathLike,
    expressions: str | Sequence[str] | Mapping[str, str],
    *,
    of: pa.Table | None = None,
    against: float | None = None,
    width: float = WIDTH,
    draws: bool = False,
) -> pa.Table:
    """Gives functions of a run's parameters, or of the rows of a table, with the prior that moves each most.

    Args:
        result: A result, or its folder.
        expressions: Arithmetic on the names of the parameters, sds and correlations. A mapping names each.
        of: A table that was made from this result with `draws=True`. The expressions are then in its rows, which are
            b1, b2 and so on, or their names in backticks. So "b2 - b1" of two effects is a difference of differences.
        against: The value of no effect. By default it is 1 for a ratio, such as exp(coef[x]), and else 0.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws.

    Example:
        distsens.derive(result, {"odds ratio": "exp(coef[treated])"})
    """
    run = opened(result)
    from distsens.posterior.questions import expressions as arithmetic

    return as_table(arithmetic.derive(run, expressions, against, of), width, draws)


@repeatable
@for_each_response
def joint(
    result: Run | PathLike,
    terms: Names = None,
    *,
    scale: str | None = None,
    response: str | None = None,
    width: float = WIDTH,
    draws: bool = False,
    seed: int = 1,
) -> pa.Table:
    """Gives one answer on a whole factor or interaction: how large its effects are, and whether all could be zero.

    The size is their root mean square, on a balanced grid. `contour_p` is the share of the posterior that lies further
    out than zero, and reads like the p of a test of type III with `df` degrees of freedom.

    Args:
        result: A result, or its folder.
        terms: One or several, such as "region" or "region:treated". By default, all those of the formula.
        scale: "link" (the default), "response" or "category".
        response: Of several, the one to ask about. By default the table has rows for each.
        width: Of the interval from `lower` to `upper`.
        draws: Whether to add the joint draws, which `whatif` and `alternatives` need.
        seed: The same seed gives the same table.

    Example:
        distsens.joint(result, "region:treated")
    """
    run = about(opened(result), response)
    from distsens.posterior.questions import joint

    return as_table(joint.joint(joint.on_a_grid(run, scale, seed), terms), width, draws)


@repeatable
def pooled(result: Run | PathLike, *, width: float = WIDTH, draws: bool = False, seed: int = 1) -> pa.Table:
    """Gives a meta-analysis's pooled effect, its heterogeneity as tau and I², and the true effect in a new study.

    Args:
        result: The result of a model whose rows have known standard errors, or its folder.
        width: Of the interval from `lower` to `upper`. That of a new study is the prediction interval.
        draws: Whether to add the joint draws, which `whatif` and `alternatives` need.
        seed: The same seed gives the same table.

    Example:
        distsens.pooled(distsens.fit(studies, "effect | se(error) ~ 1 + (1 | study)"))
    """
    run = opened(result)
    from distsens.posterior.questions import pooling

    return as_table(pooling.pooled(run, seed), width, draws)


def derivatives(result: Run | PathLike, of: pa.Table | str | Sequence[str] | Mapping[str, str]) -> pa.Table:
    """Gives the derivatives of some quantities in every hyperparameter, with the columns of `result.sensitivity`.

    Args:
        result: A result, or its folder.
        of: A table that was made from it with `draws=True`; or expressions, as `derive` takes them.

    Example:
        distsens.derivatives(result, distsens.effects(result, "treated", draws=True))
    """
    run = opened(result)
    from distsens.posterior.questions import changes as what_if

    quantities = what_if.quantities_of(run, of)
    warn(*quantities.warnings)
    return what_if.derivatives(quantities)


@for_each_response
@on_its_device
def residuals(
    result: Run | PathLike, *, response: str | None = None, seed: int = 1, device: str | None = None
) -> Residuals:
    """Gives quantile residuals, and checks of them in words: dispersion, zeros, outliers, trend and spread.

    Args:
        result: A result, or its folder.
        response: Of several, the one to ask about. By default the tables have rows for each.
        seed: The same seed gives the same tables.
        device: "cpu", "gpu" or "auto", which is the CPU.

    Example:
        distsens.residuals(result).checks
    """
    run = about(opened(result), response)
    from distsens.posterior.questions import misfit, residuals
    from distsens.runs.estimates import quantities

    scores = residuals.residuals(run, seed)
    table = residuals.table_of_shards(run, seed) if is_sharded(run) else scores.table
    sampled = f"The checks look at a random sample of the units, with {len(scores.rows):,} of the {len(table):,} rows."
    warn(*quantities.with_verdict(run, [sampled] * (len(scores.rows) < len(table))))
    return Residuals(misfit.as_table(misfit.checks(scores)), table)


def as_table(quantities: "Quantities", width: float, draws: bool) -> pa.Table:
    table = quantities.table(width, with_draws=draws)
    warn(*quantities.warnings, *hanging_on_defaults(quantities.run, table.select(VERDICT_COLUMNS).to_pylist()))
    return table
