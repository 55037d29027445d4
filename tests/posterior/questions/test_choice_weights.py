"""Choice studies with survey weights, blocks and absent alternatives, against sums and fits done by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import distsens
from distsens import InputError

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]

PRODUCTS = {"b": [1, 0], "price": [1.0, 1.0]}


def weighted_study():
    """Half of 60 households like b and have a weight of 1.8. The others dislike it and have 0.2."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([range(60), range(10), [0, 1]], names=["hh", "task", "b"]).to_frame(index=False)
    likes = table["hh"] % 2
    table = table.assign(w=np.where(likes, 1.8, 0.2), price=rng.uniform(0.5, 1.5, len(table)))
    utility = (4 * likes - 2) * table["b"] - 1.5 * table["price"] + rng.gumbel(size=len(table))
    return table.assign(chosen=1 * (utility == utility.groupby(table.index // 2).transform("max")))


@pytest.fixture(scope="module")
def run():
    formula = "chosen ~ b + price + (b | hh)"
    return distsens.fit(weighted_study(), formula, family="choice", task="task", weights="w", workers=0)


def households(weights):
    return {"households": pd.DataFrame({"hh": range(60), "given": weights}), "weights": "given"}


def test_households_have_the_weights_of_the_fit(run):
    weights = np.tile([0.2, 1.8], 30)
    for question, arguments in [
        (distsens.shares, [PRODUCTS]),
        (distsens.importances, []),
        (distsens.willingness_to_pay, []),
    ]:
        expected = question(run, *arguments, **households(weights))["mean"]
        np.testing.assert_allclose(question(run, *arguments)["mean"], expected)
        np.testing.assert_allclose(question(run, *arguments, weights="w")["mean"], expected)
    by_household = distsens.shares(run, PRODUCTS, by="hh")["mean"].to_numpy()[::2]
    share = distsens.shares(run, PRODUCTS).to_pylist()[0]
    assert share["mean"] == pytest.approx(np.average(by_household, weights=weights))
    truth = np.average(1 / (1 + np.exp([2, -2])), weights=[0.2, 1.8])
    assert abs(share["mean"] - truth) < 4 * share["sd"] < 0.1
    assert distsens.shares(run, PRODUCTS, **households(1))["mean"][0].as_py() == pytest.approx(by_household.mean())
    assert distsens.shares(run, PRODUCTS, by="w")["w"].to_pylist() == ["0.2", "0.2", "1.8", "1.8"]


def test_the_population_is_the_weighted_one(run):
    fitted, new = (distsens.shares(run, PRODUCTS, units=units).to_pylist()[0] for units in ("fitted", "new"))
    assert abs(new["mean"] - fitted["mean"]) < 0.2 * new["sd"] and new["sd"] > fitted["sd"]
    fitted, new = (distsens.willingness_to_pay(run, units=units).to_pylist()[0] for units in ("fitted", "new"))
    assert new["q05"] < fitted["q50"] < new["q95"] and new["q05"] > 0


def test_the_hit_rate_counts_tasks_by_their_weights(run):
    table, weights = weighted_study(), np.tile([0.2, 1.8], 30)
    for tasks in (None, table, table.drop(columns="w")):
        overall, each = distsens.hit_rate(run, tasks)
        assert overall["hit_rate"][0].as_py() == pytest.approx(np.average(each["hit_rate"], weights=weights))
        logs = np.average(np.log(each["root_likelihood"]), weights=weights)
        assert overall["root_likelihood"][0].as_py() == pytest.approx(np.exp(logs))
    with pytest.raises(InputError, match="needs one too"):
        distsens.hit_rate(run, table.drop(columns="w").assign(hh=table["hh"] + 1))
    lost = table.assign(price=table["price"].mask((table["chosen"] == 1) & (table["task"] == 0)))
    assert distsens.hit_rate(run, lost).overall["tasks"][0].as_py() == 540


def test_blocks_with_absent_alternatives_give_the_conditional_logit(tmp_path):
    rng = np.random.default_rng(0)
    design = pd.MultiIndex.from_product([range(6), range(3), ["bus", "car", "rail"]], names=["task", "block", "alt"])
    design = design.to_frame(index=False).assign(price=rng.uniform(1, 3, 54).round(1))
    design.loc[(design["alt"] == "car") & (design["task"] < 2), "price"] = np.nan
    answers = pd.MultiIndex.from_product([range(150), range(6)], names=["hh", "task"]).to_frame(index=False)
    answers["block"] = answers["hh"] % 3
    prices = answers.merge(design, on=["task", "block"], how="left")["price"].to_numpy().reshape(-1, 3)

    def utilities(coef):
        return np.nan_to_num(np.append(0, coef[:2]) + coef[2] * prices, nan=-np.inf)

    chosen = np.argmax(utilities([0.6, 0.3, -1.5]) + rng.gumbel(size=prices.shape), axis=1)

    def deviance(coef):
        return np.sum(logsumexp(utilities(coef), axis=1) - utilities(coef)[np.arange(len(chosen)), chosen])

    design.to_csv(tmp_path / "design.csv", index=False)
    job = {
        "data": {"design": str(tmp_path / "design.csv"), "version": "block"},
        "model": {"kind": "choice", "formula": "chosen ~ alt + price", "task": "hh:task"},
    }
    result = distsens.run(job, data=answers.assign(chosen=chosen + 1), workers=0)
    assert result.info["data"]["rows_dropped"] == 300
    summary = result.summary.to_pandas()
    # A posterior mean differs from the maximum of the likelihood by a small part of its sd.
    gaps = np.abs(summary["mean"] - minimize(deviance, np.zeros(3)).x)
    assert np.all(gaps < 4 * summary["mcse"] + 0.1 * summary["sd"])
