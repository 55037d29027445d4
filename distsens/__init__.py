"""Bayesian hierarchical models on Ray, with the priors that the answer hangs on.

The names in `__all__` are the public Python interface. Everything in the other submodules may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from distsens.errors import InputError, RunError

if TYPE_CHECKING:
    from distsens import plots
    from distsens.api import (
        LocalSensitivity,
        Result,
        Sweep,
        WhatIf,
        check,
        compare,
        fit,
        load,
        local_sensitivity,
        predict,
        resume,
        run,
        sweep,
        whatif,
        write_report,
    )

__all__ = [
    "InputError",
    "LocalSensitivity",
    "Result",
    "RunError",
    "Sweep",
    "WhatIf",
    "check",
    "compare",
    "fit",
    "load",
    "local_sensitivity",
    "plots",
    "predict",
    "resume",
    "run",
    "sweep",
    "whatif",
    "write_report",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `--help` does not wait for Arrow and pydantic.
    if name == "plots":
        return import_module("distsens.plots")
    if name in __all__:
        return getattr(import_module("distsens.api"), name)
    raise AttributeError(f"module 'distsens' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
