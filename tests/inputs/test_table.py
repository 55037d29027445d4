import contextlib
import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distsens import InputError
from distsens.inputs.job.schema import Reading
from distsens.inputs.readers import binary_files
from distsens.inputs.sources import Source, read_table
from tests.helpers import design_of

FORMULA = "y ~ x + (1 | id)"
CLEAN = "id,y,x,note\n007,1.5,2,a\n7,2.5,-1e-1,\n007,3.5,4,b\n"


def read(tmp_path, content, formula=FORMULA, **keys):
    (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return design_of(Source(tmp_path / "data.csv", Reading(**keys)), formula)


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
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        CLEAN.replace("b", "é").encode("cp1252"),
        gzip.compress(CLEAN.replace(",", "\t").encode()),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " "),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Sales, by id\nx and y\n\n" + CLEAN,
        "Sales,,,\n,,,\n" + CLEAN.replace("\n7", "\n,,,\n7") + ",,,\n",
        CLEAN.replace("id,y,x", " ID , Y,X "),
        CLEAN.replace("-1e-1", "−0.1"),
        '"","id","y","x"\n"1",007,1.5,2\n"2",7,2.5,-0.1\n"3",007,3.5,4\n',
        '"id" "y" "x"\n"1" 007 1.5 2\n"2" 7 2.5 -0.1\n"3" 007 3.5 4\n',
        "id,y,x\n007,1.5,2,\n7,2.5,-0.1,\n007,3.5,4,\n",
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


@pytest.mark.parametrize("slip", ["café a", "Café A.", "Café  A"])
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
        ("id;y;x\n1;1;1,500\n2;2;2,500\n", "'1,500', which could be 1.500 or 1500.*set decimal"),
        ("id;y;x\n1;1;1.500\n2;2;950\n", "'1.500', which could be 1.500 or 1500.*set decimal"),
        ('id,y,x\n1,1,"1,250"\n2,2,1500\n', "could be 1.250 or 1250"),
        ("id;y;x;version\n1;1;1,250;1.1\n2;2;2,375;1.2\n", "could be 1.250 or 1250"),
        ('id,y,x,n\n1,1,1,"big\n2,2,3,ok\n2,3,2,ok\n', "Close the quote"),
        ("y\tx\tid\n1.5\t10\t1\t7\n2.5\t20\t2\t8\n", "has 4 fields"),
        ('"id","x","y"\n"u0",0,3,5\n"u1",1,2,5\n', "has 4 fields"),
        ("id;y;x\n1;1;1,5\n2;2;2.5\n", "column 'x' holds '1,5'"),
        ("id,y,x\n1,1,2,5\n2,2,3,5\n3,1,4,5\n", "has 4 fields where the header has 3"),
        ("id,y,x\n1,1,$3\n2,2,$4\n", r"column 'x' holds '\$3'"),
        (CLEAN + "8,1,inf,c\n", "'x' is inf in data.csv, row 4"),
        (CLEAN + "8,1\n", "row 4, has 2 fields where the header has 4"),
        (CLEAN.replace("note", "x"), "two columns named 'x'"),
        (CLEAN.replace("id", "ids"), "Did you mean 'ids'"),
        (CLEAN.replace("id", "ID").replace("note", "Id"), "two columns named 'ID', 'Id'"),
        (CLEAN.replace("b", "ť").encode("cp1250"), "line 4, is not UTF-8.*set encoding"),
        (gzip.compress(CLEAN.encode())[:-9], "is damaged, or is not the gzip"),
        (b"\xd0\xcf\x11\xe0\0", "old Excel file"),
        (b"\x89PNG\0\0\1\2\3", "is not text"),
        ("id,y,x\n1,1,1\n1,2,3\n", "only one unit"),
        ("id,y,x\n1,1,\n2,2,\n", "no complete row: 'x'"),
        ("id,y,x\n", "has no rows"),
        ("", "is empty"),
        (b"PK\3\4\0\0", "is not the xlsx file"),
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


def saved(frame, kind):
    sink = io.BytesIO()
    getattr(frame, f"to_{kind}")(sink, **({"startrow": 2, "startcol": 1} if kind == "excel" else {}))
    return sink.getvalue()


