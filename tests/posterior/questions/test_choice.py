"""Shares and trade-offs, against sums done by hand over a run's stored draws."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from distsens.inputs.simulate import simulate

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]

TERMS = ["none", "brand[T.B]", "brand[T.C]", "price"]
FORMULA = "chosen ~ none + brand + price + price:income + (none + brand + price | household)"
PRODUCTS = pd.DataFrame({"product": ["ours", "theirs", "cheap"], "brand": ["B", "A", "C"], "price": [2.5, 2.0, 1.0]})
PEOPLE = pd.DataFrame({"household": range(24, 0, -1), "weight": [1, 2, 0, 5] * 6, "region": ["n", "s", "s"] * 8})
WEIGHTS, REGIONS = PEOPLE["weight"].to_numpy()[::-1], PEOPLE["region"].to_numpy()[::-1]


def survey():
    """The answer is on a task's first row, and 4 means none."""
    table = simulate("choice", units=24, rows=10).table.to_pandas()
    answers = table["chosen"].to_numpy().reshape(-1, 3).argmax(axis=1) + 1
    answers[np.random.default_rng(0).random(len(answers)) < 0.2] = 4
    return table.assign(chosen=np.outer(answers, [1, 0, 0]).ravel())


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    job = {
        "data": {"layout": "index", "none": 4},
        "model": {"kind": "choice", "formula": FORMULA, "task": "task"},
        "priors": {"coef": {"dist": "normal", "sd": 3}, "cov": {"dist": "inverse_wishart", "df": 12, "scale": 4}},
        "sampler": {"method": "whitened", "chains": 2, "draws": 200, "keep_unit_draws": True},
    }
    return distsens.run(job, data=survey().query("task <= 8"), out=tmp_path_factory.mktemp("choice") / "run", workers=0)


@pytest.fixture(scope="module")
def stored(run):
    """The population draws that have unit draws, and each household's coefficients as (households, terms, draws)."""
    effects = pd.read_parquet(run.path / "unit_draws.parquet").astype({"unit": int})
    effects = effects.pivot(index=["chain", "draw"], columns=["unit", "term"], values="value")
    draws = run.draws.to_pandas().set_index(["chain", "draw"]).loc[effects.index]
    tastes = np.array([[effects[unit, term] + draws[f"coef[{term}]"] for term in TERMS] for unit in range(1, 25)])
    tastes[:, 3] += np.outer(survey()["income"][::30], draws["coef[price:income]"])
    return draws, tastes


def columns(products, none=False):
    rows = np.column_stack(
        [0 * products["price"], products["brand"] == "B", products["brand"] == "C", products["price"]]
    )
    return np.vstack([rows, [1, 0, 0, 0]]) if none else rows


def by_hand(stored, products, weights=None, none=False):
    return np.average(softmax(columns(products, none) @ stored[1], axis=1), axis=0, weights=weights)


def assert_draws(table, expected, rtol=1e-9):
    np.testing.assert_allclose(table["draws"].to_pylist(), expected, rtol=rtol, atol=1e-12)
    np.testing.assert_allclose(table["mean"], np.mean(expected, axis=1), rtol=rtol, atol=1e-12)


def test_shares_are_the_average_of_the_households_chances(run, stored):
    with pytest.warns(UserWarning, match="among buyers"):
        table = distsens.shares(run, PRODUCTS, draws=True)
    assert_draws(table, by_hand(stored, PRODUCTS))
    assert table["product"].to_pylist() == list(PRODUCTS["product"]) and set(table["prior"].to_pylist()) <= {
        "coef",
        "cov",
    }
    assert_draws(distsens.shares(run.path, PRODUCTS, none=True, draws=True), by_hand(stored, PRODUCTS, none=True))
    from_file = replace(run, effects=run.effects[:0])
    assert_draws(distsens.shares(from_file, PRODUCTS, draws=True), by_hand(stored, PRODUCTS))


def test_effects_that_are_drawn_again_give_the_same_shares(run):
    kept, again = (
        distsens.shares(one, PRODUCTS).to_pandas() for one in (run, replace(run, effects=run.effects[:0], path=None))
    )
    assert np.all(np.abs(kept["mean"] - again["mean"]) < 4 * np.hypot(kept["mcse"], again["mcse"]))
    assert not kept["mean"].equals(again["mean"])


