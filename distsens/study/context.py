"""What every plan of a run needs."""

from dataclasses import dataclass
from typing import Any, Protocol

from distsens.engine.tasks import Pool
from distsens.job.schema import Job
from distsens.numerics.streams import Stream
from distsens.protocols import Model
from distsens.sampling.modes import Modes


class Observer(Protocol):
    """Hears how a run is going."""

    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...

    def priors(self, stated: dict[str, dict[str, Any]], defaults: list[str]) -> None: ...

    def progress(self, stage: str, done: int, total: int) -> None: ...


@dataclass(frozen=True)
class Context:
    job: Job
    model: Model
    modes: Modes | None  # NUTS can do without
    pool: Pool
    shared_model: Any  # the pool's handle

    def stream(self, *keys: str | int) -> Stream:
        return Stream(self.job.seed).child(*keys)
