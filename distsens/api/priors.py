"""The functions that ask what the priors do."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from distsens.actions import PathLike, check_external_draws, opened, simulate_from_priors, under_other_priors
from distsens.api.notes import Logged, warn, warned
from distsens.api.result import Result, result_from
from distsens.job.reader import JobSource, read_priors
from distsens.job.schema import EPSILON
from distsens.results.prior_predictive import PriorPredictive
from distsens.results.result import LocalSensitivity, Run, WhatIf


def whatif(
    result: Run | PathLike,
    changes: Mapping[str, Any] | None = None,
    *,
    of: Any = None,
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
            found = under_other_priors(result, changes or {}, observer if refit else None, **options)
        else:
            run = opened(result)
            from distsens.questions.what_if import of_quantities  # loads JAX

            refitting = partial(under_other_priors, run, changes or {}, observer, **options) if refit else None
            found = of_quantities(run, of, changes or {}, refitting)
    warn(*found.notes)
    return replace(found, refit=found.refit and result_from(found.refit))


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
