"""Connects the driver to a Ray, and afterwards puts back all that it had to change."""

import logging
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager

from distsens.engine.embedded import QUIET_RAY, Embedded
from distsens.errors import InputError, quoted

CONNECT_SECONDS, ANSWER_SECONDS = 5, 18
CLIENT = "ray://"
TOKEN_ADVICE = "Set RAY_AUTH_MODE=token, and RAY_AUTH_TOKEN_PATH to a file that holds the cluster's token."


def check_address(address: str) -> None:
    """Left to itself, Ray retries a dead address for minutes. So it is tried first, in a process that can be ended."""
    if address != "auto":
        if (
            not (found := re.fullmatch(r"\[?([\w.:-]+?)\]?:(\d{1,5})", address.removeprefix(CLIENT)))
            or int(found[2]) > 65535
        ):
            raise InputError(f"Cannot read the address {quoted(address)}. Give HOST:PORT, ray://HOST:PORT or auto.")
        try:
            socket.create_connection((found[1], int(found[2])), CONNECT_SECONDS).close()
        except OSError as error:
            cause = error.strerror or "no reply"
            raise InputError(
                f"Nothing answers at {address} ({cause}). Check the address, and that Ray runs there."
            ) from None
    command = [
        sys.executable,
        "-m",
        "ray.scripts.scripts",
        "health-check",
        *["--address", address] * (address != "auto"),
    ]
    if address.startswith(CLIENT):
        command = [sys.executable, "-c", "import ray, sys; ray.init(sys.argv[1])", address]
    try:
        tried = subprocess.run(
            command, capture_output=True, text=True, timeout=ANSWER_SECONDS, env=os.environ | QUIET_RAY
        )
    except subprocess.TimeoutExpired as error:
        raise _refusal(address, str(error.stderr or ""), "it does not answer as a Ray head does") from None
    if tried.returncode and "ConnectionAbortedError" not in tried.stderr:
        raise _refusal(address, tried.stderr + tried.stdout, tried.stderr.strip().rpartition("\n")[2])


def _refusal(address: str, output: str, cause: str) -> InputError:
    if found := re.search(r"(?is)(\w*\s?versions? (mismatch|differ).*)", output):
        detail = " ".join(found[1].split())[:300].rstrip(".")
        return InputError(f"The cluster at {address} does not match this machine ({detail}). Install the same on both.")
    if re.search("authentication|unauthenticated|auth_?token", output, re.IGNORECASE):
        return InputError(f"The cluster at {address} refused this client's token, or its lack of one. {TOKEN_ADVICE}")
    return InputError(
        f"Cannot join a Ray cluster at {address}: {cause.rstrip('.')}. "
        "Give the address that `ray start --head` printed, on a machine that is a node of the cluster; "
        f"from another, use {CLIENT}HOST:10001."
    )


@contextmanager
def joined(address: str) -> Iterator[str | None]:
    """Joins a cluster that someone else started, and leaves it running. Yields the dashboard's address."""
    with _environment(QUIET_RAY):
        import ray

        for tries_left in (2, 1, 0):
            try:
                with _keeping_termination_handler():
                    context = ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
                break
            except Exception as error:  # Ray raises many kinds
                ray.shutdown()
                if not (tries_left and isinstance(error, ConnectionAbortedError)):  # a client's server may die at birth
                    raise _refusal(address, str(error), str(error).strip().rpartition("\n")[2]) from None
        try:
            yield getattr(context, "dashboard_url", None)
        finally:
            ray.shutdown()


@contextmanager
def connected(embedded: Embedded) -> Iterator[str | None]:
    """Joins our private Ray, and yields the address of its dashboard."""
    with ExitStack() as stack:
        stack.enter_context(_environment(QUIET_RAY | {"RAY_AUTH_TOKEN_PATH": str(embedded.token_file)}))
        os.environ.pop("RAY_AUTH_TOKEN", None)  # it would win over our token's file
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
        with _keeping_termination_handler():
            ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
        yield dashboard


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Restores all of the environment, because Ray sets variables of its own."""
    before = dict(os.environ)
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _keeping_termination_handler() -> Iterator[None]:
    """Puts back the handler of SIGTERM, which `ray.init` replaces."""
    before = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if before is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, before)
