"""A table whose shards are unlike each other, and folders of Parquet files to put it in."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.helpers import panel

RATINGS = "y ~ x + (1 | item) + (x | user) + (1 | shelf)"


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


def ratings(users=200):
    """Most users and items have a row or two, and a few have hundreds. Each item is on one of six shelves."""
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(users), np.minimum(rng.zipf(1.6, users), 80))
    item = rng.zipf(1.3, len(user)) % 90
    x = rng.normal(size=len(user))
    of_users = rng.normal(0, [0.7, 0.4], (users, 2))[user]
    y = 3 + (0.5 + of_users[:, 1]) * x + of_users[:, 0] + rng.normal(0, 0.6, 90)[item] + rng.normal(0, 0.7, 6)[item % 6]
    names = np.char.add("item ", item.astype(str))
    table = pa.table({"y": rng.normal(y, 0.6), "x": x, "user": user, "item": names, "shelf": item % 6})
    return table.take(rng.permutation(len(user)))


def choices(households=150):
    """Eight tasks each, among three brands. Some prices are missing, and a task's rows are far apart."""
    rng = np.random.default_rng(0)
    task, brand = np.divmod(np.arange(24 * households), 3)
    price = rng.normal(size=len(task))
    tastes = rng.normal([0, 0.5, -0.5, -1], [0.5, 0.8, 0.8, 0.5], (households, 4))[task // 8]
    utility = (tastes[np.arange(len(task)), brand] + tastes[:, 3] * price + rng.gumbel(size=len(task))).reshape(-1, 3)
    columns = {"chosen": 1 * (utility == utility.max(axis=1, keepdims=True)).ravel(), "brand": np.take([*"abc"], brand)}
    columns |= {
        "price": np.where(rng.random(len(task)) < 0.03, np.nan, price),
        "task": task % 8,
        "household": task // 8,
    }
    return pa.table(columns).take(rng.permutation(len(task)))


def in_folder(table, folder, files=3):
    """Every unit of any size has rows in several files, and each file has several row groups."""
    folder.mkdir(parents=True)
    for number, rows in enumerate(np.array_split(np.arange(len(table)), files)):
        pq.write_table(table.take(rows), folder / f"part-{number}.parquet", row_group_size=100)
    return folder


def assert_agree(sharded, whole):
    assert_same_posterior(sharded, whole)
    error = np.hypot(sharded.log_evidence_se, whole.log_evidence_se)
    assert abs(sharded.log_evidence - whole.log_evidence) < 4.5 * error


def assert_same_posterior(sharded, whole):
    """Means within 4.5 Monte Carlo errors, and the units' moments as near as averages over the draws can be."""
    one, other = sharded.summary.to_pandas(), whole.summary.to_pandas()
    assert sharded.verdict == "ok" and list(one["parameter"]) == list(other["parameter"])
    assert np.all(np.abs(one["mean"] - other["mean"]) < 4.5 * np.hypot(one["mcse"], other["mcse"]))
    assert sharded.units.select(["group", "unit", "term"]).equals(whole.units.select(["group", "unit", "term"]))
    for column, sd in (("mean", "sd"), ("sd", "sd"), ("total_mean", "total_sd")):
        error = whole.units[sd].to_numpy() * np.sqrt(1 / one["ess"].min() + 1 / other["ess"].min())
        assert np.all(np.abs(sharded.units[column].to_numpy() - whole.units[column].to_numpy()) < 4.5 * error)