FRAME = pd.DataFrame({"ID": ["007", "7", "007"], "y": [1.5, 2.5, 3.5], "x": [2, -0.1, 4]})
BINARY = {kind: saved(FRAME, kind) for kind in ("parquet", "feather", "stata", "excel")}


@pytest.mark.parametrize("kind", BINARY)
def test_other_formats_give_the_same_design(tmp_path, kind):
    for content in (BINARY[kind], gzip.compress(BINARY[kind])):
        design = read(tmp_path, content)
        assert (design.response.tolist(), design.fixed.values[:, 1].tolist()) == ([1.5, 2.5, 3.5], [2, -0.1, 4])
        assert (design.units.levels, design.columns.notes) == (("007", "7"), [])


def test_polars_frames():
    frame = pl.from_pandas(FRAME)
    for source in (frame, frame.lazy(), frame.with_columns(pl.col("ID").cast(pl.Categorical))):
        design = design_of(source, FORMULA)
        assert (design.units.levels, design.response.tolist()) == (("007", "7"), [1.5, 2.5, 3.5])


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ('y,x\n1,"1,234.5"\n2,"12,000"\n', {}, [1234.5, 12000]),
        ('y,x\n1.5,"1,234"\n2,950\n', {}, [1234, 950]),
        ('y,x\n1,"12,34,567"\n2,5\n', {}, [1234567, 5]),
        ("y;x\n1;1.234,5\n2;12.000\n", {}, [1234.5, 12000]),
        ("y;x;other\n1;1,234;0,5\n2;950;1\n", {}, [1.234, 950]),
        ('y,x,other\n1,1.250,"1,2"\n2,2.375,"1,3"\n3,NA,"2,3"\n', {}, [1.25, 2.375]),
        ("y\tx\tother\n1\t1.250\t1,2\n2\t2\t1,3\n", {}, [1.25, 2]),
        ("y;x\n1,5;1.250\n2,5;1500\n", {}, [1250, 1500]),
        ("y;x\n1;-99,9\n2;1,5\n3;-9,00\n4;2\n", {"missing": ["-99,9", -9]}, [1.5, 2]),
        ('"y","x","n"\n"1",5,7,\n"2",6,8,\n', {}, [7, 8]),
        pytest.param(f"y,x,n\n1,3,{'a' * 200_000}\n2,5,b\n", {}, [3, 5], id="a long cell"),
        ('# y, "x"\n1, 3\n2, 5\n', {}, [3, 5]),
        ("y;x;other\n1;1.234;0.5\n2;950;1\n", {}, [1.234, 950]),
        ("y;x\n1;1\u202f234,5\n2;12 000\n", {}, [1234.5, 12000]),
        ("y;x\n1;1'234.5\n2;12'000\n", {}, [1234.5, 12000]),
        ("y;x\n1;1,500\n2;2,500\n", {"decimal": ","}, [1.5, 2.5]),
        ("y;x\n1;1,500\n2;2,500\n", {"decimal": "."}, [1500, 2500]),
        ("y,x\n1,1.234\n2,950\n", {}, [1.234, 950]),
        ("y,x\n1,3\n2,-99\n3,gone\n4,5\n5,-99.0\n", {"missing": [-99, "gone"]}, [3, 5]),
        ("y,x\n9,9\ny,x\n1,3\n2,5\n", {"header_row": 3}, [3, 5]),
        ("y:x\n1:3\n2:5\n", {"delimiter": ":"}, [3, 5]),
        *((f"y,x\n1,3\n2,{gap}\n3,5\n", {}, [3, 5]) for gap in ["n.a.", "na", "None", "-", "?", "#NULL!", ".a"]),
        *((f"y,x\n1,{no}\n2,{yes}\n", {}, [0, 1]) for no, yes in ["NY", "FT", ("No", "YES"), ("nein", "ja")]),
    ],
)
def test_numbers_however_they_are_spelled(tmp_path, content, keys, expected):
    assert read(tmp_path, content, "y ~ 0 + I(1 * x)", **keys).fixed.values[:, 0].tolist() == expected


