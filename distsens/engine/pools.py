"""Opens the pool that a run asks for."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

from distsens.engine.connection import check_address, ray_environment, resolved
from distsens.engine.embedded import embedded_ray, why_no_private_ray
from distsens.engine.local import LocalPool
from distsens.engine.relayed import DidNotStart, Launch, RelayedPool
from distsens.engine.tasks import Finished, Pool, Task
from distsens.errors import InputError
from distsens.numerics.backend import memory
from distsens.numerics.backend.limits import slurm_memory, usable_cores

MOST_WORKERS_A_CORE = 4
PROCESS_BYTES, RAY_BYTES = 0.55e9, 1.0e9  # of the driver or an actor, and of Ray itself
OBJECT_STORE_SHARE = 0.3  # Ray's own choice


def workers_that_fit(other_bytes: float) -> float:
    """How many actors this machine's memory holds, beside Ray and so much else."""
    return (memory.total_bytes() - other_bytes - RAY_BYTES) / PROCESS_BYTES


def node_options() -> list[str]:
    """Options for `ray start`, which would count all of the machine's cores and memory, whatever the allocation."""
    options = ["--num-cpus", str(max(1, int(min(usable_cores(), workers_that_fit(0)))))]
    if math.isfinite(allocated := slurm_memory()):
        options += ["--object-store-memory", str(int(OBJECT_STORE_SHARE * allocated))]
    return options


class Gpus(NamedTuple):
    """What a run on GPUs asks of its pool."""

    here: int  # how many a private Ray may hand out
    prepare: Callable[[], None]  # makes an actor compute on its own


@dataclass(frozen=True)
class Where:
    """Where a run's tasks go: this process, a private Ray, the Ray that this process has joined, or an address."""

    workers: int | None  # None is all the cores, or all the GPUs, of the cluster at the address
    address: str | None = None
    automatic: bool = False  # Ray was our choice, so the run goes on in process if Ray does not start
    short_of_memory: bool = False  # there would otherwise be more workers
    gpus: Gpus | None = None

    @classmethod
    def choose(
        cls,
        workers: int | Literal["auto"],
        address: str | None,
        useful_cores: int,
        driver_bytes: float = PROCESS_BYTES,
        gpus: Gpus | None = None,
    ) -> "Where":
        """Settles `auto`, and checks the choice. `useful_cores` is how many of this machine's would repay Ray.

        Results do not depend on the workers, so there are only as many as fit in memory beside the driver.
        """
        if workers != "auto":
            where = cls(workers, address)
        elif address:
            where = cls(None, address)
        elif useful_cores > 1 and (_has_joined() or not why_no_private_ray()):
            where = cls(useful_cores, automatic=True)
        else:
            where = cls(0)
        where = replace(where, gpus=gpus)
        where.check()
        if not address and where.actors_here > max(room := workers_that_fit(driver_bytes), 0):
            return replace(where, workers=int(room) if room >= 2 else 0, short_of_memory=True)
        return where

    def check(self) -> None:
        if self.address and self.workers == 0:
            raise InputError("--workers 0 runs in this process, and --address on a cluster. Leave one of them out.")
        if self.workers == 0 or self.uses_joined_ray:
            return
        if self.address:
            check_address(resolved(self.address))
        elif reason := why_no_private_ray():
            raise InputError(
                f"--workers {self.workers} needs a private Ray, which cannot start here: {reason}. "
                "Use --workers 0 to run in this process, or --address to run on a cluster."
            )
        elif (self.workers or 0) > (most := MOST_WORKERS_A_CORE * usable_cores()):
            raise InputError(f"There are too few cores for {self.workers} workers. Ask for {most} or fewer.")

    @property
    def uses_joined_ray(self) -> bool:
        """Whether the user has called `ray.init`, and names no other cluster."""
        return self.workers != 0 and _has_joined() and self.address in (None, "auto", _joined_address())

    @property
    def actors_here(self) -> int:
        """How many of the actors use this machine's memory. Those of a cluster that is given by address do not."""
        if not self.uses_joined_ray:
            return 0 if self.address else self.workers or 0
        ray = sys.modules["ray"]
        here = None if _is_client() else ray.get_runtime_context().get_node_id()
        cores = int(sum(node["Resources"].get("CPU", 0) for node in ray.nodes() if node["NodeID"] == here))
        return min(cores, self.workers or cores)

    @property
    def gpus_an_actor(self) -> float:
        """One, but the actors of a private Ray share this machine's GPUs if there are too few."""
        if not self.gpus or self.address or self.uses_joined_ray:
            return float(bool(self.gpus))
        return math.floor(1e4 / math.ceil((self.workers or 1) / self.gpus.here)) / 1e4  # Ray keeps four decimals

    @property
    def bytes_here(self) -> float:
        """The memory that Ray and the actors take on this machine."""
        actors = self.actors_here
        return RAY_BYTES + actors * PROCESS_BYTES if actors else 0

    def __str__(self) -> str:
        place = self._place() + ", on the GPU" * bool(self.gpus)
        return place + " (memory is too short for more workers)" * self.short_of_memory

    def _place(self) -> str:
        if self.workers == 0:
            return "in process"
        processor = "GPU" if self.gpus else "core"
        actors = f"on {self.workers} Ray actors" if self.workers else f"on an actor for each {processor}"
        if self.uses_joined_ray:
            return f"{actors} of the Ray that this process has joined"
        return f"{actors} of the cluster at {resolved(self.address)}" if self.address else actors


