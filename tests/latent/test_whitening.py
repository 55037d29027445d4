"""The whitening map against dense algebra."""

import jax
import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from distsens.inputs.job.reader import read_job
from distsens.latent.factor.series import Steps
from distsens.latent.forms.kinds import build_problem
from distsens.latent.forms.rowwise import rowwise
from distsens.latent.whitening import crossed, design, likelihood, units
from distsens.latent.whitening.design import TermDesign, arranged
from distsens.latent.whitening.elimination import Laplace, factorise
from distsens.latent.whitening.lockstep import joined, split
from distsens.latent.whitening.units import Prior
from distsens.models.protocols import effect_count
from distsens.numerics.backend.compiled import QUICK_TO_COMPILE, kernel

ROWS, RHO = 120, 0.7
UNOPTIMISED = QUICK_TO_COMPILE | {"xla_backend_optimization_level": 0}


def term(codes, width, rng, alternatives=1, **shape):
    columns = rng.normal(0.5, 1, (width, alternatives, len(codes)))
    turn = rng.normal(size=(width, width)) + 2 * np.eye(width)
    turn = turn / abs(np.linalg.det(turn)) ** (1 / width) if width > 1 else None
    return TermDesign(columns, codes, codes.max() + 1, turn=turn, **shape)


def terms_of(name, rng):
    fine, other = rng.permutation(ROWS) % 12, rng.permutation(ROWS) % 7
    path = sparse.diags_array([-np.ones(6), [1, 2, 2, 2, 2, 2, 1.0], -np.ones(6)], offsets=[-1, 0, 1]).tocsr()
    series = sparse.csr_array(np.kron(np.eye(3), np.linalg.inv(scipy.linalg.toeplitz(RHO ** np.arange(4)))))
    relatives = np.linalg.cholesky(positive(12, rng))
    related = {
        "structure": sparse.csr_array(np.linalg.inv(relatives @ relatives.T)),
        "set_size": 12,
        "basis": relatives,
    }
    return {
        "series": [term(fine, 1, rng, structure=series, set_size=4), term(fine // 4, 2, rng), term(other, 1, rng)],
        "related": [term(fine, 1, rng), term(fine, 1, rng, **related), term(fine // 6, 2, rng)],
        "nested": [term(fine // 6, 1, rng), term(fine, 2, rng), term(fine // 2, 1, rng)],
        "crossed": [
            term(fine, 1, rng),
            term(other, 4, rng),
            term(rng.permutation(ROWS) % 5, 1, rng),
            term(other // 4, 1, rng),
        ],
        "wide": [term(fine, 4, rng, alternatives=3)],
        "wide, with other columns": [term(fine, 4, rng)],
        "spatial": [
            term(other, 1, rng),
            term(other, 1, rng, structure=path, unseen=sparse.csr_array(np.full((7, 1), 7**-0.5))),
        ],
    }[name]


def positive(size, rng):
    root = rng.normal(size=(size, size + 2))
    return root @ root.T / size


def as_priors(precisions, rho=RHO):
    """As of one chain. Only a series reads its steps."""
    slopes = np.array([[0], [rho], [rho], [rho]])
    return [Prior(one[..., None], Steps(slopes, np.sqrt((1 - slopes**2) / one[0, 0]))) for one in precisions]


def with_jacobian(whitening, priors, scale, position):
    def place(position):
        normals, coef = position[: whitening.size, None], position[whitening.size :, None]
        effects, coef, log_det = whitening.place(priors, scale[None], normals, coef)
        flat = joined([*effects, coef])[:, 0]
        return flat, (flat, log_det[0])

    jacobian, (flat, log_det) = jax.jacrev(place, has_aux=True)(position)
    return flat, jacobian, log_det


placed = kernel(with_jacobian, UNOPTIMISED)


@pytest.mark.parametrize(
    ("name", "tiers"),
    [
        ("nested", ((1, 2), (), (0,))),
        ("crossed", ((0,), (1, 2), (3,))),
        ("wide", ((0,), (), ())),
        ("wide, with other columns", ((0,), (), ())),
        ("series", ((0, 1), (2,), ())),
        ("related", ((1,), (0,), (2,))),
        ("spatial", ((0,), (1,), ())),
    ],
)
def test_the_map_is_exact_at_its_centre_and_knows_its_jacobian_anywhere(name, tiers, monkeypatch):
    monkeypatch.setattr(design, "MOST_DENSE_EFFECTS", 4)
    if name.startswith("wide"):
        monkeypatch.setattr(units, "FEW_UNITS_A_COLUMN", 0)
    rng = np.random.default_rng(1)
    terms = terms_of(name, rng)
    alternatives = terms[0].columns.shape[1]
    fixed = terms[0].columns[:2] + terms[0].columns[2:] if name == "wide" else rng.normal(1, 1, (2, 1, ROWS))
    weights = np.stack([positive(alternatives, rng) for _ in range(ROWS)], axis=-1)
    effects, priors = [rng.normal(size=(t.units, t.width)) for t in terms], [positive(t.width, rng) for t in terms]
    laplace = Laplace(
        weights,
        rng.normal(size=(alternatives, ROWS)),
        effects,
        rng.normal(size=2),
        as_priors(priors),
        positive(2, rng),
        rng.normal(size=2),
    )
    whitening = factorise(arranged(fixed, tuple(terms)), laplace).whitening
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
    prior = scipy.linalg.block_diag(*prior_blocks, laplace.coef_prior)
    precision = np.einsum("ani,abn,bnj->ij", columns, weights, columns, optimize=True) + prior
    about = np.concatenate([*(part.ravel() for part in effects), laplace.coef])
    slope = np.einsum("ani,an->i", columns, laplace.slopes) + np.append(-(prior @ about)[:-2], laplace.coef_slope)
    mode = about + np.linalg.solve(precision, slope)

    at_zero, jacobian, _ = placed(whitening, as_priors(priors), 1.0, np.append(np.zeros(whitening.size), mode[-2:]))
    np.testing.assert_allclose(at_zero, mode, atol=1e-6)
    marginal = np.linalg.inv(np.linalg.inv(precision)[-2:, -2:])
    expected = scipy.linalg.block_diag(np.eye(whitening.size), marginal)
    np.testing.assert_allclose(np.asarray(jacobian).T @ precision @ np.asarray(jacobian), expected, atol=1e-5)

    elsewhere = as_priors([positive(one.width, rng) for one in terms], -0.3)
    _, jacobian, log_det = placed(whitening, elsewhere, 0.4, rng.normal(size=len(mode)))
    assert log_det == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-8)


def test_the_soft_directions_of_a_large_block_are_found():
    rng = np.random.default_rng(0)
    values = np.append([1e-4, 0.01, 0.05], rng.uniform(0.6, 1.4, 2000))
    softest, directions = crossed.softest_directions(lambda vectors: values[:, None] * vectors, len(values), 16)
    np.testing.assert_allclose(softest[:3], values[:3], atol=1e-4)
    np.testing.assert_allclose(directions.T @ directions, np.eye(16), atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        {"formula": "count ~ a + b + d + s(d) + (a + b + c | g) + (1 | h)", "family": "negbinomial", "weights": "w"},
        {
            "formula": "chosen ~ a + b + c + d + (a + b + c + d | g)",
            "kind": "choice",
            "task": "task",
            "negative": ["a"],
        },
    ],
)
def test_rows_in_tiles_and_blocks_give_each_chain_the_plain_likelihood_and_gradient(model, monkeypatch):
    monkeypatch.setattr(likelihood, "ROWS_A_BLOCK", 50)
    monkeypatch.setattr(likelihood, "MOST_IN_ONE_BLOCK", 0)
    rng = np.random.default_rng(0)
    task = np.arange(180) // 3
    ragged = rng.permutation(np.repeat(np.arange(6), [1, 7, 38, 3, 9, 2]))
    data = dict(zip("abcd", rng.normal(size=(4, 180)), strict=True)) | {
        "g": ragged[task],
        "h": rng.integers(5, size=180),
    }
    data |= {
        "task": task,
        "chosen": 1 * (np.arange(180) % 3 == task % 2),
        "count": rng.poisson(2, 180),
        "w": 1 + task % 3,
    }
    problem = build_problem(read_job({"model": model}), data)
    plain = rowwise(problem.model, problem.fitted)
    quick = likelihood.laid_out(plain)[1]
    assert len(quick.blocks.rows.offset) > 2 and quick.blocks.tiles
    values = {name: np.multiply.outer(value, [1.0, 1.3]) for name, value in plain.starts()[0].items()}
    effects = rng.normal(0, 0.3, (effect_count(plain), 2))

    def both(values, effects):
        def by_chain(values, effects):
            return plain.regression.log_likelihood(plain.rows, plain.distribution(values, effects))

        def together(values, effects):
            return quick.log_likelihood(values, split(effects, [(one.units, len(one.terms)) for one in plain.groups]))

        pulled = (jax.vjp(function, values, effects) for function in (jax.vmap(by_chain, -1), together))
        return [(value, backwards(np.array([1.0, -2.0]))) for value, backwards in pulled]

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), *kernel(both, UNOPTIMISED)(values, effects))
