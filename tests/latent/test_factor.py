"""Each factor of a block of effects against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from distsens.latent.factor.rows import TermRows, WeightedRows
from distsens.latent.factor.series import SeriesFactor, Steps
from distsens.latent.factor.sparse import SparseFactor, SparsePrecision
from distsens.latent.factor.units import UnitFactor

ROWS, UNITS = 60, 3


def weighted_term(width, rng):
    term = TermRows(np.arange(ROWS) % UNITS, rng.normal(size=(ROWS, width)), UNITS)
    weights = rng.gamma(1, size=ROWS)
    columns = np.einsum("nk,nu->nuk", term.varying, np.eye(UNITS)[term.codes]).reshape(ROWS, -1)
    return term, weights, columns.T * weights @ columns


@pytest.mark.parametrize("width", [1, 3, 5, 8])
@pytest.mark.parametrize("form", ["along the prior", "precision", "inverted"])
def test_a_unit_factor_of_weighted_rows_gives_the_conditional_normal(width, form):
    rng = np.random.default_rng(width)
    term, weights, of_rows = weighted_term(width, rng)
    root = np.tril(rng.normal(0, 0.3, (width, width))) + np.eye(width)
    prior = np.linalg.inv(root @ root.T)
    covariance = np.linalg.inv(of_rows + np.kron(np.eye(UNITS), prior))
    rows = WeightedRows([term.matrix()], sparse.diags_array(weights))
    with_itself = np.moveaxis(rows.with_columns(0, term.varying).reshape(UNITS, width, width), 0, -1)
    if form == "along the prior":
        factor, of_axes = UnitFactor.along_prior(with_itself, root[..., None]), np.linalg.slogdet(prior)[1]
    else:
        factor, of_axes = UnitFactor(with_itself + prior[..., None], inverted=form == "inverted"), 0
    linear, normals = rng.normal(size=(2, width, UNITS))
    roots = scipy.linalg.block_diag(*np.moveaxis(factor.roots(), -1, 0))

    np.testing.assert_allclose(roots @ roots.T, covariance, atol=1e-12)
    np.testing.assert_allclose(factor.variances().T.ravel(), np.diag(covariance))
    np.testing.assert_allclose(factor.covariances()[..., 0], covariance[:width, :width], atol=1e-12)
    expected = covariance @ linear.T.ravel() + roots @ normals.T.ravel()
    np.testing.assert_allclose(factor.draw(linear, normals).T.ravel(), expected, atol=1e-12)
    assert factor.log_dets.sum() + UNITS * of_axes == pytest.approx(-np.linalg.slogdet(covariance)[1])


def test_the_series_and_the_sparse_factor_agree_with_the_dense_one():
    rng = np.random.default_rng(0)
    term, weights, of_rows = weighted_term(1, rng)
    prior = np.linalg.inv(scipy.linalg.toeplitz(0.6 ** np.arange(UNITS)))
    covariance = np.linalg.inv(of_rows + prior)
    steps = Steps(np.array([[0, 0.6, 0.6]]), np.array([[1, 0.8, 0.8]]))
    series = SeriesFactor(np.diag(of_rows)[:, None, None, None], steps)
    precision = SparsePrecision.of(term.matrix(), [sparse.csr_array(prior)])
    field = SparseFactor(precision, weights[None], np.ones((1, 1)))

    identity = np.eye(UNITS)
    np.testing.assert_allclose(series.effects(series.halfway(identity[..., None, None]))[..., 0, 0], covariance)
    np.testing.assert_allclose(field.effects(field.halfway(identity[None]))[0], covariance)
    log_det = -np.linalg.slogdet(covariance)[1]
    assert field.log_dets[0] == pytest.approx(log_det)
    assert series.log_dets[0, 0] + np.linalg.slogdet(prior)[1] == pytest.approx(log_det)
