"""Draws and derivatives as the tables of a run."""

from dataclasses import asdict

import numpy as np
import pyarrow as pa

from distsens.protocols import Model
from distsens.results import schemas
from distsens.sampling.draws import Draws
from distsens.sensitivity.hellinger import robustness, robustness_from_scores
from distsens.sensitivity.inputs import Derivatives, Inputs


def summary_table(names: list[str], draws: Draws, rhat: np.ndarray | None) -> pa.Table:
    sd = draws.values.std(axis=0, ddof=1)
    columns = {"parameter": names, "mean": draws.values.mean(axis=0), "sd": sd}
    columns |= {"mcse": sd / np.sqrt(draws.ess), "ess": draws.ess}
    columns |= dict(zip(["q05", "q50", "q95"], np.quantile(draws.values, [0.05, 0.5, 0.95], axis=0), strict=True))
    return pa.table(columns | {"rhat": [None] * len(names) if rhat is None else rhat}, schemas.SUMMARY)


def draws_table(names: list[str], draws: Draws) -> pa.Table:
    chain, draw = np.divmod(np.arange(len(draws.values)), draws.by_chain.shape[1])
    return pa.table({"chain": chain, "draw": draw} | dict(zip(names, draws.values.T, strict=True)))


def scaled(derivatives: Derivatives, inputs: Inputs, draws: Draws) -> np.ndarray:
    """In posterior sds for each prior sd: (mean and sd, parameters, inputs)."""
    return np.stack([derivatives.mean, derivatives.sd]) * inputs.scales / draws.values.std(axis=0, ddof=1)[:, None]


def sensitivity_table(
    method: str, names: list[str], derivatives: Derivatives, inputs: Inputs, draws: Draws
) -> pa.Table:
    statistic, parameter, changed = np.indices((2, len(names), len(inputs.names))).reshape(3, -1)
    columns = {
        "method": pa.repeat(method, len(changed)),
        "parameter": pa.array(names).take(parameter),
        "statistic": pa.array(["mean", "sd"]).take(statistic),
        "hyperparameter": pa.array(inputs.names, pa.string()).take(changed),
        "derivative": np.ravel([derivatives.mean, derivatives.sd]),
        "se": np.ravel([derivatives.mean_se, derivatives.sd_se]),
        "scaled": scaled(derivatives, inputs, draws).ravel(),
    }
    return pa.table(columns, schemas.SENSITIVITY)


def robustness_table(model: Model, draws: Draws, unit_scores: np.ndarray | None) -> pa.Table:
    """The prior that can move an estimate furthest comes first."""
    values = model.layout.read(draws.values)
    rows = []
    for name, prior in model.priors.items():
        if not prior.proper:
            rows.append({"prior": name, "verdict": "improper"})
            continue
        if name in values or unit_scores is None:
            found = robustness(prior, values[name], draws)
        else:
            found = robustness_from_scores(unit_scores, prior.fisher(), draws, model.groups[0].units)
        labels = {"prior": name, "verdict": found.verdict, "parameter": model.layout.columns[found.parameter]}
        rows.append(asdict(found) | labels)
    return pa.Table.from_pylist(rows, schemas.ROBUSTNESS).sort_by([("shift", "descending"), ("worst", "descending")])
