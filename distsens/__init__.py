"""Bayesian hierarchical models on Ray, with the priors that the answer hangs on.

The names in `__all__` are the public Python interface. Everything in the other submodules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distsens.errors import InputError, RunError

if TYPE_CHECKING:
    from distsens import plots
    from distsens.api.choice import hit_rate, importances, part_worths, shares, tastes, willingness_to_pay
    from distsens.api.comparison import bayes_factor_sensitivity, compare, kfold, loo
    from distsens.api.fitting import fit, load, resume, run, sweep, write_report
    from distsens.api.paper import methods_text, table
    from distsens.api.priors import alternatives, check, local_sensitivity, prior_predictive, whatif
    from distsens.api.questions import (
        Residuals,
        derivatives,
        derive,
        effects,
        joint,
        means,
        pooled,
        predict,
        residuals,
        variation,
    )
    from distsens.api.result import Result
    from distsens.posterior.comparison.outcomes import CrossValidation
    from distsens.runs.results.prior_predictive import PriorPredictive
    from distsens.runs.results.result import LocalSensitivity, Sweep, WhatIf

__all__ = [
    "CrossValidation",
    "InputError",
    "LocalSensitivity",
    "PriorPredictive",
    "Residuals",
    "Result",
    "RunError",
    "Sweep",
    "WhatIf",
    "alternatives",
    "bayes_factor_sensitivity",
    "check",
    "compare",
    "derivatives",
    "derive",
    "effects",
    "fit",
    "hit_rate",
    "importances",
    "joint",
    "kfold",
    "load",
    "local_sensitivity",
    "loo",
    "means",
    "methods_text",
    "part_worths",
    "plots",
    "pooled",
    "predict",
    "prior_predictive",
    "residuals",
    "resume",
    "run",
    "shares",
    "sweep",
    "table",
    "tastes",
    "variation",
    "whatif",
    "willingness_to_pay",
    "write_report",
]
_HOMES = (
    "runs.results.result",
    "posterior.comparison.outcomes",
    "api.result",
    "api.fitting",
    "api.questions",
    "api.choice",
    "api.priors",
    "api.comparison",
    "api.paper",
)


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `--help` does not wait for Arrow and pydantic.
    if name == "plots":
        return import_module("distsens.plots")
    for home in _HOMES if name in __all__ else ():
        if public := getattr(import_module(f"distsens.{home}"), name, None):
            return public
    raise AttributeError(f"module 'distsens' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
