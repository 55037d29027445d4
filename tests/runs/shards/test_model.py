"""A model in shards is the model of the same rows in one table."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distsens import InputError
from distsens.engine.scheduler import in_process
from distsens.inputs.formulas.columns import quantiles
from distsens.inputs.job.reader import read_job
from distsens.inputs.shards.keys import unit_keys
from distsens.inputs.shards.store import store_of
from distsens.inputs.shards.suitability import CannotShard, check_job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.shards.model import first_shard, integrated_problem
from distsens.latent.shards.scan import survey
from distsens.latent.shards.waves import forget
from distsens.models.charts import centred_at
from distsens.runs.record import stated_priors
from distsens.samplers.targets import Collapsed, log_densities_at
from tests.helpers import SLOPES
from tests.runs.shards.folders import awkward, choices, in_folder

EXACT = {
    "levels": {"formula": "y ~ scale(x) * region + region * size + dummy + (center(x) + dummy | name)"},
    "weights": {"formula": 'y | weights(weight) ~ I(region == "a rare one") + factor(trials) + (x | half:unit)'},
    "bases": {"formula": "y ~ ns(x, 3) * size + bs(w, df = 5) + scale(poly(trials, 2)) + (poly(x, 1) | unit)"},
    "nested": {
        "formula": "y ~ poly(scale(x), 3) + scale(I(scale(w)^2)) + ns(w, 2, Boundary.knots = c(-1, 1)) + (1 | unit)"
    },
}
OTHERS = {
    "split": {"formula": "y ~ x + (x + dummy || unit)"},
    "proportions": {"formula": "share ~ x + region + (x | unit)", "family": "binomial", "trials": "trials"},
    "answers": {"formula": "answer ~ x + (1 | unit)", "family": "bernoulli"},
    "ordinal": {"formula": "grade ~ x + offset(w) + (1 | unit)", "family": "ordinal"},
    "hurdle": {"formula": "purchases ~ x + (1 | unit)", "family": "hurdle_poisson"},
    "categories": {"formula": "size ~ w + (1 | unit)", "family": "categorical"},
    "choice": {"formula": "chosen ~ brand + price + (price | household)", "family": "choice", "task": "task"},
    "zeros": {"formula": "count ~ x", "family": "zero_inflated_poisson", "zero": "~ size + (1 | unit)"},
    "censored": {"formula": "y | cens(side) ~ x + (1 | unit)", "dispersion": "~ w"},
}


def job_on(folder, model, shards=6):
    return read_job({"data": {"path": str(folder), "shards": shards}, "model": model})


def in_shards(job, scratch):
    check_job(job)
    scratch.mkdir(exist_ok=True)
    surveyed = survey(replace(store_of(job), scratch=scratch), in_process(), None)
    return integrated_problem(surveyed, *first_shard(job, surveyed, in_process()))


@pytest.mark.parametrize("name", EXACT)
def test_columns_and_default_priors_are_those_of_the_whole(name, tmp_path):
    job = job_on(in_folder(awkward(), tmp_path / "data"), EXACT[name])
    sharded, whole = in_shards(job, tmp_path / "scratch"), build_problem(job, awkward())
    assert (sharded.model.layout, sharded.model.groups) == (whole.model.layout, whole.model.groups)
    ours, theirs = (
        [leaf for leaf in jax.tree.leaves(stated_priors(problem.model)) if not isinstance(leaf, str)]
        for problem in (sharded, whole)
    )
    assert ours == pytest.approx(theirs, rel=1e-8, abs=1e-10)
    assert sorted(sharded.notes) == sorted(whole.notes) and any("Dropped" in note for note in whole.notes)


@pytest.mark.integration
@pytest.mark.parametrize("name", EXACT | OTHERS)
def test_the_density_is_that_of_the_whole(name, tmp_path):
    table = choices() if name == "choice" else awkward()
    job = job_on(in_folder(table, tmp_path / "data"), (EXACT | OTHERS)[name])
    sharded = in_shards(job, tmp_path / "scratch").model
    whole = build_problem(read_job({"model": (EXACT | OTHERS)[name], "priors": stated_priors(sharded)}), table).model
    if name not in (*EXACT, "split"):  # a unit may have more nodes in one layout than in the other
        sharded, whole = sharded.refined(3), whole.refined(3)
    target = Collapsed(centred_at(whole, whole.starts()[0], whole.integrated))
    points = np.random.default_rng(0).normal(0, 0.1, (5, target.coordinates.size))
    ours = log_densities_at(sharded, target, points)
    assert ours == pytest.approx(log_densities_at(whole, target, points), abs=1e-3 if name in OTHERS else 1e-8)
    forget(tmp_path / "scratch")
    for path in (tmp_path / "scratch").glob("pieces-[12]-0.pickle"):  # a shard that is lost is built again
        path.unlink()
    assert np.array_equal(ours, log_densities_at(sharded, target, points))


@pytest.mark.parametrize("marks", [2, 7, 1024])
@pytest.mark.parametrize("kind", ["smooth", "tied", "sorted"])
def test_quantiles_of_parts_are_those_of_the_whole(kind, marks, monkeypatch):
    monkeypatch.setattr(quantiles, "MARKS", marks)
    rng = np.random.default_rng(0)
    for count in (1, 2, 30, 20_000):
        values = rng.poisson(1, count) * 1.0 if kind == "tied" else rng.standard_cauchy(count)
        parts = np.split(np.sort(values) if kind == "sorted" else values, np.sort(rng.integers(count, size=9)))
        chances = np.append(rng.random(20), [0, 0.5, 1])
        ours = quantiles.quantiles(lambda function, parts=parts: list(map(function, parts)), chances)
        np.testing.assert_allclose(ours, np.quantile(values, chances), rtol=1e-12)


def test_an_ordinal_model_has_every_cutpoint_and_the_variation_between_shards(tmp_path):
    """The top grade is in one unit. There are more shards than regions, so none mixes the values of `north`."""
    table = awkward().append_column("north", [1.0 * (awkward()["region"].to_numpy() == "north")])
    model = {"formula": "grade ~ north + offset(w) + (1 | region)", "family": "ordinal"}
    job = job_on(in_folder(table, tmp_path / "data"), model, 50)
    sharded, whole = in_shards(job, tmp_path / "scratch").model, build_problem(job, table).model
    assert sharded.layout == whole.layout and "cutpoint[3]" in whole.layout.columns
    ours, theirs = stated_priors(sharded), stated_priors(whole)
    assert ours["cutpoint"]["mean"] == pytest.approx(theirs["cutpoint"]["mean"])
    assert ours["cutpoint"]["at"] == pytest.approx(theirs["cutpoint"]["at"])
    assert ours["coef"]["sd"] == pytest.approx(theirs["coef"]["sd"], rel=0.1)  # the scores of the grades are rough


def test_partitions_categories_and_mixed_types_are_read_as_the_whole_folder_is(tmp_path):
    frame = awkward().to_pandas()
    frame["region"] = pd.Categorical(frame["region"], ["south", "north", "a rare one"])
    for (half, size), part in frame.groupby(["half", "size"]):
        (folder := tmp_path / f"data/size={size}").mkdir(parents=True, exist_ok=True)
        part.drop(columns="size").astype({"unit": float if half else int}).to_parquet(folder / f"{half}.parquet")
    job = job_on(tmp_path / "data", {"formula": "y ~ Region + size + (1 | unit)"})
    sharded, whole = in_shards(job, tmp_path / "scratch").model, build_problem(job, tmp_path / "data").model
    assert (sharded.layout, sharded.groups) == (whole.layout, whole.groups)
    assert "coef[Region[T.north]]" in sharded.layout.columns and sharded.groups[0].units == 120


def test_labels_that_mean_the_same_have_one_key():
    numbers = [7, 300000, -2, 40_000_000_001]
    spelled = [pa.array(numbers), pa.array(numbers, pa.float64()), pa.array([" 7.0", "3e+05", "-2", "40000000001"])]
    keys = [unit_keys([column]).tolist() for column in [*spelled, spelled[2].dictionary_encode()]]
    assert keys[1:] == keys[:-1] and len(set(keys[0])) == 4
    assert len(set(unit_keys([pa.array(["José", "Jose\u0301 ", "Josef"])]))) == 2
    # A stored run finds its units by these.
    assert (unit_keys([pa.array(["7", "shop"])]) % np.uint64(1000)).tolist() == [604, 30]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop_columns("w"), r"columns of .*part-1\.parquet differ .* lacks 'w'"),
        (lambda table: table.append_column("more", table["w"]), r"part-1\.parquet differ .* adds 'more'"),
        (lambda table: table.set_column(1, "x", table["name"]), r"'x' holds string in .*part-1\.parquet"),
        (lambda table: table.set_column(0, "y", [[*[0.0] * 4, *[np.inf] * (len(table) - 4)]]), r"part-1\.parquet, row"),
    ],
)
def test_a_file_that_differs_is_named(change, message, tmp_path):
    path = in_folder(awkward(), tmp_path / "data") / "part-1.parquet"
    pq.write_table(change(pq.read_table(path)), path)
    with pytest.raises(InputError, match=message):
        in_shards(job_on(path.parent, {"formula": SLOPES}), tmp_path / "scratch")


def test_a_bad_response_is_placed_in_its_file(tmp_path):
    counts = awkward()["count"].to_numpy().copy()
    counts[len(counts) // 2 + 4] = -1
    folder = in_folder(awkward().append_column("bad", [counts]), tmp_path / "data", 2)
    with pytest.raises(InputError, match=rf"data/part-1\.parquet, row {5 - len(counts) % 2}, 'bad' has the value -1"):
        in_shards(job_on(folder, {"formula": "bad ~ w + (1 | unit)", "family": "poisson"}), tmp_path / "scratch")


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("y ~ x", "with unit terms, and no other"),
        ("y ~ s(w) + (1 | unit)", "with unit terms, and no other"),
        ("y ~ cut(w, 3) + (1 | unit)", "from all the rows"),
        ("y ~ ns(I(w - median(w)), 3) + (1 | unit)", "from all the rows"),
        ("y ~ mixed + (1 | unit)", "mixes numbers and words"),
        ("y ~ x + (1 | day)", "whether the day comes first"),
        ("y ~ x + (1 | factor(floor(unit / 2)))", "not a column"),
    ],
)
def test_a_model_that_cannot_be_sharded_says_why(formula, reason, tmp_path):
    with pytest.raises(CannotShard, match=reason):
        in_shards(job_on(in_folder(awkward(), tmp_path / "data"), {"formula": formula}), tmp_path / "scratch")


def test_shards_that_differ_in_their_family_are_not_fitted(tmp_path):
    """Large counts have their own formulas. Here only a sum of two columns is large, in a row that the guide lacks."""
    table = awkward(400)
    successes, failures = np.tile(np.arange(len(table)), (2, 1))
    successes[1000:1002], failures[1001:1003] = (90_000, 80_000), (80_000, 90_000)
    folder = in_folder(table.append_column("a", [successes]).append_column("b", [failures]), tmp_path / "data", 1)
    with pytest.raises(CannotShard, match="different parts of the data"):
        in_shards(job_on(folder, {"formula": "cbind(a, b) ~ (1 | unit)", "family": "binomial"}), tmp_path / "scratch")
