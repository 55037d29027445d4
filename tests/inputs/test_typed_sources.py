"""Sources with types keep them, and every format gives one design."""

import decimal
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from distsens import InputError
from distsens.inputs.job.schema import Reading
from distsens.inputs.sources import Source
from tests.helpers import design_of


def written(frame, folder):
    """The frame in every format that is read, by name."""
    folder.mkdir()
    arrow = pa.Table.from_pandas(frame, preserve_index=False)
    yield from {"pandas": frame, "mapping": dict(frame.items()), "arrow": arrow}.items()
    yield from {"polars": (polars := pl.from_arrow(arrow)), "lazy": polars.lazy()}.items()
    # Stata has no decimals or time-free dates, and no booleans: they become 0 and 1, for which factor() is written.
    plain = frame.assign(**{name: frame[name].astype(object).map(str, na_action="ignore") for name in ("flag", "day")})
    plain["id"] = frame["id"].map(float, na_action="ignore").astype(float)
    writers = {
        "csv": lambda path: frame.to_csv(path, index=False),
        "semicolons": lambda path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
        "tabs.gz": lambda path: frame.to_csv(path, sep="\t", na_rep="NA"),
        "parquet": frame.to_parquet,
        "feather": frame.to_feather,
        "polars.parquet": polars.write_parquet,
        "polars.arrow": polars.write_ipc,
        "book.xlsx": frame.to_excel,
        "dta": lambda path: plain.to_stata(path, version=118),
        "folder": lambda path: pq.write_to_dataset(
            arrow, path, max_rows_per_file=2, row_group_size=2, basename_template="p{i}.parquet", use_threads=False
        ),
    }
    for name, write in writers.items():
        write(folder / name)
        yield name, folder / name


WHOLE_NUMBERS = [
    lambda values: values.astype("Int64"),
    lambda values: values,
    lambda values: values.astype("category"),
    lambda values: values.astype("Int64").astype("category"),
    lambda values: values.map("{:.0f}".format, na_action="ignore"),
    lambda values: values.map("{:.1f}".format, na_action="ignore").astype("category"),
    lambda values: values.map("{:.12e}".format, na_action="ignore"),
    lambda values: values.map(lambda value: decimal.Decimal(f"{value:.2f}"), na_action="ignore"),
]
WORDS = [
    lambda values: values,
    lambda values: values.astype("category"),
    lambda values: values.astype(object).map(lambda word: unicodedata.normalize("NFD", word), na_action="ignore"),
    lambda values: values.str.replace(" ", "\xa0").astype("string[pyarrow]"),
]
FLAGS = [lambda values: values, lambda values: values.astype("category"), lambda values: values.map(str)]
DATES = [lambda values: values, lambda values: values.dt.date, lambda values: values.dt.strftime("%Y-%m-%dT%H:%M")]
DOSES = [lambda values: values, lambda values: values.astype("float32"), lambda values: values.map("{:.2f}".format)]


@pytest.mark.parametrize("seed", range(len(WHOLE_NUMBERS)))
def test_every_format_and_column_type_gives_one_design(tmp_path, seed):
    rng, rows = np.random.default_rng(seed), 24
    ids = np.sort([7, 300_000, 40_000_000_001, *rng.integers(10, 10**12, 3)])
    words, days = np.array(["Bâle sud", "Zug", "Évian"]), pd.to_datetime(["2020-01-02", "2021-11-30"])
    unit, word, flag, day, dose = (rng.permutation(np.arange(rows) % count) for count in (6, 3, 2, 2, 3))
    y, x = rng.normal(size=(2, rows)).round(4)
    frame = pd.DataFrame({"y": y, "x": x, "id": 1.0 * ids[unit], "town": words[word], "flag": flag == 1})
    frame = frame.assign(day=days[day], dose=np.array([0.25, 0.5, 1])[dose])
    frame.loc[0, "id"], frame.loc[1, "town"] = np.nan, None
    for name, kinds in {"id": WHOLE_NUMBERS, "town": WORDS, "flag": FLAGS, "day": DATES, "dose": DOSES}.items():
        frame[name] = kinds[seed % len(kinds)](frame[name])
    expected = {"Intercept": np.ones(rows), "x": x, "town[T.Zug]": word == 1, "town[T.Évian]": word == 2}
    expected |= {"flag[T.TRUE]": flag, "factor(day)[T.2021-11-30]": day}
    expected |= {"factor(dose)[T.0.5]": dose == 1, "factor(dose)[T.1]": dose == 2}
    for name, source in written(frame, tmp_path / "files"):
        design = design_of(source, "y ~ x + town + flag + factor(day) + factor(dose) + (1 | id)")
        assert design.fixed.terms == tuple(expected), name
        assert design.fixed.values.tolist() == np.column_stack(list(expected.values()))[2:].tolist(), name
        assert design.response.tolist() == y[2:].tolist(), name
        assert [design.units.levels[code] for code in design.units.codes] == list(map(str, ids[unit][2:])), name
        assert len(design.units.levels) == 6 and len(design.columns.notes) == 1, name


