"""The command line."""

import atexit
import gc
import sys
from contextlib import suppress

from distsens.engine.interrupts import stop_on_signals
from distsens.numerics.backend.lazy import LazyModule


def main() -> None:
    """Takes charge of Ctrl-C before the commands are imported, which is a noticeable part of a second."""
    stop_on_signals()
    # Importing and tracing make a million objects that live to the end. Searching them for cycles takes a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    with suppress(KeyboardInterrupt):
        from distsens.api.cli.commands import app

        if sys.argv[1:] and "--help" not in sys.argv:
            _stop_needless_imports()
        app()


def _stop_needless_imports() -> None:
    """These are a quarter of a command's start. Stopping them changes other libraries, so Python users keep them."""
    import numpy as np
    import pyarrow as pa

    for name in {"f2py", "testing"} - set(vars(np)):  # SciPy loads them by copying all of NumPy's names
        setattr(np, name, LazyModule(f"numpy.{name}"))
    # Arrow looks for pandas once, when it makes its first array.
    finders = sys.meta_path
    try:
        sys.meta_path = finders if "pandas" in sys.modules else []
        pa.array([])
    finally:
        sys.meta_path = finders