def test_markets_weights_and_segments(run, stored):
    mixed = pd.concat([PRODUCTS.assign(task="x"), PRODUCTS[:2].assign(task="y")]).iloc[[0, 3, 1, 4, 2]]
    table = distsens.shares(run, mixed, weights="weight", by="region", households=PEOPLE, draws=True)
    expected = [
        np.vstack([by_hand(stored, market, WEIGHTS * (region == REGIONS)) for market in (PRODUCTS, PRODUCTS[:2])])
        for region in "ns"
    ]
    assert_draws(table, np.vstack([part[[0, 3, 1, 4, 2]] for part in expected]))
    assert table["region"].to_pylist() == [*"nnnnnsssss"] and table["task"].to_pylist() == [*"xyxyx"] * 2


def test_new_households_are_an_integral_over_the_population(run, stored):
    found = np.array(distsens.shares(run, PRODUCTS.assign(income=0.5), units="new", draws=True)["draws"].to_pylist())
    rng, errors = np.random.default_rng(0), []
    for at, (_, draw) in enumerate(stored[0][:20].iterrows()):
        cov = [[draw.get(f"cov[{a},{b}]", draw.get(f"cov[{b},{a}]")) for a in TERMS] for b in TERMS]
        mean = [draw[f"coef[{term}]"] + 0.5 * (term == "price") * draw["coef[price:income]"] for term in TERMS]
        chances = softmax(rng.multivariate_normal(mean, cov, 20_000) @ columns(PRODUCTS).T, axis=1)
        errors.append((found[:, at] - chances.mean(axis=0)) / (chances.std(axis=0) / np.sqrt(20_000)))
    assert np.abs(errors).max() < 4.5


def test_a_difference_a_curve_and_elasticities(run, stored):
    launch = PRODUCTS.assign(price=[2.0, 2.0, 1.0])[[True, False, True]]
    expected = np.insert(by_hand(stored, launch), 1, 0, axis=0) - by_hand(stored, PRODUCTS)
    assert_draws(distsens.shares(run, launch, against=PRODUCTS, draws=True), expected[[0, 2, 1]])
    curve = distsens.shares(run, PRODUCTS, curve={"price": [1, 3]}, product="theirs", draws=True)
    assert_draws(curve, np.vstack([by_hand(stored, PRODUCTS.assign(price=[2.5, price, 1])) for price in (1, 3)]))

    def log_shares(step):
        return np.log(by_hand(stored, PRODUCTS.assign(price=PRODUCTS["price"] * np.exp(step)), none=True))

    table = distsens.shares(run, PRODUCTS, elasticities="price", none=True, draws=True)
    assert_draws(table, np.vstack([(log_shares(step) - log_shares(-step)) / 2e-4 for step in 1e-4 * np.eye(3)]), 1e-4)
    assert table["changed"].to_pylist()[3:5] == ["ours", "theirs"]


def test_willingness_to_pay_importances_and_part_worths(run, stored):
    tastes = stored[1]
    ratios = tastes[:, 1:3] / -tastes[:, 3:]
    assert_draws(distsens.willingness_to_pay(run, draws=True), np.median(ratios, axis=0))
    weighted = distsens.willingness_to_pay(run, weights="weight", households=PEOPLE, draws=True)
    assert_draws(weighted, np.median(ratios.repeat(WEIGHTS, axis=0), axis=0))
    brands = np.insert(tastes[:, 1:3], 0, 0, axis=1)
    ranges = np.array([np.ptp(brands, axis=1), 2 * np.abs(tastes[:, 3])])  # prices ran from 1 to 3
    assert_draws(distsens.importances(run, draws=True), (ranges / ranges.sum(axis=0)).mean(axis=1))
    table = distsens.part_worths(run).to_pandas().set_index("household")
    assert list(table) == ["brand[A]", "brand[B]", "brand[C]", "price", "none", "root_likelihood"]
    np.testing.assert_allclose(table.iloc[:, :3], (brands - brands.mean(axis=1, keepdims=True)).mean(axis=2))
    np.testing.assert_allclose(table["price"], tastes[:, 3].mean(axis=1))
    usual_price = survey().query("task <= 8")["price"].mean()
    np.testing.assert_allclose(table["none"], (tastes[:, 0] - usual_price * tastes[:, 3]).mean(axis=1))


