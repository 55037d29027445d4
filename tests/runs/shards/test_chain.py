"""The chain on shards: its density against that of one table, and its answers against exact ones."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import distsens
from distsens.engine.scheduler import in_process
from distsens.inputs.job.reader import read_job
from distsens.inputs.shards.store import store_of
from distsens.latent.forms.kinds import build_problem
from distsens.latent.forms.rowwise import rowwise
from distsens.latent.shards import dealt
from distsens.latent.shards.model import dealt_problem, first_shard
from distsens.latent.shards.scan import survey
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.streams import Stream
from distsens.runs.record import stated_priors
from distsens.runs.shards import stored
from distsens.samplers.sharded import fitting, plan
from distsens.samplers.sharded.frame import Density
from tests.helpers import assert_same_tables
from tests.runs.shards.folders import RATINGS, assert_same_posterior, awkward, choices, in_folder, ratings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODELS = {
    "split": {"formula": "y | weights(weight) ~ x + (x + dummy || region:size) + (x || name) + (1 | trials)"},
    "ordinal": {"formula": "grade ~ offset(w) + (1 | region) + (1 | unit)", "family": "ordinal"},
    "zeros": {"formula": "count ~ x + (1 | unit)", "family": "zero_inflated_negbinomial", "zero": "~ (1 | trials)"},
    "categories": {"formula": "region ~ w + (1 | unit) + (1 | trials)", "family": "categorical"},
    "choice": {"formula": "chosen ~ brand + price + (brand + price | household)", "family": "choice", "task": "task"},
}


def problems(name, tmp_path):
    """That in shards, and that of one table with the same priors."""
    table = choices() if name == "choice" else awkward()
    job = read_job({"data": {"path": str(in_folder(table, tmp_path / "data")), "shards": 2}, "model": MODELS[name]})
    surveyed = survey(replace(store_of(job), scratch=tmp_path), in_process(), None)
    sharded = dealt_problem(surveyed, *first_shard(job, surveyed, in_process()))
    whole = build_problem(read_job({"model": MODELS[name], "priors": stated_priors(sharded.model)}), table)
    assert surveyed.rows == len(whole.data.rows) and surveyed.dropped == whole.data.dropped
    return sharded, whole


@pytest.mark.parametrize("name", MODELS)
def test_the_rows_are_dealt_by_the_largest_grouping_and_the_rest_keep_all_their_units(name, tmp_path):
    sharded, whole = problems(name, tmp_path)
    assert (sharded.model.layout, sharded.model.groups) == (whole.model.layout, whole.model.groups)
    assert sharded.model.constant == pytest.approx(whole.model.constant)
    assert sharded.model.integrator.units.form.dealt == np.argmax([group.units for group in whole.model.groups])


@pytest.mark.integration
@pytest.mark.parametrize("name", MODELS)
@jax_settings()
def test_the_density_is_the_joint_one_of_the_whole_with_its_jacobian(name, tmp_path):
    sharded, whole = problems(name, tmp_path)
    model = sharded.model
    units = model.integrator.units
    form, recipe = units.form, units.shards.recipe
    rng = np.random.default_rng(0)
    shared = {term: rng.normal(0, 0.2, (group.units, len(group.terms))) for term, group in enumerate(model.groups)}
    del shared[form.dealt]
    frame = fitting.plain_frame(model, form.dealt, {}, model.starts()[0], shared, None)
    density = Density(model, units, frame)
    units.refit(density.placed(np.zeros((frame.size, 1))).given, 1, Stream(0))
    placed = density.placed(rng.normal(0, 0.2, (frame.size, 1)))
    units.move(placed.given, 2, Stream(1), dealt.Record(np.zeros((form.width, 1)), None))
    (ours,) = units.log_density(placed.given)[0]

    by_label = {
        term: dict(zip(recipe.whole.shared[model.groups[term].name], effects[..., 0], strict=True))
        for term, effects in placed.effects.items()
    }
    by_label[form.dealt] = {}
    for number in units.shards.numbers:
        pieces, state = dealt.pieces_of(recipe, number, form), dealt.state_of(recipe, number, 1)
        by_label[form.dealt].update(zip(recipe.labels(number), dealt.in_order(pieces, state.mean[..., 0]), strict=True))
        curvatures = dealt.in_order(pieces, np.asarray(recipe.load(f"stand-in-{number}", 1).curvature))
        ours += np.linalg.slogdet(curvatures + placed.given.precision[..., 0])[1].sum() / 2
        ours += (
            np.sum(state.standard[np.asarray(pieces.units) < 0] ** 2) / 2
            - curvatures[..., 0].size * np.log(2 * np.pi) / 2
        )
    effects = [np.array([by_label[term][label] for label in labels]) for term, labels in enumerate(whole.unit_labels)]
    values = {name: value[..., 0] for name, value in placed.values.items()}
    plain = rowwise(whole.model, whole.fitted)
    theirs = plain.regression.log_likelihood(plain.rows, plain.distribution(values, np.concatenate(effects, axis=None)))
    theirs += plain.terms[form.dealt].log_density(values, {}, effects[form.dealt])
    assert ours == pytest.approx(float(theirs), rel=1e-10)


def fitted(folder, out=None, **options):
    return distsens.fit(folder, RATINGS, read={"shards": 2}, workers=0, out=out, **{"draws": 400} | options)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """On one table these effects are integrated out exactly, so the two runs share no sampler."""
    folder = in_folder(ratings(), tmp_path_factory.mktemp("sharded") / "data")
    sharded = distsens.load(fitted(folder, folder.with_name("out")).path)
    assert "shards" in sharded.info["data"] and sharded.method == "whitened"
    job = {"model": {"formula": RATINGS}, "priors": sharded.info["job"]["priors"], "sampler": {"method": "threshold"}}
    return sharded, distsens.run(job, data=ratings(), workers=0)


def assert_near(ours, theirs, labels):
    assert ours.select(labels).equals(theirs.select(labels))
    error = np.hypot(ours["sd"], theirs["sd"]) / np.sqrt(300)  # the effective draws of the effects that are kept
    for column in ("mean", "sd"):
        assert np.all(np.abs(ours[column].to_numpy() - theirs[column].to_numpy()) < 4.5 * error)


@pytest.mark.integration
def test_ragged_crossed_and_nested_terms_have_the_exact_posterior(runs):
    sharded, whole = runs
    assert_same_posterior(sharded, whole)
    assert len(pq.read_table(sharded.path / "units.parquet")) == len(whole.units)
    assert sharded.sensitivity.shape == whole.sensitivity.shape


@pytest.mark.integration
def test_a_prediction_knows_an_item_that_the_named_users_never_rated(runs, monkeypatch):
    monkeypatch.setattr(stored, "SAMPLE_ROWS", 300)
    table = ratings().to_pandas()
    rows = table.drop_duplicates("item").tail(30).assign(user=table["user"][0]).drop(columns="y")
    rows.iloc[:2, rows.columns.get_loc("item")] = "a new one"
    assert_near(*(distsens.predict(run, rows) for run in runs), ["row", "known_unit"])
    assert_near(*(distsens.effects(run, "x", by="shelf") for run in runs), ["quantity"])
    assert_near(*(distsens.variation(run) for run in runs), ["quantity"])


@pytest.mark.integration
@pytest.mark.parametrize("by", [None, "user", "item"])
def test_loo_agrees(runs, by):
    ours, theirs = (distsens.loo(run, by, workers=0).table for run in runs)
    assert ours.column(0).equals(theirs.column(0))
    is_reliable = ours["reliable"].to_numpy() & theirs["reliable"].to_numpy()
    gaps = np.subtract(ours["elpd"], theirs["elpd"]) / np.hypot(ours["mcse"], theirs["mcse"])
    assert is_reliable.mean() > 0.5  # no sampler can leave out a popular item
    # Units share a few errors, so their gaps have no known spread. Those of rows have, but with heavy tails.
    assert np.abs(gaps[is_reliable]).max() < 5 if by else gaps[is_reliable].std() < 1.5


@pytest.mark.integration
def test_residuals_comparisons_and_the_report_read_no_rows_whole(runs, tmp_path, monkeypatch):
    sharded, whole = runs
    other = distsens.fit(sharded.info["job"]["data"]["path"], "y ~ x + (1 | user)", read={"shards": 2}, workers=0)
    monkeypatch.setattr(stored, "check_room", lambda *_: pytest.fail("the rows were read whole"))
    ours, theirs, again = distsens.residuals(sharded), distsens.residuals(whole), distsens.residuals(whole, seed=2)
    gap, noise = (np.std(np.subtract(scores.table["fitted"], theirs.table["fitted"])) for scores in (ours, again))
    assert gap < 1.5 * noise
    table = distsens.compare(sharded, other, workers=0).to_pandas()
    assert table["elpd_diff"][1] < -3 * table["elpd_diff_se"][1] and table["run"][0] == str(sharded.path)
    assert "data:image/svg" in distsens.write_report(sharded, tmp_path / "report.html").read_text()


@pytest.mark.integration
def test_a_run_that_was_stopped_among_its_draws_resumes_to_the_same_tables(runs, tmp_path, monkeypatch):
    real = plan.sweep

    def stopping(density, *arguments):
        if density.units.recorded == 125:
            raise KeyboardInterrupt
        return real(density, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(plan, "sweep", stopping)
        fitted(runs[0].info["job"]["data"]["path"], tmp_path)
    assert_same_tables(runs[0], resumed := distsens.resume(tmp_path, workers=0))
    assert resumed.info["engine"]["tasks_from_checkpoints"] == 1
    rows = ratings()[:20]
    assert distsens.predict(resumed, rows).equals(distsens.predict(runs[0], rows))


@pytest.mark.validate
def test_a_choice_with_no_run_folder_agrees_with_one_table(tmp_path):
    job = {"model": MODELS["choice"], "sampler": {"method": "whitened", "draws": 400}, "workers": 0}
    sharded = distsens.run(job | {"data": {"path": str(in_folder(choices(), tmp_path / "data")), "shards": 2}})
    whole = distsens.run(job | {"priors": sharded.info["job"]["priors"]}, data=choices())
    assert "shards" in sharded.info["data"]
    assert_same_posterior(sharded, whole)
    market = pa.table({"brand": ["a", "b", "c"], "price": [1.0, 0.0, -1.0]})
    assert_near(*(distsens.shares(run, market) for run in (sharded, whole)), ["quantity"])
    ours, theirs = (distsens.loo(run, workers=0).table.sort_by("row") for run in (sharded, whole))
    assert np.std(np.subtract(ours["elpd"], theirs["elpd"]) / np.hypot(ours["mcse"], theirs["mcse"])) < 1.5
    assert distsens.residuals(sharded).table["row"].equals(ours["row"])
    assert len(distsens.predict(sharded, choices().drop_null().filter(pc.field("household") == 3))) > 20


@pytest.mark.integration
@pytest.mark.parametrize(("rate", "count"), [(1.0, 0), (400.0, 1)])
@jax_settings()
def test_a_dealt_unit_with_two_modes_far_apart_is_counted(rate, count, tmp_path):
    """Twelve zeros are about as likely from a rate 6.7 sds below 400 as from extra zeros."""
    row = np.arange(120)
    table = pa.table({"y": np.where(row < 12, 0, round(rate)), "a": row // 12, "b": row % 3})
    model = {"formula": "y ~ 1 + (1 | b) + (1 | a)", "family": "zero_inflated_poisson"}
    job = read_job({"data": {"path": str(in_folder(table, tmp_path / "data")), "shards": 1}, "model": model})
    surveyed = survey(replace(store_of(job), scratch=tmp_path), in_process(), None)
    units = dealt_problem(surveyed, *first_shard(job, surveyed, in_process())).model.integrator.units
    recipe = units.shards.recipe
    zeros = np.zeros((*dealt.pieces_of(recipe, 0, units.form).units.shape, 1, 2))
    recipe.save("state-0", 1, dealt.State(zeros, 1, zeros, zeros, zeros))
    parameters = np.array([np.log(rate), 1e-4, 1.0, -2.0])
    assert plan._two_mode_units(recipe, 0, units.form, 1, parameters, np.zeros(3)) == count


def test_few_rows_that_need_a_chain_are_fitted_whole_unless_shards_are_asked_for(tmp_path):
    folder, formula = in_folder(ratings(), tmp_path / "data"), "y ~ (1 | user) + (1 | shelf)"
    assert "quicker without them" in distsens.fit(folder, formula, workers=0, draws=100).info["notes"][0]


def test_a_unit_that_never_moves_is_counted(tmp_path):
    units = problems("ordinal", tmp_path)[0].model.integrator.units
    chances = np.array([[[50.0, 60.0], [70.0, 0.5], [0.0, 0.0]]])
    units.shards.recipe.save("state-0", 1, dealt.State(chances, 100, chances, chances, chances))
    assert plan._stuck_units(units.shards.recipe, 0, units.form, 1) == 2