@contextmanager
def open_pool(
    where: Where, roles: Sequence[str], initialise: Callable[[], Mapping[str, str]], say: Callable[[str], None]
) -> Iterator[Pool]:
    """Yields a pool at once. Ray is started or joined in the background.

    Each actor calls `initialise`, which gives the variables that a private Ray must inherit for it.
    """
    gpus = where.gpus_an_actor
    prepare = partial(_prepare_actor, where.gpus, initialise)
    with ExitStack() as stack:
        if where.workers == 0:
            yield LocalPool()
        elif where.uses_joined_ray:
            from distsens.engine.actors import ActorPool

            yield stack.enter_context(closing(ActorPool(where.workers, roles, prepare, say, gpus)))
        else:
            if where.address:
                launch = Launch("distsens.engine.relay", [resolved(where.address)], ray_environment())
            else:
                launch = stack.enter_context(
                    embedded_ray(where.workers or 1, initialise(), where.gpus.here if where.gpus else 0)
                )
            pool = stack.enter_context(closing(RelayedPool(launch, where.workers, roles, prepare, say, gpus)))
            yield _OrInProcess(pool, say) if where.automatic else pool


def _prepare_actor(gpus: Gpus | None, initialise: Callable[[], Any]) -> None:
    if gpus:
        gpus.prepare()
    initialise()


class _OrInProcess:
    """A pool that turns into this process if Ray does not start."""

    def __init__(self, pool: Pool, say: Callable[[str], None]) -> None:
        self._pool = pool
        self._say = say

    def is_up(self) -> bool:
        try:
            return self._pool.is_up()
        except DidNotStart as error:
            return self._fall_back(error).is_up()

    def idle(self) -> dict[str, str]:
        try:
            return self._pool.idle()
        except DidNotStart as error:
            return self._fall_back(error).idle()

    def start(self, worker: str, tasks: Sequence[Task], title: str, attempt: int) -> None:
        self._pool.start(worker, tasks, title, attempt)

    def wait(self, backlog: int) -> list[Finished]:
        return self._pool.wait(backlog)

    def _fall_back(self, error: DidNotStart) -> Pool:
        self._say(f"Ray did not start ({error.cause}), so the run goes on in this process.")
        self._pool = LocalPool()
        return self._pool


def _has_joined() -> bool:
    return sys.modules.get("ray") is not None and sys.modules["ray"].is_initialized()


def _is_client() -> bool:
    return sys.modules["ray"].util.client.ray.is_connected()


def _joined_address() -> str | None:
    """None for a ray:// client, which Ray does not tell the address that it connected to."""
    return None if _is_client() else sys.modules["ray"].get_runtime_context().gcs_address
