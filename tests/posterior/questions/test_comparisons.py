"""Ratios, expressions over rows, joint answers and pooled effects, against closed forms and classical tests."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pytest
from scipy import special, stats

import distsens
from distsens import InputError
from tests.helpers import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = ROOT / "tests/fixtures/format_2"  # y ~ x + w + (1 + x | unit)


def draws(table):
    return np.array(table["draws"].to_pylist())


def test_rows_are_named_by_number_or_in_backticks():
    run = distsens.load(STORED)
    means = distsens.means(run, at={"w": [0, 1, 3]}, units="typical", draws=True)
    derived = distsens.derive(run, ["(b3 - b2) - (b2 - b1)", "`mean | w=1` - b1"], of=means, draws=True)
    np.testing.assert_allclose(draws(derived), [run.draws["coef[w]"]] * 2, atol=1e-8)
    assert derived["prior_verdict"].null_count == 0 and derived["against"].to_pylist() == [0, 0]
    assert set(derived["averaged_over"].to_pylist()) == {"the fitted rows, for a typical unit (random effects at zero)"}
    with pytest.raises(InputError, match="Write b1 to b3"):
        distsens.derive(run, "b4 - b1", of=means)
    with pytest.raises(InputError, match="draws=True"):
        distsens.derive(run, "b1", of=distsens.means(run))


def test_a_comparison_that_means_nothing_is_refused():
    with pytest.raises(InputError, match="needs chances"):
        distsens.effects(STORED, "x", comparison="odds_ratio", at={"w": 50})
    with pytest.raises(InputError, match="above zero"):
        distsens.effects(STORED, "x", comparison="ratio", at={"x": [-50, 50]})
    with pytest.raises(InputError, match="Did you mean 'odds_ratio'"):
        distsens.effects(STORED, "x", comparison="odds ratio")
    with pytest.raises(InputError, match="not a meta-analysis"):
        distsens.pooled(STORED)


@pytest.mark.integration
def test_ratios_are_those_of_the_averaged_chances():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"arm": rng.integers(2, size=80), "x": rng.normal(size=80), "n": rng.integers(3, 9, 80)})
    data["y"] = rng.binomial(data.n, special.expit(data.arm + data.x))
    run = distsens.fit(data, "y | trials(n) ~ arm + x", family="binomial", workers=0)
    intercept, arm, x = (run.draws[f"coef[{term}]"].to_numpy() for term in ("Intercept", "arm", "x"))
    chances = [special.expit(intercept + level * arm + np.outer(data.x, x)) for level in (0, 1)]

    ratio = distsens.effects(run, "arm", comparison="ratio", draws=True)
    np.testing.assert_allclose(draws(ratio)[0], (data.n @ chances[1]) / (data.n @ chances[0]))
    marginal = distsens.effects(run, "arm", comparison="odds_ratio", draws=True)
    log_odds = special.logit(np.mean(chances, axis=1))
    np.testing.assert_allclose(draws(marginal)[0], np.exp(log_odds[1] - log_odds[0]))
    conditional = distsens.effects(run, "x", comparison="odds_ratio", at={"x": 0, "arm": [0, 1]}, draws=True)
    np.testing.assert_allclose(draws(conditional), [np.exp(x)] * 2)
    assert marginal["against"][0].as_py() == 1 and marginal["prior_verdict"][0].as_py() == "data_dominate"
    assert distsens.derive(run, ["1 / b1", "log(b1)"], of=marginal)["against"].to_pylist() == [1, 0]
    assert distsens.whatif(run, of=marginal).tipping["against"][0].as_py() == 1


@pytest.fixture(scope="module")
def factorial():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"a": rng.choice([*"pqr"], 300, p=[0.6, 0.3, 0.1]), "b": rng.choice([*"uv"], 300, p=[0.7, 0.3])}
    )
    data["x"] = rng.normal(size=300)
    data["y"] = 0.3 * (data.a == "q") * (data.b == "v") + 0.1 * data.x + rng.normal(size=300)
    return data, distsens.fit(data, "y ~ a * b + x", workers=0, draws=4000)


@pytest.mark.integration
def test_joint_answers_are_the_tests_of_type_iii(factorial):
    data, run = factorial
    a = np.column_stack([1.0 * (data.a == level) - (data.a == "r") for level in "pq"])
    b = np.where(data.b == "u", 1.0, -1)[:, None]
    blocks = {"a": a, "b": b, "x": data[["x"]].to_numpy(), "a:b": a * b}

    def squares(without):
        columns = np.hstack([np.ones((300, 1)), *(block for name, block in blocks.items() if name != without)])
        return np.linalg.lstsq(columns, data.y)[1][0]

    rows = distsens.joint(run).to_pylist()
    assert [(row["term"], row["df"]) for row in rows] == [("a", 2), ("b", 1), ("x", 1), ("a:b", 2)]
    for row in rows:
        chi_square = (squares(row["term"]) - squares(None)) / (squares(None) / 293)
        p_value = stats.f.sf(chi_square / row["df"], row["df"], 293)
        # The error of the share of draws, and that of the distance beyond which they are counted.
        distance = np.sqrt(chi_square)
        variance = p_value * (1 - p_value) + stats.chi.pdf(distance, row["df"]) ** 2 * (1 + chi_square / 2)
        assert abs(row["contour_p"] - p_value) < 4 * np.sqrt(variance / run.summary["ess"][0].as_py()), row["term"]
        assert row["prior_verdict"] == "data_dominate"
    with pytest.raises(InputError, match="no differences for 'a:x'"):
        distsens.joint(run, "a:x")


@pytest.mark.integration
def test_an_empty_cell_costs_only_the_differences_that_need_it(factorial):
    run = distsens.fit(factorial[0].query("a != 'r' or b != 'v'"), "y ~ a * b + x", workers=0)
    with pytest.warns(UserWarning, match="Some differences of 'a:b' are not estimable"):
        rows = distsens.joint(run).to_pylist()
    assert [(row["term"], row["df"]) for row in rows] == [("a", 1), ("x", 1), ("a:b", 1)]
    for row, name in zip(rows[1:], ["coef[x]", "coef[a[T.q]:b[T.v]]"], strict=True):
        values = run.draws[name].to_numpy()
        assert row["chi_square"] == pytest.approx(values.mean() ** 2 / values.var(ddof=1))


@pytest.mark.integration
def test_a_refit_is_asked_for_the_same_rows(factorial):
    _, run = factorial
    effects = distsens.effects(run, "a", by="b", draws=True)
    contrast = distsens.derive(run, "b2 - b1", of=effects.filter(pc.field("contrast") == "r - p"), draws=True)
    np.testing.assert_allclose(draws(contrast)[0], run.draws["coef[a[T.r]:b[T.v]]"], atol=1e-8)
    pinned = {"coef.mean[a[T.r]:b[T.v]]": 3, "coef.sd[a[T.r]:b[T.v]]": 0.001}
    row = distsens.alternatives(run, contrast, priors={"pinned": pinned}, workers=0).to_pylist()[-1]
    assert row["method"] == "refit" and abs(row["mean"] - 3) < 4 * row["mcse"] + 1e-4


@pytest.mark.integration
def test_the_report_shows_the_interaction_and_says_once_that_the_data_dominate(factorial, tmp_path):
    page = distsens.write_report(factorial[1], tmp_path / "report.html", width=0.8).read_text()
    assert "an interaction of a and b (contour p" in page and "Where b=v: with a at r rather than p" in page
    assert page.count("data dominate") == 1 and "80% interval" in page and "95% interval" not in page


@pytest.mark.integration
def test_a_meta_analysis_leads_with_its_exact_pooled_effect():
    y, se = np.array([28, 8, -3, 7, -1, 1, 18, 12.0]), np.array([15, 10, 16, 11, 9, 11, 10, 18.0])  # the eight schools
    priors = {"coef": {"dist": "flat"}, "cov": {"dist": "lkj", "sd": {"dist": "half_normal", "scale": 10}}}
    data = {"y": y, "s": se, "study": list("abcdefgh")}
    run = distsens.fit(data, "y | se(s) ~ 1 + (1 | study)", priors=priors, workers=0)

    tau = np.linspace(0.005, 79.995, 8000)
    weights = 1 / (se[:, None] ** 2 + tau**2)
    variance = 1 / weights.sum(axis=0)
    mean = variance * (y @ weights)
    log_density = (np.log(weights) - weights * (y[:, None] - mean) ** 2).sum(axis=0) + np.log(variance) - tau**2 / 100
    chances = special.softmax(log_density / 2)
    typical = 7 * np.sum(se**-2) / (np.sum(se**-2) ** 2 - np.sum(se**-4))

    *rows, new = distsens.pooled(run).to_pylist()
    for row, values in zip(rows, [mean, tau, tau**2 / (tau**2 + typical)], strict=True):
        assert abs(row["mean"] - chances @ values) < 4 * row["mcse"], row["quantity"]
    grid = np.linspace(-40, 60, 501)
    below = stats.norm.cdf(grid[:, None], mean, np.sqrt(variance + tau**2)) @ chances
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        assert abs(new[end] - np.interp(level, below, grid)) < 4 * new[f"{end}_mcse"]
    for text in (str(run), distsens.table(run), run._repr_html_()):
        assert text.index("pooled effect") < text.index("prediction for a new study") < text.index("Intercept")
