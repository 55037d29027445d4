"""Entries that are not what they seem: missing values, classes, dates, ids and rows of totals."""

import csv
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from distsens import InputError
from distsens.inputs.job.schema import Reading
from distsens.inputs.sources import Source, read_table
from tests.helpers import design_of
from tests.inputs.test_labels import new_design


def as_r_writes(tmp_path, values):
    """Text is in quotes, and numbers and missing values are bare."""
    cells = ["NA" if value is None else f'"{value}"' for value in values]
    rows = "".join(f'"{row + 1}",{np.sin(row):.3f},{cell}\n' for row, cell in enumerate(cells))
    (tmp_path / "r.csv").write_text('"","y","x"\n' + rows)
    return tmp_path / "r.csv"


def in_memory(values):
    return {"y": np.sin(np.arange(len(values))), "x": values}


def as_a_run_keeps(design, tmp_path):
    pq.write_table(design.columns.complete_rows(), tmp_path / "stored")
    return pq.read_table(tmp_path / "stored")


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ factor(x)", "y ~ 1 + (1 | x)"])
def test_rs_missing_integer_is_missing(tmp_path, formula):
    codes = np.array([1, -(2**31), 3, 1, 3])
    pd.DataFrame(in_memory(codes)).to_csv(tmp_path / "csv")
    columns = [codes.astype(kind) for kind in ("int32", "int64", "float32", "float64")]
    columns += [pd.Categorical(codes), np.where(codes < 0, -(2**63), codes), ["1", "NA_integer_", "3", "1", "3"]]
    for source in (tmp_path / "csv", *map(in_memory, columns)):
        assert design_of(source, formula).columns.rows.tolist() == [0, 2, 3, 4]


def test_a_run_that_took_rs_missing_integer_for_a_number_keeps_its_rows():
    stored = pa.table(in_memory([1, -(2**31), 3]), metadata={"distsens.labels": "standard"})
    assert design_of(stored, "y ~ x").columns.dropped == 0


@pytest.mark.parametrize("levels", [["0", "1", "2", "3+"], ["1", "2", "3-5", ">5"], ["0.5", "1", "2", "control"]])
def test_numbers_among_classes_are_a_factor(tmp_path, levels):
    for source in (as_r_writes(tmp_path, [*levels * 3, None]), in_memory(levels * 3)):
        design, new = new_design(source, {"x": [levels[1]]}, "y ~ 0 + x")
        assert design.fixed.terms == tuple(f"x[{level}]" for level in levels)
        assert (design.fixed.values.tolist(), new.fixed.values.tolist()) == (np.eye(4).tolist() * 3, [[0, 1, 0, 0]])
        assert design_of(as_a_run_keeps(design, tmp_path), "y ~ 0 + x").fixed.terms == design.fixed.terms


MEASUREMENTS = [f"{250 + 7 * np.sin(row):.4f}" for row in range(40)]


@pytest.mark.parametrize(
    "values",
    [
        [*MEASUREMENTS, "258.7O47"],
        [*MEASUREMENTS[:5], "258.7O47"],
        [*MEASUREMENTS, "<0.5", "<0.5"],
        [*["5", "10", "20"] * 5, "1O", "1O"],
        [*["5", "10", "20"] * 5, "10x"],
    ],
)
def test_a_slip_among_numbers_is_an_error_even_in_quotes(tmp_path, values):
    for source in (as_r_writes(tmp_path, values), in_memory(values)):
        with pytest.raises(InputError, match=f"holds '{values[-1]}', which is not a number"):
            design_of(source, "y ~ x")


