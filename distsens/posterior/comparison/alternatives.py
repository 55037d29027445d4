"""Any quantities under other sets of priors: by reweighting where that can be trusted, and else by a refit."""

import pickle
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.distributions.priors.alternatives import DEFAULT, Priors
from distsens.engine.tasks import Plan, Shared, Stage, Task
from distsens.errors import InputError, RunError, quoted
from distsens.inputs.job.reader import read_job, read_priors
from distsens.inputs.job.settings import changed
from distsens.inputs.sources import Source
from distsens.numerics.backend import device
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.draws import Draws
from distsens.posterior.comparison import refits
from distsens.posterior.comparison.ranking import Options, scheduler_for
from distsens.runs import single
from distsens.runs.driver import Request
from distsens.runs.estimates.other_priors import alternative_priors, log_ratios, needs_refit
from distsens.runs.estimates.quantities import Quantities, interval_figures
from distsens.runs.estimates.stored_priors import attached_priors
from distsens.runs.results.result import Run, is_sharded, made_elsewhere
from distsens.runs.results.stored_rows import stored_rows
from distsens.sensitivity.reweight import weigh

STATED = "stated"  # the run's own priors, unless they are the defaults
FIT, REWEIGHTED, REFIT, DECLINED = "fit", "reweighted", "refit", "declined"
LEAST_EFFICIENCY = 0.35  # the effective share of the draws that weights must leave for an interval's ends
WORTH_RAY = 30.0  # seconds of refits


class Alternatives(NamedTuple):
    table: pa.Table
    notes: list[str]


@jax_settings()
def under_alternatives(
    quantities: Quantities,
    ask: Callable[[Run], Quantities] | None,
    added: Mapping[str, Mapping[str, Any]],
    width: float,
    options: Options,
) -> Alternatives:
    """`ask` gives the same quantities of a refit. Without it, what cannot be reweighted is declined."""
    run, (draws, rows) = quantities.run, quantities.in_chains()
    attached, sets, notes = attached_priors(run), _sets(run, added), list(quantities.warnings)
    figures = {name: (FIT, interval_figures(draws, width, quantities.against)) for name in list(sets)[:1]}
    for name, priors in list(sets.items())[1:]:
        ratio = sum(log_ratios(run, attached, priors).values(), np.zeros(len(run.draws)))[rows]
        if not needs_refit(run, attached, priors) and (weights := _trusted(ratio, draws)) is not None:
            figures[name] = REWEIGHTED, interval_figures(draws, width, quantities.against, weights)
    left = {name: priors for name, priors in sets.items() if name not in figures}
    if left and ask and not made_elsewhere(run):
        for name, refit in _refits(run, left, options).items():
            if isinstance(refit, str):
                notes.append(f"There are no figures under the priors {quoted(name)}. {refit}")
                continue
            if refit.verdict != "ok":
                notes.append(f"The refit under the priors {quoted(name)} is {refit.verdict}. {' '.join(refit.reasons)}")
            again = ask(refit).named(quantities.names).in_chains()[0]
            figures[name] = REFIT, interval_figures(again, width, quantities.against)
    return Alternatives(_table(quantities, list(sets), figures, width), notes)


def _sets(run: Run, added: Mapping[str, Mapping[str, Any]]) -> dict[str, Priors]:
    """The run's own priors come first."""
    stated, sets = run.info["job"]["priors"], alternative_priors(run)
    if not stated:
        raise InputError("This run states no prior that could be changed. Declare its priors, and run it again.")
    sets = sets if sets.get(DEFAULT) == stated else {STATED: stated} | sets
    terms = {prior.subject.name: prior.block.terms for prior in attached_priors(run)}
    for name, changes in added.items():
        if name in sets or not isinstance(changes, Mapping) or "dist" in changes:
            raise InputError(
                f"{quoted(name)} cannot name a set of priors. Give each set a new name and its changes, as in "
                '{"sceptical": {"coef.sd[treated]": 0.2}}.'
            )
        sets = sets | {str(name): changed(stated, terms, changes)}
        read_priors({"priors": sets[str(name)]})
    return sets


def _trusted(log_ratio: np.ndarray, draws: Draws) -> np.ndarray | None:
    weights = weigh(log_ratio, draws)
    is_even = len(log_ratio) * LEAST_EFFICIENCY * (weights.shares @ weights.shares) <= 1
    return weights.shares if is_even and not weights.fault else None


def _refits(run: Run, sets: dict[str, Priors], options: Options) -> dict[str, Run | str]:
    """Each is a run, or why there is none."""
    job = refits.job_of(run)
    if job["sampler"]["method"] == "gibbs":  # most other priors are not conjugate
        job["sampler"] = {key: job["sampler"][key] for key in ("draws", "chains")}
    jobs = [job | {"priors": priors, "device": device.current().name} for priors in sets.values()]
    if is_sharded(run):  # each fit has the whole pool
        request = Request(None, options.address, refits.Quiet())
        fits = [partial(single.start, read_job(job, workers=options.workers), None, None, request) for job in jobs]
        runs = list(map(_tried, fits))
    else:
        worth_ray = len(jobs) > 1 and run.info["timings"].get("total", 0) * len(jobs) > WORTH_RAY
        with scheduler_for(options, worth_ray=worth_ray) as scheduler:
            (runs,) = scheduler.run(_plan(jobs, stored_rows(run)))
    return dict(zip(sets, runs, strict=True))


def _plan(jobs: list[dict[str, Any]], data: Source | None) -> Plan[list[Run | str]]:
    shared = Shared(data, "data")
    batches = yield Stage("Refits", [Task("refit", _refit, (job, shared)) for job in jobs])
    return [pickle.loads(batch["run"][0].as_py()) for batch in batches]


def _refit(job: dict[str, Any], data: Source | None) -> pa.RecordBatch:
    run = _tried(lambda: refits.refitted(job, data))
    return pa.record_batch({"run": pa.array([pickle.dumps(run)], pa.large_binary())})


def _tried(fit: Callable[[], Run]) -> Run | str:
    try:
        run = fit()
    except (InputError, RunError) as error:
        return str(error)
    return f"The refit failed. {run.reasons[0]}" if run.verdict == "failed" else run


def _table(
    quantities: Quantities, names: list[str], figures: dict[str, tuple[str, dict[str, np.ndarray]]], width: float
) -> pa.Table:
    """A quantity's rows are together. `move` is the largest change of its median or an end, in the run's own sds."""
    first = figures[names[0]][1]
    levels = ("lower", "q50", "upper")
    count, parts = len(quantities.names), []
    for name in names:
        method, columns = figures.get(name, (DECLINED, {}))
        part = pa.table({"quantity": quantities.names, "alternative": [name] * count, "method": [method] * count})
        if columns:
            change = np.max([np.abs(columns[level] - first[level]) for level in levels], axis=0)
            for key, column in (columns | {"move": change / np.where(first["sd"] > 0, first["sd"], np.inf)}).items():
                part = part.append_column(key, pa.array(column))
        parts.append(part)
    table = pa.concat_tables(parts, promote_options="default")
    return table.take(np.arange(len(table)).reshape(len(names), count).T.ravel())
