"""Connects the driver to a Ray, and afterwards puts back all that it had to change."""

import logging
import os
import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from distsens.engine.embedded import QUIET_RAY, Embedded


@contextmanager
def connected(embedded: Embedded) -> Iterator[str | None]:
    """Gives the dashboard's address."""
    with ExitStack() as stack:
        stack.enter_context(_environment(QUIET_RAY | {"RAY_AUTH_TOKEN_PATH": str(embedded.token_file)}))
        import ray
        from ray._private import ray_constants
        from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

        # This constant is what LOOPBACK_ONLY sets, but only at import, and for good. Ray also caches its token.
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
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Restores all of the environment, because Ray sets variables of its own."""
    before = dict(os.environ)
    os.environ.pop("RAY_AUTH_TOKEN", None)  # it would win over our token's file
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _own_termination_handler() -> Iterator[None]:
    """`ray.init` takes SIGTERM for itself."""
    before = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if before is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, before)
