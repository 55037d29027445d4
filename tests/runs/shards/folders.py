"""A table whose shards are unlike each other, and folders of Parquet files to put it in."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.helpers import panel


def awkward(units=120):
    """One level, one cell and one dummy are in a single unit. Some rows have gaps, and one cell is empty."""
    data, rng = panel(units), np.random.default_rng(1)
    y, unit, count = data["y"], data["unit"], len(data["y"])
    region = np.where(unit == 7, "a rare one", rng.choice(["north", "south"], count))
    size = np.where(region == "a rare one", "small", rng.choice(["small", "large"], count))
    trials = rng.integers(1, 6, count)
    more = {"region": region, "size": size, "dummy": 1.0 * (unit == 7) * (np.arange(count) % 2), "trials": trials}
    more |= {"share": rng.binomial(trials, 1 / (1 + np.exp(-y / 2))) / trials, "weight": rng.integers(0, 3, count)}
    more |= {"count": rng.poisson(np.exp(y / 3)) * (rng.random(count) < 0.8), "grade": np.digitize(y, [0, 2])}
    more["grade"][np.flatnonzero(unit == 7)[:4]] = 3
    more |= {"purchases": (unit < 3) * trials, "mixed": np.where(y > 2, y.round(3).astype(str), "never")}
    more |= {"day": np.where(y > 1, "01/02/2020", "13/02/2020")}
    more |= {"answer": np.where(y > 1, "yes", "no"), "side": np.where(y > 3, "right", "none")}
    more |= {"name": np.char.add("shop ", unit.astype(str)), "half": unit % 2}
    return pa.table(data | more | {"x": np.where(rng.random(count) < 0.03, np.nan, data["x"])})


def in_folder(table, folder, files=3):
    """Every unit of any size has rows in several files, and each file has several row groups."""
    folder.mkdir(parents=True)
    for number, rows in enumerate(np.array_split(np.arange(len(table)), files)):
        pq.write_table(table.take(rows), folder / f"part-{number}.parquet", row_group_size=100)
    return folder


def assert_agree(sharded, whole):
    """Means within 4.5 Monte Carlo errors, and the units' moments as near as averages over the draws can be."""
    one, other = sharded.summary.to_pandas(), whole.summary.to_pandas()
    assert sharded.verdict == "ok" and list(one["parameter"]) == list(other["parameter"])
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4.5 * np.hypot(one["mcse"], other["mcse"]))
    assert abs(sharded.log_evidence - whole.log_evidence) < 4.5 * np.hypot(
        sharded.log_evidence_se, whole.log_evidence_se
    )
    assert sharded.units.select(["group", "unit", "term"]).equals(whole.units.select(["group", "unit", "term"]))
    for column, sd in (("mean", "sd"), ("sd", "sd"), ("total_mean", "total_sd")):
        error = whole.units[sd].to_numpy() * np.sqrt(1 / one["ess"].min() + 1 / other["ess"].min())
        assert np.all(np.abs(sharded.units[column].to_numpy() - whole.units[column].to_numpy()) < 4.5 * error)