@pytest.mark.parametrize("held_out", [True, False])
def test_hit_rate_and_root_likelihood(run, stored, held_out):
    tasks, rows = survey().query("task > 8" if held_out else "task <= 8"), []
    for (household, _), task in tasks.groupby(["household", "task"]):
        chances = softmax(columns(task, none=True) @ stored[1][household - 1], axis=0).mean(axis=1)
        answer = task["chosen"].iloc[0] - 1
        rows.append((household, chances.argmax() == answer, np.log(chances[answer])))
    expected = pd.DataFrame(rows, columns=["household", "hit", "log"]).groupby("household").mean()
    found = distsens.hit_rate(run, tasks if held_out else None)
    np.testing.assert_allclose(found.households["hit_rate"], expected["hit"])
    np.testing.assert_allclose(found.households["root_likelihood"], np.exp(expected["log"]))
    (overall,) = found.overall.to_pylist()
    assert overall["root_likelihood"] == pytest.approx(np.exp(expected["log"].mean())) and overall["chance"] == 0.25
    assert overall["hit_rate_se"] == pytest.approx(expected["hit"].sem())


def test_what_if_reweights_the_shares(run, stored):
    table = distsens.shares(run, PRODUCTS, draws=True)
    found = distsens.whatif(run, {"coef.sd": 2.5}, of=table).table
    weights = softmax(-(stored[0].filter(regex=r"^coef\[") ** 2).sum(axis=1).to_numpy() * (2.5**-2 - 3.0**-2) / 2)
    moved = by_hand(stored, PRODUCTS) @ weights - table["mean"].to_numpy()
    # Smoothing changes the largest weights a little.
    np.testing.assert_allclose(
        found["new_mean"].to_numpy() - table["mean"].to_numpy(), moved, atol=0.2 * abs(moved).max()
    )


@pytest.mark.parametrize(
    ("products", "options", "message"),
    [
        (PRODUCTS.assign(brand=["A", "D", "B"]), {}, "row 2, 'brand' is 'D', a level that the study lacked"),
        (PRODUCTS.assign(price=[1, 2, None]), {}, "row 3, 'price' is blank"),
        (PRODUCTS.drop(columns="price"), {}, "'price', but the products has no such column"),
        (PRODUCTS, {"weights": "weight", "households": PEOPLE[1:]}, "'24', but the households has no such household"),
        (PRODUCTS, {"by": "price"}, "not a column with one value a household"),
        (PRODUCTS, {"elasticities": "brand"}, "no slope"),
        (PRODUCTS, {"curve": {"price": [1]}, "product": "our"}, "Did you mean 'ours'"),
    ],
)
def test_bad_input_is_named(run, products, options, message):
    with pytest.raises(distsens.InputError, match=message):
        distsens.shares(run, products, **options)


def test_the_commands(run, stored, tmp_path):
    def command(name, *arguments):
        return CliRunner().invoke(app, [name, str(run.path), *map(str, arguments)])

    PRODUCTS.to_csv(products := tmp_path / "products.csv", index=False)
    shown = command("shares", products, "--none", "--set", "cov.df=13", "--out", tmp_path / "shares.csv")
    assert shown.exit_code == 0 and "share of ours" in shown.output
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "shares.csv")["mean"], by_hand(stored, PRODUCTS, none=True).mean(axis=1)
    )
    assert "price=3" in command("shares", products, "--curve", "price=1,3", "--product", "ours").output
    assert "brand C over A" in command("willingness-to-pay").output
    assert "importance of all" in command("importances", "--attribute", "all=brand,price").output
    assert "In 192 tasks" in command("hit-rate").output
    assert "24 households" in command("part-worths", "--out", tmp_path / "worths.csv").output
    PRODUCTS.assign(brand="D").to_csv(products, index=False)
    refused = command("shares", products)
    assert refused.exit_code == 2 and "row 1 (line 2)" in " ".join(refused.output.split())
