"""Every kind of term in every question, for normal and other rows, against dense algebra at each draw."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pytest
from scipy import special, stats

import distsens
from distsens.models.terms import KINDS
from distsens.posterior.posterior import posterior_of
from distsens.runs.estimates.quantities import from_table
from distsens.runs.results import schemas
from distsens.runs.results.result import altered
from tests.helpers import by_name
from tests.models.terms.examples import Example, lattice, memberships, on_a_basis, plain_units, related, series, smooth

SIGMA = {"dist": "log_normal", "meanlog": -0.5, "sdlog": 0.3}
NEAR_ONE = {"dist": "log_normal", "meanlog": 0, "sdlog": 1e-3}
VARIANCE_ONE = {"dist": "inverse_wishart", "df": 1e5, "scale": 1e5}
PINNED_SERIES = {"ar1_sd": NEAR_ONE, "ar1_cor": {"dist": "beta", "a": 95_000, "b": 5000}}
# By the module of each kind: its examples, and priors that pin its parameters at the values that follow them.
CASES = {
    "units": (lambda folder: plain_units(), {"cov": VARIANCE_ONE}, [1]),
    "areas": (lattice, {"spatial_sigma": NEAR_ONE}, [1]),
    "related": (lambda folder: related(folder, 14), {"cov_species_A": VARIANCE_ONE}, [1]),
    "memberships": (lambda folder: memberships(), {"cov": VARIANCE_ONE}, [1]),
    "series": (lambda folder: series(6, 7), PINNED_SERIES, [1, 0.9]),
    "series, one and long": (lambda folder: series(1, 45), PINNED_SERIES, [1, 0.9]),
    "smooths": (lambda folder: smooth(), {"sd_s": NEAR_ONE}, [1]),
    "smooths, cyclic": (lambda folder: on_a_basis("s(t, bs = 'cc', k = 6)"), {"sd_s": NEAR_ONE}, [1]),
    "smooths, surface": (lambda folder: on_a_basis("s(t, u, k = 9)"), {"sd_s": NEAR_ONE}, [1]),
    "processes": (lambda folder: on_a_basis("gp(t, k = 9)"), {"sd_gp": NEAR_ONE, "lscale_gp": NEAR_ONE}, [1, 1]),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Fit(NamedTuple):
    """Arrays have the draws on their first axis."""

    example: Example
    result: object
    population: np.ndarray  # the rows' means without effects
    covariances: np.ndarray  # of the rows' effects
    sigma: np.ndarray

    @property
    def inverses(self):
        return np.linalg.inv(self.covariances + self.sigma[:, None, None] ** 2 * np.eye(len(self.example.data)))

    @property
    def scores(self):
        return np.einsum("dij,dj->di", self.inverses, self.example.data["y"].to_numpy() - self.population)

    @property
    def unit_variance(self):
        """It is zero for a smooth, which belongs to the population."""
        return np.einsum("dii->d", self.covariances) / len(self.example.data) * ("t" not in self.example.data)

    @property
    def fitted(self):
        return self.population + np.einsum("dij,dj->di", self.covariances, self.scores)

    @property
    def typical(self):
        return self.fitted if "t" in self.example.data else self.population


@pytest.fixture(scope="module", params=[pytest.param(name, marks=pytest.mark.integration) for name in CASES])
def gaussian(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("contract")
    example = CASES[request.param][0](folder)
    distsens.run({"model": example.model, "priors": {"sigma": SIGMA}}, data=example.data, out=folder / "run", workers=0)
    result = distsens.load(folder / "run")
    draws = result.draws.to_pandas().drop(columns=["chain", "draw"])
    coef = draws.filter(regex=r"^coef\[")
    columns = example.data.assign(Intercept=1.0)[[name[5:-1] for name in coef]]
    of_term = draws.drop(columns=[*coef, "sigma"]).to_numpy()
    covariances = np.array([example.covariance(*draw) for draw in of_term])
    return Fit(example, result, coef.to_numpy() @ columns.to_numpy().T, covariances, draws["sigma"].to_numpy())


def as_family(fit, response, **family):
    """The run of a model with other rows but the same posterior, as a chain would have stored it, with its effects."""
    run, posterior = fit.result, posterior_of(fit.result, 1)
    kept = slice(None, None, 2)
    effects = posterior.source.draw(np.arange(len(run.units)), posterior.draws[kept], posterior.stream)
    job = run.info["job"] | {"model": run.info["job"]["model"] | family}
    return fit._replace(
        result=altered(
            run,
            info=run.info | {"job": job},
            data=run.data.set_column(run.data.column_names.index("y"), "y", pa.array(response)),
            effects=pa.table([posterior.rows[kept], list(effects.T)], schema=schemas.EFFECTS),
        )
    )


@pytest.fixture(scope="module", params=["gaussian", "student_t"])
def fit(request, gaussian):
    """With so many degrees of freedom the answers are the normal's, though no question may use that."""
    if request.param == "gaussian":
        return gaussian
    return as_family(gaussian, gaussian.example.data["y"], family="student_t", df=1e6)


def assert_has_mean(table, draws):
    """The question may use as few as half of the draws."""
    gaps = np.abs(table["mean"].to_numpy() - draws.mean(axis=0))
    assert np.all(gaps < 4.5 * table["sd"].to_numpy() / np.sqrt(len(draws) / 2))


