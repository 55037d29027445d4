"""Leave-one-out and K-fold cross-validation, as plans of tasks."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, to_batch
from distsens.errors import InputError, listed, quoted, suggestion
from distsens.inputs.labels import sort_order
from distsens.inputs.shards.files import ROW
from distsens.inputs.sources import Source
from distsens.models.terms.folded import folded
from distsens.models.terms.tastes import TasteTerm
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.memory import check_fits
from distsens.posterior.comparison import psis, refits
from distsens.posterior.comparison.integrals import unit_codes
from distsens.posterior.comparison.outcomes import CrossValidation
from distsens.posterior.comparison.pointwise import Scorer
from distsens.posterior.observations import Pointwise, observed_of, with_rows
from distsens.posterior.posterior import Part, Posterior, posterior_of, posterior_on, with_terms_folded
from distsens.posterior.stored_effects import evenly
from distsens.runs.results.result import Run, altered, with_verdict
from distsens.runs.results.stored_rows import stored_rows
from distsens.runs.shards.stored import Reopened, numbered

MOST_DRAWS, MOST_REFITS = 2000, 30
LARGEST_MCSE = 0.5  # of one elpd from a refit: past it, a few draws make up the whole mean
METHODS = np.array(["weighted", "integrated", "refit"], dtype=object)


@dataclass(frozen=True)
class Validation:
    """A run whose rows, or the units of one of whose terms, are to be left out in turn."""

    result: Run
    scorer: Scorer
    by: str | None
    term: int | None

    @property
    def codes(self) -> np.ndarray:
        """For each observation, the number of what it is left out with."""
        points = self.scorer.points
        return np.arange(points.places.shape[1]) if self.term is None else unit_codes(points, self.term)

    @cached_property
    def numbers(self) -> np.ndarray:
        """Of all that can be left out. An area of a map may have no row."""
        return np.unique(self.codes)

    @property
    def count(self) -> int:
        return len(self.numbers)

    @property
    def things(self) -> str:
        design = self.scorer.points.design
        return "units" if self.by else "tasks" if design.tasks and not design.categories else "rows"

    @property
    def cells(self) -> int:
        return self.scorer.points.places.size * self.draw_count

    @property
    def draw_count(self) -> int:
        return len(self.scorer.posterior.draws)

    def tasks(self) -> list[Task]:
        shared = Shared(replace(self, result=altered(self.result, effects=self.result.effects[:0])), "validation")
        return [Task("loo", _left_out, (shared, part)) for part in self.scorer.parts(self.term)]

    def labels(self, numbers: np.ndarray) -> tuple[str, np.ndarray]:
        """What the things with these numbers are called: by unit, or by their first row in the run's data, from 1."""
        points = self.scorer.points
        if self.term is None:
            return "row", points.design.columns.rows[points.places[0, numbers]] + 1
        return "unit", np.array(points.groupings[self.term].units.levels, dtype=object)[numbers]

    def batch(self, figures: dict[str, np.ndarray]) -> pa.RecordBatch:
        """Rows of the user's table, with the number of each as a last column."""
        efficiency = min(1.0, np.median(self.result.summary["ess"]) / self.draw_count)
        kind, labels = self.labels(figures["number"])
        return pa.record_batch(
            {
                kind: labels,
                "elpd": figures["elpd"],
                "mcse": figures["mcse"] / np.sqrt(efficiency),
                "pareto_k": pa.array(figures["pareto_k"], from_pandas=True),
                "method": pa.array(METHODS).take(figures["method"]),
                "reliable": figures["reliable"],
                "number": figures["number"],
            }
        )

    def in_order(self, table: pa.Table) -> pa.Table:
        return table.sort_by("number").drop_columns("number")


@dataclass(frozen=True)
class ShardedValidation:
    """A sharded run whose rows or units are to be left out. Each shard is one task, with a `Validation` of its own."""

    result: Run
    data: Reopened
    by: str | None
    seed: int

    @property
    def things(self) -> str:
        return "units" if self.by else "tasks" if self.data.store.model.task else "rows"

    @property
    def draw_count(self) -> int:
        count = len(self.result.effects) or len(self.result.draws)
        return len(range(count)[evenly(count, MOST_DRAWS)])

    def tasks(self) -> list[Task]:
        shared = Shared(self, "validation")
        return [Task("loo", _left_out_of_shard, (shared, number)) for number in self.data.record["filled"]]

    def in_order(self, table: pa.Table) -> pa.Table:
        table = table.drop_columns("number")
        if self.by:
            return table.take(sort_order(table["unit"]))
        return numbered(table, self.result)


