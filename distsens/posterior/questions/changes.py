"""Derivatives, what-if and tipping points of any quantities, from the same draws and weights as a coefficient's."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa

from distsens.errors import InputError
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.draws import WIDTH
from distsens.posterior.questions.expressions import derive
from distsens.posterior.whatif import what_if
from distsens.runs.estimates.quantities import Quantities, from_table
from distsens.runs.estimates.stored_priors import attached_priors
from distsens.runs.results import schemas
from distsens.runs.results.result import Run, WhatIf, altered
from distsens.runs.sensitivity.derivatives import tables_by_score


def quantities_of(run: Run, given: Any) -> Quantities:
    """From a table with draws, or from expressions."""
    return from_table(run, given) if isinstance(given, pa.Table) else derive(run, given)


@jax_settings()
def derivatives(quantities: Quantities) -> pa.Table:
    """A table like a run's `sensitivity`, by the score method."""
    draws, rows = quantities.in_chains()
    subjects = [prior.subject for prior in attached_priors(quantities.run) if prior.subject.prior.proper]
    if not subjects:
        raise InputError("This run has no proper prior, and so no hyperparameter. State one, and run it again.")
    means = dict(zip(*quantities.run.summary.select(["parameter", "mean"]).to_pydict().values(), strict=True))
    subjects = [replace(subject, values=subject.values[rows]) for subject in subjects]
    return tables_by_score(subjects, quantities.names, draws, means)["sensitivity"]


@jax_settings()
def under_changes(quantities: Quantities, changes: Mapping[str, Any], width: float = WIDTH) -> WhatIf:
    """By reweighting. Its tipping points are those of the quantities."""
    run, (draws, rows) = quantities.run, quantities.in_chains()
    columns = {"parameter": quantities.names, "ess": draws.ess} | draws.summary(width)
    thinned = altered(run, draws=run.draws.take(rows), summary=schemas.conformed(pa.table(columns), "summary"))
    changed = what_if(thinned, changes, None, of=draws, width=width, against=quantities.against)
    # A refit gives the parameters alone, so the advice to refit needs a further step.
    advice = ["After `whatif` has refitted the run, ask the refit for these quantities."] * (
        changed.method == "declined"
    )
    return replace(changed, notes=list(dict.fromkeys([*quantities.notes, *changed.notes, *advice])))


def of_quantities(
    run: Run, given: Any, changes: Mapping[str, Any], refit: Callable[[], WhatIf] | None, width: float
) -> WhatIf:
    """`refit` gives the what-if of the parameters by a refit, whose run is then asked for the same expressions."""
    if refit and isinstance(given, pa.Table):
        raise InputError("A table cannot be asked again of a refit. Refit without `of`, and ask the result's `refit`.")
    changed = under_changes(quantities_of(run, given), changes, width)
    if not refit:
        return changed
    refitted = refit()
    assert refitted.refit
    figures = derive(refitted.refit, given).in_chains()[0].summary(width)
    columns = dict(zip(changed.table.column_names, changed.table.columns, strict=True))
    columns |= {f"new_{name}": column for name, column in figures.items()}
    table = schemas.filled(pa.table(columns), schemas.WHAT_IF)
    return replace(refitted, table=table, tipping=changed.tipping, width=changed.width)
