"""The verdict on the priors, `alternatives`, and the errors of interval ends, against closed forms."""

import warnings

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from distsens.numerics.draws import Draws
from distsens.sensitivity.moves import largest_moves
from tests.helpers import by_name

pytestmark = pytest.mark.filterwarnings("ignore:The answer hangs")
SETS = ["default", "brms", "rstanarm", "tighter", "wider"]


@pytest.fixture(scope="module")
def few_units(tmp_path_factory):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(4), 50)
    x = rng.normal(size=len(unit))
    data = {"y": 0.5 * x + rng.normal(size=4)[unit] + rng.normal(size=len(unit)), "x": x, "unit": unit}
    with pytest.warns(UserWarning, match="hangs on our default prior for 'cov'"):
        return distsens.fit(data, "y ~ x + (1 | unit)", workers=0, out=tmp_path_factory.mktemp("few") / "run")


@pytest.mark.parametrize("shift", [0.1, 0.5, 4.0])
def test_a_move_is_that_of_the_exact_posterior_even_where_weights_degenerate(shift):
    """Weights exp(shift · x) shift a standard normal by just that."""
    values = np.random.default_rng(0).normal(size=(20_000, 2))
    moved, other = largest_moves(values, shift * values[None, :, 0])[0]
    error = shift * 3 / np.sqrt(len(values))
    assert moved == pytest.approx(shift, abs=4 * error) and other < 4 * error


def test_a_change_of_spread_alone_is_a_move():
    values = np.random.default_rng(0).normal(size=(20_000, 1))
    exact = (1 - 0.5**0.5) * 1.645  # that of an end, under twice the precision
    assert largest_moves(values, -(values.T**2) / 2)[0, 0] == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize("level", [0.025, 0.95])
def test_the_error_of_an_end_is_its_spread_over_seeds(level):
    draws = Draws(np.random.default_rng(0).lognormal(size=(1, 1000, 400)), np.full(400, 1000), np.inf)
    spread = np.quantile(draws.values, level, axis=0).std()
    assert np.sqrt(np.mean(draws.quantile_errors(level) ** 2)) == pytest.approx(spread, rel=4 / np.sqrt(800))


def test_a_quantity_has_one_verdict_everywhere(few_units):
    summary = by_name(few_units.summary)
    assert summary["coef[x]"]["prior_verdict"] == "data_dominate"
    assert (summary["cov[Intercept,Intercept]"]["prior_verdict"], summary["cov[Intercept,Intercept]"]["prior"]) == (
        "hangs",
        "cov",
    )
    (effect,) = distsens.effects(few_units, "x").to_pylist()
    assert effect["move"] == pytest.approx(summary["coef[x]"]["move"], rel=1e-4)
    sd = by_name(distsens.variation(few_units), "quantity")["sd[Intercept]"]
    assert {key: sd[key] for key in ("prior_verdict", "move")}.items() <= few_units.info["prior_verdicts"][
        "sd[Intercept]"
    ].items()
    assert few_units.robustness.to_pylist()[0]["prior"] == "cov"


def test_draws_made_elsewhere_hang_on_the_power_of_a_vague_prior():
    """Where the data allow a variance of zero, gamma(0.001, 0.001) on its precision sets the lower end."""
    logs = np.linspace(-6, 12, 5000)
    density = stats.gamma.pdf(np.exp(logs), 0.001, scale=1000) * np.exp(logs - np.exp(-logs))
    tau = np.exp(np.random.default_rng(0).choice(logs, 4000, p=density / density.sum()))
    result = distsens.check({"tau": tau, "sd": tau**-0.5}, {"tau": {"dist": "gamma", "shape": 0.001, "rate": 0.001}})
    assert by_name(result.summary)["sd"]["prior_verdict"] == "hangs"
    with pytest.warns(UserWarning, match="where its draws were made"):
        table = distsens.alternatives(result, "sd", priors={"far": {"tau.shape": 50, "tau.rate": 500}})
    assert table["method"].to_pylist()[-1] == "declined" and table["mean"].to_pylist()[-1] is None


def test_reweighting_and_refits_give_the_exact_posterior():
    y, se = np.array([0.5, 0.9, 0.1, 0.7]), np.ones(4) * 0.4
    result = distsens.fit({"y": y, "se": se}, "y | se(se) ~ 1", workers=0, priors={"coef": {"dist": "normal", "sd": 2}})
    added = {"near": {"coef.sd": 0.7}, "far": {"coef": {"dist": "normal", "mean": -3, "sd": 0.1}}}
    table = distsens.alternatives(result, distsens.means(result, draws=True, width=0.8), priors=added)
    rows = by_name(table, "alternative")
    assert list(rows) == ["stated", *SETS, "near", "far"]
    assert [rows[name]["method"] for name in ("stated", "near", "far")] == ["fit", "reweighted", "refit"]
    for name, (mean, sd) in {"stated": (0, 2), "near": (0, 0.7), "far": (-3, 0.1)}.items():
        precision = 25 + sd**-2
        exact = stats.norm((25 * y.mean() + mean / sd**2) / precision, precision**-0.5)
        for end, level in [("lower", 0.1), ("q95", 0.95)]:
            assert rows[name][end] == pytest.approx(exact.ppf(level), abs=4 * rows[name][f"{end}_mcse"])
    assert "passes zero under 'far'" in table.schema.metadata[b"sentence"].decode()


