"""The tables of a run. A column that is here once stays, under its name and with its meaning."""

import pyarrow as pa

FORMAT_VERSION = 1


def _schema(*parts: tuple[pa.DataType, str]) -> pa.Schema:
    return pa.schema([(name, kind) for kind, names in parts for name in names.split()])


TEXT, NUMBER, COUNT = pa.string(), pa.float64(), pa.int64()

SUMMARY = _schema((TEXT, "parameter"), (NUMBER, "mean sd mcse ess q05 q50 q95 rhat"))
UNITS = _schema((TEXT, "group unit term"), (NUMBER, "mean sd total_mean total_sd"))
UNIT_DRAWS = _schema((TEXT, "group unit term"), (COUNT, "chain draw"), (NUMBER, "value"))
EFFECTS = _schema((COUNT, "row"), (pa.list_(NUMBER), "values"))
SENSITIVITY = _schema((TEXT, "method parameter statistic hyperparameter"), (NUMBER, "derivative se scaled"))
ROBUSTNESS = _schema((TEXT, "prior verdict parameter"), (NUMBER, "worst median least se shift shift_se"))
PREDICTIONS = _schema(
    (COUNT, "row"), (pa.bool_(), "known_unit"), (NUMBER, "mean sd q05 q50 q95 outcome_sd outcome_q05 outcome_q95")
)
COMPARISON = _schema((TEXT, "run verdict"), (NUMBER, "log_evidence log_evidence_se log_bayes_factor se"))
