"""The functions that ask what the priors do."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyarrow as pa

from distsens.actions import PathLike, check_external_draws, opened, simulate_from_priors, under_other_priors
from distsens.api.notes import Logged, warn, warned
from distsens.api.repeated import question_of
from distsens.api.result import Result, result_from
from distsens.job.reader import JobSource, read_priors
from distsens.job.schema import EPSILON
from distsens.results.prior_predictive import PriorPredictive
from distsens.results.result import LocalSensitivity, Run, WhatIf, made_elsewhere


def whatif(
    result: Run | PathLike,
    changes: Mapping[str, Any] | None = None,
    *,
    of: Any = None,
    width: float | None = None,
    refit: bool = False,
    out: PathLike | None = None,
    workers: int | str | None = None,
    address: str | None = None,
) -> WhatIf:
    """Gives the posterior under other priors, and the changes of prior that would tip each interval.

    It reweights the draws, and warns if it must decline because they cannot show the new posterior.

    Args:
        result: A result, or its folder.
        changes: New values of hyperparameters, or whole priors, by name.
        of: Quantities in place of the parameters: a table that was made from this result with `draws=True`, or
            expressions as `derive` takes them.
        width: Of the intervals whose tipping points are sought. By default it is that of the table `of`, or 0.9.
        refit: Whether to run the job again under the new priors too.
        out: A folder for the refit.
        workers: For the refit, the number of Ray actors, 0 to stay in this process, or "auto".
        address: For the refit, that of a Ray cluster.

    Example:
        distsens.whatif(result, {"coef.sd": 1}).table
    """
    options = {"out": out, "workers": workers, "address": address}
    with Logged() as observer:
        if of is None:
            found = under_other_priors(result, changes or {}, observer if refit else None, width, **options)
        else:
            run = opened(result)
            from distsens.questions.what_if import of_quantities  # loads JAX

            refitting = partial(under_other_priors, run, changes or {}, observer, **options) if refit else None
            found = of_quantities(run, of, changes or {}, refitting, width)
    warn(*found.notes)
    return replace(found, refit=found.refit and result_from(found.refit))


def alternatives(
    result: Run | PathLike,
    of: Any = None,
    *,
    priors: Mapping[str, Mapping[str, Any]] | None = None,
    width: float | None = None,
    refit: bool | None = None,
    workers: int | str | None = None,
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
        width: Of a further interval, from `lower` to `upper`. By default it is that of the table `of`.
        refit: False forbids refits. By default they are made, unless they would run a model's Python file.
        workers: For the refits, the number of Ray actors, 0 to stay in this process, or "auto".
        address: For the refits, that of a Ray cluster.

    Example:
        distsens.alternatives(result, "exp(coef[treated])", priors={"sceptical": {"coef.sd[treated]": 0.2}})
    """
    run = opened(result)
    from distsens.comparison.alternatives import DECLINED, under_alternatives  # loads JAX
    from distsens.comparison.ranking import Options
    from distsens.questions.quantities import Quantities, estimates_of, from_table, width_of
    from distsens.questions.what_if import quantities_of
    from distsens.report.alternatives import sentence

    question = question_of(of) if isinstance(of, pa.Table) else of
    of = of(result_from(run)) if callable(of) else of

    def ask(other: Run) -> Quantities:
        if not callable(question):
            return estimates_of(other) if of is None else quantities_of(other, of)
        with warnings.catch_warnings(action="ignore"):  # they were given when the run itself was asked
            return from_table(other, question(result_from(other)))

    why_not = _why_no_refit(run, refit, can_ask=question is not None or of is None)
    width = width_of(of) if width is None and isinstance(of, pa.Table) else width
    quantities = estimates_of(run) if of is None else quantities_of(run, of)
    with Logged() as observer:
        options = Options(observer, workers=workers, address=address)
        table, notes = under_alternatives(quantities, None if why_not else ask, priors or {}, width, options)
    if why_not and DECLINED in table["method"].to_pylist():
        notes.append(f"The draws cannot be reweighted to some of the priors, so those rows are blank. {why_not}")
    warn(*notes)
    metadata = {"sentence": sentence(table, width)} | ({} if width is None else {"distsens.width": repr(float(width))})
    return table.replace_schema_metadata(metadata)


def _why_no_refit(run: Run, refit: bool | None, *, can_ask: bool) -> str | None:
    if made_elsewhere(run):
        return "Run the model again with them, where its draws were made."
    if refit is False:
        return "Allow refits to fill them."
    if refit is None and run.info["job"]["model"].get("file"):
        return "A refit would run the model's Python file. Allow that with --refit (refit=True)."
    if not can_ask:
        return "For refits, make the table `of` again in this process, or give a function that makes it of any result."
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
    found = check_external_draws(draws if isinstance(draws, list | tuple) else [draws], priors, out)
    warn(*found.info["notes"])
    return warned(found)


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
    from distsens.sensitivity.single_prior import single_prior  # loads JAX

    return single_prior(given, values, density, log_scale=log_scale)


def prior_predictive(job: JobSource, *, data: Any = None, draws: int = 500, seed: int | None = None) -> PriorPredictive:
    """Draws data sets from a job's priors, to set beside its data. It fits nothing, and warns of what it finds.

    Args:
        job: The path of a TOML file, or a mapping with the same keys.
        data: A path, a data frame or an Arrow table, in place of the job's data.
        draws: The number of data sets.
        seed: It replaces the job's. The same seed gives the same data sets.

    Example:
        check = distsens.prior_predictive({"model": {"formula": "y ~ x + (1 | unit)"}}, data=frame)
        distsens.plots.prior_predictive(check)
    """
    found = simulate_from_priors(job, data=data, draws=draws, seed=seed)
    warn(*found.notes)
    return found
