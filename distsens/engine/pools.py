"""Opens the pool that a run asks for."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager

import numpy as np

from distsens.engine.connection import connected
from distsens.engine.embedded import embedded_ray
from distsens.engine.local import LocalPool
from distsens.engine.tasks import Pool
from distsens.errors import InputError

MOST_WORKERS_A_CORE = 4


def own_cores() -> list[int]:
    """Those that this process may use, which in a batch allocation are fewer than the machine's."""
    return sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else list(range(os.cpu_count() or 1))


@contextmanager
def starting_pool(
    workers: int, worker_environment: Mapping[str, str], say: Callable[[str], None]
) -> Iterator[Callable[[], Pool]]:
    """Starts Ray in the background, and gives a function that waits for the pool.

    A Ray that this process has joined already is used as it is, and left running.
    """
    if not workers:
        yield LocalPool
        return
    joined = "ray" in sys.modules and sys.modules["ray"].is_initialized()
    most = (
        int(sys.modules["ray"].cluster_resources().get("CPU", 0)) if joined else MOST_WORKERS_A_CORE * len(own_cores())
    )
    if workers > most:
        raise InputError(f"There are too few cores for {workers} workers. Ask for {most} or fewer.")
    with ExitStack() as stack:
        embedded = None if joined else stack.enter_context(embedded_ray(workers, worker_environment))

        def ready() -> Pool:
            if embedded and (dashboard := stack.enter_context(connected(embedded))):
                say(f"Ray dashboard, while this runs: http://{dashboard} (its token is in {embedded.token_file})")
            from distsens.engine.actors import ActorPool

            pinned = embedded and sys.platform == "linux" and workers <= len(own_cores())
            cores = [part.tolist() for part in np.array_split(own_cores() if pinned else [], workers)]
            return stack.enter_context(closing(ActorPool(cores)))

        yield ready
