"""Households in a folder of Parquet files, fitted in shards: the time, the driver's memory, and a projection.

    python benchmarks/shards.py [--model gaussian|binary|crossed] [--workers N] [HOUSEHOLDS ...]

Each file holds rows from every part of the data, so all units have to be gathered. The projection is made from the
processor times of the two largest runs, and from what `dispatch.py` measures, which --call-ms and --task-ms restate.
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
from cases import CROSSED, crossed

from distsens.engine.bulk import BULK_SECONDS
from distsens.files import checksum
from distsens.inputs.shards.store import ROWS_A_FILE, ROWS_A_READ, ROWS_A_SHARD
from distsens.inputs.simulate import simulate
from distsens.latent.shards.model import MOST_TASKS

FILES, HOUSEHOLDS_AT_A_TIME = 20, 250_000
DEALING = 1  # the wave that deals the rows
RAY_SECONDS = 10  # to join a cluster and start the actors
# The command, which then writes down the most memory that its own process had, and its processor time.
DRIVER = """
import atexit, resource, sys, time
from distsens.api.cli.commands import app
usage = open(sys.argv.pop(1), "w")
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
atexit.register(lambda: print(peak(), time.process_time(), file=usage, flush=True))
app()
"""


def write_folder(model: str, households: int, folder: Path) -> list[str]:
    """Returns the formula and the flags that fit it."""
    folder.mkdir()
    if model == "crossed":
        table = pa.table(crossed(households, rng := np.random.default_rng(1)))
        for number, rows in enumerate(np.array_split(rng.permutation(len(table)), FILES)):
            pq.write_table(table.take(rows), folder / f"part-{number}.parquet")
        return [CROSSED.formula, "--family", CROSSED.family, "--draws", "400"]
    writers = []
    for start in range(0, households, HOUSEHOLDS_AT_A_TIME):
        made = simulate(model, units=min(HOUSEHOLDS_AT_A_TIME, households - start), seed=start + 1)
        table = made.table.set_column(0, "household", pc.add(made.table["household"], start))
        writers = writers or [
            pq.ParquetWriter(folder / f"part-{number}.parquet", table.schema) for number in range(FILES)
        ]
        shuffled = np.random.default_rng(start).permutation(len(table))
        for writer, rows in zip(writers, np.array_split(shuffled, FILES), strict=True):
            writer.write_table(table.take(rows))
    for writer in writers:
        writer.close()
    return [made.formula, *made.flags]


def work_of(info: dict) -> float:
    return sum(wave["busy_seconds"] for wave in info["engine"]["waves"])


def projected(small: dict, large: dict, households: int, cores: int, call: float, task: float) -> tuple[float, ...]:
    """The seconds that a fit would take, and the share of the cores' time that goes on tasks: in all, and in waves.

    The tasks' time is a straight line in the households. Its intercept is compiling, which every worker does.
    """
    slope = (work_of(large) - work_of(small)) / (large["data"]["units"] - small["data"]["units"])
    compiling = max(0, work_of(large) - slope * large["data"]["units"])
    growth = households / large["data"]["units"]
    rows = growth * large["data"]["rows"]
    shards = math.ceil(rows / ROWS_A_SHARD)
    total = alone = (
        RAY_SECONDS + compiling / max(1, large["workers"]) + large["driver_seconds"] + growth * large["storing"]
    )
    for number, wave in enumerate(large["engine"]["waves"]):
        slices = math.ceil(wave["tasks"] / large["data"]["shards"]["count"]) if number > DEALING else 1
        tasks = shards * max(1, min(slices, MOST_TASKS // shards))
        if number == DEALING:
            tasks = math.ceil(rows / max(ROWS_A_READ, ROWS_A_FILE * shards))
        a_task = slope * households * wave["busy_seconds"] / work_of(large) / tasks
        turns = math.ceil(tasks / cores)
        calls = min(tasks, cores) * math.ceil(turns / math.ceil(BULK_SECONDS / a_task))
        # The driver works beside the workers, but the last of them starts only when all have had a call.
        total += max(turns * a_task + min(tasks, cores) * call, calls * call + tasks * task + a_task)
    work = slope * households / cores
    return total, work / total, work / (total - alone)


def fit(model: str, households: int, workers: int, record: Path) -> None:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        arguments = [*write_folder(model, households, scratch / "data"), "--workers", workers, "--out", scratch / "out"]
        command = [sys.executable, "-c", DRIVER, scratch / "peak", "fit", scratch / "data", *arguments]
        cold, started = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(scratch / "cache")}, time.perf_counter()
        subprocess.run([*map(str, command)], env=cold, stdout=sys.stderr, check=True)
        seconds = time.perf_counter() - started
        peak, cpu_seconds = map(float, (scratch / "peak").read_text().split())
        info = json.loads((scratch / "out/run.json").read_text())
        started = time.process_time()
        for part in (scratch / "out/units.parquet").iterdir():  # as the driver does, for a time that grows with them
            checksum(part)
        info["storing"] = time.process_time() - started
    info |= {"workers": workers, "driver_seconds": cpu_seconds - work_of(info) * (workers == 0)}
    record.write_text(json.dumps(info))
    stages = ", ".join(
        f"{stage} {spent:.0f} s" for stage, spent in (info["timings"] | info["engine"]["seconds"]).items()
    )
    print(
        f"{households:,} households: {info['verdict']}, {seconds:.0f} s, driver {peak / 1e9:.2f} GB and "
        f"{cpu_seconds:.0f} CPU s, {len(info['engine']['waves'])} waves with {work_of(info):.0f} CPU s; {stages}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="gaussian")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/bench"), help="a size whose record is here is not rerun")
    parser.add_argument("--call-ms", type=float, default=2.0, help="what a call of an actor costs the driver")
    parser.add_argument("--task-ms", type=float, default=0.05, help="and each task in it")
    parser.add_argument("households", type=int, nargs="*", default=[100_000, 1_000_000, 5_000_000])
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    records = []
    for households in sorted(options.households):
        if not (record := options.out / f"{options.model}-{households}.json").exists():
            fit(options.model, households, options.workers, record)
        records.append(json.loads(record.read_text()))
    for wanted in (1_000_000, 10_000_000, 100_000_000) if records[1:] else ():
        for cores in (8, 100, 1000):
            seconds, busy, in_waves = projected(
                *records[-2:], wanted, cores, options.call_ms / 1000, options.task_ms / 1000
            )
            shares = f"{busy:.0%} busy, and {in_waves:.0%} during the waves"
            print(f"Projected: {wanted:,} households on {cores:,} cores take {seconds:,.0f} s, {shares}")


if __name__ == "__main__":
    main()
