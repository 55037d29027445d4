"""A private Ray on this machine, which listens on loopback and connects to nothing else."""

import os
import secrets
import shutil
import site
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from distsens.engine.connection import ray_environment
from distsens.engine.relayed import Launch

LONGEST_TEMP_PATH = 25  # Ray's socket names must fit in 107 bytes, or 103 on macOS
# This keeps Ray off the machine's outside address.
LOOPBACK_ONLY = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# Where the clients of object stores look in the user's home, which is not the actors' home.
CREDENTIALS = {
    "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials",
    "AWS_CONFIG_FILE": "~/.aws/config",
    "GOOGLE_APPLICATION_CREDENTIALS": "~/.config/gcloud/application_default_credentials.json",
}


def why_no_private_ray() -> str | None:
    """The reason that a private Ray cannot start on this system, if there is one."""
    if not find_spec("ray"):
        return "Ray is not installed"
    try:
        import_module("fcntl"), import_module("resource")
    except ImportError:
        is_unix = False
    else:
        is_unix = sys.platform != "win32" and all(hasattr(os, name) for name in ("setsid", "getsid", "killpg"))
    return None if is_unix else "it needs Linux or macOS, whose process sessions let it end with the run"


def _credential_files() -> dict[str, str]:
    with suppress(RuntimeError, OSError):  # the user may have no home, or one that cannot be read
        return {name: str(path) for name, file in CREDENTIALS.items() if (path := Path(file).expanduser()).exists()}
    return {}


@contextmanager
def embedded_ray(cpus: int, worker_environment: Mapping[str, str], gpus: int = 0) -> Iterator[Launch]:
    """Makes the temporary folder that is Ray's home, and yields how to start Ray there."""
    from distsens.engine.ending import end_session  # for Unix only

    parent = tempfile.gettempdir() if len(os.fsencode(tempfile.gettempdir())) <= LONGEST_TEMP_PATH else "/tmp"
    folder = Path(tempfile.mkdtemp(prefix="ds-", dir=parent))
    try:
        # Without this file in its home, a Ray head probes cloud metadata addresses, statistics on or off.
        (folder / "ray_bootstrap_config.yaml").write_bytes(b"{}")
        token_file = folder / "token"
        token_file.touch(mode=0o600)
        token_file.write_bytes(secrets.token_hex(32).encode())
        private = {
            "HOME": str(folder),
            "PYTHONUSERBASE": site.getuserbase(),  # it would otherwise move with HOME
            "RAY_AUTH_TOKEN_PATH": str(token_file),
        }
        environment = {**_credential_files(), **ray_environment(), **worker_environment, **LOOPBACK_ONLY, **private}
        environment.pop("RAY_AUTH_TOKEN", None)  # it would win over our token's file
        yield Launch("distsens.engine.head", [str(folder), str(cpus), str(gpus)], environment, folder, end_session)
    finally:
        shutil.rmtree(folder, ignore_errors=True)
