"""The prior predictive check, against moments that follow from the priors."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from distsens.posterior import prior_predictive
from tests.distributions.priors.test_defaults import table
from tests.helpers import PROPER, SLOPES, by_name, panel, write_csv

pytestmark = pytest.mark.filterwarnings("ignore:.*(simulated data sets|rows' chances|The check uses|categories are)")


def checked(data, formula, priors=None, draws=100, **keys):
    job = {"model": {"formula": formula, **keys}, "priors": priors or {}}
    return distsens.prior_predictive(job, data=data, draws=draws)


def test_replicates_have_the_mean_and_covariance_that_the_priors_imply():
    data = panel(4) | {"item": np.arange(len(panel(4)["y"])) % 3}
    priors = PROPER | {
        "cov": {"dist": "matrix_f", "df": 12, "scale": 3},
        "precision": PROPER["precision"] | {"shape": 6},
    }
    found = checked(data, "y ~ x + (1 + x | unit) + (1 | item)", priors, draws=20_000)
    columns = np.column_stack([np.ones(len(data["x"])), data["x"]])
    same_unit, same_item = (np.equal.outer(data[name], data[name]) for name in ("unit", "item"))
    # The mean of a matrix-F is k · scale / (df − k − 1).
    cov = columns @ columns.T * (4 + same_unit * 6 / 9) + same_item * 3 / 10 + np.eye(len(columns)) * 2 / 5
    gaps = found.replicates - columns @ [0.5, 0.5]
    for terms, expected in [(gaps, 0), (gaps[:, :, None] * gaps[:, None], cov)]:
        assert np.all(np.abs(terms.mean(axis=0) - expected) < 4.5 * terms.std(axis=0) / np.sqrt(len(terms)))
    np.testing.assert_array_equal(found.observed, data["y"])
    sd = by_name(found.table, "statistic")["sd"]
    assert sd["observed"] == pytest.approx(data["y"].std())
    assert sd["at_most"] == np.mean(found.replicates.std(axis=1) <= data["y"].std())


def test_priors_at_odds_with_the_data_are_warned_of_and_defaults_are_not():
    data = panel() | {"y": panel()["y"] + 500, "x": panel()["x"] + 2000}
    with pytest.warns(UserWarning, match="reach the data's 'mean'"):
        checked(data, "y ~ w + (1 | unit)", PROPER)
    found = checked(data, "y ~ x + w + (1 | unit)")
    assert not found.notes and found.default_priors == ["coef", "cov", "precision"]


@pytest.mark.parametrize(
    ("response", "keys", "panels"),
    [
        ("b", {"family": "bernoulli"}, 2),
        ("k", {"family": "negbinomial"}, 2),
        ("t", {"family": "gamma", "dispersion": "unit"}, 2),
        ("k", {"family": "ordinal"}, 2),
        ("c", {"family": "choice", "task": "task"}, 1),
    ],
)
def test_other_families_give_possible_responses_and_a_plot(response, keys, panels):
    found = checked(table(), f"{response} ~ x + (1 + x | g)", **keys)
    assert found.replicates.shape == (100, 120) and np.all(found.replicates >= 0)
    if "task" in keys:
        for array in (found.replicates, found.chances):
            np.testing.assert_allclose(array.reshape(100, 40, 3).sum(axis=2), 1)
    assert len(distsens.plots.prior_predictive(found, figure=Figure())) == panels


def test_many_rows_are_sampled(monkeypatch):
    monkeypatch.setattr(prior_predictive, "MOST_ROWS", 50)
    found = checked(panel(), SLOPES)
    assert 25 < len(found.observed) < 75 and set(found.observed) < set(panel()["y"]) and "random" in found.notes[-1]


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(distsens.InputError, match="Give 'coef'"):
        checked(panel(), SLOPES, {"coef": {"dist": "flat"}})
    with pytest.raises(distsens.InputError, match="no prior predictive check"):
        checked(panel(), "y ~ 1", kind="state_space")


def test_the_command(tmp_path):
    write_csv(tmp_path / "data.csv", panel())
    (job := tmp_path / "job.toml").write_text(f'[data]\npath = "data.csv"\n[model]\nformula = "{SLOPES}"')
    command = ["prior-predictive", str(job), "--draws", "50", "--plot", str(plot := tmp_path / "priors.svg")]
    done = CliRunner().invoke(app, command)
    assert done.exit_code == 0 and "50 data sets of y" in done.output and "<svg" in plot.read_text()
    assert CliRunner().invoke(app, command).exit_code == 2
