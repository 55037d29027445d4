"""What a task costs the driver and its relay, in processor time, on a private Ray whose actors only sleep.

    python benchmarks/dispatch.py [--actors N]

Each task is on a shard of its own, takes three shared arguments, and gives a term of a sum, as those of a fit do. Short
tasks go several to a call. A task of over a second goes alone, which gives the cost of a call.
"""

import argparse
import os
import time

import numpy as np
import psutil

from distsens.engine.embedded import embedded_ray
from distsens.engine.relayed import RelayedPool
from distsens.engine.scheduler import Scheduler, Silent
from distsens.engine.tasks import Shared, Stage, Task

NUMBERS = 1000  # in a task's result
CASES = [
    (0.02, 16, 8),
    (0.1, 8, 8),
    (0.2, 4, 8),
    (1.1, 4, 2),
]  # a task's seconds, the tasks of a wave for each actor, the waves


def sleep(seconds: float, *shared: object) -> np.ndarray:
    time.sleep(seconds)
    return np.ones(NUMBERS)


def cpu_seconds() -> float:
    """The time of this process and of its relay, with all their threads."""
    return time.process_time() + sum(sum(relay.cpu_times()[:2]) for relay in psutil.Process().children())


def wave(scheduler: Scheduler, seconds: float, count: int) -> None:
    arguments = seconds, *(Shared(np.zeros(NUMBERS)) for _ in range(3))
    tasks = [Task("sleep", sleep, arguments, shards=(shard,), term=(0, shard)) for shard in range(count)]
    (total,) = scheduler.run_stage(Stage("Sleeping", tasks))
    assert np.all(total == count)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--actors", type=int, default=64)
    actors = parser.parse_args().actors
    # The actors outnumber the cores, so they are slow to start.
    os.environ.update(DISTSENS_PIN_CORES="0", RAY_worker_register_timeout_seconds="600")
    # A fit would refuse so many actors for these cores, so the pool is opened by hand.
    with embedded_ray(actors, {}) as launch:
        pool = RelayedPool(launch, actors, ["sleep"], dict, lambda text: None)
        try:
            while len(pool.idle()) < actors:
                pool.wait(0)
            wave(Scheduler(pool, Silent()), 0, actors)
            print(f"{actors} actors are up", flush=True)
            for seconds, each, waves in CASES:
                scheduler = Scheduler(pool, Silent())
                started = cpu_seconds()
                for _ in range(waves):
                    wave(scheduler, seconds, each * actors)
                spent = 1000 * (cpu_seconds() - started)
                tasks, calls = (sum(counts[key] for counts in scheduler.waves) for key in ("tasks", "calls"))
                print(f"Tasks of {seconds} s, {tasks / calls:.1f} to a call: {spent / tasks:.2f} ms a task", flush=True)
        finally:
            pool.close()


if __name__ == "__main__":
    main()