def validation_of(result: Run, by: str | None, seed: int, posterior: Posterior | None = None) -> Validation:
    """A `posterior` is that of one shard."""
    posterior = posterior or with_rows(result, seed, MOST_DRAWS, "pointwise log likelihood")
    # A series is left out, or integrated out, as a whole.
    terms = tuple(folded(term, np.inf) if term.group.name == by else folded(term) for term in posterior.terms)
    posterior = with_terms_folded(posterior, terms)
    points = posterior.fitted_points()
    names = [grouping.name for grouping in points.groupings]
    if by is not None and by not in names:
        advice = suggestion(str(by), names) if names else "It has no unit term, so leave out rows."
        raise InputError(f"The model has no grouping {quoted(by)} to leave out. {advice}")
    if by is not None and any(isinstance(term, TasteTerm) for term in posterior.fitted.regression.terms):
        raise InputError(
            "The households of a constrained or mixture model cannot be integrated out accurately, so they cannot be "
            "left out whole. Leave out tasks, by giving no grouping."
        )
    return Validation(result, Scorer(posterior, points), by, None if by is None else names.index(by))


def loo_plan(validation: Validation | ShardedValidation, *, refit: bool) -> Plan[CrossValidation]:
    """Only a whole table can be refitted."""
    batches = yield Stage("Leaving out", validation.tasks())
    table = validation.in_order(pa.Table.from_batches(batches))
    bad, notes = np.flatnonzero(~table["reliable"].to_numpy()), list[str]()
    if refit and isinstance(validation, Validation) and 0 < len(bad) <= MOST_REFITS:
        folds = list(validation.numbers[bad, None])
        columns = {name: table[name].to_numpy().copy() for name in ("elpd", "mcse", "method", "reliable")}
        for position, fold, (scores, fault) in zip(bad, folds, (yield from _refits(validation, folds)), strict=True):
            if scores:
                for name, column in columns.items():
                    column[position] = scores[name][0].as_py()
            notes += [f"Without {_named(validation, fold)}: {fault}"] * bool(fault)
        table = pa.table({name: columns.get(name, table[name]) for name in table.column_names}, table.schema)
    elif len(bad):
        notes.append(_unreliable_note(table, bad, validation))
    return CrossValidation(table, validation.things, None, with_verdict(validation.result, notes))


def _unreliable_note(table: pa.Table, bad: np.ndarray, validation: Validation | ShardedValidation) -> str:
    which = _first_few(table.column_names[0], table.column(0).take(bad[:6]).to_pylist())
    advice = "Refit without each, with --refit (refit=True in Python)."
    if len(bad) > MOST_REFITS:
        advice = "They are too many to refit one at a time: use kfold, or compare with --folds 10 (folds=10)."
    return (
        f"Pareto k is above {psis.largest_k(validation.draw_count):.2g} for {len(bad):,} of the {len(table):,} "
        f"{validation.things} ({which}), so the elpd is unreliable, and probably too high. {advice}"
    )


def kfold_plan(validation: Validation, folds: Any) -> Plan[CrossValidation]:
    fold_of = folds_of(validation, folds)
    outcomes = yield from _refits(validation, [validation.numbers[fold_of == fold] for fold in range(folds)])
    for fold, (scores, fault) in enumerate(outcomes, 1):
        if not scores:
            raise InputError(f"Without fold {fold} of {folds}: {fault} More folds, or loo, leave out less at a time.")
    notes = [f"Without fold {fold}: {fault}" for fold, (_, fault) in enumerate(outcomes, 1) if fault]
    table = validation.in_order(pa.Table.from_batches([scores for scores, _ in outcomes]))
    return CrossValidation(table.append_column("fold", pa.array(fold_of + 1)), validation.things, folds, notes)


def folds_of(validation: Validation, folds: Any) -> np.ndarray:
    """They are dealt at random, by the seed and the count alone, so that two models get the same folds."""
    if not isinstance(folds, int | np.integer) or not 2 <= folds <= validation.count:
        raise InputError(
            f"There cannot be {quoted(folds)} folds of {validation.count:,} {validation.things}. "
            f"Give a whole number from 2 to {validation.count:,}."
        )
    return validation.scorer.posterior.stream.child("folds").generator().permutation(validation.count) % folds


