import json
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from rich.console import Console

import distsens
from distsens import InputError
from distsens.report.terminal import print_result
from distsens.runs.inputs import changed_files, digests
from distsens.runs.results.folder import claim
from tests.helpers import ROOT, SLOPES, assert_same_tables, by_name, panel

FORMAT_1 = ROOT / "tests/fixtures/format_1"
FORMAT_2 = ROOT / "tests/fixtures/format_2"
CONTRACT = {
    "summary": "parameter mean sd mcse ess q05 q50 q95",
    "draws": "chain draw coef[Intercept] coef[x] cov[Intercept,x] sigma",
    "units": "unit term mean sd",
    "sensitivity": "method parameter statistic hyperparameter derivative se scaled",
    "robustness": "prior worst median least se verdict",
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return distsens.fit(
        panel(), SLOPES, sampler={"keep_unit_draws": True}, out=tmp_path_factory.mktemp("run"), workers=0
    )


def test_a_saved_run_loads_whole(saved):
    loaded = distsens.load(saved.path)
    assert_same_tables(saved, loaded)
    assert loaded.info == saved.info


def test_the_recorded_job_reproduces_the_run(saved):
    job = saved.info["job"] | {"sampler": {}}
    np.testing.assert_allclose(distsens.run(job, data=panel()).draws["sigma"], saved.draws["sigma"], rtol=1e-9)


def test_unit_draws_match_the_unit_table(saved):
    draws = pq.read_table(saved.path / "unit_draws.parquet").to_pandas()
    assert len(draws) == 25 * 2 * 4000
    found = draws.groupby(["unit", "term"])["value"].mean()
    for row in saved.units.to_pylist():
        assert abs(found[row["unit"], row["term"]] - row["mean"]) < 4 * row["sd"] / np.sqrt(4000)
    # They are joint with the population draws: a high intercept goes with low effects.
    average = draws[draws["term"] == "Intercept"].groupby("draw")["value"].mean()
    assert np.corrcoef(average, saved.draws["coef[Intercept]"])[0, 1] < -0.5


def test_new_and_stored_runs_hold_the_public_names(saved):
    for result in (saved, distsens.load(FORMAT_1), distsens.load(FORMAT_2)):
        for table, columns in CONTRACT.items():
            assert set(columns.split()) <= set(getattr(result, table).column_names)
            assert len(getattr(result, table))
        keys = "format_version verdict reasons method job data versions timings log_evidence log_evidence_se"
        assert set(keys.split()) <= set(result.info)
        assert {"coef.mean[x]", "coef.sd[x]", "cov.df", "precision.rate"} <= set(result.info["hyperparameters"])


def test_format_1_opens_predicts_compares_and_prints(capsys):
    result = distsens.load(FORMAT_1)
    assert by_name(result.summary)["sigma"]["mean"] == pytest.approx(result.draws["sigma"].to_numpy().mean())
    predicted = distsens.predict(result, {"x": [0], "w": [0], "unit": [3]})
    intercept = next(row for row in result.units.to_pylist() if (row["unit"], row["term"]) == ("3", "Intercept"))
    assert abs(predicted["mean"][0].as_py() - intercept["total_mean"]) < 4 * intercept["total_sd"] / np.sqrt(20)
    assert distsens.compare(result, FORMAT_1)["log_bayes_factor"].to_pylist() == [0, 0]
    print_result(Console(), result)
    assert "Verdict: ok" in capsys.readouterr().out


def test_format_2_opens_whole():
    result = distsens.load(FORMAT_2)
    for path in set(FORMAT_2.glob("*.parquet")) - {FORMAT_2 / "unit_draws.parquet"}:
        stored = pq.read_table(path)
        assert getattr(result, path.stem).select(stored.column_names).to_pandas().equals(stored.to_pandas()), path
    assert all(map(len, (result.derived, result.norms, result.burn_in, result.draw_jacobians, result.circular)))


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:The verdict")
@pytest.mark.parametrize("stored", [FORMAT_1, FORMAT_2])
def test_a_stored_run_can_be_extended(stored, tmp_path):
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    assert len(distsens.resume(tmp_path, draws=40, workers=0).draws) == 40


def test_damaged_and_later_folders_are_explained(tmp_path):
    with pytest.raises(InputError, match="holds no finished run"):
        distsens.load(tmp_path)
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    (tmp_path / "draws.parquet").write_bytes(b"PAR1")
    with pytest.raises(InputError, match=r"draws\.parquet is missing or damaged"):
        distsens.load(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        distsens.load(tmp_path)


def test_two_runs_cannot_share_a_folder(tmp_path):
    with claim(tmp_path / "out"):
        with pytest.raises(InputError, match="Another run is writing"), claim(tmp_path / "out"):
            pass
        assert (tmp_path / "out").exists()
    assert not (tmp_path / "out").exists()


def test_a_change_in_a_folder_of_parquet_files_is_seen(tmp_path):
    for number in (1, 2):
        pq.write_table(pa.table({"y": [number]}), tmp_path / f"part-{number}.parquet")
    given = {"files": digests([tmp_path])}
    assert not changed_files(given)
    pq.write_table(pa.table({"y": [3]}), tmp_path / "part-2.parquet")
    assert changed_files(given) == [tmp_path]
