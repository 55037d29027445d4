"""The functions that fit models, and that open and report runs."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from distsens.api.arguments import PathLike, expanded, opened, with_data
from distsens.api.notes import observed, warn, warned
from distsens.api.result import Result, result_from
from distsens.distributions import families
from distsens.errors import InputError
from distsens.inputs.job.reader import JobSource, for_other_data, read_job, read_tables
from distsens.inputs.readers.remote import absolute, without_keys
from distsens.numerics.draws import WIDTH, interval_ends
from distsens.runs.results import sweeps
from distsens.runs.results.result import Run, Sweep


def run(
    job: JobSource,
    *,
    data: Any = None,
    out: PathLike | None = None,
    workers: int | str | None = None,
    device: str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    address: str | None = None,
    resume: bool = False,
) -> Result:
    """Runs a job. It raises `InputError` for input that cannot be used, and warns when the verdict is not `ok`.

    Args:
        job: The path of a TOML file, or a mapping with the same keys.
        data: A path, a data frame or an Arrow table, in place of the job's data.
        out: A folder to write the run to as it goes. Without it nothing is written.
        workers: The number of Ray actors, 0 to stay in this process, or "auto". It replaces the job's.
        device: "cpu", "gpu" or "auto", which is the CPU. It replaces the job's.
        seed: It replaces the job's. The same seed gives the same tables.
        draws: The number of posterior draws. It replaces the job's.
        address: That of a Ray cluster.
        resume: Whether to carry on if `out` holds this job already.

    Example:
        result = distsens.run("job.toml", out="runs/first")
    """
    source = expanded(job)
    stated, data = with_data(read_job(source, workers=workers, device=device, seed=seed, draws=draws), data)
    job_file = None if isinstance(source, Mapping) else source
    with observed() as observer:
        from distsens.inputs.formulas.parsing.misreadings import check_keys
        from distsens.runs import single  # loads JAX
        from distsens.runs.driver import Request

        check_keys(stated.model)
        return warned(single.start(stated, data, job_file, Request(expanded(out), address, observer), resume=resume))


def fit(
    data: Any,
    formula: str | Sequence[str],
    *,
    family: str | Sequence[str] = families.DEFAULT,
    link: str | None = None,
    trials: str | None = None,
    dispersion: str | None = None,
    df: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    task: str | None = None,
    negative: Sequence[str] | None = None,
    positive: Sequence[str] | None = None,
    ordered: Mapping[str, Sequence[Any]] | None = None,
    components: int | None = None,
    area: str | None = None,
    graph: PathLike | None = None,
    effects: Sequence[str] | None = None,
    matrices: Mapping[str, PathLike] | None = None,
    zero: str | None = None,
    nonlinear: Mapping[str, str] | Sequence[str] | None = None,
    rescor: bool | None = None,
    weights: str | None = None,
    se: str | None = None,
    censored: str | None = None,
    censored_upper: str | None = None,
    priors: Mapping[str, Any] | None = None,
    sampler: Mapping[str, Any] | None = None,
    sensitivity: Mapping[str, Any] | None = None,
    derived: Mapping[str, Any] | None = None,
    read: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    workers: int | str | None = None,
    device: str | None = None,
    seed: int | None = None,
    draws: int | None = None,
    address: str | None = None,
) -> Result:
    """Fits a mixed model. It raises `InputError` for input that cannot be used, and warns unless the verdict is `ok`.

    Args:
        data: A path, a data frame or an Arrow table.
        formula: As in lme4. For several responses, "mvbind(y1, y2) ~ x", or a list with a formula for each.
        family: The distribution of the response, by our name or that of brms or glmmTMB; "gaussian" by default.
            Several responses may have a list.
        link: One of the family's links, if not its first.
        trials: The column with a binomial's numbers of trials.
        dispersion: A formula such as "~ x" for the log of `sigma` or `shape`; or "unit", for a `shape` a unit.
        df: The degrees of freedom of "student_t", or of the baseline hazard of "cox".
        lower: A Tobit's lower limit. It is 0 if neither limit is given.
        upper: A Tobit's upper limit.
        task: For a choice, the column that says which rows were offered together.
        negative: For a choice, the columns whose effects are below zero for every household, such as ["price"].
        positive: Likewise, those above zero.
        ordered: For a choice, levels that every household ranks alike, worst first: {"size": ["S", "M", "L"]}.
        components: For a choice, how many normals the households' tastes are a mixture of. By default one.
        zero: A formula such as "~ x" for the logit of the chance of an extra zero.
        nonlinear: If the formula is a curve, a formula for each of its parameters: {"a": "~ 1 + (1 | g)", "k": "~ 1"}.
        rescor: Whether the errors of several Gaussian responses are correlated. By default they are.
        weights: The column that says how many times each row counts.
        se: The column with each row's known standard error.
        censored: The column that says how each row is censored: left, none, right or interval.
        censored_upper: The column with the upper ends of the intervals.
        area: The column that names each row's area on a map.
        graph: The file that says which areas are neighbours.
        effects: Which of "unstructured" and "spatial" each area has. By default it has both.
        matrices: The file of each matrix that the formula names, as in (1 | gr(species, cov = A)).
        priors: Like a job's table [priors]. What is left out gets a weak default.
        sampler: Like a job's table [sampler].
        sensitivity: Like a job's table [sensitivity].
        derived: Functions of the parameters by name, like a job's table [derived].
        read: How to read a file, like a job's table [data].
        out: A folder to write the run to as it goes. Without it nothing is written.
        workers: The number of Ray actors, 0 to stay in this process, or "auto".
        device: "cpu", "gpu" or "auto", which is the CPU.
        seed: The same seed gives the same tables.
        draws: The number of posterior draws. By default it is 4,000 where they are cheap, and at least 1,000.
        address: That of a Ray cluster.

    Example:
        result = distsens.fit(frame, "bought ~ price + (1 + price | household)", family="bernoulli")
    """
    model: dict[str, Any] = {"formula": formula, "family": family, "link": link, "trials": trials, "task": task}
    model |= {"dispersion": dispersion, "df": df, "lower": lower, "upper": upper, "zero": zero}
    model |= {"weights": weights, "se": se, "censored": censored, "censored_upper": censored_upper}
    model |= {"negative": negative, "positive": positive, "ordered": ordered, "components": components}
    model |= {"area": area, "graph": graph, "effects": effects, "matrices": matrices}
    model |= {"nonlinear": nonlinear, "rescor": rescor}
    tables = {"data": read, "priors": priors, "sampler": sampler, "sensitivity": sensitivity, "derived": derived}
    job = {"model": model} | {name: table for name, table in tables.items() if table is not None}
    return run(job, data=data, out=out, workers=workers, device=device, seed=seed, draws=draws, address=address)


def resume(
    path: PathLike,
    *,
    draws: int | None = None,
    workers: int | str | None = None,
    device: str | None = None,
    address: str | None = None,
) -> Result | Sweep:
    """Finishes a run or a grid of jobs that was stopped, or extends a run.

    Args:
        path: Its folder.
        draws: Extends a run to this many draws, whether or not it has finished.
        workers: The number of Ray actors, 0 to stay in this process, or "auto".
        device: It can only be the one on which the run began, which is the default.
        address: That of a Ray cluster.

    Example:
        result = distsens.resume("runs/first", draws=10_000)
    """
    is_sweep = sweeps.is_sweep(expanded(path))
    if is_sweep and draws is not None:
        raise InputError(f"{path} is a sweep, which cannot be extended. Start a new one with more draws.")
    with observed() as observer:
        from distsens.runs import grid, single  # loads JAX
        from distsens.runs.driver import Request

        request = Request(expanded(path), address, observer)
        if is_sweep:
            return grid.resume(request, workers, device)
        return warned(single.resume_run(request, workers=workers, device=device, draws=draws))


def sweep(
    job: JobSource,
    *,
    out: PathLike,
    data: PathLike | None = None,
    workers: int | str | None = None,
    device: str | None = None,
    seed: int | None = None,
    address: str | None = None,
) -> Sweep:
    """Runs the grid of jobs in a job's table [sweep]. Called again with the same folder, it carries on or just loads.

    Args:
        job: The path of a TOML file, or a mapping with the same keys.
        out: The folder, which gets a run for each cell of the grid.
        data: A file in place of the job's data.
        workers: The number of Ray actors, 0 to stay in this process, or "auto".
        device: "cpu", "gpu" or "auto", which is the CPU.
        seed: It replaces the job's.
        address: That of a Ray cluster.

    Example:
        distsens.sweep("grid.toml", out="runs/grid").summary.to_pandas()
    """
    job_file = None if isinstance(job, Mapping) else expanded(job)
    tables = without_keys(job) if isinstance(job, Mapping) else read_tables(expanded(job))
    if data is not None:
        if not isinstance(data, str | os.PathLike):
            raise InputError(
                "A sweep reads its data from a file, so that it can be resumed. Save them, and give the path."
            )
        tables["data"] = for_other_data(tables.get("data", {}), absolute(data))
    tables |= {key: value for key, value in {"seed": seed, "device": device}.items() if value is not None}
    with observed() as observer:
        from distsens.runs import grid  # loads JAX
        from distsens.runs.driver import Request

        swept = grid.start(tables, job_file, Request(expanded(out), address, observer), workers)
    if others := len(swept.cells) - swept.cells["verdict"].to_pylist().count("ok"):
        warn(f"{others} of the {len(swept.cells)} cells are not ok. The table `cells` says why.")
    return swept


def load(path: PathLike) -> Result:
    """Opens a finished run.

    Args:
        path: Its folder.

    Example:
        distsens.load("runs/first").summary
    """
    return result_from(opened(path))


def write_report(
    result: Run | PathLike, out: PathLike | None = None, *, width: float = WIDTH, refit: bool = False
) -> Path:
    """Writes a run as one HTML page, and gives its path.

    Args:
        result: A result, or its folder.
        out: The file. By default it is report.html in the run's folder.
        width: Of all its intervals.
        refit: Whether to refit under the alternative priors that the draws cannot be reweighted to.

    Example:
        distsens.write_report(result, "report.html")
    """
    result = opened(result)
    interval_ends(width)
    if out is None and result.path is None:
        raise InputError('This run has no folder. Name a file for its report, as in out="report.html".')
    from distsens.report import page  # loads JAX and Matplotlib

    path = expanded(out or Path(result.path or "", "report.html"))
    with observed() as observer:
        warn(*page.write_report(result, path, width, page.Options(observer) if refit else None))
    return path
