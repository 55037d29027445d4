"""Households in a folder of Parquet files, fitted in shards: the time, the driver's memory, and a projection.

    python benchmarks/shards.py [--model gaussian|binary] [--workers N] [HOUSEHOLDS ...]

Each file holds rows from every part of the data, so all units have to be gathered. The projection is made from the
largest run.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distsens.data.simulate import simulate
from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Scheduler, Silent
from distsens.engine.tasks import Stage, Task

FILES, HOUSEHOLDS_AT_A_TIME, EMPTY_TASKS = 20, 250_000, 2000
START_SECONDS = 20  # for Ray, the imports and compiling, on every core at once
# The command, which then writes down the most memory that its own process had.
DRIVER = """
import atexit, resource, sys
from distsens.cli.commands import app
peak = sys.argv.pop(1)
atexit.register(lambda: print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024, file=open(peak, "w")))
app()
"""


def write_folder(model: str, households: int, folder: Path) -> list[str]:
    """Returns the formula and the flags that fit it."""
    folder.mkdir()
    writers = []
    for start in range(0, households, HOUSEHOLDS_AT_A_TIME):
        made = simulate(model, units=min(HOUSEHOLDS_AT_A_TIME, households - start), seed=start + 1)
        table = made.table.set_column(0, "household", pc.add(made.table["household"], start))
        writers = writers or [pq.ParquetWriter(folder / f"part-{at}.parquet", table.schema) for at in range(FILES)]
        shuffled = np.random.default_rng(start).permutation(len(table))
        for writer, rows in zip(writers, np.array_split(shuffled, FILES), strict=True):
            writer.write_table(table.take(rows))
    for writer in writers:
        writer.close()
    return [made.formula, *made.flags]


def nothing() -> pa.RecordBatch:
    return pa.record_batch({"value": [0]})


def seconds_a_task(workers: int) -> float:
    """What one task costs if it does nothing. All of it is charged to the driver, which hands out one at a time."""

    def plan(count: int):
        yield Stage("Nothing", [Task("nothing", nothing, (), shards=(at,)) for at in range(count)])

    with open_pool(Where(workers), ["nothing"], dict, print) as pool:
        (scheduler := Scheduler(pool, Silent())).run(plan(50))
        started = time.perf_counter()
        for _ in range(EMPTY_TASKS // 400):
            scheduler.run(plan(400))
        return (time.perf_counter() - started) / EMPTY_TASKS


def projected(info: dict, growth: float, cores: int, a_task: float) -> float:
    """The seconds of a run with `growth` times the data. The tasks of each wave, and its work, grow with them."""
    waves = info["engine"]["waves"]
    in_driver = info["timings"]["total"] - sum(wave["seconds"] for wave in waves)
    total = START_SECONDS + in_driver
    for wave in waves:
        tasks, each = growth * wave["tasks"], max(wave["busy_seconds"] / wave["tasks"] - a_task, 0)
        total += max(math.ceil(tasks / cores) * (each + a_task), tasks * a_task + each)
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="gaussian")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--keep", type=Path, help="a folder for each run's run.json")
    parser.add_argument("households", type=int, nargs="*", default=[500_000, 1_000_000, 5_000_000])
    options = parser.parse_args()
    for households in options.households:
        with tempfile.TemporaryDirectory() as name:
            scratch = Path(name)
            model = write_folder(options.model, households, scratch / "data")
            command = [sys.executable, "-c", DRIVER, scratch / "peak", "fit", scratch / "data", *model]
            command += ["--workers", options.workers, "--out", scratch / "out"]
            cold, started = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "cache")}, time.perf_counter()
            subprocess.run([*map(str, command)], env=cold, stdout=sys.stderr, check=True)
            seconds, peak = time.perf_counter() - started, int((scratch / "peak").read_text())
            info = json.loads(text := (scratch / "out/run.json").read_text())
        if options.keep:
            (options.keep / f"{options.model}-{households}.json").write_text(text)
        stages = info["timings"] | info["engine"]["seconds"]
        print(
            f"{households:,} households in {info['data']['shards']['count']} shards: {info['verdict']}, "
            f"{seconds:.0f} s, driver {peak / 1e9:.2f} GB; "
            + ", ".join(f"{stage} {spent:.0f} s" for stage, spent in stages.items()),
            flush=True,
        )
    a_task = seconds_a_task(max(1, options.workers))
    print(f"A task costs {1000 * a_task:.1f} ms. The run had {len(info['engine']['waves'])} waves of them.")
    for wanted in (households, 1_000_000, 10_000_000, 100_000_000):
        times = (
            f"{projected(info, wanted / households, cores, a_task):,.0f} s on {cores}" for cores in (2, 8, 100, 1000)
        )
        print(f"{wanted:,} households would take " + ", ".join(times))


if __name__ == "__main__":
    main()
