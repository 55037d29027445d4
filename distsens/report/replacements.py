"""A prior that a user can paste in place of a default, with numbers that are easy to judge and to change."""

import math
from typing import Any

import numpy as np

from distsens.distributions.parameters import sigma_name
from distsens.report.job_text import toml_pair
from distsens.runs.results.result import Run

MOST_CORRELATION = 0.5


def replacement(result: Run, name: str) -> str:
    """A line for [priors]. It is about as wide as the default, and the run's sampler can take it."""
    prior = result.info["job"]["priors"][name]
    if "gibbs" not in result.info["diagnostics"]:  # which needs the default's family
        if name.endswith("precision") and prior["dist"] == "gamma":
            typical = math.sqrt(prior["rate"] / prior["shape"])
            return toml_pair(sigma_name(name), {"dist": "half_normal", "scale": _short(2 * typical)}, ".6g")
        if prior["dist"] == "lkj_t":
            on_sds = {"dist": "half_normal", "scale": _short(_lkj_t_sds(result, name, prior))}
            centring = {key: prior[key] for key in ("centring",) if key in prior}
            return toml_pair(name, {"dist": "lkj", "eta": 2, "sd": on_sds} | centring, "")
        if prior["dist"] in ("matrix_f", "inverse_wishart") and (sds := _sds(result, name, prior)):
            return toml_pair(name, {"dist": "lkj", "eta": 2, "sd": {"dist": "half_normal", "scale": sds}}, ".6g")
    # Means and matrices keep all their digits: for a column far from zero, the last of them matter.
    return toml_pair(name, prior | {key: _short(prior[key]) for key in ("sd", "rate") if key in prior}, "")


def _lkj_t_sds(result: Run, name: str, prior: dict[str, Any]) -> dict[str, float]:
    start = f"{name}.scale["
    pairs = {
        key[len(start) : -1]: value for key, value in result.info["hyperparameters"].items() if key.startswith(start)
    }
    return {pair[: len(pair) // 2]: math.sqrt(scale / prior["df"]) for pair, scale in pairs.items()}


def _sds(result: Run, name: str, prior: dict[str, Any]) -> dict[str, float] | None:
    """By term, for a prior on a covariance. None if its terms are so correlated that LKJ would say something else."""
    entries = [
        key[len(f"{name}.scale[") : -1] for key in result.info["hyperparameters"] if key.startswith(f"{name}.scale[")
    ]
    size = math.isqrt(2 * len(entries))
    rows, columns = np.triu_indices(size)
    terms = [entries[at][: len(entries[at]) // 2] for at in np.flatnonzero(rows == columns)]
    scale = np.array(prior["scale"]) if isinstance(prior["scale"], list) else prior["scale"] * np.eye(size)
    sds = np.sqrt(np.diag(scale))
    if np.abs(scale / np.outer(sds, sds) - np.eye(size)).max() > MOST_CORRELATION:
        return None
    typical = sds * math.sqrt((size if prior["dist"] == "matrix_f" else 1) / (prior["df"] - size + 1))
    return _short(dict(zip(terms, typical.tolist(), strict=True)))


def _short(value: Any) -> Any:
    return {key: _short(entry) for key, entry in value.items()} if isinstance(value, dict) else float(f"{value:.2g}")
