"""The tables of a run. A column that is here once stays, under its name and with its meaning."""

import pyarrow as pa

FORMAT_VERSION = 1


def _schema(text: str, numbers: str) -> pa.Schema:
    return pa.schema(
        [(name, pa.string()) for name in text.split()] + [(name, pa.float64()) for name in numbers.split()]
    )


SUMMARY = _schema("parameter", "mean sd mcse ess q05 q50 q95 rhat")
UNITS = _schema("unit term", "mean sd total_mean total_sd")
SENSITIVITY = _schema("method parameter statistic hyperparameter", "derivative se scaled")
ROBUSTNESS = _schema("prior verdict parameter", "worst median least se shift shift_se")
UNIT_DRAWS = pa.schema(
    [("unit", pa.string()), ("term", pa.string()), ("chain", pa.int64()), ("draw", pa.int64()), ("value", pa.float64())]
)
