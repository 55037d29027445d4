"""The whitening map against dense algebra."""

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from distsens.latent.whitening import blocks, crossed, design
from distsens.latent.whitening.design import TermDesign, arranged
from distsens.latent.whitening.elimination import StandIn, factorise
from distsens.latent.whitening.predictor import predictor_of
from distsens.numerics.compiled import kernel

ROWS = 120


def term(codes, width, rng, alternatives=1, **shape):
    columns = rng.normal(0.5, 1, (width, alternatives, len(codes)))
    return TermDesign(columns, codes, codes.max() + 1, **shape)


def terms_of(name, rng):
    fine, other = rng.permutation(ROWS) % 12, rng.permutation(ROWS) % 7
    path = sparse.diags_array([-np.ones(6), [1, 2, 2, 2, 2, 2, 1.0], -np.ones(6)], offsets=[-1, 0, 1]).tocsr()
    return {
        "nested": [term(fine // 6, 1, rng), term(fine, 2, rng), term(fine // 2, 1, rng)],
        "crossed": [
            term(fine, 1, rng),
            term(other, 4, rng),
            term(rng.permutation(ROWS) % 5, 1, rng),
            term(other // 4, 1, rng),
        ],
        "wide": [term(fine, 4, rng, alternatives=3)],
        "spatial": [
            term(other, 1, rng),
            term(other, 1, rng, structure=path, unseen=sparse.csr_array(np.full((7, 1), 7**-0.5))),
        ],
    }[name]


def positive(size, rng):
    root = rng.normal(size=(size, size + 2))
    return root @ root.T / size


@kernel
def placed(whitening, priors, scale, position):
    def place(position):
        effects, coef, log_det = whitening.place(priors, scale, position[: whitening.size], position[whitening.size :])
        flat = jax.numpy.concatenate([*(part.ravel() for part in effects), coef])
        return flat, (flat, log_det)

    jacobian, (flat, log_det) = jax.jacfwd(place, has_aux=True)(position)
    return flat, jacobian, log_det


@pytest.mark.parametrize(
    ("name", "tiers"),
    [
        ("nested", ((1, 2), (), (0,))),
        ("crossed", ((0,), (1, 2), (3,))),
        ("wide", ((0,), (), ())),
        ("spatial", ((0,), (1,), ())),
    ],
)
def test_the_map_is_exact_at_its_centre_and_knows_its_jacobian_anywhere(name, tiers, monkeypatch):
    monkeypatch.setattr(design, "MOST_DENSE_EFFECTS", 4)
    if name == "wide":
        monkeypatch.setattr(blocks, "FEW_UNITS_A_COLUMN", 0)
    rng = np.random.default_rng(1)
    terms = terms_of(name, rng)
    alternatives = terms[0].columns.shape[1]
    fixed = terms[0].columns[:2] + terms[0].columns[2:] if name == "wide" else rng.normal(1, 1, (2, 1, ROWS))
    weights = np.stack([positive(alternatives, rng) for _ in range(ROWS)], axis=-1)
    effects, priors = [rng.normal(size=(t.units, t.width)) for t in terms], [positive(t.width, rng) for t in terms]
    stand_in = StandIn(
        weights,
        rng.normal(size=(alternatives, ROWS)),
        effects,
        rng.normal(size=2),
        priors,
        positive(2, rng),
        rng.normal(size=2),
    )
    whitening = factorise(arranged(fixed, tuple(terms)), stand_in).whitening
    assert whitening.tiers == tiers

    columns, prior_blocks = [], []
    for one, prior in zip(terms, priors, strict=True):
        unseen = np.zeros((one.size,) * 2) if one.unseen is None else (one.unseen @ one.unseen.T).toarray()
        matrix = np.einsum("kan,nu->anuk", one.columns, np.eye(one.units)[one.codes]).reshape(alternatives, ROWS, -1)
        columns.append(matrix - matrix @ unseen)
        prior_blocks.append(
            np.kron(np.eye(one.units) if one.structure is None else one.structure.toarray() + unseen, prior)
        )
    columns = np.concatenate([*columns, np.moveaxis(fixed, 0, -1)], axis=-1)
    prior = scipy.linalg.block_diag(*prior_blocks, stand_in.coef_prior)
    precision = np.einsum("ani,abn,bnj->ij", columns, weights, columns, optimize=True) + prior
    about = np.concatenate([*(part.ravel() for part in effects), stand_in.coef])
    slope = np.einsum("ani,an->i", columns, stand_in.slopes) + np.append(-(prior @ about)[:-2], stand_in.coef_slope)
    mode = about + np.linalg.solve(precision, slope)

    found, jacobian, _ = placed(whitening, priors, 1.0, np.append(np.zeros(whitening.size), mode[-2:]))
    np.testing.assert_allclose(found, mode, atol=1e-6)
    marginal = np.linalg.inv(np.linalg.inv(precision)[-2:, -2:])
    expected = scipy.linalg.block_diag(np.eye(whitening.size), marginal)
    np.testing.assert_allclose(np.asarray(jacobian).T @ precision @ np.asarray(jacobian), expected, atol=1e-5)

    _, jacobian, log_det = placed(whitening, [positive(t.width, rng) for t in terms], 0.4, rng.normal(size=len(mode)))
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-8)


def test_the_soft_directions_of_a_large_block_are_found():
    rng = np.random.default_rng(0)
    values = np.append([1e-4, 0.01, 0.05], rng.uniform(0.6, 1.4, 2000))
    found, directions = crossed.softest_directions(lambda vectors: values[:, None] * vectors, len(values), 16)
    np.testing.assert_allclose(found[:3], values[:3], atol=1e-4)
    np.testing.assert_allclose(directions.T @ directions, np.eye(16), atol=1e-12)


def test_the_predictor_is_the_sum_over_columns_however_ragged_the_units():
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat([0, 1, 3, 4, 5], [1, 7, 40, 3, 9]))
    terms = term(codes, 5, rng, 3), term(codes // 2, 2, rng, 3), TermDesign(np.ones((1, 3, 60)), codes % 2, 2)
    fixed = np.concatenate([terms[0].columns[[3, 1]], rng.normal(size=(2, 3, 60)), np.ones((1, 3, 60))])
    coef, effects = rng.normal(size=5), [rng.normal(size=(one.units, one.width)) for one in terms]
    predictor = predictor_of(fixed, terms)
    expected = np.tensordot(coef, fixed, 1)
    expected += sum(np.einsum("kan,nk->an", t.columns, part[t.codes]) for t, part in zip(terms, effects, strict=True))
    assert list(predictor.others) == [2, 3]
    np.testing.assert_allclose(kernel(type(predictor).times)(predictor, coef, effects), expected, atol=1e-12)
