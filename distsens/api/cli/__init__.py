"""The command line."""

from contextlib import suppress

from distsens.engine.interrupts import stop_on_signals


def main() -> None:
    """Takes charge of Ctrl-C before the commands are imported, which is a noticeable part of a second."""
    stop_on_signals()
    with suppress(KeyboardInterrupt):
        from distsens.api.cli.commands import app

        app()
