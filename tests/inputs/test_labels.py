"""A label means one thing, in a fit and in later look-ups."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import distsens
from distsens.inputs.columns import Factor, as_factor
from distsens.inputs.design_builder import build_design
from distsens.inputs.job.reader import read_job
from tests.helpers import design_of


def new_design(fitted, new, formula):
    spec = read_job({"model": {"formula": formula}}).model
    design = build_design(fitted, spec)
    return design, build_design(new, spec, design.columns)


@pytest.mark.parametrize(
    ("labels", "levels"),
    [
        (["7", "7.0", "+7", "7.00", "007", "10"], ("007", "7", "10")),
        (["300000", "3e+05", "3E5", "3.0e5", "-0.0", "0"], ("0", "300000")),
        (["3E5", "AB1", "300000", "3e+05", "7.0", "+7"], ("+7", "300000", "3E5", "7", "AB1")),
        (["1E2", "10E1", "12E3"], ("10E1", "1E2", "12E3")),
        ([4.0000000001e10, 1e16, 0.5, 1e-7], ("0.0000001", "0.5", "40000000001", "10000000000000000")),
        (["9007199254740993.0", "9007199254740992"], ("9007199254740992", "9007199254740993")),
        (["0.50", "1.00"], ("0.5", "1")),
        (["1.1", "1.10", "1.20"], ("1.1", "1.10", "1.20")),
        (["1", "999", "1.000"], ("1", "1.000", "999")),
        (["Café A", "Cafe\u0301 A", "Café\xa0A", "Café\u202fA", "m²", "m2"], ("Café A", "m2", "m²")),
        (["2020-01-05", "2020-01-05T00:00:00", "2020-01-05 10:30:00.000"], ("2020-01-05", "2020-01-05 10:30:00")),
        (["25/01/2020", "02/03/2019", "2020-01-25", "25 Jan 2020"], ("2019-03-02", "2020-01-25")),
        (["01/02/2020", "02/01/2020"], ("01/02/2020", "02/01/2020")),
        (["1.13.20", "1.14.20"], ("1.13.20", "1.14.20")),
        (["True", "false", "TRUE"], ("FALSE", "TRUE")),
    ],
)
def test_each_label_has_one_spelling(labels, levels):
    factor = as_factor(pa.array(labels))
    assert factor.levels == levels
    assert factor.positions(labels).tolist() == factor.codes.tolist()
    assert as_factor(pa.array(levels)).levels == levels


DAYS = ["2020-01-02", "2020-01-25", "2020-03-04", "2020-04-03"]


@pytest.mark.parametrize(
    ("levels", "labels", "expected"),
    [
        (
            ["7", "10", "300000"],
            ["10.0", "3e+05", "3E5", 7.0, np.int8(7), "7,0", "007", "8"],
            [1, 2, 2, 0, 0, 0, -1, -1],
        ),
        (["007", "3E5", "A"], ["7", "300000", "3e+05", "3E5", "a"], [-1, -1, -1, 1, -1]),
        (["300000", "A"], ["3E5", "3e+05"], [-1, 0]),
        (["4.0000000001e+10", "4e+10"], ["40000000001", 40000000000, "40000000002"], [0, 1, -1]),
        (["40000000001:a", "7:b"], ["4.0000000001e+10:a", "7.0:b", "7:a"], [0, 1, -1]),
        (["7", "7.0"], ["7.0", "7", "7.00"], [1, 0, -1]),
        (["FALSE", "TRUE"], ["1", "0.0", True, "false", "yes", "2"], [1, 0, 1, 0, 1, -1]),
        (["0", "1"], ["TRUE", False], [1, 0]),
        (["1", "2"], ["TRUE"], [-1]),
        (["F", "M"], ["0", "FALSE"], [-1, -1]),
        (["0.1", "0.3"], [0.1 + 0.2, float(np.float32(0.1)), "0.10", "0.1000001"], [1, 0, 0, -1]),
        (["Café A"], ["Cafe\u0301\xa0A", "Cafe A"], [0, -1]),
        (DAYS, ["2020/1/25", "25 Jan 2020", "January 25, 2020", "25jan2020", "20200125", "25.01.2020"], [1] * 6),
        (DAYS, [datetime.date(2020, 1, 2), pd.Timestamp("2020-01-02", tz="UTC"), "2020-01-02 00:01"], [0, 0, -1]),
        (DAYS, ["03/04/2020"], [-1]),
        (DAYS, [43855, "43832.0", 43856], [1, 0, -1]),
        (["43832", "43855"], ["2020-01-25", "2 Jan 2020", "2020-01-26"], [1, 0, -1]),
        (DAYS, ["03/04/2020", "1/25/2020"], [2, 1]),
        (["01/02/2020", "05/06/2020"], ["1/2/2020", "02/01/2020"], [0, -1]),
        (["2020-01-02 00:00:00.000000"], ["2020-01-02"], [0]),
        (["2020-01-02 10:00:00+00:00"], ["2020-01-02T11:00:00+01:00", "2020-01-02T10:00:00+01:00"], [0, -1]),
        ([], ["a"], [-1]),
        (["a"], [], []),
    ],
)
def test_labels_are_found_however_they_are_spelled(levels, labels, expected):
    assert Factor(np.arange(len(levels)), tuple(levels)).positions(labels).tolist() == expected


def test_ids_spelled_two_ways_are_one_unit(tmp_path):
    rows = [f"{unit}{ending},{unit % 7}" for unit in range(30) for ending in ("", ".0")]
    (tmp_path / "data.csv").write_text("\n".join(["id,y", *rows]))
    units = design_of(tmp_path / "data.csv", "y ~ 1 + (1 | id)").units
    assert units.levels == tuple(map(str, range(30))) and units.codes.tolist() == np.repeat(range(30), 2).tolist()


def test_new_rows_take_the_spelling_of_the_fit():
    fitted = {"y": [1, 2, 4, 3], "id": ["3E5", "AB", "AB", "7"], "day": pd.to_datetime(DAYS[:2] * 2)}
    new = {"id": ["3E5", "4E5", "7.0"], "day": ["2/1/2020"] * 3}
    _, design = new_design(fitted, new, "y ~ factor(day) + (1 | id)")
    assert [design.units.levels[code] for code in design.units.codes] == ["3E5", "4E5", "7"]
    assert design.fixed.values[:, 1].tolist() == [0, 0, 0]
    assert "'2/1/2020' was taken for '2020-01-02'" in design.columns.notes[0]


def test_dates_as_text_that_become_a_factor_get_a_note():
    assert "holds dates" in design_of({"y": [1, 2], "day": ["25/01/2020", "26/01/2020"]}, "y ~ day").columns.notes[0]


def test_a_spreadsheets_numbers_for_dates_get_a_note_where_they_are_likely_to_be_dates():
    def notes(name, labels):
        return " ".join(design_of({"y": [1, 2], name: labels}, f"y ~ factor({name})").columns.notes)

    assert "for the date 2020-01-02" in notes("visit_date", [43832, 43855])
    assert "for the date 2020-01-25" in notes("visit", ["2020-01-02", "43855"])
    assert "for the date 2020-01-25" in notes("visit", [datetime.datetime(2020, 1, 2), 43855])
    assert (
        "for the date 2020-01-02"
        in design_of({"y": [1, 2], "day": [43832, 43855]}, "y ~ as.numeric(day)").columns.notes[0]
    )
    assert not notes("candidate", [43832, 43855]) + notes("visit_date", DAYS[:2]) + notes("day", [1, 2])


def test_a_trend_in_dates_is_not_predicted_from_another_origin():
    serials, dates = {"y": [1, 2], "day": [43832, 43855]}, {"y": [1, 2], "day": DAYS[:2]}
    for fitted, other in ((serials, dates), (dates, serials)):
        with pytest.raises(distsens.InputError, match="Write it as it was there"):
            new_design(fitted, other, "y ~ as.numeric(day)")
        design, new = new_design(fitted, fitted, "y ~ as.numeric(day)")
        assert new.fixed.values.tolist() == design.fixed.values.tolist()


def test_labels_that_differ_by_an_invisible_character_get_a_note():
    assert "look alike" in design_of({"y": [1, 2], "id": ["a", "a\u200b"]}, "y ~ 1 + (1 | id)").columns.notes[0]


def test_labels_that_floating_point_cannot_tell_apart_get_a_note():
    assert "too long" in design_of({"y": [1, 2], "id": [1e17, 2e17]}, "y ~ 1 + (1 | id)").columns.notes[0]


def test_stored_data_give_the_model_that_was_fitted(tmp_path):
    (tmp_path / "data.csv").write_text("y,month,id\n1,01,7\n2,02,7.0\n4,03,8\n")
    formula = "y ~ month + (1 | id)"
    for source, terms in ((tmp_path / "data.csv", 2), (pd.read_csv(tmp_path / "data.csv", dtype=str), 3)):
        pq.write_table(design_of(source, formula).columns.complete_rows(), tmp_path / "stored")
        again = design_of(pq.read_table(tmp_path / "stored"), formula)
        assert (len(again.fixed.terms), again.units.levels) == (terms, ("7", "8"))


@pytest.mark.integration
def test_a_known_unit_is_predicted_however_it_is_written():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(30), 8)
    frame = pd.DataFrame({"id": 100_000 * (unit + 1), "wave": rng.choice([1, 10], 240), "flag": rng.random(240) < 0.5})
    frame["y"] = rng.normal(0, 2.5, 30)[unit] + frame["flag"] + rng.normal(0, 0.5, 240)
    result = distsens.fit(frame, "y ~ factor(wave) + flag + (1 | id)", workers=0, seed=1)
    expected = distsens.predict(result, {"id": [300_000], "wave": [10], "flag": [True]})
    assert expected["known_unit"][0].as_py() and expected["sd"][0].as_py() < 0.3
    for ids in (["300000.0"], ["3e+05"], [3e5], pd.Series([3e5], dtype="category")):
        assert distsens.predict(result, {"id": ids, "wave": ["10.0"], "flag": [1]}).equals(expected)
