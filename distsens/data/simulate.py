"""Simulated panels with known parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from distsens.errors import InputError, quoted, suggestion


@dataclass(frozen=True)
class Simulation:
    table: pa.Table
    formula: str
    truth: dict[str, float]


def gaussian(units: int, rows: int, rng: np.random.Generator) -> Simulation:
    """Households whose spending answers to price and promotion, each in its own way."""
    terms = ["Intercept", "price", "promotion"]
    coef, income_effect, sigma = np.array([2.0, -1.0, 0.5]), 0.3, 0.5
    cov = np.array([[1.0, -0.2, 0.1], [-0.2, 0.5, 0.0], [0.1, 0.0, 0.25]])
    household = np.repeat(np.arange(units), rows)
    price, promotion = rng.standard_normal((2, units * rows)).round(4)
    income = rng.standard_normal(units).round(4)[household]
    own = (coef + rng.standard_normal((units, 3)) @ np.linalg.cholesky(cov).T)[household]
    mean = own[:, 0] + own[:, 1] * price + own[:, 2] * promotion + income_effect * income
    spend = rng.normal(mean, sigma).round(4)
    columns = {"household": household + 1, "spend": spend, "price": price, "promotion": promotion}
    truth = {f"coef[{term}]": value for term, value in zip(terms, coef, strict=True)}
    truth["coef[income]"] = income_effect
    truth |= {f"cov[{terms[a]},{terms[b]}]": cov[a, b] for a, b in zip(*np.triu_indices(3), strict=True)}
    formula = "spend ~ price + promotion + income + (1 + price + promotion | household)"
    return Simulation(pa.table(columns | {"income": income}), formula, truth | {"sigma": sigma})


def normal_means(units: int, rows: int, rng: np.random.Generator) -> Simulation:
    """Example 3.1 of Braun and Damien."""
    unit = np.repeat(np.arange(units), rows)
    y = rng.normal(rng.normal(-1, 3, units)[unit], 2).round(4)
    truth = {"coef[Intercept]": -1.0, "cov[Intercept,Intercept]": 9.0, "sigma": 2.0}
    return Simulation(pa.table({"unit": unit + 1, "y": y}), "y ~ 1 + (1 | unit)", truth)


SIMULATORS: dict[str, Callable[[int, int, np.random.Generator], Simulation]] = {
    "gaussian": gaussian,
    "normal_means": normal_means,
}


def simulate(model: str, *, units: int, rows: int = 10, seed: int = 1) -> Simulation:
    if model not in SIMULATORS:
        raise InputError(f"There is no simulator {quoted(model)}. {suggestion(model, SIMULATORS)}")
    return SIMULATORS[model](units, rows, np.random.default_rng(seed))


def write_table(table: pa.Table, path: Path) -> None:
    """As Parquet if the name ends so, else as CSV. Never over an existing file."""
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another --out.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            if path.suffix == ".parquet":
                pa.parquet.write_table(table, file)
            else:
                pa.csv.write_csv(table, file, pa.csv.WriteOptions(quoting_header="none"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from None
