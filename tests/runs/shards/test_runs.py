"""A sharded run beside a run on the same rows in one table, and the questions that are put to both."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsens
from distsens import InputError
from distsens.numerics.backend import memory
from distsens.runs import latent_tables
from distsens.runs.shards import stored
from distsens.samplers.diagnostics import pilot
from distsens.samplers.threshold import plan
from tests.helpers import SLOPES, assert_same_tables, panel
from tests.runs.shards.folders import assert_agree, awkward, in_folder

FORMULA = "y ~ scale(x) + region + (x | name)"
pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]


def fitted(folder, out=None, **options):
    return distsens.fit(folder, FORMULA, read={"shards": 4}, workers=0, out=out, **{"draws": 1000} | options)


def report_of(run, path):
    return distsens.write_report(run, path).read_text()


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = in_folder(awkward(), tmp_path_factory.mktemp("sharded") / "the data")
    return distsens.load(fitted(folder, folder.with_name("out")).path), distsens.fit(awkward(), FORMULA, workers=0)


def assert_near(one, other, labels):
    assert one.select(labels).equals(other.select(labels))
    error = np.hypot(one["sd"], other["sd"]) / np.sqrt(800)  # the effective draws of either run
    assert np.all(np.abs(one["mean"].to_numpy() - other["mean"].to_numpy()) < 4.5 * error)
    assert np.all(np.abs(one["sd"].to_numpy() - other["sd"].to_numpy()) < 4.5 * error)


def test_the_tables_agree_and_the_folder_has_no_copy_of_the_data(runs):
    sharded, whole = runs
    assert_agree(sharded, whole)
    assert all(sharded.info["data"][key] == whole.info["data"][key] for key in ("rows", "rows_dropped", "units"))
    assert not len(pq.read_table(sharded.path / "data.parquet")) and not (sharded.path / "unfinished").exists()
    assert len(list((sharded.path / "units.parquet").iterdir())) == 4
    assert len(pq.read_table(sharded.path / "units.parquet")) == len(whole.units) == len(sharded.to_pandas()["units"])


def test_predictions_agree(runs):
    rows = {"x": [0.5, -1, 2], "region": ["north", "a rare one", "south"], "name": ["shop 3", "shop 7", "a new one"]}
    assert_near(*(distsens.predict(run, rows) for run in runs), ["row", "known_unit"])
    del rows["name"]
    assert_near(*(distsens.predict(run, rows, units="typical") for run in runs), ["row"])


def test_effects_and_means_agree(runs, monkeypatch):
    monkeypatch.setattr(stored, "SAMPLE_ROWS", 100)  # so that the sample lacks most units, and the rare level
    for column, by in [("x", None), ("region", None), ("x", ["region", "name"])]:
        assert_near(*(distsens.effects(run, column, by=by) for run in runs), ["quantity"])
    assert_near(*(distsens.means(run, "region") for run in runs), ["quantity"])


@pytest.mark.parametrize("by", [None, "name"])
def test_loo_agrees(runs, by):
    one, other = (distsens.loo(run, by, workers=0) for run in runs)
    assert one.table.column(0).equals(other.table.column(0)) and one.table.schema == other.table.schema
    gaps = (one.pointwise - other.pointwise) / np.hypot(one.table["mcse"], other.table["mcse"])
    assert np.abs(gaps).max() < 5 and gaps.std() < 1.5


def test_a_whole_run_is_compared_with_all_the_rows_if_they_fit(runs, monkeypatch):
    table = distsens.compare(*runs, workers=0).to_pandas()
    assert abs(table["log_bayes_factor"][1]) < 4.5 * table["se"][1]
    monkeypatch.setattr(memory, "total_bytes", lambda: 1e5)
    with pytest.raises(InputError, match="needs all the rows at once"):
        distsens.compare(*runs, workers=0)


@pytest.fixture
def as_whole(runs, monkeypatch):
    """The sharded run with its draws and all its rows. After this, nothing may read the rows whole."""
    whole = stored.with_all_rows(runs[0])
    monkeypatch.setattr(stored, "check_room", lambda *_: pytest.fail("the rows were read whole"))
    monkeypatch.setattr(stored, "SAMPLE_ROWS", 300)
    return whole


def test_variation_in_shards_is_that_of_all_the_rows(runs, as_whole):
    ours, theirs = distsens.variation(runs[0]), distsens.variation(as_whole)
    assert ours["quantity"] == theirs["quantity"] and "r2_marginal" in ours["quantity"].to_pylist()
    for column in ("mean", "sd"):
        np.testing.assert_allclose(ours[column], theirs[column], rtol=1e-9)


def test_residuals_in_shards_have_every_row_in_its_place(runs, as_whole):
    with pytest.warns(UserWarning, match="The checks look at a random sample of the units"):
        ours = distsens.residuals(runs[0])
    theirs, again = (distsens.residuals(as_whole, seed=seed) for seed in (1, 2))
    assert ours.table["row"] == theirs.table["row"] and ours.checks["check"] == theirs.checks["check"]
    for column in ("fitted", "residual"):  # they differ by their draws of the effects, as those of two seeds do
        gap, noise = (np.std(np.subtract(one.table[column], theirs.table[column])) for one in (ours, again))
        assert gap < 1.5 * noise


def test_sharded_runs_are_compared_without_their_rows(runs, as_whole, monkeypatch):
    folder = runs[0].info["job"]["data"]["path"]
    other = distsens.fit(folder, "y ~ ns(x, 2) + (1 | name)", read={"shards": 3}, workers=0)
    for by in (None, "name"):
        table = distsens.compare(runs[0], other, by=by, workers=0).to_pandas()
        first, second = (distsens.loo(run, by=by, workers=0).table.to_pandas() for run in (runs[0], other))
        paired = first.merge(second, on=first.columns[0])
        differences = paired["elpd_y"] - paired["elpd_x"]
        assert table["log_bayes_factor"][1] == other.log_evidence - runs[0].log_evidence
        assert table["elpd_diff"][1] == pytest.approx(differences.sum())
        assert table["elpd_diff_se"][1] == pytest.approx(differences.std() * np.sqrt(len(first)))
    assert other.info["data"]["shards"]["used"] == runs[0].info["data"]["shards"]["used"]
    other.info["data"]["shards"]["used"] = "other rows"
    with pytest.raises(InputError, match="dropped different rows"):
        distsens.compare(runs[0], other)


def test_the_report_says_that_it_samples(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(stored, "SAMPLE_ROWS", 300)
    page = report_of(runs[0], tmp_path / "report.html")
    assert "from a random sample of the groups" in page and "For each increase of 1 in x" in page
    assert page.count("data:image/svg") == report_of(runs[1], tmp_path / "whole.html").count("data:image/svg")


def test_a_run_is_extended_and_a_changed_file_is_named(runs, tmp_path):
    folder = in_folder(awkward(), tmp_path / "data")
    job = {"data": {"path": str(folder), "shards": 4}, "model": {"formula": FORMULA}, "sampler": {"draws": 100}}
    assert len(distsens.run(job, out=tmp_path / "out", workers=0).draws) == 100
    assert len(distsens.run(job, out=tmp_path / "out", resume=True).draws) == 100
    content = (path := folder / "part-2.parquet").read_bytes()
    pq.write_table(pq.read_table(path)[1:], path)
    questions = [lambda run: distsens.resume(run, draws=1000), lambda run: distsens.effects(run, "x"), distsens.loo]
    questions.append(lambda run: distsens.run(job, out=run, resume=True))
    for question in questions:
        with pytest.raises(InputError, match=r"part-2\.parquet has changed since this run began"):
            question(tmp_path / "out")
    with pytest.warns(UserWarning, match="are left out"):
        assert "part-2.parquet has changed" in report_of(distsens.load(tmp_path / "out"), tmp_path / "report.html")
    path.rename(folder / "part-9.parquet")
    with pytest.raises(InputError, match=r"part-2\.parquet has gone"):
        distsens.resume(tmp_path / "out", draws=1000)
    (folder / "part-9.parquet").unlink()
    path.write_bytes(content)
    extended = distsens.resume(tmp_path / "out", draws=1000, workers=0)
    assert extended.info["engine"]["tasks_from_checkpoints"] > 0
    assert_same_tables(runs[0], extended)


def test_a_run_that_was_stopped_resumes(runs, tmp_path, monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(latent_tables, "unit_table", stop)
        fitted(runs[0].info["job"]["data"]["path"], tmp_path)
    assert not list(tmp_path.glob("unfinished/shards/*"))
    assert_same_tables(runs[0], resumed := distsens.resume(tmp_path, workers=0))
    assert resumed.info["engine"]["tasks"]["driver"]["shards"] < 30  # the survey and the units, and no sums


def test_a_run_that_fails_its_checks_on_shards_is_made_again_whole(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "LARGEST_K", np.inf)  # so the pilot does not grow in vain
    monkeypatch.setattr(pilot, "LARGEST_K", -np.inf)
    result = fitted(runs[0].info["job"]["data"]["path"], tmp_path, draws=100)
    assert (result.verdict, result.method, result.info["format_version"]) == ("ok", "gibbs", 4)
    assert "cannot be fitted in shards, because the threshold sampler" in result.info["notes"][0]


def test_a_job_that_cannot_be_sharded_is_fitted_whole_if_it_fits(tmp_path, monkeypatch):
    folder, formula = in_folder(awkward(), tmp_path / "data"), "y ~ (1 | unit) + (1 | unit)"
    result = distsens.fit(folder, formula, workers=0, out=tmp_path / "out", draws=100)
    assert "cannot be fitted in shards" in result.info["notes"][0] and len(result.data) == len(awkward())
    monkeypatch.setattr(memory, "total_bytes", lambda: 1e5)
    with pytest.raises(InputError, match=r"cannot be fitted in shards, because only .* Fitted whole, it would take"):
        distsens.fit(folder, "y ~ x", workers=0, out=tmp_path / "other")
    assert not (tmp_path / "other").exists()


def test_quadrature_agrees(tmp_path):
    model = {"formula": "share ~ x + (1 | unit)", "family": "binomial", "trials": "trials"}
    sharded = distsens.fit(in_folder(awkward(), tmp_path / "data"), **model, read={"shards": 3}, workers=0)
    assert_agree(sharded, distsens.fit(awkward(), **model, priors=sharded.info["job"]["priors"], workers=0))
    assert "shards" in sharded.info["data"]


def test_a_search_on_the_first_shard_leaves_a_few_waves_and_finds_the_mode_of_all(tmp_path):
    table = pa.table(panel(6000))
    sharded = distsens.fit(in_folder(table, tmp_path / "data"), SLOPES, read={"shards": 5}, workers=0)
    assert_agree(sharded, distsens.fit(table, SLOPES, workers=0))
    assert len(sharded.info["engine"]["waves"]) < 16
