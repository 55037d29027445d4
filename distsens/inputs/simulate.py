"""Simulated panels with known parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, quoted, suggestion


@dataclass(frozen=True)
class Simulation:
    table: pa.Table
    formula: str  # empty if it takes a job file
    truth: dict[str, float]
    flags: tuple[str, ...] = ()  # what `fit` needs besides the formula


def gaussian(units: int, rows: int, rng: np.random.Generator) -> Simulation:
    """Households whose spending answers to price and promotion, each in its own way."""
    terms = ["Intercept", "price", "promotion"]
    coef, income_effect, sigma = np.array([2.0, -1.0, 0.5]), 0.3, 0.5
    cov = np.array([[1.0, -0.2, 0.1], [-0.2, 0.5, 0.0], [0.1, 0.0, 0.25]])
    household = np.repeat(np.arange(units), rows)
    price, promotion = rng.standard_normal((2, units * rows)).round(4)
    income = rng.standard_normal(units).round(4)[household]
    tastes = (coef + rng.standard_normal((units, 3)) @ np.linalg.cholesky(cov).T)[household]
    mean = tastes[:, 0] + tastes[:, 1] * price + tastes[:, 2] * promotion + income_effect * income
    spend = rng.normal(mean, sigma).round(4)
    columns = {"household": household + 1, "spend": spend, "price": price, "promotion": promotion}
    truth = _truth([*terms, "income"], np.append(coef, income_effect), cov)
    formula = "spend ~ price + promotion + income + (1 + price + promotion | household)"
    return Simulation(pa.table(columns | {"income": income}), formula, truth | {"sigma": sigma})


def normal_means(units: int, rows: int, rng: np.random.Generator) -> Simulation:
    """Example 3.1 of Braun and Damien."""
    unit = np.repeat(np.arange(units), rows)
    y = rng.normal(rng.normal(-1, 3, units)[unit], 2).round(4)
    truth = {"coef[Intercept]": -1.0, "cov[Intercept,Intercept]": 9.0, "sigma": 2.0}
    return Simulation(pa.table({"unit": unit + 1, "y": y}), "y ~ 1 + (1 | unit)", truth)


def binary(units: int, rows: int, rng: np.random.Generator) -> Simulation:
    """Section 4.4 of Braun and Damien: one row a household, with its visits in `rows` weeks.

    The paper does not say how its covariates were drawn. Here they are normal with sd 0.1, beside an intercept
    whose coefficient is the paper's zero, so that the chances are neither all 0 nor all 1.
    """
    terms, coef = ["Intercept", "x1", "x2"], np.array([0.0, -10.0, 10.0])
    x = np.column_stack([np.ones(units), rng.normal(0, 0.1, (units, 2)).round(4)])
    chance = 1 / (1 + np.exp(-np.sum(x * rng.normal(coef, np.sqrt(0.1), (units, 3)), axis=1)))
    columns = {"household": np.arange(units) + 1, "visits": rng.binomial(rows, chance), "weeks": np.full(units, rows)}
    formula = "visits ~ x1 + x2 + (1 + x1 + x2 | household)"
    table = pa.table(columns | {"x1": x[:, 1], "x2": x[:, 2]})
    return Simulation(
        table, formula, _truth(terms, coef, 0.1 * np.eye(3)), ("--family", "binomial", "--trials", "weeks")
    )


def choice(units: int, rows: int, rng: np.random.Generator) -> Simulation:
    """Households that each choose `rows` times among three brands. The richer ones mind the price less."""
    terms, coef = ["brand[T.B]", "brand[T.C]", "price", "price:income"], np.array([0.5, -0.5, -1.5, 0.3])
    cov = np.array([[1.0, 0.3, 0.0], [0.3, 1.0, 0.0], [0.0, 0.0, 0.25]])
    household, task, brand = np.indices((units, rows, 3)).reshape(3, -1)
    price, income = rng.choice([1.0, 1.5, 2.0, 2.5, 3.0], len(brand)), rng.standard_normal(units).round(4)[household]
    tastes = (coef[:3] + rng.standard_normal((units, 3)) @ np.linalg.cholesky(cov).T)[household]
    utility = tastes[:, 0] * (brand == 1) + tastes[:, 1] * (brand == 2) + (tastes[:, 2] + coef[3] * income) * price
    best = rng.gumbel(utility).reshape(-1, 3).argmax(axis=1)
    columns = {"household": household + 1, "task": task + 1, "chosen": 1 * (brand == best.repeat(3))}
    table = pa.table(columns | {"brand": np.array(["A", "B", "C"])[brand], "price": price, "income": income})
    formula = "chosen ~ brand + price + price:income + (brand + price | household)"
    return Simulation(table, formula, _truth(terms, coef, cov), ("--family", "choice", "--task", "task"))


def regression(units: int, rows: int, rng: np.random.Generator, df: float | None = None) -> Simulation:
    """One row a unit. Every covariate is standard normal, and every coefficient is one."""
    x = rng.standard_normal((3, units)).round(4)
    y = (1 + x.sum(axis=0) + (rng.standard_t(df, units) if df else rng.standard_normal(units))).round(4)
    truth = {f"coef[{term}]": 1.0 for term in ("Intercept", "x1", "x2", "x3")} | {"sigma": 1.0}
    table = pa.table({"y": y} | {f"x{number}": column for number, column in enumerate(x, 1)})
    return Simulation(table, "y ~ x1 + x2 + x3", truth, ("--family", "student_t") if df else ())


def two_equations(units: int, rows: int, rng: np.random.Generator) -> Simulation:
    """The first stage is `regression`, for s. Then y = 1 + s + x2 + x3 + an error that has half of that of s."""
    first = regression(units, rows, rng)
    s, x1, x2, x3 = (column.to_numpy() for column in first.table.columns)
    y = 1 + s + x2 + x3 + (s - 1 - x1 - x2 - x3) / 2 + rng.standard_normal(units)
    truth = {f"coef[{term}]": 1.0 for term in ("Intercept", "s", "x2", "x3")} | {"cov[y,y]": 1.25, "cov[y,s]": 0.5}
    return Simulation(first.table.rename_columns({"y": "s"}).append_column("y", [y.round(4)]), "", truth)


def _truth(terms: list[str], coef: np.ndarray, cov: np.ndarray) -> dict[str, float]:
    pairs = zip(*np.triu_indices(len(cov)), strict=True)
    named = {f"coef[{term}]": value for term, value in zip(terms, coef, strict=True)}
    return named | {f"cov[{terms[a]},{terms[b]}]": cov[a, b] for a, b in pairs}


# Each with its usual rows a unit.
SIMULATORS: dict[str, tuple[Callable[[int, int, np.random.Generator], Simulation], int]] = {
    "gaussian": (gaussian, 10),
    "normal_means": (normal_means, 10),
    "binary": (binary, 52),
    "choice": (choice, 10),
    "regression": (regression, 1),
    "student_t": (partial(regression, df=5), 1),
    "two_equations": (two_equations, 1),
}


def simulate(model: str, *, units: int, rows: int | None = None, seed: int = 1) -> Simulation:
    if model not in SIMULATORS:
        raise InputError(f"There is no simulator {quoted(model)}. {suggestion(model, SIMULATORS)}")
    simulator, usual_rows = SIMULATORS[model]
    return simulator(units, rows or usual_rows, np.random.default_rng(seed))
