"""The functions that ask what the priors do."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from distsens.api.arguments import PathLike, computing_on, expanded, opened, with_data
from distsens.api.notes import observed, silenced, warn, warned
from distsens.api.repeated import gives_again, question_of
from distsens.api.result import Result, result_from
from distsens.errors import InputError
from distsens.inputs.job.reader import JobSource, read_job, read_priors
from distsens.inputs.job.schema import EPSILON
from distsens.numerics.draws import WIDTH, interval_ends
from distsens.runs.results.prior_predictive import PriorPredictive
from distsens.runs.results.result import LocalSensitivity, Run, WhatIf, is_sharded, made_elsewhere

if TYPE_CHECKING:
    from distsens.runs.driver import Observer


def whatif(
    result: Run | PathLike,
    changes: Mapping[str, Any] | None = None,
    *,
    of: Any = None,
    width: float | None = None,
    refit: bool = False,
    out: PathLike | None = None,
    workers: int | str | None = None,
    device: str | None = None,
    address: str | None = None,
) -> WhatIf:
    """Gives the posterior under other priors, and the changes of prior that would tip each interval.

    It reweights the draws, and warns if it must decline because they cannot show the new posterior.

    Args:
        result: A result, or its folder.
        changes: New values of hyperparameters, or whole priors, by name.
        of: Quantities in place of the parameters: a table that was made from this result with `draws=True`, or
            expressions as `derive` takes them.
        width: Of the intervals, whose tipping points are sought. By default it is 0.95, or that of the table `of`.
        refit: Whether to run the job again under the new priors too.
        out: A folder for the refit.
        workers: For the refit, the number of Ray actors, 0 to stay in this process, or "auto".
        device: For the refit, "cpu", "gpu" or "auto". By default it is the run's.
        address: For the refit, that of a Ray cluster.

    Example:
        distsens.whatif(result, {"coef.sd": 1}).table
    """
    run = opened(result)
    changes = changes or {}
    if refit and made_elsewhere(run):
        raise InputError("These draws were made elsewhere, so there is no model to refit. Leave out --refit.")
    if refit and not changes:
        raise InputError("A refit needs a change of prior. Add one, as in --set coef.sd=1.")
    from distsens.posterior.questions.changes import of_quantities
    from distsens.posterior.whatif import what_if
    from distsens.runs.estimates.quantities import width_of

    width = width_of(of) if width is None else width
    interval_ends(width)
    with observed() as observer:
        refitting = partial(_refit, run, observer=observer, out=out, workers=workers, device=device, address=address)
        of_parameters = partial(what_if, run, changes, refitting if refit else None, width=width)
        changed = (
            of_parameters() if of is None else of_quantities(run, of, changes, of_parameters if refit else None, width)
        )
    warn(*changed.notes)
    return replace(changed, refit=changed.refit and result_from(changed.refit))


def _refit(
    run: Run,
    priors: Mapping[str, Any],
    *,
    observer: "Observer",
    out: PathLike | None,
    workers: Any,
    device: str | None,
    address: str | None,
) -> Run:
    from distsens.runs import single
    from distsens.runs.driver import Request
    from distsens.runs.inputs import check_same_code
    from distsens.runs.results.stored_rows import stored_rows
    from distsens.runs.shards.stored import reopened

    tables = run.info["job"] | {"priors": priors, "derived": {}}
    if len(run.data):  # which are cut to their rows already
        tables["data"] = {key: value for key, value in tables["data"].items() if key != "rows"}
    if out is None:
        tables["sampler"] = tables["sampler"] | {"keep_unit_draws": False}
    check_same_code(run)
    if is_sharded(run):
        reopened(run)  # which checks that the files are the same
    job, data = with_data(read_job(tables, workers=workers, device=device), stored_rows(run))
    return single.start(job, data, None, Request(expanded(out), address, observer))


def alternatives(
    result: Run | PathLike,
    of: Any = None,
    *,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    width: float | None = None,
    refit: bool | None = None,
    workers: int | str | None = None,
    device: str | None = None,
    address: str | None = None,
) -> pa.Table:
    """Gives quantities under our default priors, brms's, rstanarm's, a tighter set, a wider set and any of your own.

    It reweights the draws where that can be trusted, and else refits. The table has a row for each quantity and set.
    Its metadata have, under `sentence`, one that says whether a sign or an interval's holding zero ever changes.

    Args:
        result: A result, or its folder.
        of: A table that was made from this result with `draws=True`; a function that makes one of any result; or
            expressions, as `derive` takes them. By default they are the parameters, sds and correlations.
        priors: Further sets by name. Each has changes to the run's priors, as `whatif` takes them.
        width: Of the intervals. By default it is 0.95, or that of the table `of`.
        refit: False forbids refits. By default they are made, unless they would run a model's Python file.
        workers: For the refits, the number of Ray actors, 0 to stay in this process, or "auto".
        device: For the refits, "cpu", "gpu" or "auto", which is the CPU.
        address: For the refits, that of a Ray cluster.

    Example:
        distsens.alternatives(result, "exp(coef[treated])", priors={"sceptical": {"coef.sd[treated]": 0.2}})
    """
    run = opened(result)
    from distsens.posterior.comparison.alternatives import DECLINED, under_alternatives
    from distsens.posterior.comparison.ranking import Options
    from distsens.posterior.questions.changes import quantities_of
    from distsens.report.alternatives import sentence
    from distsens.runs.estimates.quantities import WIDTH_KEY, Quantities, estimates_of, from_table, width_of

    question = question_of(of) if isinstance(of, pa.Table) else of
    if isinstance(of, pa.Table) and question and refit is not False and not gives_again(question, run, of):
        question = None
    of = of(result_from(run)) if callable(of) else of

    def ask(other: Run) -> Quantities:
        if not callable(question):
            return estimates_of(other) if of is None else quantities_of(other, of)
        with silenced():  # its warnings were given when the run itself was asked
            return from_table(other, question(result_from(other)))

    why_not = _why_no_refit(run, refit, can_ask=question is not None or of is None)
    width = width_of(of) if width is None else width
    quantities = estimates_of(run) if of is None else quantities_of(run, of)
    with observed() as observer, computing_on(device, workers, address):
        options = Options(observer, workers=workers, address=address)
        table, notes = under_alternatives(quantities, None if why_not else ask, priors or {}, width, options)
    if why_not and DECLINED in table["method"].to_pylist():
        notes.append(f"The draws cannot be reweighted to some of the priors, so those rows are blank. {why_not}")
    warn(*notes)
    metadata = {"sentence": sentence(table, width)} | {WIDTH_KEY.decode(): repr(float(width))}
    return table.replace_schema_metadata(metadata)


def _why_no_refit(run: Run, refit: bool | None, *, can_ask: bool) -> str | None:
    if made_elsewhere(run):
        return "Run the model again with them, where its draws were made."
    if refit is False:
        return "Allow refits to fill them."
    if refit is None and run.info["job"]["model"].get("file"):
        return "A refit would run the model's Python file. Allow that with --refit (refit=True)."
    if not can_ask:
        return (
            "For refits, make the table `of` again in this process and leave its draws and its arguments unchanged, "
            "or give a function that makes it of any result."
        )
    return None


def check(draws: Any, priors: JobSource, *, out: PathLike | None = None) -> Result:
    """Finds which priors matter, for draws that another program made. `whatif` takes the result.

    Args:
        draws: A file, a list of files, a table in memory, or ArviZ's `InferenceData` or `DataTree`.
        priors: A TOML file with a table [priors], or a mapping like that table.
        out: A folder to write the result to.

    Example:
        distsens.check(["chain1.csv", "chain2.csv"], {"beta": {"dist": "normal", "sd": 1}})
    """
    given = read_priors(expanded(priors))
    from distsens.runs.external import check_draws

    sources = draws if isinstance(draws, list | tuple) else [draws]
    run = check_draws([*map(expanded, sources)], given, expanded(out))
    warn(*run.info["notes"])
    return warned(run)


def local_sensitivity(
    prior: Mapping[str, Any], values: Any, density: Any = None, *, log_scale: bool = False, epsilon: float = EPSILON
) -> LocalSensitivity:
    """Gives the ε-local sensitivity of one parameter to its prior.

    Args:
        prior: As a job would state it.
        values: Posterior draws, with one row a chain; or a grid, if there is a `density`.
        density: The marginal posterior on that grid.
        log_scale: Whether both are of the parameter's log, as INLA gives a precision.
        epsilon: The Hellinger distance by which the prior is moved.

    Example:
        distsens.local_sensitivity({"dist": "gamma", "shape": 1, "rate": 0.1}, draws).worst
    """
    given = read_priors({"priors": {"prior": prior}, "sensitivity": {"epsilon": epsilon}})
    from distsens.runs.sensitivity.single_prior import single_prior

    return single_prior(given, values, density, log_scale=log_scale)


def prior_predictive(
    job: JobSource, *, data: Any = None, draws: int = 500, seed: int | None = None, width: float = WIDTH
) -> PriorPredictive:
    """Draws data sets from a job's priors, to set beside its data. It fits nothing, and warns of what it finds.

    Args:
        job: The path of a TOML file, or a mapping with the same keys.
        data: A path, a data frame or an Arrow table, in place of the job's data.
        draws: The number of data sets.
        seed: It replaces the job's. The same seed gives the same data sets.
        width: Of the range, from `lower` to `upper`, of each statistic over the data sets.

    Example:
        check = distsens.prior_predictive({"model": {"formula": "y ~ x + (1 | unit)"}}, data=frame)
        distsens.plots.prior_predictive(check)
    """
    stated, data = with_data(read_job(expanded(job), seed=seed, draws=draws), data)
    interval_ends(width)
    from distsens.inputs.formulas.parsing.misreadings import check_keys
    from distsens.posterior.prior_predictive import from_priors
    from distsens.runs import inputs

    check_keys(stated.model)
    simulated = from_priors(stated, inputs.source_of(stated, data), stated.sampler.draws, width)
    warn(*simulated.notes)
    return simulated
