"""The elimination of every kind of term, alone and together, against dense algebra. Nothing is fitted here."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from distsens.latent.factor.ordering import SERIES, TIED, UNITS
from distsens.models.protocols import effect_count
from distsens.models.terms.structures import Graph, KnownMatrix, Series
from tests.models.terms.examples import lattice, problem_of, related, relationships
from tests.models.terms.test_terms import columns_of

MAP = {"area": "district", "effects": ["spatial"]}


def rows_for_every_term(folder):
    rng, count = np.random.default_rng(0), 70
    files = {"A": related(folder, 9).model["matrices"], "map": lattice(folder, 3).model["graph"]}
    columns = {
        "species": rng.choice(relationships(9)[0][1:], count),
        "district": [f"a{area}" for area in rng.integers(1, 9, count)],
        "time": rng.choice([1, 2, 3, 4, 6, 7, 8, 12], count),
        "site": rng.integers(4, size=count),
        "w": rng.integers(1, 4, count),
    }
    return pd.DataFrame(columns | {name: rng.normal(size=count) for name in "xy"}), files


def covariance_over_units(structure, units):
    """R, from its definition."""
    if isinstance(structure, Series):
        steps = np.abs(np.subtract.outer(structure.times, structure.times)).astype(int)
        return np.kron(np.eye(units // len(steps)), float(structure.correlation) ** steps)
    if isinstance(structure, Graph):
        return np.linalg.pinv(structure.precision.toarray(), hermitian=True)
    return structure.root @ structure.root.T if isinstance(structure, KnownMatrix) else np.eye(units)


def covariance_of_effects(term, values):
    width = len(term.group.terms)
    total = 0
    for columns, (structure, covariance) in term.by_columns(values):
        padded = np.zeros((width, width))
        padded[columns, columns] = covariance
        total += np.kron(covariance_over_units(structure, term.group.units), padded)
    return total


CASES = [
    ("ar1(time + 0 | site) + (1 | site) + s(x, k = 4)", {}, SERIES),
    ("(1 | gr(species, cov = A))", {}, TIED),
    ("(1 | gr(species, cov = A))", {"weights": "w"}, TIED),
    ("ar1(time + 0 | site)", {}, SERIES),
    ("s(x)", {}, UNITS),
    ("1", MAP, TIED),
    ("(x | gr(species, cov = A))", {"area": "district"}, None),
    ("ar1(time + 0 | site) + ar1(time + 0 | species) + (1 | site:time)", {}, None),
    ("ar1(time + 0 | site) + (1 | site:time)", {}, None),
    ("ar1(time + 0 | site) + (x | species)", {"weights": "w"}, None),
    ("(w | site:time) + (x | site) + (1 | district)", {}, UNITS),
]


def case_of(terms, model, folder):
    """The problem, and two points. In the first any correlation in time is negative."""
    data, files = rows_for_every_term(folder)
    model = (
        model
        | ({"matrices": files["A"]} if "gr(" in terms else {})
        | ({"graph": files["map"]} if "area" in model else {})
    )
    problem = problem_of(data, {"coef": {"dist": "normal", "mean": 0, "sd": 2}}, formula=f"y ~ x + {terms}", **model)
    first = problem.model.starts()[0]
    first = first | {name: np.float64(0.2) for name in first if name.startswith("ar1_cor")}
    return data, problem, [first, {name: 3.5 * value for name, value in first.items()}]


def everything(model, values, noise):
    integrator = model.integrator
    priors = sum(prior.log_density(values[name]) for name, prior in model.priors.items() if name != "coef")
    return (
        model.collapsed(values, 0 * values["coef"])[0] - priors,
        *integrator.effect_moments(model, values, None),
        integrator.effect_draw(model, values, None, noise),
        integrator.left_out(model, values, model.rows, model.codes),
    )


def stacked(points):
    return {name: np.stack([point[name] for point in points]) for name in points[0]}


@pytest.mark.parametrize(("terms", "model", "finest"), CASES)
def test_effects_are_integrated_out_exactly_at_a_batch_of_points(terms, model, finest, tmp_path):
    data, problem, points = case_of(terms, model, tmp_path)
    fitted, count = problem.model, effect_count(problem.model)
    assert finest in (None, fitted.integrator.products.order.finest)
    batch = stacked([point for point in points for _ in range(count)])
    results = everything(fitted, batch, np.tile(np.eye(count), (2, 1)))
    assert all(isinstance(result, np.ndarray) for result in results[1:])

    rows = np.arange(len(data)).repeat(data["w"] if "weights" in model else 1)
    y, fixed = data["y"].to_numpy()[rows], problem.fitted.design.fixed.values[rows]
    columns = np.hstack([columns_of(one) for one in problem.fitted.groupings])[rows]
    for values, *of_point in zip(points, *(np.split(result, 2) for result in results), strict=True):
        density, means, variances, draws, left_out = of_point
        prior = linalg.block_diag(*(covariance_of_effects(term, values) for term in fitted.terms))
        marginal = columns @ prior @ columns.T + np.eye(len(y)) / values["precision"]
        expected = stats.multivariate_normal(cov=marginal + 4 * fixed @ fixed.T).logpdf(y)
        np.testing.assert_allclose(density, expected, atol=1e-7)
        inverse, residuals = np.linalg.inv(marginal), y - fixed @ values["coef"]
        gain = prior @ columns.T @ inverse
        posterior = prior - gain @ columns @ prior
        np.testing.assert_allclose(means[-1], gain @ residuals, atol=1e-8)
        np.testing.assert_allclose(variances[-1], np.diag(posterior), atol=1e-8)
        np.testing.assert_allclose((draws - means).T @ (draws - means), posterior, atol=1e-8)
        if "weights" not in model:
            expected = stats.norm.logpdf(inverse @ residuals / np.diag(inverse), scale=np.diag(inverse) ** -0.5)
            np.testing.assert_allclose(left_out[-1], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("terms", "model", "finest"),
    [
        pytest.param(*case, marks=pytest.mark.integration if number < 2 else pytest.mark.validate)
        for number, case in enumerate(CASES)
    ],
)
def test_a_kernel_gives_at_one_point_what_numpy_gives_in_a_batch(terms, model, finest, tmp_path):
    _, problem, points = case_of(terms, model, tmp_path)
    noise = np.random.default_rng(0).normal(size=(2, effect_count(problem.model)))
    compiled = jax.jit(everything)(problem.model, points[1], noise[1])
    for one, batch in zip(compiled, everything(problem.model, stacked(points), noise), strict=True):
        np.testing.assert_allclose(one, batch[1], atol=1e-9)


@pytest.mark.parametrize(("terms", "model", "finest"), [CASES[0], CASES[-1]])
def test_a_point_with_no_covariance_gives_nan_and_spoils_no_other(terms, model, finest, tmp_path):
    _, problem, (first, second) = case_of(terms, model, tmp_path)
    spoilt = first | {"cov_site" if "cov_site" in first else "cov": -first.get("cov_site", first.get("cov"))}
    with np.errstate(all="ignore"):
        densities = problem.model.collapsed(stacked([first, spoilt, second]), np.zeros((3, 2)))[0]
    assert np.isnan(densities[1])
    np.testing.assert_allclose(densities[::2], problem.model.collapsed(stacked([first, second]), np.zeros((2, 2)))[0])
