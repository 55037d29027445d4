"""The functions that write what goes into a paper."""

from collections.abc import Mapping, Sequence

import pyarrow as pa

from distsens.api import priors
from distsens.api.arguments import PathLike, opened
from distsens.api.notes import warn
from distsens.errors import InputError, quoted, suggestion
from distsens.numerics.draws import interval_ends
from distsens.report import words
from distsens.report.formats import FORMATS
from distsens.runs.results.result import Run


def table(
    *results: Run | PathLike | pa.Table,
    width: float | None = None,
    format: str = "markdown",
    names: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    exponentiate: bool = False,
) -> str:
    """Gives models side by side, with medians and intervals, and a mark on each estimate that a prior moves.

    Args:
        results: Results or their folders; or tables that `effects`, `alternatives` or another question gave.
        width: Of the intervals. By default it is 0.95, or that of the tables.
        format: "markdown", "latex", or "html", which pastes into Word.
        names: A heading for each. By default a model has its folder's name, or a number.
        labels: New names for rows, such as {"educ": "Years of school"}.
        exponentiate: Whether to give the fixed effects as ratios, such as the odds ratios of a logit.

    Example:
        print(distsens.table(small, large, names=["Without age", "With age"], format="latex"))
    """
    if not isinstance(format, str) or format not in FORMATS:
        raise InputError(f"`format` cannot be {quoted(format)}. {suggestion(str(format), FORMATS)}")
    if not results or any(isinstance(result, list | tuple | dict) for result in results):
        raise InputError("Give one or more results, each as its own argument: table(first, second).")
    names = [names] if isinstance(names, str) else names
    if names is not None and len(names) != len(results):
        raise InputError(f"`names` has {len(names)} headings for {len(results)} results. Give one for each.")
    sources = [result if isinstance(result, pa.Table) else opened(result) for result in results]
    from distsens.report import paper_table
    from distsens.runs.estimates.quantities import width_of

    tables = [source for source in sources if isinstance(source, pa.Table)]
    width = width_of(next(iter(tables), None)) if width is None else width
    interval_ends(width)
    if not all({"quantity", "mean", "sd", "q50", "lower", "upper"} <= set(given.column_names) for given in tables):
        raise InputError("Give a table with all its columns, as `effects`, `derive` or `alternatives` made it.")
    if any(width_of(given) != width for given in tables):
        raise InputError(
            f"Not all of these tables have {words.percent(width)} intervals. Make them with width={width}."
        )
    columns = []
    for source, heading in zip(sources, map(str, names or _headings(sources)), strict=True):
        if isinstance(source, pa.Table):
            columns.append(paper_table.of_quantities(source, heading))
            continue
        columns.append(paper_table.of_run(source, heading, width, exponentiate=exponentiate))
        if source.verdict != "ok":
            warn(f"The verdict of {quoted(heading)} is {source.verdict}. {' '.join(source.reasons)}")
    columns = [paper_table.relabelled(column, labels or {}) for column in columns]
    return FORMATS[format](paper_table.side_by_side(columns, width))


def _headings(sources: list[Run | pa.Table]) -> list[str]:
    folders = [source.path.absolute().name for source in sources if isinstance(source, Run) and source.path]
    if len(set(folders)) == len(sources):
        return folders
    return [f"({number})" for number in range(1, len(sources) + 1)] if len(sources) > 1 else ["Estimate"]


def methods_text(
    result: Run | PathLike,
    alternatives: pa.Table | None = None,
    *,
    width: float | None = None,
    refit: bool | None = None,
    workers: int | str | None = None,
    device: str | None = None,
    address: str | None = None,
) -> str:
    """Gives a methods paragraph: the model, the priors, the sampler, its checks, and the answers under other priors.

    Args:
        result: A result, or its folder.
        alternatives: The table that `distsens.alternatives` gave for it. By default that is asked of its estimates.
        width: Of the intervals. By default it is 0.95, or that of the table.
        refit: False forbids the refits that `alternatives` may need.
        workers: For the refits, the number of Ray actors, 0 to stay in this process, or "auto".
        device: For the refits, "cpu", "gpu" or "auto", which is the CPU.
        address: For the refits, that of a Ray cluster.

    Example:
        print(distsens.methods_text(result))
    """
    run = opened(result)
    from distsens.report import methods
    from distsens.report.terminal import judged
    from distsens.runs.estimates.quantities import width_of

    if alternatives is not None and "alternative" not in getattr(alternatives, "column_names", ()):
        raise InputError("`alternatives` is the table that distsens.alternatives(result) gives. Pass that, or nothing.")
    width = width_of(alternatives) if width is None else width
    interval_ends(width)
    if alternatives is None and run.verdict != "failed" and run.info["job"]["priors"]:
        alternatives = priors.alternatives(
            run, width=width, refit=refit, workers=workers, device=device, address=address
        )
    return methods.methods_text(judged(run), width, alternatives, width_of(alternatives))