def test_namibia_is_a_country(tmp_path):
    countries = ["DE", "NA", "NO", None] * 2
    for source in (as_r_writes(tmp_path, countries), in_memory(countries), in_memory(pd.Categorical(countries))):
        design, new = new_design(source, {"x": ["NA"]}, "y ~ x")
        assert (design.fixed.terms, design.columns.dropped) == (("Intercept", "x[T.NA]", "x[T.NO]"), 2)
        assert new.fixed.values.tolist() == [[1, 1, 0]]
        assert design_of(as_a_run_keeps(design, tmp_path), "y ~ 1 + (1 | x)").units.levels == ("DE", "NA", "NO")
        assert design_of(Source(source, Reading(missing=["NA"])), "y ~ x").columns.dropped == 4
    assert "x[null]" in design_of(as_r_writes(tmp_path, ["wild", "null"] * 2), "y ~ 0 + x").fixed.terms


@pytest.mark.parametrize(
    ("values", "quoting"),
    [
        (["TX", "CA"], csv.QUOTE_MINIMAL),
        (["red", "blue"], csv.QUOTE_ALL),
        (["NO", "YES"], csv.QUOTE_NONNUMERIC),
        ([1.5, 2.5], csv.QUOTE_NONNUMERIC),
    ],
)
def test_na_is_otherwise_missing(tmp_path, values, quoting):
    pd.DataFrame(in_memory([*values, None] * 2)).to_csv(tmp_path / "csv", na_rep="NA", quoting=quoting)
    assert design_of(tmp_path / "csv", "y ~ x").columns.dropped == 2


DAYS = pd.to_datetime(["2021-07-18", "2021-02-01", "1999-12-31"])


@pytest.mark.parametrize("delimiter", ",;")
@pytest.mark.parametrize(
    "form",
    ["%F", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%m/%d/%Y", "%B %d, %Y", "%Y/%m/%d", "%d-%b-%y", "%d/%m/%y %H:%M"],
)
def test_dates_however_they_are_written_are_rs_days(tmp_path, form, delimiter):
    pd.DataFrame(in_memory(DAYS.strftime(form))).to_csv(tmp_path / "csv", sep=delimiter)
    design, new = new_design(tmp_path / "csv", {"x": DAYS[1:2].strftime(form)}, "y ~ as.numeric(x)")
    assert (design.fixed.values[:, 1].tolist(), new.fixed.values[0, 1]) == ([18826, 18659, 10956], 18659)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["01/02/2021", "03/04/2021"], "no date in it shows whether the day"),
        (["18/07/2021", "07/18/2021"], "its dates disagree"),
        (["18/07/2021", "31/06/2021"], "'31/06/2021', a date that does not exist"),
        (["18/07/21", "18/07/68"], "could be in 2068 or 1968"),
        (["18/07/2021", "19/07/2021", "soon"], "row 3, column 'x' holds 'soon' among dates"),
    ],
)
def test_doubtful_dates_get_a_message(dates, message):
    with pytest.raises(InputError, match=message):
        design_of(in_memory(dates), "y ~ as.numeric(x)")


def test_uuids_are_the_same_units_in_every_type(tmp_path):
    ids = [uuid.UUID(int=number) for number in (1, 2**127 + 171, 1, 2**127 + 171)] + [None]
    raw = [one and one.bytes for one in ids]
    typed = pa.array(raw, pa.binary(16)).cast(pa.uuid())
    pq.write_table(pa.table(in_memory(typed)), tmp_path / "parquet")
    columns = [
        ids,
        raw,
        typed,
        typed.storage,
        pd.Categorical(ids),
        pd.Categorical(raw),
        pa.array(raw).dictionary_encode(),
    ]
    frames = [pl.DataFrame(in_memory(pl.Series(ids, dtype=pl.Object))), pl.read_parquet(tmp_path / "parquet")]
    for source in (tmp_path / "parquet", *frames, *map(in_memory, columns)):
        design, new = new_design(source, {"x": [str(ids[1]).upper()]}, "y ~ 1 + (1 | x)")
        assert (design.units.levels, design.units.codes.tolist()) == ((str(ids[0]), str(ids[1])), [0, 1, 0, 1])
        assert new.units.levels == (str(ids[1]),)
    assert design_of(in_memory([b"shop", b"\xff\0"] * 2), "y ~ 1 + (1 | x)").units.levels == ("ff00", "shop")


