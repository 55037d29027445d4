"""Connects the driver to a Ray, and afterwards puts back all that it had to change."""

import logging
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from distsens.engine.embedded import LOOPBACK_ONLY, QUIET_RAY, Embedded


@contextmanager
def connected(embedded: Embedded) -> Iterator[str | None]:
    """Gives the dashboard's address."""
    settings = {**QUIET_RAY, **LOOPBACK_ONLY, "RAY_AUTH_TOKEN_PATH": str(embedded.token_file), "RAY_AUTH_TOKEN": None}
    with ExitStack() as stack:
        import ray
        from ray._private import ray_constants
        from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

        stack.enter_context(_environment(settings))
        # Ray reads LOOPBACK_ONLY once, at import, and keeps the first token that it sees.
        stack.callback(setattr, ray_constants, "ENABLE_RAY_CLUSTER", ray_constants.ENABLE_RAY_CLUSTER)
        ray_constants.ENABLE_RAY_CLUSTER = False
        AuthenticationTokenLoader.instance().reset_cache()
        stack.callback(AuthenticationTokenLoader.instance().reset_cache)

        address, dashboard = embedded.addresses()
        stack.callback(ray.shutdown)
        with _own_termination_handler():
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        yield dashboard


@contextmanager
def _environment(settings: Mapping[str, str | None]) -> Iterator[None]:
    def apply(values: Mapping[str, str | None]) -> None:
        for name, value in values.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value

    before = {name: os.environ.get(name) for name in settings}
    apply(settings)
    try:
        yield
    finally:
        apply(before)


@contextmanager
def _own_termination_handler() -> Iterator[None]:
    """`ray.init` takes SIGTERM for itself."""
    before = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if before is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, before)
