"""A library that is slow to import and that a small fit never needs is loaded when it is first used.

Modules take `pd` from here, and do not touch it while they are themselves being imported.
"""

import importlib
import sys
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

__all__ = ["LazyModule", "pd"]


class LazyModule:
    def __init__(self, name: str, prepare: Callable[[], object] = lambda: None) -> None:
        self._name = name
        self._prepare = prepare

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as asked for by pickle and by inspection
            raise AttributeError(name)
        self._prepare()
        return getattr(sys.modules.get(self._name) or importlib.import_module(self._name), name)


@cache
def _show_pandas_to_arrow() -> None:
    """A command has told Arrow that there is no pandas. A conversion makes it look again."""
    importlib.import_module("pyarrow").table({}).to_pandas()


if TYPE_CHECKING:
    import pandas as pd
else:
    pd = LazyModule("pandas", _show_pandas_to_arrow)
