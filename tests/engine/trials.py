"""Small tasks for scripts that try a pool without fitting a model."""

import os
import time

import numpy as np

from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Stage, Task, to_batch


class Printed:
    def say(self, text):
        print(text, flush=True)

    def progress(self, stage, done, total):
        pass


def on_pool(pool, function, *arguments, times=1):
    """The values that a function gives, as that many tasks of one stage."""

    def task(*given):
        return to_batch({"value": np.array([function(*given)])})

    def plan():
        return (yield Stage("Trying", [Task("trial", task, arguments)] * times))

    return [batch["value"][0].as_py() for batch in Scheduler(pool, Printed()).run(plan())[0]]


def node_id(seconds=0):
    import ray

    time.sleep(seconds)
    return ray.get_runtime_context().get_node_id()


def variable(name):
    return os.environ.get(name, "")
