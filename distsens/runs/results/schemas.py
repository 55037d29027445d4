"""The schemas of a run's tables. A released column keeps its name and its meaning."""

from collections.abc import Sequence
from typing import NamedTuple

import pyarrow as pa

from distsens.inputs import stored_design
from distsens.runs.results.parts import Parts

FORMAT_VERSION = 4
WEIGHT = ".weight"  # the first column of the weighted draws, named so that no parameter has its name


class StoredBlock(NamedTuple):
    name: str
    kind: str  # the class of the block, in lower case
    terms: Sequence[str]
    columns: Sequence[str]  # of the draws; a covariance has its upper triangle, row by row
    group: str | None = None  # the units whose effects it describes
    predictor: str | None = None  # zero or dispersion, if those effects are not the mean's


def _schema(*parts: tuple[pa.DataType, str]) -> pa.Schema:
    return pa.schema([(name, kind) for kind, names in parts for name in names.split()])


TEXT, NUMBER, COUNT = pa.string(), pa.float64(), pa.int64()
FLAG, NAMED = pa.bool_(), pa.map_(TEXT, NUMBER)

SUMMARY = _schema(
    (TEXT, "parameter"),
    (NUMBER, "mean sd mcse ess q05 q50 q95 rhat inefficiency gradient_r gradient_r_se q05_mcse q95_mcse"),
    (TEXT, "prior_verdict prior moved_by"),
    (NUMBER, "move lower upper lower_mcse upper_mcse"),
)
PACKAGES = ("brms", "rstanarm")  # whose default priors are among those that a verdict tries
PRIOR_VERDICTS = ("data_dominate", "informs", "hangs")
UNITS = _schema((TEXT, "group unit term"), (NUMBER, "mean sd total_mean total_sd"))
UNIT_DRAWS = _schema((TEXT, "group unit term"), (COUNT, "chain draw"), (NUMBER, "value"))
EFFECTS = _schema((COUNT, "row"), (pa.list_(NUMBER), "values"))
ROBUSTNESS = _schema(
    (TEXT, "prior verdict parameter"),
    (NUMBER, "worst median least se shift shift_se calibrated kl_worst pareto_k epsilon"),
    (FLAG, "within_noise"),
    (TEXT, "part_of"),
    (NAMED, "worst_prior"),
    (TEXT, "prior_verdict moved moved_by"),
    (NUMBER, "move"),
)
WHAT_IF = _schema(
    (TEXT, "parameter"),
    (NUMBER, "mean sd q05 q50 q95 new_mean new_sd new_mcse new_q05 new_q50 new_q95 linear_mean reweighted_mean"),
    (NUMBER, "lower upper new_lower new_upper new_lower_mcse new_upper_mcse"),
)
TIPPING = _schema(
    (TEXT, "parameter scope prior"),
    (FLAG, "holds_zero borderline"),
    (NAMED, "changes"),
    (NUMBER, "hellinger shift pareto_k tail_se against"),
)
RISKS = _schema((TEXT, "area"), (NUMBER, "mean sd q05 q50 q95 above_one"))
CELLS = _schema(
    (TEXT, "verdict method reason"), (COUNT, "rows units"), (NUMBER, "seconds acceptance log_evidence log_evidence_se")
)
COMPARISON = _schema(
    (TEXT, "run verdict"),
    (NUMBER, "log_evidence log_evidence_se log_bayes_factor se"),
    (TEXT, "prior"),
    (NUMBER, "log_bayes_factor_low log_bayes_factor_high elpd elpd_se elpd_diff elpd_diff_se"),
    (COUNT, "unreliable"),
)
BAYES_FACTOR_SENSITIVITY = _schema(
    (TEXT, "run against prior"),
    (NUMBER, "log_bayes_factor narrower narrower_se wider wider_se derivative derivative_se"),
    (FLAG, "changes_winner"),
)

# The files of a run folder. The columns of the draws and the data depend on the model.
TABLES: dict[str, pa.Schema | None] = {
    "summary": SUMMARY,
    "draws": None,
    "weighted_draws": None,
    "units": UNITS,
    "sensitivity": _schema(
        (TEXT, "method parameter statistic hyperparameter"),
        (NUMBER, "derivative se scaled one_percent"),
        (FLAG, "within_noise"),
    ),
    "robustness": ROBUSTNESS,
    "chain_summary": SUMMARY,
    "data": None,
    "effects": EFFECTS,
    "derived": SUMMARY,
    "states": _schema((TEXT, "state time"), (NUMBER, "mean sd")),
    "norms": _schema((TEXT, "method parameter statistic inputs"), (NUMBER, "norm se relative")),
    "burn_in": _schema((COUNT, "chain sweep"), (NUMBER, "largest average largest_scaled average_scaled")),
    "draw_jacobians": _schema((COUNT, "chain draw"), (TEXT, "parameter hyperparameter"), (NUMBER, "value derivative")),
    "circular": _schema((TEXT, "prior distance"), (NUMBER, "angle sensitivity"), (pa.list_(NUMBER), "hyperparameters")),
    "risks": RISKS,
    "design": stored_design.SCHEMA,
}


def conformed(table: pa.Table | None, name: str) -> pa.Table:
    """The table in the schema of that name, with nulls for the columns that it lacks. None gives no rows."""
    table, schema = pa.table({}) if table is None else table, TABLES[name]
    return table if schema is None or isinstance(table, Parts) else filled(table, schema)


def filled(table: pa.Table, schema: pa.Schema) -> pa.Table:
    columns = [
        table[field.name] if field.name in table.column_names else pa.nulls(len(table), field.type) for field in schema
    ]
    return pa.table(columns, schema=schema)