@pytest.mark.parametrize("compress", [False, True])
def test_an_spss_file_has_its_labels_dates_and_missing_values(tmp_path, compress):
    frame = pd.DataFrame(
        {"y": [1.5, 2, 4, 3], "age": [30, 99, 41, 25], "area": [1, 2, 2, 1], "id": ["é", "b", "b", "é"]}
    )
    pyreadstat.write_sav(
        frame.assign(day=DAYS[[0, 0, 1, 2]].date),
        tmp_path / "data",
        compress=compress,
        variable_value_labels={"age": {99: "unknown"}, "area": {1: "south", 2: "north"}},
        missing_ranges={"age": [99]},
    )
    design = design_of(tmp_path / "data", "y ~ age + area + (1 | id)")
    assert design.fixed.terms == ("Intercept", "age", "area[T.north]") and design.units.levels == ("b", "é")
    assert design.fixed.values.tolist() == [[1, 30, 0], [1, 41, 1], [1, 25, 0]]
    assert design_of(tmp_path / "data", "y ~ as.numeric(day)").fixed.values[:, 1].tolist() == [
        18826,
        18826,
        18659,
        10956,
    ]
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes()[:-30])
    with pytest.raises(InputError, match="is damaged"):
        design_of(tmp_path / "data", "y ~ age")


def test_a_sas_transport_file(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"y": [1.5, 2, 4], "x": [1, None, 3]}), tmp_path / "data")
    assert design_of(tmp_path / "data", "y ~ x").response.tolist() == [1.5, 4]


def sales():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"firm": list("abcde") * 6, "y": rng.normal(size=30), "x": rng.poisson(4, 30)})


@pytest.mark.parametrize("word", ["Total", "GRAND TOTAL:", "合計", None])
def test_a_row_of_totals_is_left_out(tmp_path, word):
    frame = sales()
    frame.loc[30] = [word, frame["y"].sum(), frame["x"].sum()]
    frame.round(2).to_csv(tmp_path / "rounded", index=False)
    frame.to_csv(tmp_path / "semicolons", sep=";", decimal=",")
    frame.to_excel(tmp_path / "book.xlsx")
    frame.to_parquet(tmp_path / "parquet")
    for source in (frame, pl.from_pandas(frame), *tmp_path.iterdir()):
        for formula in ("y ~ x", "y ~ x + (1 | firm)"):
            design = design_of(source, formula)
            np.testing.assert_allclose(design.response, sales()["y"], atol=0.005)
            (note,) = design.columns.notes
            assert "Left out" in note and "row 31" in note


def test_a_row_of_means_is_left_out_too(tmp_path):
    frame = sales().astype({"x": float})
    numbers = frame[["y", "x"]]
    frame.loc[30] = ["Sum", *numbers.sum()]
    frame.loc[31] = ["Mean", *numbers.mean().round(1)]
    frame.to_csv(tmp_path / "csv", index=False)
    assert len(design_of(tmp_path / "csv", "y ~ x").response) == 30


def test_observations_are_not_taken_for_totals():
    frame = sales()
    frame.loc[30] = ["Total", 0.3, 5]
    design = design_of(frame, "y ~ x + (1 | firm)")
    assert len(design.response) == 31 and "looks like totals" in design.columns.notes[0]
    rng = np.random.default_rng(0)
    columns = [[1, 2, 3, 6], [1000, 2000, 3000, 6000], 2 ** np.arange(12), [1, *2 ** np.arange(8)], [0] * 30 + [1, 1]]
    for values in (rng.normal(size=(20, 30)).round(1), rng.integers(-2, 3, (20, 200))):
        columns += [[*column, column.sum()] for column in values]  # which is no rare coincidence
    for column in columns:
        assert len(read_table({"y": column}, ["y"]).columns["y"]) == len(column)
