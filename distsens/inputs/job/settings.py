"""Applies changes such as `coef.sd = 1` or `coef.mean[x] = 2` to a run's priors, as a job would state them."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.job.priors import DfAndScaleSpec
from distsens.inputs.job.term_names import by_exact_term, positions_of
from distsens.inputs.job.values import BOUNDS, MOVES_SUPPORT

Priors = dict[str, dict[str, Any]]
FIXED = ("dist", "centring", "at")  # the keys of a prior that are not hyperparameters


def changed(priors: Priors, terms: Mapping[str, tuple[str, ...]], settings: Mapping[str, Any]) -> Priors:
    """A key is a prior, to replace it; one of its hyperparameters; or one term's entry of that."""
    priors = copy.deepcopy(priors)
    for key, value in settings.items():
        twin = next((known for known in priors if key in _other_scale(known)), None)
        if key in priors or twin:
            if not isinstance(value, Mapping) or "dist" not in value:
                raise InputError(
                    f"{key} is a whole prior. Give a table with a dist, or set one of its hyperparameters."
                )
            priors = {key if name == twin else name: prior for name, prior in priors.items()} | {key: dict(value)}
            continue
        name = max((known for known in priors if key.startswith(known + ".")), key=len, default=None)
        if name is None:
            keys = [f"{known}.{part}" for known, prior in priors.items() for part in prior if part not in FIXED]
            raise InputError(f"{quoted(key)} is not a hyperparameter of this run. {suggestion(key, keys or priors)}")
        _set(priors[name], key[len(name) + 1 :], value, terms.get(name, ()), key)
    return priors


def _other_scale(name: str) -> set[str]:
    return {name.replace("precision", "sigma"), name.replace("sigma", "precision")} - {name}


def _set(prior: dict[str, Any], path: str, value: Any, terms: tuple[str, ...], key: str) -> None:
    hyperparameter, bracket, index = path.removesuffix("]").partition("[")
    if hyperparameter.startswith("sd.") and prior["dist"] == "lkj" and "sd" in prior:
        return _set(prior["sd"], path[3:], value, terms, key)
    if prior["dist"] == "normal" and hyperparameter in ("sd", "cov") and hyperparameter not in prior:
        if hyperparameter == "sd" and bracket:
            raise InputError(f"This prior has a covariance and no sds. In place of {quoted(key)}, set an entry of cov.")
        other = prior.pop("cov" if hyperparameter == "sd" else "sd")
        prior[hyperparameter] = np.diag(np.square(list(_by_term(other, terms).values()))).tolist() if bracket else None
    if hyperparameter in BOUNDS:
        raise InputError(f"Cannot set {quoted(key)}. {MOVES_SUPPORT.format('It')}")
    if hyperparameter not in prior or hyperparameter in FIXED:
        known = [key.removesuffix(path) + part for part in prior if part not in FIXED] or [key.removesuffix("." + path)]
        raise InputError(f"{quoted(key)} is not a hyperparameter of this run. {suggestion(key, known)}")
    if not bracket:
        if isinstance(value, Mapping) and hyperparameter != "cov" and terms and "dist" not in value:
            value = _by_term(prior[hyperparameter], terms) | by_exact_term(value, terms, quoted(key))
        prior[hyperparameter] = value
    elif hyperparameter == "cov" or prior["dist"] in get_args(DfAndScaleSpec.model_fields["dist"].annotation):
        a, b = _matrix_entry(index, () if hyperparameter == "df" else terms, key)
        rows = prior[hyperparameter]
        rows = rows if isinstance(rows, list) else (rows * np.eye(len(terms))).tolist()
        rows[a][b] = rows[b][a] = value
        prior[hyperparameter] = rows
    elif positions := positions_of(index, terms):
        prior[hyperparameter] = _by_term(prior[hyperparameter], terms) | {terms[place]: value for place in positions}
    else:
        raise _no_such_term(key, index, terms)
    return None


def _matrix_entry(index: str, terms: tuple[str, ...], key: str) -> tuple[int, int]:
    """The row and the column of `a,b`. A term may hold commas too, so each comma is tried."""
    for comma in (place for place, character in enumerate(index) if character == ","):
        rows, columns = positions_of(index[:comma], terms), positions_of(index[comma + 1 :], terms)
        if len(rows) == len(columns) == 1:
            return rows[0], columns[0]
    raise _no_such_term(key, index, [f"{a},{b}" for a in terms for b in terms])


def _no_such_term(key: str, index: str, known: Sequence[str]) -> InputError:
    advice = suggestion(index, known) if known else "Leave out the brackets."
    return InputError(f"{quoted(key)} names no term of this prior. {advice}")


def _by_term(given: Any, terms: tuple[str, ...]) -> dict[str, Any]:
    if isinstance(given, Mapping):
        return dict(given)
    return dict(zip(terms, given, strict=False)) if isinstance(given, list) else dict.fromkeys(terms, given)