def test_every_kind_has_a_case():
    assert {find.__module__.rpartition(".")[2] for find in KINDS} <= CASES.keys()


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.integration) for name in CASES])
def test_the_prior_check_has_the_covariance_of_the_term(name, tmp_path):
    make, priors, values = CASES[name]
    example, count = make(tmp_path), 2000
    priors = priors | {"coef": {"dist": "normal", "mean": 0, "sd": 1e-3}, "sigma": NEAR_ONE | {"meanlog": -2}}
    check = distsens.prior_predictive({"model": example.model, "priors": priors}, data=example.data, draws=count)
    expected = example.covariance(*values) + np.exp(-4) * np.eye(len(example.data))
    errors = np.sqrt((expected**2 + np.outer(np.diag(expected), np.diag(expected))) / count)
    assert np.all(np.abs(np.cov(check.replicates.T) - expected) < 5 * errors)


def test_the_draws_are_exact_and_come_with_the_evidence(gaussian):
    assert (gaussian.result.method, gaussian.result.verdict) == ("threshold", "ok"), gaussian.result.reasons
    assert np.isfinite(gaussian.result.log_evidence)


def test_prediction_for_fitted_typical_and_new_units(fit):
    rows = fit.example.data
    assert_has_mean(distsens.predict(fit.result, rows), fit.fitted)
    assert_has_mean(distsens.predict(fit.result, rows, units="typical"), fit.typical)
    new = distsens.predict(fit.result, rows, units="new")
    assert_has_mean(new, fit.typical)
    added = new["outcome_sd"].to_numpy() ** 2 - new["sd"].to_numpy() ** 2
    variances = fit.unit_variance + fit.sigma**2
    assert abs(added.mean() - variances.mean()) < 4 * np.sqrt(3 * np.mean(variances**2) / len(variances))


def test_effects(fit):
    for units in ("fitted", "typical", "new"):
        assert_has_mean(distsens.effects(fit.result, "x", units=units), fit.result.draws["coef[x]"].to_numpy())


def test_a_log_link_averages_over_the_effects(gaussian):
    fit = as_family(gaussian, np.exp(gaussian.example.data["y"]), family="lognormal")
    conditional = np.einsum("dii->di", fit.covariances - fit.covariances @ fit.inverses @ fit.covariances)
    fitted = np.exp(fit.fitted + (conditional + fit.sigma[:, None] ** 2) / 2)
    assert_has_mean(distsens.predict(fit.result, fit.example.data), fitted)
    assert_has_mean(distsens.effects(fit.result, "x"), fitted.mean(axis=1) * fit.result.draws["coef[x]"].to_numpy())
    if fit.unit_variance.any():  # a new unit's mean has so heavy a tail that it is checked at each draw
        new = distsens.means(fit.result, units="new", draws=True)
        rows = from_table(fit.result, new).rows
        is_shared = "g1" in fit.example.data  # so a row's own weights give its variance
        variances = np.einsum("dii->di", fit.covariances) if is_shared else fit.unit_variance[:, None]
        expected = np.exp(fit.population + (variances + fit.sigma[:, None] ** 2) / 2).mean(axis=1)[rows]
        assert np.median(np.abs(new["draws"][0].as_py() - expected)) < new["mcse"][0].as_py()


def test_variation(fit):
    table = distsens.variation(fit.result).to_pandas().set_index("quantity")
    unexplained = fit.unit_variance + fit.sigma**2
    if fit.unit_variance.any():
        explained = fit.population.var(axis=1)
        assert_has_mean(table[table["kind"] == "icc"], fit.unit_variance / unexplained)
    else:  # the curve is drawn, and so varies about its conditional mean
        spread = fit.covariances - fit.covariances @ fit.inverses @ fit.covariances
        explained = fit.fitted.var(axis=1) + np.einsum("dii->d", spread) / spread.shape[1]
    assert_has_mean(table.loc[["r2_marginal"]], explained / (explained + unexplained))


def test_leaving_out_rows(fit):
    precisions = np.einsum("dii->di", fit.inverses)
    densities = stats.norm.logpdf(fit.scores / precisions, scale=precisions**-0.5)
    expected = np.log(len(densities)) - special.logsumexp(-densities, axis=0)
    left_out = distsens.loo(fit.result)
    is_normal = "df" not in fit.result.info["job"]["model"]
    if left_out.reliable or is_normal:
        assert abs(left_out.elpd - expected.sum()) < 4 * np.linalg.norm(left_out.table["mcse"])
    else:  # the effects of a long series or of a map are not integrated out
        assert "unreliable" in left_out.notes[0] and set(left_out.table["method"].to_pylist()) == {"weighted"}


def test_what_if(fit):
    changed = by_name(distsens.whatif(fit.result, {"sigma.meanlog": -0.4}).table)["sigma"]
    weights = np.exp(np.diff(stats.norm.logpdf(np.log(fit.sigma)[:, None], [-0.5, -0.4], 0.3))[:, 0])
    assert abs(changed["new_mean"] - np.average(fit.sigma, weights=weights)) < changed["new_mcse"]
