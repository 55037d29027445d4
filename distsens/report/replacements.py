"""A prior that a user can paste in place of a default, with numbers that are easy to judge and to change."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from distsens.distributions.parameters import sigma_name
from distsens.report.job_text import toml_pair
from distsens.runs.results.layout import layout_of
from distsens.runs.results.result import Run

MOST_CORRELATION = 0.5


def replacement(result: Run, name: str) -> str:
    """A line for [priors]. It is about as wide as the default, and the run's sampler can take it."""
    prior = result.info["job"]["priors"][name]
    blocks = {block.name: block for block in layout_of(result)}
    if "gibbs" not in result.info["diagnostics"] and name in blocks:  # Gibbs needs the default's family
        terms = blocks[name].terms
        if blocks[name].kind == "precision" and prior["dist"] == "gamma":
            typical = math.sqrt(prior["rate"] / prior["shape"])
            return toml_pair(sigma_name(name), {"dist": "half_normal", "scale": _short(2 * typical)}, ".6g")
        if prior["dist"] == "lkj_t":
            sds = dict(zip(terms, np.sqrt(np.diag(_scale(prior, terms)) / prior["df"]).tolist(), strict=True))
            lkj = {"dist": "lkj", "eta": 2, "sd": {"dist": "half_normal", "scale": _short(sds)}}
            return toml_pair(name, lkj | _locations({"centring": prior.get("centring")}, sds), "")
        if prior["dist"] in ("matrix_f", "inverse_wishart") and (typical_sds := _sds(prior, terms)):
            on_sds = {"dist": "half_normal", "scale": typical_sds}
            return toml_pair(name, {"dist": "lkj", "eta": 2, "sd": on_sds}, ".6g")
    # A matrix keeps all its digits: for a column far from zero, the last of them matter.
    spreads = {key: _short(prior[key]) for key in ("sd", "rate") if key in prior}
    locations = _locations(prior, prior["sd"]) if isinstance(prior.get("sd"), dict) else {}
    return toml_pair(name, prior | spreads | locations, "")


def _locations(prior: dict[str, Any], sds: dict[str, float]) -> dict[str, Any]:
    """The prior's means and centring, rounded so as to move no term by more than a thousandth of its sd."""

    def rounded(value: float, sd: float) -> float:
        return round(value, 3 - math.floor(math.log10(sd))) + 0.0

    locations: dict[str, Any] = {}
    if isinstance(prior.get("mean"), dict):
        locations["mean"] = {term: rounded(mean, sds[term]) for term, mean in prior["mean"].items()}
    if centring := prior.get("centring"):
        locations["centring"] = {
            term: {other: rounded(centre, sds[term] / sds[other]) for other, centre in centres.items()}
            for term, centres in centring.items()
        }
    return locations


def _scale(prior: dict[str, Any], terms: Sequence[str]) -> np.ndarray:
    return np.array(prior["scale"]) if isinstance(prior["scale"], list) else prior["scale"] * np.eye(len(terms))


def _sds(prior: dict[str, Any], terms: Sequence[str]) -> dict[str, float] | None:
    """By term, for a prior on a covariance. None if its terms are so correlated that LKJ would say something else."""
    size = len(terms)
    scale = _scale(prior, terms)
    sds = np.sqrt(np.diag(scale))
    if np.abs(scale / np.outer(sds, sds) - np.eye(size)).max() > MOST_CORRELATION:
        return None
    typical = sds * math.sqrt((size if prior["dist"] == "matrix_f" else 1) / (prior["df"] - size + 1))
    return _short(dict(zip(terms, typical.tolist(), strict=True)))


def _short(value: Any) -> Any:
    return {key: _short(entry) for key, entry in value.items()} if isinstance(value, dict) else float(f"{value:.2g}")