def test_the_other_packages_priors_are_theirs(few_units):
    """As brms's get_prior and rstanarm's prior_summary give them."""
    y, x = (few_units.data[name].to_numpy() for name in "yx")
    brms, rstanarm = (few_units.info["alternative_priors"][name] for name in ("brms", "rstanarm"))
    assert brms["sigma"] == brms["cov"]["sd"] == {"dist": "half_student_t", "df": 3, "scale": 2.5}
    assert brms["coef"]["mean"]["Intercept"] == pytest.approx(np.median(y))
    assert rstanarm["coef"]["sd"] == pytest.approx({"Intercept": 2.5 * y.std(), "x": 2.5 * y.std() / x.std()})
    assert rstanarm["sigma"] == {"dist": "exponential", "rate": pytest.approx(1 / y.std())}


def test_the_command_prints_plots_and_writes_them(few_units, tmp_path):
    options = ["--no-refit", "--plot", tmp_path / "plot.png", "--out", tmp_path / "table.csv", "--set", "coef.sd[x]=1"]
    done = CliRunner().invoke(app, ["alternatives", *map(str, [few_units.path, "coef[x]", *options])])
    assert done.exit_code == 0 and "no estimate changes its sign" in " ".join(done.output.split())
    assert (tmp_path / "table.csv").read_text().count("coef[x]") == 6 and (tmp_path / "plot.png").stat().st_size
    (panel,) = distsens.plots.alternatives(distsens.alternatives(few_units, "sigma", refit=False), figure=Figure())
    assert [text.get_text() for text in panel.get_yticklabels()] == SETS


def test_a_set_needs_a_new_name(few_units):
    with pytest.raises(distsens.InputError, match="new name"):
        distsens.alternatives(few_units, priors={"brms": {"coef.sd": 1}})


def test_a_ratio_is_set_against_one_at_the_width_that_was_asked_for(few_units):
    slope = few_units.draws["coef[x]"].to_numpy()
    end = np.quantile(slope, 0.005)
    expressions = {"ratio": f"exp(coef[x] - {end})", "share": "1 / (1 + exp(-coef[x]))", "clear": "exp(coef[x])"}
    table = distsens.derive(few_units, expressions, width=0.99, draws=True)
    assert table["against"].to_pylist() == [1, 0, 1] and table["borderline"].to_pylist() == [True, False, False]
    assert table["above"][0].as_py() == pytest.approx(0.995)
    assert not distsens.derive(few_units, expressions, width=0.8)["borderline"][0].as_py()
    tipping = distsens.whatif(few_units, of=table).tipping.to_pylist()[0]
    assert tipping["against"] == 1 and tipping["borderline"]


FAR = {"far": {"coef": {"dist": "normal", "mean": -3, "sd": 0.1}}}


def test_a_refit_is_not_asked_about_rows_that_were_changed_since(few_units):
    rows = {"x": [0.0], "unit": [0]}
    prediction = distsens.predict(few_units, rows, draws=True)
    rows["x"] = [5.0]
    with pytest.warns(UserWarning, match="its arguments unchanged"):
        table = distsens.alternatives(few_units, prediction, priors=FAR)
    assert "refit" not in table["method"].to_pylist()


def test_no_weights_stand_for_a_flat_prior_on_a_scale(few_units):
    with pytest.warns(UserWarning, match="Allow refits"):
        table = distsens.alternatives(few_units, "sigma", priors={"flat": {"sigma": {"dist": "flat"}}}, refit=False)
    assert table["method"].to_pylist()[-1] == "declined"


@pytest.mark.filterwarnings("ignore:There is one chain")
def test_a_flat_prior_of_draws_made_elsewhere_is_uniform():
    """A gamma(1, 1) prior in its place adds one to the rate of a gamma posterior."""
    precision = np.random.default_rng(0).gamma(4, 1 / 4, 4000)
    result = distsens.check({"sigma": precision**-0.5}, {"precision": {"dist": "flat"}})
    added = {"gamma": {"precision": {"dist": "gamma", "shape": 1, "rate": 1}}}
    row = distsens.alternatives(result, "sigma^-2", priors=added).to_pylist()[-1]
    assert row["mean"] == pytest.approx(4 / 5, abs=4 * row["mcse"])


@pytest.mark.integration
def test_a_gibbs_run_is_refitted_under_priors_that_are_not_conjugate():
    y = np.random.default_rng(0).normal(size=30)
    result = distsens.fit({"y": y}, "y ~ 1", workers=0, sampler={"method": "gibbs"})
    added = {"known": {"sigma": {"dist": "log_normal", "meanlog": np.log(3), "sdlog": 0.001}}}
    row = distsens.alternatives(result, "sigma", priors=added, workers=0).to_pylist()[-1]
    assert row["method"] == "refit" and row["q50"] == pytest.approx(3, rel=0.001)


@pytest.mark.parametrize(("estimate", "method"), [(0.0, "declined"), (3.0, "reweighted")])
@pytest.mark.filterwarnings("ignore:There is one chain")
def test_no_weights_show_an_sd_near_zero_where_the_old_prior_kept_it_away(estimate, method):
    """An estimate of the sd has the error 0.4. If it is zero, the new posterior's lower end is below all the draws."""
    sds = np.linspace(0.005, 6, 6000)
    density = stats.gamma.pdf(sds**-2, 0.5, scale=1 / 0.017) / sds**3 * stats.norm.pdf(estimate, sds, 0.4)
    draws = np.random.default_rng(0).choice(sds, 1000, p=density / density.sum())
    result = distsens.check({"sigma": draws}, {"precision": {"dist": "gamma", "shape": 0.5, "rate": 0.017}})
    new = {"sigma": {"dist": "gamma", "shape": 2, "rate": 1}}
    with warnings.catch_warnings(action="ignore"):
        assert distsens.alternatives(result, priors={"open": new})["method"].to_pylist()[-1] == method
        assert distsens.whatif(result, new).method == method
