"""An ordinal response is reported in the user's scores, and not in the ranks of the categories that occur."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy.special import expit

import distsens
from distsens.posterior import observations
from tests.helpers import design_of

RNG = np.random.default_rng(0)
X = np.arange(300) % 2
RANKS = np.digitize(1.5 * X + RNG.logistic(size=300), [-0.5, 0.5, 1.5])
LABELS = ["never", "seldom", "sometimes", "often", "always"]
CHOSEN = np.take(LABELS, np.take([0, 1, 3, 4], RANKS))
LISTED = f"factor(y, levels = c({str(LABELS)[1:-1]}))"


@pytest.mark.parametrize(
    ("left", "column", "scores"),
    [
        ("y", np.take([1, 2, 4, 5], RANKS), [1, 2, 4, 5]),
        ("y", 10 * RANKS, [0, 10, 20, 30]),
        ("y", np.take([-2, -1, 0.5, 2], RANKS), [-2, -1, 0.5, 2]),
        ("factor(y, levels = c(4, 3, 2, 1))", 4 - RANKS, [4, 3, 2, 1]),
        (LISTED, CHOSEN, [1, 2, 4, 5]),
        ("y", pd.Categorical(CHOSEN, ["less than never", *LABELS], ordered=True), [2, 3, 5, 6]),
    ],
)
def test_scores_are_the_numbers_or_the_places_among_the_declared_levels(left, column, scores, tmp_path):
    design = design_of(pd.DataFrame({"y": column, "x": X}), f"{left} ~ x", family="ordinal")
    pq.write_table(design.columns.complete_rows(), tmp_path / "stored.parquet")
    stored = design_of(pq.read_table(tmp_path / "stored.parquet"), f"{left} ~ x", family="ordinal")
    assert design.reported_response.tolist() == stored.reported_response.tolist() == np.take(scores, RANKS).tolist()


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_answer_is_in_the_scores(tmp_path):
    scores = np.array([-10, 0, 20, 25])
    data = pd.DataFrame({"y": pd.Categorical(scores[RANKS], scores, ordered=True), "x": X})
    result = distsens.fit(data, "y ~ x", family="ordinal", workers=0, out=tmp_path / "run")
    draws = result.draws.to_pandas()
    at_most = expit(draws.filter(like="cutpoint").to_numpy() - np.multiply.outer([0, 1], draws[["coef[x]"]].to_numpy()))
    chances = np.diff(at_most, prepend=0, append=1)
    expected = (chances @ scores).mean(axis=1)

    means, effect = distsens.means(result, "x").to_pandas(), distsens.effects(result, "x").to_pandas()
    assert np.all(np.abs(means["mean"] - expected) < 4 * means["mcse"])
    assert abs(effect["mean"][0] - np.diff(expected)[0]) < 4 * effect["mcse"][0]
    fitted = distsens.residuals(result).table["fitted"].to_numpy()[:2]
    assert np.all(np.abs(fitted - expected) < 4 * means["sd"] / np.sqrt(observations.REPLICATES))

    predicted = distsens.predict(result, {"x": [0, 1]}, draws=True).to_pandas()
    assert predicted["category"].astype(float).tolist() == [*scores] * 2
    outcomes = np.stack(predicted["outcome_draws"])
    assert np.all(np.abs(outcomes.mean(axis=1) - chances.mean(axis=1).ravel()) < 4 * 0.5 / np.sqrt(outcomes.shape[1]))

    replicates, exported = observations.replicates(result), observations.predictive(result, 1)
    prior = distsens.prior_predictive({"model": {"formula": "y ~ x", "family": "ordinal"}}, data=data, draws=50)
    for observed, simulated in [
        (replicates.observed, replicates.outcomes),
        (exported.observed, exported.values),
        (prior.observed, prior.replicates),
    ]:
        assert sorted(observed) == sorted(scores[RANKS]) and set(np.unique(simulated)) == set(scores)
