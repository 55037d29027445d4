"""What-if against the exact posterior under the changed prior, and against real refits."""

import numpy as np
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.cli.commands import app
from distsens.job.settings import changed, parse_settings
from tests import exact
from tests.helpers import FLAT, MEANS, PROPER, by_name

Y = exact.example_3_1(12)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return distsens.fit(exact.as_table(Y), MEANS, priors=PROPER, draws=4000, workers=0, out=out)


def assert_exact(found, priors):
    for name, (mean, sd) in exact.normal_means(Y, priors, points=200).moments.items():
        row = by_name(found.table)[name]
        assert abs(row["new_mean"] - mean) < 4 * row["new_mcse"] < 0.2 * sd, name


@pytest.mark.parametrize(
    ("changes", "prior", "keys"),
    [
        ({"coef.sd": 1}, "coef", {"sd": 1}),
        ({"coef.mean[Intercept]": -2}, "coef", {"mean": -2}),
        ({"cov.scale": 8, "cov.df": 4}, "cov", {"scale": 8, "df": 4}),
        ({"precision": {"dist": "exponential", "rate": 9}}, "precision", {"shape": 1, "rate": 9}),
    ],
)
def test_a_moderate_change_gives_the_exact_posterior(result, changes, prior, keys):
    found = distsens.whatif(result, changes)
    assert found.method == "reweighted" and found.pareto_k < 0.7
    assert_exact(found, PROPER | {prior: PROPER[prior] | keys})


def test_from_flat_priors_and_to_them(result):
    flat = distsens.fit(exact.as_table(Y), MEANS, priors=FLAT, draws=4000, workers=0)
    assert set(flat.robustness["verdict"].to_pylist()) == {"improper"}
    assert_exact(distsens.whatif(flat, PROPER), PROPER)
    assert_exact(distsens.whatif(result, {"coef": FLAT["coef"]}), PROPER | {"coef": FLAT["coef"]})


def test_a_small_change_is_linear(result):
    row = by_name(distsens.whatif(result, {"coef.sd": 2.02}).table)["coef[Intercept]"]
    assert row["linear_mean"] - row["mean"] == pytest.approx(row["new_mean"] - row["mean"], rel=0.03)


def test_reweighting_agrees_with_a_refit_under_other_families(result):
    changes = {"coef": {"dist": "student_t", "df": 3, "scale": 1}, "sigma": {"dist": "half_normal", "scale": 0.7}}
    changes["cov"] = {"dist": "lkj", "sd": {"dist": "half_student_t", "df": 7, "scale": 1}}
    reweighted, refit = distsens.whatif(result, changes), distsens.whatif(result, changes, refit=True, workers=0)
    assert (refit.method, refit.refit.verdict, list(refit.refit.info["job"]["priors"])) == (
        "refit",
        "ok",
        ["coef", "cov", "sigma"],
    )
    for one, other in zip(reweighted.table.to_pylist(), refit.table.to_pylist(), strict=True):
        assert abs(one["new_mean"] - other["new_mean"]) < 4 * np.hypot(one["new_mcse"], other["new_mcse"])
    assert_exact(
        distsens.whatif(refit.refit, {"precision": PROPER["precision"], "coef": PROPER["coef"], "cov": PROPER["cov"]}),
        PROPER,
    )


def test_an_extreme_change_is_declined_and_can_be_refitted(result, tmp_path):
    with pytest.warns(UserWarning, match="unreliable for this change.*--refit"):
        found = distsens.whatif(result, {"coef.mean": 8, "coef.sd": 0.3})
    assert found.method == "declined" and found.table["new_mean"].null_count == 3
    settings = ["--set", "coef.mean=8", "--set", "coef.sd=0.3"]
    shown = CliRunner().invoke(
        app, ["whatif", str(result.path), *settings, "--refit", "--out", str(tmp_path / "again")]
    )
    assert shown.exit_code == 0 and "By a refit" in shown.output
    row = by_name(distsens.load(tmp_path / "again").summary)["coef[Intercept]"]
    expected = exact.normal_means(Y, PROPER | {"coef": {"dist": "normal", "mean": 8, "sd": 0.3}}).moments
    assert abs(row["mean"] - expected["coef[Intercept]"][0]) < 4 * row["mcse"]


