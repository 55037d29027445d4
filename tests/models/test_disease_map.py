"""Disease maps against dense formulas, NumPyro and the paper's lip-cancer figures; and graphs as people give them."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import distsens
from distsens import InputError
from distsens.inputs.job.reader import read_job
from distsens.inputs.readers.graph import read_graph
from distsens.latent.forms.kinds import build_problem
from distsens.models.charts import centred_at
from distsens.models.protocols import log_prior
from distsens.numerics.mode import sparse
from distsens.samplers.targets import Collapsed, evaluate_all
from tests import peers
from tests.helpers import ROOT, by_name, quick_for, shared

pytestmark = pytest.mark.filterwarnings("ignore:.*(no neighbour|lack a value)")
# Two components and an island.
EDGES = [(1, 2), (2, 3), (3, 4), (1, 4), (1, 3), (4, 5), (6, 7), (7, 8)]
DATA = {"id": np.arange(1, 10), "y": [12, 20, 9, 3, 0, 15, 30, 22, 7], "e": np.full(9, 10.0), "x": np.cos(np.arange(9))}
GAMMA = {"dist": "gamma", "shape": 5, "rate": 1}
PRIORS = {"coef": {"dist": "normal", "sd": 1}, "unstructured_precision": GAMMA, "spatial_precision": GAMMA}
# Worst cases of the unstructured and spatial precisions, measured by importance-corrected Laplace on a grid.
LIP_CANCER = {
    8: (0.244, None),
    9: (None, 0.235),
    10: (1.539, 0.278),
    11: (0.237, None),
    12: (None, 0.263),
    13: (1.469, 0.428),
}


@pytest.fixture
def job(tmp_path):
    (tmp_path / "edges.csv").write_text("from,to\n" + "".join(f"{a},{b}\n" for a, b in EDGES))
    model = {"kind": "disease_map", "formula": "y ~ x + offset(log(e))", "area": "id", "graph": tmp_path / "edges.csv"}
    return {"model": model, "priors": PRIORS}


def spatial_covariance(edges, count, island):
    links = np.zeros((count, count))
    links[*(np.transpose(edges) - 1)] = 1
    degrees = (links + links.T).sum(axis=1)
    return np.linalg.pinv(np.diag(degrees) - links - links.T, 1e-10) + np.diag(island * (degrees == 0))


def bym(y, expected, x, root, sd, gammas):
    coef = numpyro.sample("coef", dist.Normal(0, sd).expand([2]))
    sigmas = [numpyro.sample(f"precision_{n}", dist.Gamma(*gamma)) ** -0.5 for n, gamma in enumerate(gammas)]
    numpyro.deterministic("sigmas", jax.numpy.stack(sigmas))
    z = numpyro.sample("z", dist.Normal().expand([2, len(y)]))
    effects = numpyro.deterministic("effects", jax.numpy.column_stack([sigmas[0] * z[0], sigmas[1] * root @ z[1]]))
    risks = numpyro.deterministic("risks", jax.numpy.exp(coef[0] + coef[1] * x + effects.sum(axis=1)))
    numpyro.sample("y", dist.Poisson(expected * risks), obs=y)


def assert_agrees_with_numpyro(result, y, expected, x, cov, *priors, draws):
    values, vectors = np.linalg.eigh(cov)
    peer = peers.sample(bym, np.array(y), expected, x, vectors * np.sqrt(np.maximum(values, 0)), *priors, draws=draws)
    peers.assert_agrees(result, peer, ["coef", "sigmas"])
    peers.assert_units_agree(result.units, peer["effects"].reshape(2 * draws, -1), our_draws=700)
    peers.assert_units_agree(result.risks, peer["risks"], our_draws=400)


@pytest.mark.parametrize("islands", ["independent", "zero"])
@pytest.mark.parametrize("backend", ["cholmod", "scipy"])
def test_density_and_evidence_against_dense_normals(job, islands, backend, monkeypatch):
    if backend == "cholmod":
        pytest.importorskip("sksparse")
    monkeypatch.setattr(sparse, "default_backend", lambda: backend)
    model = build_problem(read_job(job | {"model": job["model"] | {"islands": islands}}), DATA).model
    values = {"coef": np.array([0.1, 0.2]), "unstructured_precision": np.float64(9), "spatial_precision": np.float64(4)}
    spatial = stats.multivariate_normal(cov=spatial_covariance(EDGES, 9, islands != "zero") / 4, allow_singular=True)
    effects = np.column_stack([stats.norm.rvs(0, 1 / 3, 9, random_state=0), spatial.rvs(random_state=0)])
    columns = np.column_stack([np.ones(9), DATA["x"]])
    expected = stats.poisson.logpmf(DATA["y"], 10 * np.exp(columns @ values["coef"] + effects.sum(axis=1))).sum()
    expected += stats.norm.logpdf(effects[:, 0], 0, 1 / 3).sum() + spatial.logpdf(effects[:, 1])
    assert float(model.joint(values, effects.ravel()) - log_prior(model, values)) == pytest.approx(expected, rel=1e-6)

    # The mean weight is the likelihood of the precisions, which a dense importance sampler gives too.
    prior = stats.multivariate_normal(cov=columns @ columns.T + np.eye(9) / 9 + spatial.cov)
    proposal = stats.multivariate_t(np.log((np.array(DATA["y"]) + 2) / 12), np.diag(1 / (np.array(DATA["y"]) + 4.0)), 8)
    eta = proposal.rvs(200_000, random_state=0)
    dense = stats.poisson.logpmf(DATA["y"], 10 * np.exp(eta)).sum(axis=1) + prior.logpdf(eta) - proposal.logpdf(eta)
    normals = np.random.default_rng(0).normal(size=(4000, model.completion_size))
    ours, drawn = evaluate_all(model, Collapsed(centred_at(model, values, ("coef",))), np.zeros((4000, 2)), normals)
    ours = ours - np.sum(stats.gamma.logpdf([9, 4], 5) + np.log([9, 4]))
    means = [logsumexp(logs) - np.log(len(logs)) for logs in (ours, dense)]
    se = np.hypot(
        *(np.exp(logs - mean).std() / np.sqrt(len(logs)) for logs, mean in zip((ours, dense), means, strict=True))
    )
    assert abs(means[0] - means[1]) < 4 * se < 0.1
    np.testing.assert_allclose(
        np.add.reduceat(drawn[:, 5::2], [0, 5, 8], axis=1)[:, : 2 + (islands == "zero")], 0, atol=1e-12
    )


@pytest.mark.validate
@pytest.mark.parametrize("method", ["threshold", "nuts"])
def test_components_and_an_island_agree_with_numpyro(job, method):
    result = distsens.run(job | {"sampler": {"method": method}}, data=DATA, workers=0)
    cov = spatial_covariance(EDGES, 9, 1)
    assert_agrees_with_numpyro(result, DATA["y"], DATA["e"], DATA["x"], cov, 1, [(5, 1)] * 2, draws=3000)


@pytest.mark.integration
@pytest.mark.parametrize("number", quick_for([12], LIP_CANCER))
def test_lip_cancer(number):
    path = shared("data/lip_cancer.csv")
    result = distsens.run(ROOT / f"jobs/lip_cancer_{number}.toml", data=path, workers=0)
    rows = by_name(result.robustness, "prior")
    assert (result.verdict, result.method) == ("ok", "threshold")
    print(number, {name: (round(row["worst"], 4), round(row["se"], 4)) for name, row in rows.items()})
    for name, measured in zip(["unstructured_precision", "spatial_precision"], LIP_CANCER[number], strict=True):
        assert (name in rows) == bool(measured)
        if measured:
            assert rows[name]["worst"] == pytest.approx(measured, rel=0.1)
            assert (rows[name]["verdict"] == "hangs") == (measured > 1)
    if number == 13:
        data, edges = pd.read_csv(path), pd.read_csv(shared("data/lip_cancer_edges.csv")).to_numpy()
        arguments = (
            data["observed"],
            data["expected"].to_numpy(),
            data["aff"].to_numpy() / 10,
            spatial_covariance(edges, 56, 1),
        )
        assert_agrees_with_numpyro(result, *arguments, 31.6228, [(1, 0.14), (1, 0.34)], draws=20_000)


@pytest.mark.parametrize(
    "text",
    [
        "1,2\n2,3\n",
        "\ufeffa;b\r\n1;2\r\n3;2\r\n2;1\r\n;\r\n",
        '"","from","to"\n"1",1,2\n"2",2,3\n',
        "1 2\n2  3\n",
        "4\n1 1 2\n2 2 1 3\n3 1 2\n4 0\n",
        "4\n4 0\n3 1\n2\n2 2 3 1\n1 1 2",
    ],
)
def test_forms_of_one_graph(tmp_path, text):
    (tmp_path / "graph").write_text(text, newline="")
    assert np.transpose(read_graph(tmp_path / "graph", "1234").nonzero()).tolist() == [[0, 1], [1, 0], [1, 2], [2, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n2,7\n", "line 3, has the area '7', which the data do not"),
        ("1,2\n3,3\n", "'3' its own neighbour"),
        ("1,2,0.5\n", "no weights"),
        ("a,b\n", "no area a neighbour"),
        ("", "is empty"),
        ("4\n1 1 2\n2 0\n3 0\n4 0\n", "but not the reverse"),
        ("4\n0 1 1\n1 1 0\n2 0\n3 0\n", "numbers its areas from 0 to 3"),
        ("4\n1 2 2\n2 1 1\n3 0\n4 0\n", "does not list each of its 4 areas"),
    ],
)
def test_bad_graphs_are_named(tmp_path, text, message):
    (tmp_path / "graph").write_text(text)
    with pytest.raises(InputError, match=message):
        read_graph(tmp_path / "graph", "1234")