def test_words_that_could_mean_missing_stay_levels_of_a_factor(tmp_path):
    design = read(tmp_path, "y,a,b,c\n1,None,none,Yes\n2,Low,10,no\n3,-,20,yes\n", "y ~ a + factor(b) + c")
    assert (len(design.response), design.fixed.terms[-2:]) == (3, ("factor(b)[T.none]", "c[T.yes]"))


def test_a_code_page_is_a_guess_that_is_said_aloud(tmp_path):
    content = "id,y,x\nŁódź,1,1\nB,2,3\n".encode("cp1250")
    assert "set encoding" in read(tmp_path, content).columns.notes[0]
    design = read(tmp_path, content, encoding="cp1250")
    assert (design.units.levels, design.columns.notes) == (("B", "Łódź"), [])


def test_the_sheet_with_the_columns_is_found_or_asked_for(tmp_path):
    with pd.ExcelWriter(sink := io.BytesIO()) as book:
        for name, frame in {
            "about": FRAME[["y"]],
            "2019": FRAME,
            "2020": FRAME.assign(y=[7, 8, 9], z=[1, 2, 4]),
        }.items():
            frame.to_excel(book, sheet_name=name, index=False)
    with pytest.raises(InputError, match=r"'2019', '2020'.*set sheet"):
        read(tmp_path, sink.getvalue())
    assert read(tmp_path, sink.getvalue(), sheet="2019").response[0] == 1.5
    assert read(tmp_path, sink.getvalue(), "y ~ z").response[0] == 7


def test_stata_labels_make_a_factor_only_if_every_value_has_one(tmp_path):
    labels = {"age": {99: "unknown"}, "region": {1: "south", 2: "north"}}
    pd.DataFrame({"y": [1, 2, 4], "age": [30, 99, 41], "region": [1, 2, 2]}).to_stata(
        sink := io.BytesIO(), value_labels=labels
    )
    design = read(tmp_path, sink.getvalue(), "y ~ age + region")
    assert set(design.fixed.terms) == {"Intercept", "age", "region[T.north]"} and "'unknown'" in design.columns.notes[0]


@pytest.mark.parametrize(
    "content", [CLEAN.encode(), gzip.compress(CLEAN.encode() * 1000), BINARY["excel"]], ids=["text", "gzip", "excel"]
)
def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch, content):
    monkeypatch.setattr(binary_files, "MOST_BYTES", max(10, 2 * len(content) * (len(content) > 100)))
    monkeypatch.setattr(binary_files, "MOST_XLSX_BYTES", 2 * len(content))
    with pytest.raises(InputError, match="once unpacked, which is the limit"):
        read(tmp_path, content)


@settings(derandomize=True, database=None, max_examples=300, deadline=None)
@given(st.sampled_from([*BINARY.values(), CLEAN.encode("utf-16"), b""]), st.floats(0, 1), st.binary(max_size=20))
def test_any_bytes_give_a_design_or_our_own_error(tmp_path_factory, content, share, noise):
    at = int(share * len(content))
    with contextlib.suppress(InputError):
        design = read(tmp_path_factory.getbasetemp(), content[:at] + noise + content[at + len(noise) :])
        assert np.isfinite(design.response).all()


@pytest.mark.parametrize("labels", [("1,10", "1.100", "1100"), ("1 234", "1234"), ("F", "T", "f"), ("1", "2", "None")])
def test_labels_are_never_respelled(tmp_path, labels):
    content = "y;a;id\n" + "".join(f"{at},5;{label};{label}\n" for at, label in enumerate(labels))
    design = read(tmp_path, content, "y ~ 0 + factor(a) + (1 | id)")
    assert design.units.levels == labels and design.fixed.terms == tuple(f"factor(a)[{label}]" for label in labels)


def test_the_first_rows_do_not_hold_the_rest(tmp_path):
    pq.write_table(pa.table({"y": np.arange(1e5)}), tmp_path / "data")
    assert read_table(Source(tmp_path / "data", Reading(), 10), ["y"]).columns["y"].get_total_buffer_size() < 1000


def test_a_column_of_too_much_text_is_named():
    text = pa.chunked_array([pa.array(["a" * 2**20])] * 2049)
    with pytest.raises(InputError, match="'id' holds over 2 GB"):
        read_table(pa.table({"id": text}), ["id"])
