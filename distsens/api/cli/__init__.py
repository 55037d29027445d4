"""The command line."""

import atexit
import gc
from contextlib import suppress

from distsens.engine.interrupts import stop_on_signals


def main() -> None:
    """Takes charge of Ctrl-C before the commands are imported, which is a noticeable part of a second."""
    stop_on_signals()
    # Importing and tracing make a million objects that live to the end. Searching them for cycles takes a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    with suppress(KeyboardInterrupt):
        from distsens.api.cli.commands import app

        app()
