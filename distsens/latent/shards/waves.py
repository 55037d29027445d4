"""A wave is a task on every shard. A worker keeps what it made of a shard, and the scratch folder has a copy."""

import os
import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Shared, Stage, Task
from distsens.errors import RunError
from distsens.inputs.job.stated import Stated
from distsens.inputs.shards.store import ROLE, Store
from distsens.latent.forms.choose import build_regression
from distsens.models.problem import Problem, Whole
from distsens.numerics.backend.memory import total_bytes
from distsens.numerics.backend.trees import leaves

SUMMING = "Summing over the shards"
SHARE_KEPT = 0.4  # of a node's memory, by all its actors together


class _Kept(NamedTuple):
    version: int
    value: Any
    size: int  # in bytes


_kept: dict[tuple[str, str], _Kept] = {}  # what this process has, by scratch folder and name


class Recipe(NamedTuple):
    """All that a worker needs to build any shard."""

    store: Store
    whole: Whole
    given: Stated

    def problem(self, number: int) -> Problem:
        return build_regression(self.store.table(self.store.rows_of(number)), self.store.model, self.given, self.whole)

    def keep_labels(self, number: int, labels: tuple[str, ...]) -> None:
        self.store.keep(f"labels-{number}.pickle", pickle.dumps(labels))

    def labels(self, number: int) -> tuple[str, ...]:
        """Those of a shard's own units, once it has been built."""
        with self.store.using_scratch():
            return pickle.loads((self.store.scratch / f"labels-{number}.pickle").read_bytes())

    def built(self, name: str, build: Callable[[], Any], placed: Callable[[Any], Any] = lambda value: value) -> Any:
        """A value that follows from the rows alone. It is built unless this process or the scratch folder has it."""
        if (str(self.store.scratch), name) not in _kept and not (self.store.scratch / f"{name}-0.pickle").exists():
            self.save(name, 0, build(), placed)
        return self.load(name, 0, placed)

    def save(self, name: str, version: int, value: Any, placed: Callable[[Any], Any] = lambda value: value) -> None:
        """The version before it stays in the scratch folder, so that a task which is lost can be run again."""
        self.store.keep(f"{name}-{version % 2}.pickle", pickle.dumps((version, value)))
        self._remember(name, version, placed(value))

    def load(self, name: str, version: int, placed: Callable[[Any], Any] = lambda value: value) -> Any:
        """`placed` gives a value the form in which it is kept in memory."""
        if (kept := _kept.get((str(self.store.scratch), name))) and kept.version == version:
            return kept.value
        with self.store.using_scratch():
            stored, value = pickle.loads((self.store.scratch / f"{name}-{version % 2}.pickle").read_bytes())
        if stored != version:
            raise RunError("A worker that was given up for lost went on writing to the scratch folder. Resume the run.")
        self._remember(name, version, value := placed(value))
        return value

    def _remember(self, name: str, version: int, value: Any) -> None:
        _kept.pop(key := (str(self.store.scratch), name), None)
        size = sum(getattr(leaf, "nbytes", 0) for leaf in leaves(value))
        if size + sum(kept.size for kept in _kept.values()) < SHARE_KEPT * total_bytes() / (os.cpu_count() or 1):
            _kept[key] = _Kept(version, value, size)


def forget(scratch: object) -> None:
    """Frees what this process has kept of the shards in this folder."""
    for key in [key for key in _kept if key[0] == str(scratch)]:
        del _kept[key]


@dataclass(frozen=True, eq=False)
class Shards:
    """The driver's side of the shards."""

    workers: Scheduler
    recipe: Recipe
    numbers: list[int]

    @cached_property
    def _shared(self) -> Shared:
        return Shared(self.recipe)

    def wave(
        self, label: str, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]], *, summed: bool = False
    ) -> list[Any]:
        """Returns function(recipe, number, *those) for each of the `arguments` and each shard, or the sums.

        Shards are added on the way back, to the same last digit whoever worked on them.
        """
        tasks = [
            Task(
                ROLE,
                _on_shard,
                (function, self._shared, number, given),
                shards=(number,),
                term=(index, place) if summed else None,
            )
            for index, given in enumerate(map(Shared, arguments))
            for place, number in enumerate(self.numbers)
        ]
        return self.workers.run_stage(Stage(label, tasks))


def _on_shard(function: Callable[..., Any], recipe: Recipe, number: int, given: tuple[Any, ...]) -> Any:
    return function(recipe, number, *given)
