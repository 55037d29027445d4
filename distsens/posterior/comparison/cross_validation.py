"""Leave-one-out and K-fold cross-validation, as plans of tasks."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, to_batch
from distsens.errors import InputError, listed, quoted, suggestion
from distsens.inputs.sources import Source
from distsens.models.terms.folded import folded
from distsens.models.terms.tastes import TasteTerm
from distsens.numerics.compiled import jax_settings
from distsens.numerics.memory import check_fits
from distsens.posterior.comparison import psis, refits
from distsens.posterior.comparison.integrals import unit_codes
from distsens.posterior.comparison.outcomes import CrossValidation
from distsens.posterior.comparison.pointwise import Scorer
from distsens.posterior.observations import Pointwise, observed_of, with_rows
from distsens.posterior.posterior import Part, Posterior, posterior_of, with_terms_folded
from distsens.runs.results.result import Run, with_verdict
from distsens.runs.results.stored_rows import stored_rows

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
        return self.scorer.points.places.size * len(self.scorer.posterior.draws)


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


def loo_plan(validation: Validation, *, refit: bool) -> Plan[CrossValidation]:
    scorer, things, shared = validation.scorer, validation.things, Shared(validation.scorer, "scorer")
    tasks = [Task("loo", _scores, (shared, part, validation.term)) for part in scorer.parts(validation.term)]
    found = _in_order((yield Stage("Leaving out", tasks)))
    limit, notes = psis.largest_k(len(scorer.posterior.draws)), list[str]()
    found["reliable"] = ~psis.Scores(*(found[name] for name in psis.Scores._fields)).heavier_than(limit)
    bad = np.flatnonzero(~found["reliable"])
    if refit and 0 < len(bad) <= MOST_REFITS:
        folds = list(validation.numbers[bad, None])
        for at, fold, (scores, fault) in zip(bad, folds, (yield from _refits(validation, folds)), strict=True):
            for name in ("elpd", "mcse", "method", "reliable") if scores else ():
                found[name][at] = scores[name][0]
            notes += [f"Without {_named(validation, fold)}: {fault}"] * bool(fault)
    elif len(bad):
        notes.append(
            unreliable_note(limit, len(bad), validation.count, things, _named(validation, validation.numbers[bad]))
        )
    return _outcome(validation, found, None, notes)


def unreliable_note(limit: float, bad: int, count: int, things: str, which: str) -> str:
    advice = "Refit without each, with --refit (refit=True in Python)."
    if bad > MOST_REFITS:
        advice = "They are too many to refit one at a time: use kfold, or compare with --folds 10 (folds=10)."
    return (
        f"Pareto k is above {limit:.2g} for {bad:,} of the {count:,} {things} ({which}), so the elpd is unreliable, "
        f"and probably too high. {advice}"
    )


def kfold_plan(validation: Validation, folds: Any) -> Plan[CrossValidation]:
    fold_of = folds_of(validation, folds)
    outcomes = yield from _refits(validation, [validation.numbers[fold_of == fold] for fold in range(folds)])
    for fold, (scores, fault) in enumerate(outcomes, 1):
        if not scores:
            raise InputError(f"Without fold {fold} of {folds}: {fault} More folds, or loo, leave out less at a time.")
    notes = [f"Without fold {fold}: {fault}" for fold, (_, fault) in enumerate(outcomes, 1) if fault]
    found = _in_order([to_batch(scores) for scores, _ in outcomes])
    return _outcome(validation, found | {"fold": fold_of + 1}, folds, notes)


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
    found = np.empty(shape)
    for part in scorer.parts(None):
        for scored in scorer.by_row(part):
            found[:, scored.numbers] = scored.log_likelihood.T
    return Pointwise(design.response_name, posterior.rows, observed_of(points), found)


def _scores(scorer: Scorer, part: Part, term: int | None) -> pa.RecordBatch:
    blocks = scorer.by_row(part) if term is None else scorer.by_unit(part, term)
    columns = ({"number": one.numbers, "method": one.integrated.astype(int)} | one.scores._asdict() for one in blocks)
    return pa.concat_batches([to_batch(of_block) for of_block in columns])


def _in_order(batches: list[pa.RecordBatch]) -> dict[str, np.ndarray]:
    table = pa.Table.from_batches(batches).sort_by("number")
    return {name: table[name].to_numpy().copy() for name in table.column_names}


def _refits(validation: Validation, folds: list[np.ndarray]) -> Plan[list[tuple[dict[str, np.ndarray], str]]]:
    """For each fold its scores, which are empty if there are none, and anything that went wrong."""
    result, codes = validation.result, validation.codes
    shared = (
        refits.job_of(result),
        Shared(stored_rows(result), "data"),
        Shared(validation.scorer.posterior, "posterior"),
    )
    tasks = [Task("refit", _held_out, (*shared, np.isin(codes, fold), validation.term)) for fold in folds]
    outcomes = []
    for batch in (yield Stage("Refits", tasks)):
        scores, fault = gather([batch]) if len(batch) else {}, batch.schema.metadata[b"fault"].decode()
        if scores:
            scores["method"], scores["reliable"] = np.full(len(batch), 2), scores["mcse"] < LARGEST_MCSE
            if not scores["reliable"].all():
                fault += f" Too few draws predict {_named(validation, scores['number'][~scores['reliable']])}."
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


def _labels(validation: Validation, numbers: np.ndarray) -> tuple[str, np.ndarray]:
    """What they are called: by unit, or by their first row in the run's data, from 1."""
    points = validation.scorer.points
    if validation.term is None:
        return "row", points.design.columns.rows[points.places[0, numbers]] + 1
    return "unit", np.array(points.groupings[validation.term].units.levels, dtype=object)[numbers]


def _named(validation: Validation, numbers: np.ndarray) -> str:
    return first_few(*_labels(validation, numbers[:6]))


def first_few(kind: str, labels: Any) -> str:
    shown = listed(labels[:5]) if kind == "unit" else ", ".join(map(str, labels[:5]))
    return f"{kind}{'s' * (len(labels) > 1)} {shown}" + " and more" * (len(labels) > 5)


def _outcome(
    validation: Validation, found: dict[str, np.ndarray], folds: int | None, notes: list[str]
) -> CrossValidation:
    result, draws = validation.result, len(validation.scorer.posterior.draws)
    mcse = found["mcse"] / np.sqrt(min(1.0, np.median(result.summary["ess"]) / draws))
    columns = {"elpd": found["elpd"], "mcse": mcse, "pareto_k": pa.array(found["pareto_k"], from_pandas=True)}
    columns |= {"method": pa.array(METHODS).take(found["method"]), "reliable": found["reliable"]}
    columns |= {"fold": found["fold"]} if folds else {}
    notes = notes if folds else with_verdict(result, notes)
    return CrossValidation(
        pa.table(dict([_labels(validation, validation.numbers)]) | columns), validation.things, folds, notes
    )