@jax_settings()
def log_likelihoods(result: Run, seed: int) -> Pointwise:
    """All at once, for ArviZ."""
    posterior = with_rows(result, seed, None, "pointwise log likelihood")
    scorer, design = Scorer(posterior, points := posterior.fitted_points()), posterior.fitted.design
    shape = len(posterior.draws), points.places.shape[1]
    check_fits(16 * shape[0] * shape[1], "The pointwise log likelihood", "Use fewer draws.")
    by_draw = np.empty(shape)
    for part in scorer.parts(None):
        for scored in scorer.by_row(part):
            by_draw[:, scored.numbers] = scored.log_likelihood.T
    return Pointwise(design.response_name, posterior.rows, observed_of(points), by_draw)


def _left_out(validation: Validation, part: Part) -> pa.RecordBatch:
    figures = gather([_scores(validation.scorer, part, validation.term)])
    scores = psis.Scores(*(figures[name] for name in psis.Scores._fields))
    return validation.batch(figures | {"reliable": ~scores.heavier_than(psis.largest_k(validation.draw_count))})


def _left_out_of_shard(sharded: ShardedValidation, number: int) -> pa.RecordBatch:
    """A row is numbered by its position in the files."""
    rows = sharded.data.store.rows_of(number)
    posterior = posterior_on(sharded.result, sharded.data.problem(rows), sharded.seed, MOST_DRAWS, number)
    validation = validation_of(sharded.result, sharded.by, sharded.seed, posterior)
    batch = pa.concat_batches([_left_out(validation, part) for part in validation.scorer.parts(validation.term)])
    return (
        batch if sharded.by else batch.set_column(0, "row", pa.array(rows[ROW].to_numpy()[batch["row"].to_numpy() - 1]))
    )


def _scores(scorer: Scorer, part: Part, term: int | None) -> pa.RecordBatch:
    blocks = scorer.scores_by_row(part) if term is None else scorer.by_unit(part, term)
    columns = (
        {"number": scored.numbers, "method": scored.integrated.astype(int)} | scored.scores._asdict()
        for scored in blocks
    )
    return pa.concat_batches([to_batch(of_block) for of_block in columns])


def _refits(validation: Validation, folds: list[np.ndarray]) -> Plan[list[tuple[pa.RecordBatch | None, str]]]:
    """For each fold its scores, if there are any, and anything that went wrong."""
    result, codes = validation.result, validation.codes
    shared = (
        refits.job_of(result),
        Shared(stored_rows(result), "data"),
        Shared(validation.scorer.posterior, "posterior"),
    )
    tasks = [Task("refit", _held_out, (*shared, np.isin(codes, fold), validation.term)) for fold in folds]
    outcomes = []
    for batch in (yield Stage("Refits", tasks)):
        scores, fault = None, batch.schema.metadata[b"fault"].decode()
        if len(batch):
            figures = gather([batch])
            reliable = figures["mcse"] < LARGEST_MCSE
            scores = validation.batch(figures | {"method": np.full(len(batch), 2), "reliable": reliable})
            if not reliable.all():
                fault += f" Too few draws predict {_named(validation, figures['number'][~reliable])}."
        outcomes.append((scores, fault.strip()))
    return outcomes


def _held_out(
    job: dict[str, Any], data: Source, whole: Posterior, held: np.ndarray, term: int | None
) -> pa.RecordBatch:
    places = whole.fitted_points().places[:, held]
    rows = places[places >= 0]
    try:
        refit = refits.refitted(job, refits.without(data, whole, rows))
        if refit.verdict == "failed":
            raise InputError(f"The refit failed. {refit.reasons[0]}")
        posterior = posterior_of(refit, whole.stream.seed, MOST_DRAWS)
        scorer = Scorer(*refits.on_all_rows(posterior, whole, data.data, rows), held)
    except InputError as error:
        return pa.record_batch({}).replace_schema_metadata({"fault": f"The model cannot be fitted and scored. {error}"})
    batch = pa.concat_batches([_scores(scorer, part, term) for part in scorer.parts(term)])
    fault = "" if refit.verdict == "ok" else f"The refit's verdict is {refit.verdict}. {refit.reasons[0]}"
    return batch.replace_schema_metadata({"fault": fault})


def _named(validation: Validation, numbers: np.ndarray) -> str:
    return _first_few(*validation.labels(numbers[:6]))


def _first_few(kind: str, labels: Any) -> str:
    shown = listed(labels[:5]) if kind == "unit" else ", ".join(map(str, labels[:5]))
    return f"{kind}{'s' * (len(labels) > 1)} {shown}" + " and more" * (len(labels) > 5)
