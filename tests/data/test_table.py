import contextlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distsens import InputError
from tests.helpers import design_of

FORMULA = "y ~ x + (1 | id)"
CLEAN = "id,y,x,note\n007,1.5,2,a\n7,2.5,-1e-1,\n007,3.5,4,b\n"


def read(tmp_path, content, formula=FORMULA):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return design_of(tmp_path / "data.csv", formula)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        "\n" + CLEAN.replace("\n", "\n\n"),
        CLEAN.rstrip(),
        CLEAN.replace(",a\n", ',"a,\nb"\n'),
    ],
)
def test_ways_of_saving_give_one_design(tmp_path, content):
    design = read(tmp_path, content)
    assert design.response.tolist() == [1.5, 2.5, 3.5]
    assert design.fixed.values[:, 1].tolist() == [2, -0.1, 4]
    assert (design.units.levels, design.columns.notes) == (("007", "7"), [])


def test_tables_in_memory_and_parquet_match_the_csv(tmp_path):
    columns = {"id": ["007", "7", "007"], "y": [1.5, 2.5, 3.5], "x": [2, -0.1, 4]}
    pq.write_table(pa.table(columns), tmp_path / "data.parquet")
    frame = pd.DataFrame(columns, index=[5, 3, 1]).astype({"id": "category"})
    sources = [columns, frame, pa.table(columns), tmp_path / "data.parquet"]
    assert len({design_of(source, FORMULA).columns.fingerprint() for source in sources}) == 1
    for source in sources:
        np.testing.assert_array_equal(design_of(source, FORMULA).fixed.values, read(tmp_path, CLEAN).fixed.values)
    changed = design_of(columns | {"y": [1.5, 2.5, 3.6]}, FORMULA)
    assert changed.columns.fingerprint() != design_of(columns, FORMULA).columns.fingerprint()


def test_booleans_and_dates_mean_the_same_in_a_frame_and_in_a_file(tmp_path):
    dates = pd.to_datetime(["1970-01-03", "1971-01-01", "1970-01-01"])
    frame = pd.DataFrame({"y": [1, 2, 4], "x": [2, 3, 5], "b": [True, False, True], "day": dates})
    frame.to_csv(tmp_path / "frame.csv")
    for source in (frame, tmp_path / "frame.csv"):
        fixed = design_of(source, "y ~ 0 + b + I(b * x) + I(b == TRUE) + as.numeric(day)").fixed
        assert fixed.terms[:2] == ("b[FALSE]", "b[TRUE]")
        assert fixed.values.T.tolist() == [[0, 1, 0], [1, 0, 1], [2, 0, 5], [1, 0, 1], [2, 365, 0]]
        with pytest.raises(InputError, match=r"holds dates. Use as.numeric\(day\)"):
            design_of(source, "y ~ day")


def test_pandas_bins_periods_and_index():
    frame = pd.DataFrame({"y": [1, 2, 4], "bin": pd.cut([11, 3, 12], [2, 10, 20]), "g": list("aab")})
    frame["month"] = pd.PeriodIndex(["2020-01", "2020-02", "2020-02"], freq="M")
    design = design_of(frame.set_index("g"), "y ~ bin + month + (1 | g)")
    assert design.fixed.terms == ("Intercept", "bin[T.(10, 20]]", "month[T.2020-02]")
    with pytest.raises(InputError, match="durations"):
        design_of(frame.assign(wait=pd.to_timedelta([1, 2, 3], "D")), "y ~ wait")


def test_a_categorical_column_keeps_its_order_and_loses_unused_levels():
    frame = pd.DataFrame({"y": [1, 2, 3], "f": pd.Categorical(["a", "z", None], categories=["q", "z", "a"])})
    assert design_of(frame, "y ~ f").fixed.terms == ("Intercept", "f[T.a]")


@pytest.mark.parametrize("slip", ["café a", "Café A.", "Cafe\u0301 A", "Café\xa0A"])
def test_labels_that_look_alike_are_pointed_out(tmp_path, slip):
    (note,) = read(tmp_path, f"id,y,x\nCafé A,1,1\n{slip},2,3\nB,1,2\n").columns.notes
    assert "look alike" in note and ascii(slip) in note


def test_rows_with_a_missing_used_value_are_dropped_and_counted(tmp_path):
    design = read(tmp_path, CLEAN + "8,NA,1,c\n,1,1,c\n9,,NaN,c\n")
    assert design.units.levels == ("007", "7")
    assert design.columns.notes == ["Dropped 3 rows with a missing value (2 in 'y', 1 in 'x', 1 in 'id'); 3 remain."]
    assert len(design_of(pd.DataFrame({"y": [1, np.nan, 3, 4], "x": [1, 2, None, 3]}), "y ~ x").response) == 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "8,NA,1,c\n8,1,tree,c\n", r"row 5 \(line 6\), column 'x' holds 'tree'"),
        (CLEAN + "8,one,1,c\n", "column 'y' holds 'one'"),
        ("id;y;x\n1;1;1,5\n2;2;2,5\n", "column 'x' holds '1,5'"),
        ("id,y,x\n1,1,$3\n2,2,$4\n", r"column 'x' holds '\$3'"),
        (CLEAN + "8,1,inf,c\n", "'x' is inf in data.csv, row 4"),
        (CLEAN + "8,1\n", "row 4, has 2 fields where the header has 4"),
        (CLEAN.replace("note", "x"), "two columns named 'x'"),
        (CLEAN.replace("id", "ID"), "Did you mean 'ID'"),
        (CLEAN.replace("b", "é").encode("cp1252"), "line 4, is not UTF-8"),
        ("id,y,x\n1,1,1\n1,2,3\n", "only one unit"),
        ("id,y,x\n1,1,\n2,2,\n", "no complete row: 'x'"),
        ("id,y,x\n", "has no rows"),
        ("", "is empty"),
        (b"PK\3\4\0\0", "not a CSV or Parquet"),
    ],
)
def test_bad_tables_are_explained(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@settings(derandomize=True, database=None, max_examples=300, deadline=None)
@given(st.integers(0, len(CLEAN)), st.lists(st.sampled_from([*'",;\n\r 1.e-é\0', "NA"]), max_size=5))
def test_any_damage_gives_a_design_or_our_own_error(tmp_path_factory, position, inserted):
    with contextlib.suppress(InputError):
        design = read(tmp_path_factory.getbasetemp(), CLEAN[:position] + "".join(inserted) + CLEAN[position:])
        assert np.isfinite(design.response).all()
