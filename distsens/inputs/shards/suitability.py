"""Which jobs can be fitted in shards."""

from distsens.errors import quoted
from distsens.inputs.formulas.functions import OF_ALL_ROWS
from distsens.inputs.job.schema import Job
from distsens.inputs.job.survey import Survey
from distsens.inputs.needs import Needs
from distsens.inputs.readers.remote import located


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
        raise CannotShard("only a regression with one unit term can be")
    if model.nonlinear or model.responses:
        raise CannotShard("it has a curve" if model.nonlinear else "it has several responses")
    if family.has_categories and not family.has_cutpoints:
        raise CannotShard("its response has categories with no order")
    if family.has_baseline:
        raise CannotShard("the knots of its baseline hazard are worked out from all the rows at once")
    if sampler.method not in ("auto", "threshold") or sampler.proposal == "joint":
        raise CannotShard("only the threshold sampler, with the units integrated out, works on shards")
    if chained := set(job.sensitivity.methods) - {"score", "hellinger"}:
        raise CannotShard(f"the method {quoted(min(chained))} needs a chain over all the units")
    keys = {"[data] rows": job.data.rows, "keep_unit_draws": sampler.keep_unit_draws}
    for key, is_set in (keys | {'dispersion = "unit"': model.dispersion == "unit"}).items():
        if is_set:
            raise CannotShard(f"it has {key}")


def unit_columns(needs: Needs) -> list[str]:
    """The columns that name a row's unit. Raises CannotShard unless the formula suits shards."""
    formula = needs.formula
    units = [unit for part in (formula, *formula.further.values()) for unit in part.units]
    if formula.structured or len({tuple(variable.name for variable in unit.grouping) for unit in units}) != 1:
        raise CannotShard("only a regression with one unit term can be")
    for variable in units[0].grouping:
        if not (variable.is_column or variable.is_factor_of_column):
            raise CannotShard(f"its units are worked out by {quoted(variable.name)}, and are not a column")
    for variable in needs.variables:
        if variable.calls(OF_ALL_ROWS):
            raise CannotShard(f"{quoted(variable.name)} is worked out from all the rows at once")
    return list(dict.fromkeys(column for variable in units[0].grouping for column in variable.columns))
