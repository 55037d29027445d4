"""`check` on draws that NumPyro made, in each kind of file, against our own run of the same model."""

import subprocess
import sys

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from tests import peers
from tests.helpers import by_name, derivatives, panel

DATA = panel()
COEF = {"dist": "student_t", "df": 4, "mean": 0, "scale": 0.5}
SIGMA, TAU = {"dist": "half_normal", "scale": 0.4}, {"dist": "exponential", "rate": 3}
PRIORS = {"beta": COEF, "sigma": SIGMA, "tau": TAU, "L": {"dist": "lkj", "eta": 3}}
TOML = """[priors]
beta = { dist = "student_t", df = 4, scale = 0.5 }
sigma = { dist = "half_normal", scale = 0.4 }
tau = { dist = "exponential", rate = 3 }
L = { dist = "lkj", eta = 3 }
"""


def model():
    beta = numpyro.sample("beta", dist.StudentT(4, 0, 0.5).expand([2]))
    tau, root = numpyro.sample("tau", dist.Exponential(3).expand([2])), numpyro.sample("L", dist.LKJCholesky(2, 3))
    totals = beta + numpyro.sample("z", dist.Normal().expand([25, 2])) @ (tau[:, None] * root).T
    mean = totals[DATA["unit"], 0] + totals[DATA["unit"], 1] * DATA["x"]
    numpyro.sample("y", dist.Normal(mean, numpyro.sample("sigma", dist.HalfNormal(0.4))), obs=DATA["y"])


@pytest.fixture(scope="module")
def sites():
    return {name: drawn.reshape(2, -1, *drawn.shape[1:]) for name, drawn in peers.sample(model, draws=5000).items()}


def frame(sites, form="{}[{}]", comma=","):
    columns = {}
    for name, drawn in sites.items():
        for index in np.ndindex(drawn.shape[2:]):
            columns[form.format(name, comma.join(str(at + 1) for at in index)) if index else name] = drawn[
                :, :, *index
            ].ravel()
    return pd.DataFrame({"chain": np.repeat([1, 2], drawn.shape[1])} | columns)


@pytest.fixture(scope="module")
def theirs(sites):
    return distsens.check(frame({name: drawn for name, drawn in sites.items() if name != "z"}), PRIORS)


@pytest.mark.integration
def test_numpyros_draws_agree_with_our_run(theirs):
    priors = {"coef": COEF, "sigma": SIGMA, "cov": {"dist": "lkj", "eta": 3, "sd": TAU}}
    ours = distsens.fit(DATA, "y ~ x + (x | unit)", priors=priors, draws=4000, workers=0)
    assert (ours.verdict, ours.method, theirs.verdict, theirs.method) == ("ok", "threshold", "ok", "external")

    def agree(one, other, value, error):
        assert abs(one[value] - other[value]) < 4.5 * np.hypot(one[error], other[error]), (one, other)

    parameters = {"coef[Intercept]": "beta[1]", "coef[x]": "beta[2]", "sigma": "sigma"}
    inputs = {"coef.mean[x]": "beta.mean[2]", "coef.df[x]": "beta.df[2]", "coef.scale[Intercept]": "beta.scale[1]"}
    inputs |= {"sigma.scale": "sigma.scale", "cov.eta": "L.eta", "cov.sd.rate[x]": "tau.rate[2]"}
    changes = [distsens.whatif(run, {key: 1.0}).table for run, key in [(ours, "coef.scale"), (theirs, "beta.scale")]]
    for one, other in parameters.items():
        agree(by_name(ours.summary)[one], by_name(theirs.summary)[other], "mean", "mcse")
        agree(by_name(ours.robustness, "prior")[one], by_name(theirs.robustness, "prior")[other], "worst", "se")
        agree(by_name(changes[0])[one], by_name(changes[1])[other], "new_mean", "new_mcse")
        for key, same in inputs.items():
            agree(derivatives(ours, "score")[one, key], derivatives(theirs, "score")[other, same], "derivative", "se")


def write_stan(sites, folder):
    table = frame(sites, "{}.{}", ".").assign(lp__=-1.0, divergent__=0)
    for chain, rows_of_chain in table.groupby("chain"):
        header, *rows = rows_of_chain.drop(columns="chain").to_csv(index=False).splitlines()
        comments = ["# method = sample (Default)", "#     num_warmup = 3", "#     save_warmup = true", "#     thin = 1"]
        warmup = [",".join(["99"] * len(header.split(",")))] * 3
        lines = [*comments, header, *warmup, "# Adaptation terminated", *rows, "# ", "#  Elapsed Time: 1 seconds"]
        (folder / f"output_{chain}.csv").write_text("\n".join(lines) + "\n")
    return sorted(folder.glob("output_*.csv"))


def write_netcdf(sites, folder):
    variables = {
        name: (["chain", "draw", *(f"{name}_{at}" for at in range(drawn.ndim - 2))], drawn)
        for name, drawn in sites.items()
    }
    xarray.Dataset(variables, {"beta_0": ["Intercept", "x"]}).to_netcdf(
        folder / "fit.nc", group="posterior", engine="h5netcdf"
    )
    return [folder / "fit.nc"]


def write_parquet(sites, folder):
    frame(sites).to_parquet(folder / "fit.parquet")
    return [folder / "fit.parquet"]


def write_csv(sites, folder):
    table = frame(sites).rename(columns={"chain": ".chain"})
    table.assign(**{".draw": np.arange(len(table))}).sample(frac=1, random_state=0).to_csv(folder / "fit.csv")
    return [folder / "fit.csv"]


