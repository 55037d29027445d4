"""The elimination of every kind of term, alone and together, against dense algebra. Nothing is fitted here."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

from distsens.latent.ordering import SERIES, TIED, UNITS
from tests.models.terms.examples import lattice, problem_of, related, relationships
from tests.models.terms.test_terms import columns_of

SLOW = pytest.mark.validate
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


def covariance_of_effects(term, values):
    """From the curvature of its density, within the span of its effects."""
    shape = term.group.units, len(term.group.terms)
    root = jax.jacfwd(lambda z: term.from_standard(values, z.reshape(shape))[0].ravel())(np.zeros(np.prod(shape)))
    precision = -jax.hessian(lambda effects: term.log_density(values, {}, effects.reshape(shape)))(root[0])
    return root @ jax.numpy.linalg.pinv(root.T @ precision @ root, 1e-10, hermitian=True) @ root.T


@pytest.mark.parametrize(
    ("terms", "model", "finest"),
    [
        pytest.param("ar1(time + 0 | site) + (1 | site) + s(x, k = 4)", {}, SERIES, marks=pytest.mark.integration),
        pytest.param("(1 | gr(species, cov = A))", {}, TIED, marks=pytest.mark.integration),
        pytest.param("ar1(time + 0 | site)", {}, SERIES, marks=SLOW),
        pytest.param("s(x)", {}, UNITS, marks=SLOW),
        pytest.param("1", MAP, TIED, marks=SLOW),
        pytest.param("(x | gr(species, cov = A))", {"area": "district"}, None, marks=SLOW),
        pytest.param("ar1(time + 0 | site) + ar1(time + 0 | species) + (1 | site:time)", {}, None, marks=SLOW),
        pytest.param("ar1(time + 0 | site) + (1 | site:time)", {}, None, marks=SLOW),
        pytest.param("ar1(time + 0 | site) + (x | species)", {"weights": "w"}, None, marks=SLOW),
    ],
)
def test_effects_are_integrated_out_exactly(terms, model, finest, tmp_path):
    data, files = rows_for_every_term(tmp_path)
    model = (
        model
        | ({"matrices": files["A"]} if "gr(" in terms else {})
        | ({"graph": files["map"]} if "area" in model else {})
    )
    problem = problem_of(data, {"coef": {"dist": "normal", "mean": 0, "sd": 2}}, formula=f"y ~ x + {terms}", **model)
    fitted, values = problem.model, problem.model.starts()[0]
    values = values | {name: np.float64(0.2) for name in values if name.startswith("ar1_cor")}  # a negative one
    assert finest in (None, fitted.integrator.products.order.finest)

    @jax.jit
    def everything(fitted, values):
        integrator = fitted.integrator
        count = sum(group.units * len(group.terms) for group in fitted.groups)
        draws = jax.vmap(lambda normals: integrator.effect_draw(fitted, values, None, normals))(np.eye(count))
        priors = sum(prior.log_density(values[name]) for name, prior in fitted.priors.items() if name != "coef")
        covariances = [covariance_of_effects(term, values) for term in fitted.terms]
        density = fitted.collapsed(values, np.zeros(2))[0] - priors
        left_out = integrator.left_out(fitted, values, fitted.rows, fitted.codes)
        return density, *integrator.effect_moments(fitted, values, None), draws, left_out, covariances

    density, means, variances, draws, left_out, covariances = jax.device_get(everything(fitted, values))
    rows = np.arange(len(data)).repeat(data["w"] if "weights" in model else 1)
    y, fixed = data["y"].to_numpy()[rows], problem.fitted.design.fixed.values[rows]
    columns, prior = (
        np.hstack([columns_of(one) for one in problem.fitted.groupings])[rows],
        linalg.block_diag(*covariances),
    )
    marginal = columns @ prior @ columns.T + np.eye(len(y)) / values["precision"]
    assert density == pytest.approx(stats.multivariate_normal(cov=marginal + 4 * fixed @ fixed.T).logpdf(y), abs=1e-7)
    inverse, residuals = np.linalg.inv(marginal), y - fixed @ values["coef"]
    gain = prior @ columns.T @ inverse
    posterior = prior - gain @ columns @ prior
    np.testing.assert_allclose(means, gain @ residuals, atol=1e-8)
    np.testing.assert_allclose(variances, np.diag(posterior), atol=1e-8)
    np.testing.assert_allclose((draws - means).T @ (draws - means), posterior, atol=1e-8)
    if "weights" not in model:
        expected = stats.norm.logpdf(inverse @ residuals / np.diag(inverse), scale=np.diag(inverse) ** -0.5)
        np.testing.assert_allclose(left_out, expected, atol=1e-7)
