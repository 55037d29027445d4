"""Applies changes such as `coef.sd = 1` or `coef.mean[x] = 2` to a run's priors, as a job would state them."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from distsens.errors import InputError, quoted, suggestion
from distsens.job.values import BOUNDS, MOVES_SUPPORT

Priors = dict[str, dict[str, Any]]


def changed(priors: Priors, terms: Mapping[str, tuple[str, ...]], settings: Mapping[str, Any]) -> Priors:
    """A key is a prior, to replace it; one of its hyperparameters; or one term's entry of that."""
    priors = copy.deepcopy(priors)
    for key, value in settings.items():
        twin = next((own for own in priors if key in _other_scale(own)), None)
        if key in priors or twin:
            if not isinstance(value, Mapping) or "dist" not in value:
                raise InputError(
                    f"{key} is a whole prior. Give a table with a dist, or set one of its hyperparameters."
                )
            priors = {key if name == twin else name: own for name, own in priors.items()} | {key: dict(value)}
            continue
        name = max((own for own in priors if key.startswith(own + ".")), key=len, default=None)
        if name is None:
            known = [f"{own}.{part}" for own, prior in priors.items() for part in prior if part != "dist"]
            raise InputError(f"{quoted(key)} is not a hyperparameter of this run. {suggestion(key, known or priors)}")
        _set(priors[name], key[len(name) + 1 :], value, terms.get(name, ()), key)
    return priors


def _other_scale(name: str) -> set[str]:
    return {name.replace("precision", "sigma"), name.replace("sigma", "precision")} - {name}


def _set(prior: dict[str, Any], path: str, value: Any, terms: tuple[str, ...], key: str) -> None:
    own, bracket, index = path.removesuffix("]").partition("[")
    if own.startswith("sd.") and prior["dist"] == "lkj" and "sd" in prior:
        return _set(prior["sd"], path[3:], value, terms, key)
    if prior["dist"] == "normal" and own in ("sd", "cov") and own not in prior:
        if own == "sd" and bracket:
            raise InputError(f"This prior has a covariance and no sds. In place of {quoted(key)}, set an entry of cov.")
        other = prior.pop("cov" if own == "sd" else "sd")
        prior[own] = np.diag(np.square(list(_by_term(other, terms).values()))).tolist() if bracket else None
    if own in BOUNDS:
        raise InputError(f"Cannot set {quoted(key)}. {MOVES_SUPPORT.format('It')}")
    if own not in prior or own == "dist":
        known = [key.removesuffix(path) + part for part in prior if part != "dist"] or [key.removesuffix("." + path)]
        raise InputError(f"{quoted(key)} is not a hyperparameter of this run. {suggestion(key, known)}")
    if not bracket:
        prior[own] = (
            _by_term(prior[own], terms) | dict(value)
            if isinstance(value, Mapping) and own != "cov" and terms and "dist" not in value
            else value
        )
        return None
    matrix = own == "cov" or prior["dist"].endswith("wishart")
    entries = [f"{a},{b}" for a in terms for b in terms] if matrix else list(terms)
    spaceless = ["".join(entry.split()) for entry in entries]
    if "".join(index.split()) not in spaceless or (own == "df" and matrix):
        advice = suggestion(index, entries) if entries else "Leave out the brackets."
        raise InputError(f"{quoted(key)} names no term of this prior. {advice}")
    at = spaceless.index("".join(index.split()))
    if matrix:
        rows = prior[own] if isinstance(prior[own], list) else (prior[own] * np.eye(len(terms))).tolist()
        a, b = divmod(at, len(terms))
        rows[a][b] = rows[b][a] = value
        prior[own] = rows
    else:
        prior[own] = _by_term(prior[own], terms) | {terms[at]: value}
    return None


def _by_term(given: Any, terms: tuple[str, ...]) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    return dict(zip(terms, given, strict=False)) if isinstance(given, list) else dict.fromkeys(terms, given)
