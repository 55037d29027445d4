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
import psutil
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Scheduler, Silent
from distsens.engine.tasks import Stage, Task
from distsens.inputs.simulate import simulate
from distsens.latent.shards.model import MOST_TASKS

FILES, HOUSEHOLDS_AT_A_TIME, EMPTY_TASKS = 20, 250_000, 2000
PASSES = 4  # the first waves, which check, deal and summarise the files
START_SECONDS = 20  # for Ray, the imports and compiling, on every core at once
# The command, which then writes down the most memory that its own process had.
DRIVER = """
import atexit, resource, sys
from distsens.api.cli.commands import app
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


def seconds_a_task(workers: int) -> tuple[float, float]:
    """What a task that does nothing costs its worker; and the driver with its relay, which hand out one at a time."""

    def plan(count: int):
        yield Stage("Nothing", [Task("nothing", nothing, (), shards=(at,)) for at in range(count)])

    def clocks() -> np.ndarray:
        serial = [driver := psutil.Process(), *driver.children()]
        return np.array([workers * time.perf_counter(), sum(sum(process.cpu_times()[:2]) for process in serial)])

    with open_pool(Where(workers), ["nothing"], dict, lambda text: None) as pool:
        (scheduler := Scheduler(pool, Silent())).run(plan(50))
        started = clocks()
        for _ in range(EMPTY_TASKS // MOST_TASKS):
            scheduler.run(plan(MOST_TASKS))
        return tuple((clocks() - started) / EMPTY_TASKS)


def projected(info: dict, households: int, cores: int, of_worker: float, of_driver: float) -> float:
    """The work of each wave grows with the data, and so do its tasks, up to their limit."""
    waves, growth = info["engine"]["waves"], households / info["data"]["units"]
    total = START_SECONDS + info["timings"]["total"] - sum(wave["seconds"] for wave in waves)
    for number, wave in enumerate(waves):
        tasks = min(math.ceil(growth * wave["tasks"]), MOST_TASKS if number >= PASSES else math.inf)
        each = growth * max(wave["busy_seconds"] - wave["tasks"] * of_worker, 0) / tasks + of_worker
        total += max(math.ceil(tasks / cores) * each, tasks * of_driver + each)
    return total


def fit(model: str, households: int, workers: int, record: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        arguments = [*write_folder(model, households, scratch / "data"), "--workers", workers, "--out", scratch / "out"]
        command = [sys.executable, "-c", DRIVER, scratch / "peak", "fit", scratch / "data", *arguments]
        cold, started = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "cache")}, time.perf_counter()
        subprocess.run([*map(str, command)], env=cold, stdout=sys.stderr, check=True)
        seconds, peak = time.perf_counter() - started, int((scratch / "peak").read_text())
        info = json.loads(text := (scratch / "out/run.json").read_text())
    record.write_text(text)
    stages = ", ".join(
        f"{stage} {spent:.0f} s" for stage, spent in (info["timings"] | info["engine"]["seconds"]).items()
    )
    print(
        f"{households:,} households: {info['verdict']}, {seconds:.0f} s, driver {peak / 1e9:.2f} GB; {stages}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="gaussian")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/bench"), help="a size whose record is here is not rerun")
    parser.add_argument("households", type=int, nargs="*", default=[100_000, 1_000_000, 5_000_000])
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for households in sorted(options.households):
        if not (record := options.out / f"{options.model}-{households}.json").exists():
            fit(options.model, households, options.workers, record)
    info, overheads = json.loads(record.read_text()), seconds_a_task(max(1, options.workers))
    print("A task costs its worker {:.1f} ms, and the driver {:.1f} ms.".format(*1000 * np.array(overheads)))
    for wanted in sorted({households, 1_000_000, 10_000_000, 100_000_000}):
        times = (f"{projected(info, wanted, cores, *overheads):,.0f} s on {cores}" for cores in (2, 8, 100, 1000))
        print(f"{wanted:,} households would take " + ", ".join(times))


if __name__ == "__main__":
    main()
