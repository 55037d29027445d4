"""The Python side of the R package, called as R calls it. `make r` tests the R side."""

import numpy as np
import pyarrow as pa
import pytest

import distsens
from distsens.api import for_r


def called(name, *arguments, **options):
    return for_r.call(name, list(arguments), options, None)


def numbers(array):
    return np.frombuffer(array[".array"]).reshape(array["dim"], order="F")


def test_columns_keep_their_levels_and_missing_values():
    integers = bytearray(np.array([2, for_r.MISSING_INTEGER, 1], np.int32))
    columns = {
        "f": {"kind": "factor", "data": integers, "levels": ["z", "a"], "ordered": True},
        "n": {"kind": "integer", "data": integers},
        "x": {"kind": "double", "data": bytearray(np.array([0.5, np.nan, 2]))},
    }
    table = for_r.from_r({".columns": columns})
    assert table.to_pydict() == {"f": ["a", None, "z"], "n": [2, None, 1], "x": [0.5, None, 2]}
    assert table["f"].type.ordered


def test_a_variable_is_read_only_if_it_has_the_values_and_contrasts_of_r():
    table = pa.table({"x": [1.0, 2.0, 6.0], "f": pa.array(["b", "a", "b"]).dictionary_encode()})
    assert for_r.reading("center(x)", table, pa.table({"V1": [-2.0, -1.0, 3.0]}))["name"] == "center(x)"
    assert for_r.reading("center(x)", table, pa.table({"V1": [-1.0, 0.0, 4.0]})) is None
    assert for_r.reading("rank(x)", table, pa.table({"V1": [1.0, 2.0, 3.0]})) is None
    codes = pa.table({"V1": [0.0, 1.0, 0.0]})
    assert for_r.reading("f", table, codes, [1, -1]) is None
    assert for_r.reading("C(f, contr.sum)", table, codes, [1, -1])["contrasts"] == ["S.b"]
    assert for_r.coefficient_names(table, {"formula": "x ~ f"}) == ["Intercept", "f[T.a]"]


def test_an_unknown_argument_is_an_error_with_advice():
    assert "Did you mean 'draws'" in called("fit", drawz=10.0)["error"]


@pytest.mark.integration
def test_a_packed_run_gives_the_draws_of_its_effects_and_linear_predictor():
    rng = np.random.default_rng(1)
    rows = pa.table({"y": rng.normal(size=60) + rng.normal(size=10).repeat(6), "g": np.arange(10).repeat(6)})
    result = called("fit", rows, "y ~ 1 + (1 | g)", workers=0.0)["value"]
    opened = called("unpacked", called("contents", result)["value"]["archive"])["value"]
    (effects,) = called("effect_draws", opened, 1.0)["value"]
    expected = result.draws["coef[Intercept]"].to_numpy()[:, None] + numbers(effects["draws"])[..., 0].repeat(6, axis=1)
    np.testing.assert_allclose(numbers(called("linear_predictor", opened, rows, "fitted", 1.0)["value"]), expected)
    predicted = called("predicted", opened, rows, "draws", "fitted", 1.0)["value"][".columns"]["values"]
    np.testing.assert_allclose(numbers(predicted).T, expected)
    assert "| Mean " in distsens.table(opened, labels={"Intercept": "Mean"})
