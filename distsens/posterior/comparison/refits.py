"""Fits a run's model again, whole within one task: without some rows, or under other priors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.engine.local import LocalPool
from distsens.engine.scheduler import Scheduler, Silent
from distsens.errors import InputError, quoted
from distsens.inputs.design_builder import build_design
from distsens.inputs.estimable import estimable, like_fitted
from distsens.inputs.job.reader import read_job
from distsens.inputs.needs import model_formula
from distsens.inputs.sources import Source
from distsens.latent.forms.kinds import KINDS
from distsens.models.problem import Fitted
from distsens.models.terms.folded import Folded, folded
from distsens.numerics.backend.trees import leaves
from distsens.posterior.posterior import Points, Posterior, with_terms_folded
from distsens.runs import inputs
from distsens.runs.driver import prepare, solve
from distsens.runs.results.result import Run


class Quiet(Silent):
    def warn(self, text: str) -> None: ...


def job_of(result: Run) -> dict[str, Any]:
    """The run's job with the priors that it recorded, and with nothing to do but sample."""
    inputs.check_same_code(result)
    job = result.info["job"]
    data = {key: value for key, value in job["data"].items() if key != "rows" or not len(result.data)}
    sampler = job["sampler"] | {"keep_unit_draws": False}
    return job | {"data": data, "sampler": sampler, "derived": {}, "sensitivity": {"methods": []}}


def refitted(tables: dict[str, Any], data: Source | None) -> Run:
    job = read_job(tables)
    prepared = prepare(job, inputs.source_of(job, data))
    return solve(prepared, Scheduler(LocalPool(), Quiet()), Quiet(), None)


def without(stored: Source, whole: Posterior, rows: np.ndarray) -> Source:
    """The data with no response in these rows of the design. A fit drops them, but a map keeps their areas."""
    data = stored.data
    hidden = np.zeros(len(data), bool)
    hidden[whole.fitted.design.columns.rows[rows]] = True
    name = model_formula(whole.job.model, stored).response.columns[0]
    column = data[name].take(pc.if_else(hidden, None, np.arange(len(data))))
    return replace(stored, data=data.set_column(data.column_names.index(name), name, column))


def on_all_rows(refit: Posterior, whole: Posterior, data: pa.Table, rows: np.ndarray) -> tuple[Posterior, Points]:
    """A posterior that did not see these rows, ready to give the likelihood of any."""
    pairs = zip(refit.terms, whole.terms, strict=True)
    refit = with_terms_folded(
        refit, tuple(folded(term, np.inf) if isinstance(like, Folded) else term for term, like in pairs)
    )
    _check_dependent_effects(refit, whole)
    regression, design = refit.fitted.regression, whole.fitted.design
    kept = np.delete(np.arange(len(design.response)), rows)
    if design.added.previous is not None and np.isin(design.added.previous[kept], rows).any():
        raise InputError("Under ar() each row needs the one before it, so only whole series can be left out.")
    if not _agree(refit.fitted, whole.fitted, kept) and not KINDS[whole.job.model.kind].why_no_prediction:
        # A smooth has another basis on fewer rows. New rows get that, but lack a response.
        new = estimable(like_fitted(build_design(data, whole.job.model, refit.problem.data), refit.fitted.design))
        design = replace(new, response=design.response, trials=design.trials, added=design.added)
    terms = tuple(term.extended(design) for term in regression.terms)
    groupings = whole.fitted.groupings
    if design is not whole.fitted.design:
        groupings = tuple(term.grouping(design) for term in terms)
    fitted = replace(whole.fitted, regression=regression, design=design, groupings=groupings)
    if not _agree(refit.fitted, fitted, kept):
        raise InputError(
            "The rows that are left lack a level of the response or of a factor, or give the response another scale."
        )
    units = tuple(
        old.units.positions(new.units.levels) for old, new in zip(refit.fitted.groupings, groupings, strict=True)
    )
    return replace(refit, fitted=fitted), Points(design, groupings, units, are_fitted=True, terms=terms)


def _check_dependent_effects(refit: Posterior, whole: Posterior) -> None:
    for term, like, some, every in zip(
        refit.terms, whole.terms, refit.fitted.groupings, whole.fitted.groupings, strict=True
    ):
        lacks_unit = term.why_no_new_units and np.any(some.units.positions(every.units.levels) < 0)
        if lacks_unit or (isinstance(term, Folded) and term.group.terms != like.group.terms):
            raise InputError(
                f"The rows that are left lack a whole time or unit of {quoted(every.name)}, whose effects depend on "
                "each other, so a fit to them would be of another model."
            )


def _agree(some: Fitted, every: Fitted, kept: np.ndarray) -> bool:
    """Whether the rows that were kept have the same responses and columns in both."""
    if len(kept) != len(some.design.response):
        return False
    of_kept = leaves(some.regression.rows(some.design, some.groupings, np.arange(len(kept))[None]))
    other = leaves(every.regression.rows(every.design, every.groupings, kept[None]))
    return len(of_kept) == len(other) and all(
        np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=1e-9, atol=0, equal_nan=True)
        for a, b in zip(of_kept, other, strict=True)
    )