@pytest.mark.integration
@pytest.mark.parametrize("write", [write_stan, write_netcdf, write_parquet, write_csv])
def test_every_kind_of_file_gives_the_same_tables(sites, theirs, tmp_path, write):
    (tmp_path / "priors.toml").write_text(TOML)
    files = write(sites, tmp_path)
    arguments = [
        "check",
        *files,
        "--priors",
        tmp_path / "priors.toml",
        "--out",
        tmp_path / "out",
        "--set",
        "tau.rate=2",
    ]
    shown = CliRunner().invoke(app, list(map(str, arguments)))
    assert shown.exit_code == 0 and "By reweighting" in shown.output and "as long or not finite: z" in shown.output
    stored = distsens.load(tmp_path / "out")
    for column in ("worst", "se", "shift"):
        np.testing.assert_allclose(stored.robustness[column], theirs.robustness[column], rtol=1e-6)
    assert CliRunner().invoke(app, ["summary", str(tmp_path / "out")]).exit_code == 0
    assert distsens.whatif(stored, {"L.eta": 2}).method == "reweighted"


@pytest.mark.integration
def test_it_needs_no_ray():
    code = "import distsens, sys; distsens.check({'a': [n * 37 % 101 for n in range(999)]}, {'a': {'dist': 'flat'}})"
    subprocess.run([sys.executable, "-c", code + "; assert 'ray' not in sys.modules"], check=True)


NORMALS = np.random.default_rng(0).normal(size=(3, 2000))
PLAIN = {"a": 0.1 * NORMALS[0], "b.1": NORMALS[1], "b.2": 0.01 * NORMALS[2]}
UNIT = {"dist": "normal", "sd": 1}


def test_each_coefficient_has_a_row_and_noise_is_not_ranked():
    priors = {"b": UNIT | {"sd": [2, 100]}, "a": {"dist": "flat"}}
    rows = by_name(distsens.check(PLAIN, priors).robustness, "prior")
    assert {name: row["verdict"] for name, row in rows.items()} == {
        "b": "informs", "b[1]": "informs", "b[2]": "data_dominate", "a": "improper"
    }  # fmt: skip
    assert (rows["b[1]"]["part_of"], rows["b[1]"]["parameter"], rows["a"]["worst"]) == ("b", "b.1", None)
    assert by_name(distsens.check(PLAIN, {"b": UNIT, "b[2]": UNIT}).robustness, "prior").keys() == {"b", "b[1]", "b[2]"}

    # A prior's scale moves no mean of a symmetric posterior that is centred on it.
    result = distsens.check({"s": np.exp(NORMALS[0]), "other": NORMALS[1]}, {"s": {"dist": "log_normal", "sdlog": 1}})
    marks = {key: row["within_noise"] for key, row in derivatives(result, "score").items()}
    assert marks["other", "s.meanlog"] and not marks["s", "s.meanlog"]


def test_chains_that_disagree_lower_the_verdict():
    with pytest.warns(UserWarning, match="R-hat"):
        result = distsens.check(
            {"chain": np.repeat([1, 2], 1000), "a": NORMALS[0] + np.repeat([0, 3], 1000)}, {"a": UNIT}
        )
    assert result.verdict == "failed"


@pytest.mark.parametrize(
    ("draws", "priors", "message"),
    [
        (PLAIN, {"bb": UNIT}, "'bb' is not in the draws. Did you mean 'b'"),
        (PLAIN, {"a": SIGMA}, "Draw 2 of 'a' is -0.0132, outside the support"),
        (PLAIN | {"a": np.append(np.nan, NORMALS[0, 1:])}, {"a": UNIT}, "Draw 1 of 'a' is nan"),
        (PLAIN, {"a": {"dist": "uniform", "lower": 0, "upper": 1}}, "move the prior's support"),
        (PLAIN, {"a": {"dist": "normal"}}, "needs a value of sd"),
        (PLAIN, {"b": {"dist": "lkj"}}, "is for a square matrix"),
        (PLAIN | {"a": np.ones(2000)}, {"a": UNIT}, "the same in every draw"),
        ({"a": NORMALS[0, :30]}, {"a": UNIT}, "100 in all"),
        ([PLAIN, {"a": NORMALS[1]}], {"a": UNIT}, "Give the files of one fit"),
        ([PLAIN, PLAIN], {"a": UNIT}, "Two of the chains are the same"),
    ],
)
def test_bad_input_is_named(draws, priors, message):
    with pytest.raises(InputError, match=message):
        distsens.check(draws, priors)


def test_a_prior_in_the_wrong_units_is_what_the_answer_hangs_on():
    draws = pd.DataFrame({"b": np.random.default_rng(0).normal(3000, 300, 2000)})
    (row,) = distsens.check(draws, {"b": {"dist": "normal", "sd": 1}}).robustness.to_pylist()
    assert row["verdict"] == "hangs" and 100 < row["worst"] < 1.000001 / 0.00354  # no distance is above 1


def test_draws_in_long_form_are_refused():
    long = {"chain": [0] * 300, "draw": np.repeat(np.arange(100), 3), "b": np.random.default_rng(0).normal(size=300)}
    with pytest.raises(InputError, match="one row a draw"):
        distsens.check(long, {"b": {"dist": "normal", "sd": 1}})
    with pytest.raises(InputError, match="some rows have no 'chain'"):
        distsens.check(long | {"chain": [None] + [0] * 299}, {"b": {"dist": "normal", "sd": 1}})