def test_text_with_leading_zeros_is_a_factor_and_other_digits_get_a_note(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 3.1, 0.9, 2], "lev": ["10", "02", "01", None], "n": ["1", "20", "3", "4"]})
    frame.to_parquet(tmp_path / "parquet")
    frame.to_excel(tmp_path / "book.xlsx")
    frame.to_stata(tmp_path / "stata")
    for source in (frame, pl.from_pandas(frame), *tmp_path.iterdir()):
        fixed = design_of(source, "y ~ lev").fixed
        assert fixed.terms == ("Intercept", "lev[T.02]", "lev[T.10]")
        np.testing.assert_allclose(np.linalg.solve(fixed.values, frame["y"][:3]), [0.9, 2.2, 0.1])
        design = design_of(source, "y ~ n")
        assert design.fixed.values[:, 1].tolist() == [1, 20, 3, 4]
        (note,) = design.columns.notes
        assert "'n' holds text" in note and "factor(n)" in note
    frame.to_csv(tmp_path / "csv")
    design = design_of(tmp_path / "csv", "y ~ lev")
    assert design.fixed.values[:, 1].tolist() == [10, 2, 1] and "factor(lev)" in design.columns.notes[-1]


@pytest.mark.parametrize("decimal_mark", [",", None])
def test_numeric_cells_have_no_locale(tmp_path, decimal_mark):
    cells = {"y": ["0,13", "-1.200,5", "2"], "p": [3.307, 4.303, 7.545], "mixed": [3.307, "1.234,5", 1250]}
    pd.DataFrame(cells).to_excel(tmp_path / "book.xlsx")
    design = design_of(Source(tmp_path / "book.xlsx", Reading(decimal=decimal_mark)), "y ~ 0 + p + mixed")
    assert design.response.tolist() == [0.13, -1200.5, 2]
    pd.DataFrame({"y": [1, 2, 3], "id": ["7,0", 7, "0,5"]}).to_excel(tmp_path / "ids.xlsx")
    assert design_of(tmp_path / "ids.xlsx", "y ~ 1 + (1 | id)").units.levels == ("0.5", "7")
    assert design.fixed.values.T.tolist() == [[3.307, 4.303, 7.545], [3.307, 1234.5, 1250]]


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical(["a", "b", None, "a"]),
        pd.Categorical(["a", "b", "NA", " a"], categories=["a", "NA", "b", " a"]),
        pd.Categorical(["a", "b", "", "a"]),
        pd.Categorical(["a", "b", "refused", "a"]),
        pa.array(["a", "b", None, "a"]).dictionary_encode("encode"),
        pa.array([1.0, 2.0, np.nan, 1.0]).dictionary_encode(),
        pa.chunked_array([pa.array(piece).dictionary_encode("encode") for piece in (["a", "b"], [None, "a"])]),
        pd.Series(["a", 2, pd.NaT, "a"]),
    ],
)
def test_missing_categories_are_missing(column):
    design = design_of(Source({"y": [1, 2, 3, 4], "f": column}, Reading(missing=["refused"])), "y ~ f")
    assert (design.response.tolist(), len(design.fixed.terms), design.columns.dropped) == ([1, 2, 4], 2, 1)


def test_a_polars_categorical_is_sorted_and_an_enum_is_not(tmp_path):
    words = pl.Series(["low", "high", None, "mid"])
    frame = pl.DataFrame(
        {"y": [1, 2, 3, 4], "c": words.cast(pl.Categorical), "e": words.cast(pl.Enum(["mid", "low", "high"]))}
    )
    frame.write_parquet(tmp_path / "parquet")
    frame.write_ipc(tmp_path / "arrow")
    for source in (frame, frame.lazy(), frame.to_arrow(), frame.to_dict(), *tmp_path.iterdir()):
        assert design_of(source, "y ~ 0 + c").fixed.terms == ("c[high]", "c[low]", "c[mid]")
        assert design_of(source, "y ~ 0 + e").fixed.terms == ("e[mid]", "e[low]", "e[high]")


def test_categories_of_numbers_stay_a_factor_in_parquet(tmp_path):
    pd.DataFrame({"y": [1, 2, 3], "f": pd.Categorical([10, 2, 1])}).to_parquet(tmp_path / "data")
    assert design_of(tmp_path / "data", "y ~ f").fixed.terms == ("Intercept", "f[T.2]", "f[T.10]")


def test_a_partitioned_folder_is_one_table(tmp_path):
    frame = pd.DataFrame({"y": [1, 2, 3, 4], "id": ["007", "7", "a/b", None], "year": [2019, 2020, 2020, 2021]})
    frame["f"] = pd.Categorical(["low", "high", "low", "low"], categories=["low", "high"])
    frame.to_parquet(tmp_path, partition_cols=["year", "id"])
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "README").write_text("Sales")
    design = design_of(tmp_path, "y ~ year + f + (1 | id)")
    assert design.fixed.values.tolist() == [[1, 2019, 0], [1, 2020, 1], [1, 2020, 0]]
    assert (design.units.levels, design.columns.dropped) == (("007", "7", "a/b"), 1)


def test_files_of_a_folder_may_differ_in_type_but_not_in_columns(tmp_path):
    with pytest.raises(InputError, match="no Parquet files"):
        design_of(tmp_path, "y ~ 1")
    for at, (y, unit) in enumerate([(1, 7), (2.5, 7.0), (3, "A"), (None, None)]):
        pq.write_table(pa.table({"y": [y], "id": [unit]}), tmp_path / f"{at}.parquet")
    design = design_of(tmp_path, "y ~ 1 + (1 | id)")
    assert (design.response.tolist(), design.units.codes.tolist()) == ([1, 2.5, 3], [0, 0, 1])
    pq.write_table(pa.table({"y": [1]}), tmp_path / "4.parquet")
    with pytest.raises(InputError, match=r"4\.parquet has no such column"):
        design_of(tmp_path, "y ~ 1 + (1 | id)")
    (tmp_path / "4.parquet").write_bytes(b"")
    with pytest.raises(InputError, match=r"4\.parquet is damaged"):
        design_of(tmp_path, "y ~ 1")