def test_tipping_points_against_the_conjugate_normal():
    """Each posterior is that of a unit normal likelihood and a N(0, 2²) prior."""
    estimates = {"near": 2.2, "inside": 1.3, "far": 9.0}
    draws = {
        name: stats.norm.rvs(0.8 * y, 0.8**0.5, 20_000, random_state=n) for n, (name, y) in enumerate(estimates.items())
    }
    found = distsens.whatif(
        distsens.check(draws, {name: {"dist": "normal", "sd": 2} for name in draws})
    ).tipping.to_pylist()
    rows = {(row["parameter"], row["scope"]): row for row in found}

    def below(y, mean, sd):
        return stats.norm.cdf(0, (y + mean / sd**2) / (1 + sd**-2), (1 + sd**-2) ** -0.5)

    def least_shift(y):
        def shift(sd):
            mean = optimize.brentq(lambda mean: below(y, mean, sd) - 0.05, -200, 200)
            return np.sqrt(4 * np.log((4 + sd**2) / (4 * sd)) + 2 * mean**2 / (4 + sd**2))

        return min(map(shift, np.linspace(0.5, 3, 200)))

    se = np.sqrt(0.05 * 0.95 / 20_000) * 1.5  # the weights add a little
    for name in ("near", "inside"):
        for scope in ("one", "any"):
            row = rows[name, scope]
            prior = {f"{name}.mean": 0, f"{name}.sd": 2} | dict(row["changes"])
            assert len(prior) == 2 and abs(below(estimates[name], *prior.values()) - 0.05) < 4 * se
            assert row["holds_zero"] == (name == "inside") and not row["borderline"]
        # An error of 4 se in the tail moves the answer by about a fifth.
        assert rows[name, "any"]["shift"] == pytest.approx(least_shift(estimates[name]), rel=0.2)
        assert rows[name, "any"]["shift"] <= rows[name, "one"]["shift"] and len(rows[name, "one"]["changes"]) == 1
    assert rows["far", "any"]["changes"] is None


def test_settings_reach_single_entries():
    priors = {
        "coef": {"dist": "normal", "mean": 0, "sd": 2},
        "cov": {"dist": "lkj", "eta": 1, "sd": {"dist": "exponential", "rate": 1}},
    }
    texts = ["coef.mean[I(x==1)]=3", "coef.cov[a, I(x==1)]=0.5", "cov.sd.rate[a] = 4", "cov.eta=2"]
    found = changed(priors, dict.fromkeys(priors, ("a", "I(x==1)")), parse_settings(texts))
    assert found["coef"] == {"dist": "normal", "mean": {"a": 0, "I(x==1)": 3}, "cov": [[4, 0.5], [0.5, 4]]}
    assert found["cov"] == {"dist": "lkj", "eta": 2, "sd": {"dist": "exponential", "rate": {"a": 4, "I(x==1)": 1}}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("coef.sdd=1", "Did you mean 'coef.sd'"),
        ("coeff.sd=1", "Did you mean 'coef.sd'"),
        ("coef.sd[x]=1", "names no term"),
        ("coef.sd=-1", "must be above zero"),
        ("coef.sd", "Cannot read --set"),
        ("coef.sd=wide", "Cannot read --set"),
        ("coef=1", "is a whole prior"),
        ("coef.lower=0", "move the prior's support"),
        ('coef={dist="half_normal",scale=1}', "coef cannot have"),
    ],
)
def test_bad_changes_are_named(result, text, message):
    with pytest.raises(InputError, match=message):
        distsens.whatif(result, parse_settings([text]))
