import pytest

from distsens import InputError
from distsens.inputs.job.settings import changed
from distsens.inputs.job.term_names import by_exact_term, positions_of

TERMS = (
    "Intercept",
    "x",
    "f[T.b]",
    "f[T.c]",
    "x:f[T.b]",
    "x:f[T.c]",
    "t[T.(1:30, 2]]:x",
    "I(g=='a:b'):x",
    "ns(x,1)[1]",
)


@pytest.mark.parametrize(
    ("name", "positions"),
    [
        ("x", [1]),
        ("f", [2, 3]),
        ("f[T.c] : x", [5]),
        ("f:x", [4, 5]),
        ("x:t[T.(1:30, 2]]", [6]),
        ("x:t", [6]),
        ('x:I(g == "a:b")', [7]),
        ("ns(x, 1)", [8]),
        ("f[T.d]", []),
        ("t", []),
        ("", []),
    ],
)
def test_a_name_finds_its_terms(name, positions):
    assert positions_of(name, TERMS) == positions


def test_a_level_wins_over_its_factor_and_one_term_has_one_value():
    for given in ({"f": 1, "f[T.c]": 2}, {"f[T.c]": 2, "f": 1}):
        assert by_exact_term(given, TERMS, "sd") == {"f[T.b]": 1, "f[T.c]": 2}
    assert by_exact_term({"f": 1, "f[T.b] ": 2}, TERMS[:3], "sd") == {"f[T.b]": 2}
    with pytest.raises(InputError, match="two values, as 'x:f' and as 'f:x'"):
        by_exact_term({"x:f": 1, "f:x": 2}, TERMS, "sd")


def test_what_if_settings_take_the_same_names():
    terms = {"coef": TERMS[1:6], "cov": ("ns(x,1)[1]", "x:z")}
    priors = {"coef": {"dist": "normal", "mean": 0, "sd": [1, 2, 3, 4, 5]}, "cov": {"dist": "wishart", "scale": 1}}
    new = changed(priors, terms, {"coef.sd[f:x]": 9, "coef.mean": {"f": 7}, "cov.scale[ns(x, 1), z:x]": 0.5})
    assert list(new["coef"]["sd"].values()) == [1, 2, 3, 9, 9]
    assert list(new["coef"]["mean"].values()) == [0, 7, 7, 0, 0]
    assert new["cov"]["scale"] == [[1, 0.5], [0.5, 1]]
