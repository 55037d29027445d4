"""Draws from ArviZ and Stan, and INLA's graphs."""

import numpy as np
import pytest
import xarray

from distsens import InputError
from distsens.inputs.readers.draw_files import read_draws
from distsens.inputs.readers.graph import read_graph

BETA = np.random.default_rng(0).normal(size=(2, 60, 3))


def groups(labels):
    posterior = xarray.Dataset({"beta": (["draw", "term", "chain"], BETA.transpose(1, 2, 0))}, {"term": labels})
    return {
        "posterior": posterior,
        "sample_stats": xarray.Dataset({"diverging": (["chain", "draw"], BETA[..., 0] > 1)}),
    }


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["a", "b", "c"], ["a", "b", "c"]),
        (["a", "b", "a"], ["a#1", "b", "a#2"]),
        (["a", "a#1", "a"], ["a#2", "a#1", "a#3"]),
        (np.arange(3).astype("datetime64[D]").astype("datetime64[ns]"), ["1970-01-01", "1970-01-02", "1970-01-03"]),
    ],
)
def test_trees_and_their_files_lose_no_parameter(tmp_path, labels, names):
    tree = xarray.DataTree.from_dict(groups(labels))
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    for source in (tree, tmp_path / "fit.nc"):
        columns, divergences, notes = read_draws([source])
        assert list(columns) == [f"beta[{name}]" for name in names]
        np.testing.assert_array_equal(np.stack(list(columns.values()), axis=-1), BETA)
        assert (divergences, len(notes)) == (np.sum(BETA[..., 0] > 1), "#" in names[0])
    for source in (tree["posterior"], tree["posterior"].to_dataset()):
        assert len(read_draws([source])[0]) == 3


def test_draws_with_no_posterior_are_refused():
    with pytest.raises(InputError, match="no posterior group"):
        read_draws([xarray.DataTree.from_dict({"prior": groups([1, 2, 3])["posterior"]})])


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_check_takes_inference_data():
    arviz = pytest.importorskip("arviz")
    import distsens

    with pytest.warns(UserWarning):
        result = distsens.check(arviz.InferenceData(**groups(list("aba"))), {"beta": {"dist": "normal", "sd": 5}})
    np.testing.assert_allclose(result.summary["mean"], BETA.mean(axis=(0, 1)))
    with pytest.raises(InputError, match="no posterior group"):
        read_draws([arviz.InferenceData(prior=groups(list("abc"))["posterior"])])


@pytest.mark.parametrize("settings", ["# num_samples = 239 (Default)\n# thin = 2", "# iter=150\n# warmup=30"])
def test_a_stan_file_that_is_cut_short_says_so(tmp_path, settings):
    draws = BETA[..., 0].ravel()
    text = f"{settings}\nlp__,a,b\n" + "".join(f"0,{draw},{draw}\n" for draw in draws)
    row_110 = text.index(f"0,{draws[110]}")
    for end, count in [(len(text), 120), (len(text) - 5, 119), (row_110, 110), (row_110 + 5, 110)]:
        (tmp_path / "chain.csv").write_text(text[:end])
        columns, _, notes = read_draws([tmp_path / "chain.csv"])
        assert columns["b"].tolist() == [draws[:count].tolist()]
        assert [f"cut short: it has {count} whole draws of 120" in note for note in notes] == [True] * (count < 120)
    for end in (len(settings), 200, len(text) // 2):
        (tmp_path / "chain.csv").write_text(text[:end])
        with pytest.raises(InputError, match="is cut short"):
            read_draws([tmp_path / "chain.csv"])


GRAPH = [4, 1, 1, 2, 2, 2, 1, 3, 3, 1, 2, 4, 0]


@pytest.mark.parametrize(
    "content",
    [
        " ".join(map(str, GRAPH)).encode(),
        b"# A map\n4 # areas\n1 1 2\n  # the middle, 2\n2 2 1 3 # two\n3 1 2\n4 0\n",
        b"4 1 1 2\n2 2 1 3\n3 1 2 4 0",
        b"# from, to\n1.0,2.0\n2.0,3e+00\n",
        *(np.array([-1, *GRAPH], f"{order}i4").tobytes() for order in "<>"),
    ],
)
def test_forms_of_a_graph(tmp_path, content):
    (tmp_path / "graph").write_bytes(content)
    assert np.transpose(read_graph(tmp_path / "graph", "1234").nonzero()).tolist() == [[0, 1], [1, 0], [1, 2], [2, 1]]


def test_a_damaged_binary_graph_is_named(tmp_path):
    (tmp_path / "graph").write_bytes(np.array([-1, *GRAPH], "<i4").tobytes()[:-3])
    with pytest.raises(InputError, match="binary INLA graph"):
        read_graph(tmp_path / "graph", "1234")
