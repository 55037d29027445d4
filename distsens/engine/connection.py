"""Checks the address of a cluster, and joins it."""

import logging
import os
import platform
import re
import socket
import subprocess
import sys
from typing import Any

from distsens.errors import InputError, quoted

QUIET_RAY = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0"}
CONNECT_SECONDS, ANSWER_SECONDS = 5, 18
CLIENT_SECONDS = 90  # the head starts a server for each client, which is slow on a busy machine
CLIENT = "ray://"
TOKEN_ADVICE = "Set RAY_AUTH_MODE=token, and RAY_AUTH_TOKEN_PATH to a file that holds the cluster's token."


def resolved(address: str) -> str:
    """`auto` means what RAY_ADDRESS says, unless that is the URL of a dashboard, which only submits jobs."""
    named = os.environ.get("RAY_ADDRESS", "")
    return named if address == "auto" and named and not named.startswith(("http://", "https://")) else address


def ray_environment() -> dict[str, str]:
    """The environment of a process that talks to Ray. RAY_ADDRESS must not override the address that it is told."""
    return {name: value for name, value in os.environ.items() if name != "RAY_ADDRESS"} | QUIET_RAY


def check_address(address: str) -> None:
    """Left to itself, Ray retries a dead address for minutes. So it is tried first, in a process that can be ended."""
    if address != "auto":
        if (
            not (parts := re.fullmatch(r"\[?([\w.:-]+?)\]?:(\d{1,5})", address.removeprefix(CLIENT)))
            or int(parts[2]) > 65535
        ):
            raise InputError(f"Cannot read the address {quoted(address)}. Give HOST:PORT, ray://HOST:PORT or auto.")
        try:
            socket.create_connection((parts[1], int(parts[2])), CONNECT_SECONDS).close()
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
    seconds = ANSWER_SECONDS
    if address.startswith(CLIENT):
        command = [sys.executable, "-c", "import ray, sys; ray.init(sys.argv[1])", address]
        seconds = CLIENT_SECONDS
    try:
        tried = subprocess.run(command, capture_output=True, errors="replace", timeout=seconds, env=ray_environment())
    except subprocess.TimeoutExpired as error:
        raise _refusal(address, str(error.stderr or ""), "it does not answer as a Ray head does") from None
    if tried.returncode and "ConnectionAbortedError" not in tried.stderr:
        raise _refusal(address, tried.stderr + tried.stdout, tried.stderr.strip().rpartition("\n")[2])


def _refusal(address: str, output: str, cause: str) -> InputError:
    if mismatch := re.search(r"(?is)(\w*\s?versions? (mismatch|differ).*)", output):
        detail = " ".join(mismatch[1].split())[:300].rstrip(".")
        return InputError(f"The cluster at {address} does not match this machine ({detail}). Install the same on both.")
    if re.search("authentication|unauthenticated|auth_?token", output, re.IGNORECASE):
        return InputError(f"The cluster at {address} refused this client's token, or its lack of one. {TOKEN_ADVICE}")
    return InputError(
        f"Cannot join a Ray cluster at {address}: {cause.rstrip('.')}. "
        "Give the address that `ray start --head` printed, on a machine that is a node of the cluster; "
        f"from another, use {CLIENT}HOST:10001."
    )


def connect(address: str, import_folders: list[str], **options: Any) -> str | None:
    """Connects this process to Ray, and returns the address of the dashboard."""
    import ray

    if not address.startswith(CLIENT):  # a client's folders are on another machine
        options["job_config"] = ray.job_config.JobConfig(_py_driver_sys_path=import_folders)
    context = ray.init(address, log_to_driver=False, logging_level=logging.ERROR, **options)
    return getattr(context, "dashboard_url", None)


def join(address: str, import_folders: list[str], tries: int = 3) -> str | None:
    """Connects to a cluster that someone else started, or says what is wrong with its address."""
    import ray

    try:
        return connect(address, import_folders)
    except Exception as error:  # Ray raises many kinds
        ray.shutdown()
        if tries > 1 and isinstance(error, ConnectionAbortedError):  # a client's server may die as it starts
            return join(address, import_folders, tries - 1)
        raise _refusal(address, str(error), str(error).strip().rpartition("\n")[2]) from None


def how_to_watch(dashboard: str | None) -> list[str]:
    import ray

    if not dashboard:
        return []
    nodes = [node for node in ray.nodes() if node["Alive"]]
    head = next((node for node in nodes if "node:__internal_head__" in node["Resources"]), nodes[0])
    host, _, port = dashboard.rpartition(":")
    token = os.environ.get("RAY_AUTH_TOKEN_PATH")
    machine = head["NodeManagerHostname"] or platform.node()
    return [
        f"Ray dashboard, while this runs: http://{dashboard}" + f" (its token is in {token})" * bool(token),
        f"  From another machine: ssh -N -L {port}:{host}:{port} {machine}, then http://127.0.0.1:{port}",
        f"  Metrics of the head node: http://{head['NodeManagerAddress']}:{head['MetricsExportPort']}/metrics",
    ]
