"""Which jobs can be fitted in shards."""

from collections.abc import Sequence
from itertools import chain

from distsens.errors import quoted
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.functions import OF_ALL_ROWS
from distsens.inputs.job.schema import Job
from distsens.inputs.job.survey import Survey
from distsens.inputs.needs import Needs, column_names
from distsens.inputs.readers.remote import located

ONLY_UNIT_TERMS = "only a regression with unit terms, and no other terms, can be"


class CannotShard(Exception):
    """The job has to be fitted whole. The text completes "because …"."""


def asks_for_shards(job: Job) -> bool:
    return bool(job.data.path and job.data.shards != 0 and located(job.data.path).is_dir())


def check_job(job: Job) -> None:
    """What can be told without the data."""
    model, sampler = job.model, job.sampler
    family = model.response_family
    of_survey = any(vars(job.data)[key] != field.default for key, field in Survey.model_fields.items())
    if model.kind != "regression" or model.area or of_survey:
        raise CannotShard(ONLY_UNIT_TERMS)
    if model.negative or model.positive or model.ordered or (model.components or 1) > 1:
        raise CannotShard("its effects are constrained, or come from a mixture")
    if model.nonlinear or model.responses:
        raise CannotShard("it has a curve" if model.nonlinear else "it has several responses")
    if family.has_baseline:
        raise CannotShard("the knots of its baseline hazard are worked out from all the rows at once")
    if sampler.method not in ("auto", "threshold", "whitened") or sampler.proposal == "joint":
        raise CannotShard("only the whitened chain, and the threshold sampler with the units integrated out, can be")
    if chained := set(job.sensitivity.methods) - {"score", "hellinger"}:
        raise CannotShard(f"the method {quoted(min(chained))} needs a chain over all the units")
    keys = {"[data] rows": job.data.rows, "keep_unit_draws": sampler.keep_unit_draws}
    for key, is_set in (keys | {'dispersion = "unit"': model.dispersion == "unit"}).items():
        if is_set:
            raise CannotShard(f"it has {key}")


def groupings_of(needs: Needs) -> dict[str, Sequence[Variable]]:
    """The variables that name a row's unit, by the name of each grouping."""
    formula = needs.formula
    units = [unit for part in (formula, *formula.further.values()) for unit in part.units]
    return {":".join(variable.name for variable in unit.grouping): unit.grouping for unit in units}


def grouping_columns(needs: Needs) -> dict[str, list[str]]:
    """The columns of each grouping. Raises CannotShard unless the formula suits shards."""
    groupings = groupings_of(needs)
    if any(part.structured for part in (needs.formula, *needs.formula.further.values())) or not groupings:
        raise CannotShard(ONLY_UNIT_TERMS)
    for variable in chain(*groupings.values()):
        if not (variable.is_column or variable.is_factor_of_column):
            raise CannotShard(f"its units are worked out by {quoted(variable.name)}, and are not a column")
    for variable in needs.variables:
        if variable.calls(OF_ALL_ROWS):
            raise CannotShard(f"{quoted(variable.name)} is worked out from all the rows at once")
    return {name: column_names(variables) for name, variables in groupings.items()}
