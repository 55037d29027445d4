"""Ranks runs on the same data, by their evidence and by cross-validation: by whichever they have."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Listener, Scheduler
from distsens.engine.tasks import Plan
from distsens.errors import InputError
from distsens.inputs.job.reader import validated
from distsens.inputs.job.schema import WorkersSpec
from distsens.numerics.backend.compiled import enable_cache, jax_settings
from distsens.numerics.backend.limits import usable_cores
from distsens.numerics.backend.memory import check_fits
from distsens.posterior.comparison import bayes_factors, same_data
from distsens.posterior.comparison.cross_validation import (
    ShardedValidation,
    Validation,
    folds_of,
    kfold_plan,
    loo_plan,
    validation_of,
)
from distsens.posterior.comparison.evidence import Figure, log_evidence, sensitivity_plan
from distsens.posterior.comparison.outcomes import Comparison, CrossValidation, error_of_sum
from distsens.posterior.observations import why_not
from distsens.posterior.questions.estimates import group_sizes
from distsens.runs.placement import where_for
from distsens.runs.results import schemas
from distsens.runs.results.result import Run, is_sharded
from distsens.runs.shards.stored import in_reach, reopened, with_all_rows

A_SCORE = 200  # bytes for a row of the table, with its copies
WORTH_RAY = 1e9  # rows times draws, which is about half a minute on one core


@dataclass(frozen=True)
class Options:
    listener: Listener
    by: str | None = None
    folds: int | None = None
    refit: bool = False
    seed: int = 1
    workers: int | str | None = None
    address: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.seed, int | np.integer) or self.seed < 0:
            raise InputError(f"The seed cannot be {self.seed!r}. Give a whole number that is not negative.")
        self.where(worth_ray=False)

    def where(self, *, worth_ray: bool) -> Where:
        given = {"workers": "auto" if self.workers is None else self.workers}
        asked = validated(WorkersSpec, given, "In the options, ").workers
        return where_for(asked, self.address, usable_cores() if worth_ray else 1)


def _suits_shards(result: Run, options: Options) -> bool:
    """A refit needs all the rows, and so does leaving out a unit that the shards share."""
    if not is_sharded(result) or options.folds is not None or options.refit:
        return False
    dealt_by = result.info["data"]["shards"].get("dealt_by", options.by)
    return options.by == dealt_by or options.by not in group_sizes(result)


@jax_settings()
def cross_validate(result: Run, options: Options) -> CrossValidation:
    if _suits_shards(result, options):
        count = group_sizes(result).get(options.by, 0) if options.by else result.info["data"]["rows"]
        check_fits(A_SCORE * count, "The table of scores", "Leave out whole units, with `by`.")
        with _scheduler(options, result.info["data"]["rows"] * len(result.draws)) as scheduler:
            scratch = result.path if options.address else None  # the run's own folder is one that the nodes can see
            with reopened(result, scheduler).dealt(scheduler, scratch) as data:
                sharded = ShardedValidation(in_reach(result, data), data, options.by, options.seed)
                return scheduler.run(loo_plan(sharded, refit=False))[0]
    validation = _validation(with_all_rows(result), options)
    with _scheduler(options, validation.cells) as scheduler:
        return scheduler.run(_plan(validation, options))[0]


@jax_settings()
def compare(results: Sequence[Run], options: Options, *, with_elpd: bool = True) -> Comparison:
    """It needs the evidence of every run, or else the elpd of every run."""
    in_shards = all(_suits_shards(result, options) for result in results) and same_data.share_files(results)
    names = same_data.checked_names(results := results if in_shards else list(map(with_all_rows, results)))
    # Sharded runs are scored one after another, so that the scratch folder holds the shards of only one.
    of_each, no_elpd = _of_each(
        cross_validate if in_shards else _validation, results if with_elpd else [], names, options
    )
    validations = [] if in_shards else of_each
    if any(result.log_evidence is None for result in results):
        options.listener.say("Some of these runs recorded no evidence. Bridge sampling is tried where it can be.")
    with threadpool_limits(1, "blas"):
        evidences = [log_evidence(result, options.seed, may_run_code=options.refit) for result in results]
    faults = [
        f"{name} has no evidence: {of_run.fault}."
        for name, of_run in zip(names, evidences, strict=True)
        if of_run.fault
    ]
    if faults and not of_each:
        instead = ["`compare` ranks these runs by LOO."] * (not with_elpd and not any(map(why_not, results)))
        raise InputError(" ".join([faults[0], *no_elpd, *instead]))
    ranked = sorted(
        (number for number, of_run in enumerate(evidences) if not of_run.fault),
        key=lambda number: -evidences[number].value,
    )
    rivals = ranked if len(ranked) > 1 else []
    with _scheduler(options, sum(validation.cells for validation in validations)) as scheduler:
        outcomes = scheduler.run(
            *(
                sensitivity_plan(results[number], evidences[number], options.seed, refit=options.refit)
                for number in rivals
            ),
            *(_plan(validation, options) for validation in validations),
        )
    changes = outcomes[: len(rivals)]
    scores = of_each if in_shards else outcomes[len(rivals) :]
    sensitivity, notes = bayes_factors.sensitivity_of(
        [names[number] for number in rivals], [evidences[number] for number in rivals], changes, refit=options.refit
    )
    notes += [f"{fault} The runs are ranked by their elpd." for fault in faults] + no_elpd
    notes += same_data.unlike_scores(validations)
    order, rows = sorted(range(len(results)), key=lambda number: -scores[number].elpd) if faults else ranked, []
    for number in order:
        name, verdict = names[number], results[number].verdict
        row = {"run": name, "verdict": verdict} | bayes_factors.most_influential(sensitivity, name)
        row |= _of_evidence(evidences[number], evidences[rivals[0]] if rivals else None)
        if scores:
            positions, remarks = np.arange(len(scores[number].table)), list[str]()  # shards give them in one order
            if validations:
                positions, remarks = same_data.paired(validations[number], validations[order[0]])
            row |= _of_elpd(scores[number], scores[order[0]].pointwise[positions])
            notes += [f"{name}: {note}" for note in (*scores[number].notes, *remarks)]
        if verdict != "ok" and not (scores and options.folds is None):
            notes.append(f"{name}: The run's verdict is {verdict}, and that goes for its evidence too.")
        rows.append(row)
    how = f"in {options.folds} folds" if options.folds else "one at a time"
    left_out = f"{scores[0].left_out} {how}" if scores else ""
    return Comparison(pa.Table.from_pylist(rows, schemas.COMPARISON), sensitivity, left_out, notes)


def _of_evidence(evidence: Figure, best: Figure | None) -> dict[str, Any]:
    if evidence.fault:
        return {}
    figures = {"log_evidence": evidence.value, "log_evidence_se": evidence.se}
    if best:
        error = 0.0 if evidence is best else np.hypot(evidence.se, best.se)
        figures |= {"log_bayes_factor": evidence.value - best.value, "se": error}
    return figures


def _of_elpd(scores: CrossValidation, of_first: np.ndarray) -> dict[str, Any]:
    differences, unreliable = scores.pointwise - of_first, np.sum(~scores.table["reliable"].to_numpy())
    figures = {"elpd": scores.elpd, "elpd_se": scores.se, "unreliable": unreliable}
    return figures | {"elpd_diff": differences.sum(), "elpd_diff_se": error_of_sum(differences)}


def _validation(result: Run, options: Options) -> Validation:
    validation = validation_of(result, options.by, options.seed)
    if options.folds is not None:
        folds_of(validation, options.folds)  # to refuse a bad number before Ray starts
    return validation


def _of_each(
    validate: Callable[[Run, Options], Any], results: Sequence[Run], names: list[str], options: Options
) -> tuple[list[Any], list[str]]:
    """What `validate` gives for each run; or a note on why not, which is an error if `by` or `folds` was given."""
    validations = []
    for name, result in zip(names, results, strict=False):
        try:
            validations.append(validate(result, options))
        except InputError as error:
            if options.by is not None or options.folds is not None:
                raise InputError(f"{name}: {error}") from None
            return [], [f"There is no elpd, because of {name}. {error}"]
    return validations, []


def _plan(validation: Validation, options: Options) -> Plan[CrossValidation]:
    return loo_plan(validation, refit=options.refit) if options.folds is None else kfold_plan(validation, options.folds)


@contextmanager
def scheduler_for(options: Options, *, worth_ray: bool) -> Iterator[Scheduler]:
    where, listener = options.where(worth_ray=worth_ray), options.listener
    with open_pool(where, ["loo", "refit"], enable_cache, listener.say) as pool, threadpool_limits(1, "blas"):
        yield Scheduler(pool, listener)


def _scheduler(options: Options, cells: int) -> AbstractContextManager[Scheduler]:
    return scheduler_for(options, worth_ray=options.folds is not None or cells > WORTH_RAY)
