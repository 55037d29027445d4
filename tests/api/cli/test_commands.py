import re
import shlex
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from distsens.engine import pools
from distsens.report.words import rounded
from tests import exact
from tests.helpers import MEANS, ROOT, SLOPES, by_name, panel, write_csv


@pytest.fixture(autouse=True)
def in_scratch_without_ray(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pools, "embedded_ray", lambda *_: pytest.fail("Ray was started"))
    write_csv(tmp_path / "data.csv", panel() | {"one": ["a"] * len(panel()["y"])})


def call(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_help_and_import_load_nothing_heavy():
    script = "import sys, distsens.api.cli.commands as c\ntry: c.app(['--help'])\nfinally: print(sorted(sys.modules))"
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "simulate" in output
    assert not re.search(r"'(ray|jax|numpy|pyarrow|pydantic)'", output)


@pytest.mark.parametrize(
    ("formula", "parameters", "message"),
    [
        ("y ~ a * exp(k * xx)", "a + k ~ 1", "'xx'.* Did you mean 'x'"),
        ("y ~ SSlogis(x, Asym, xmid, scal)", "Asym + scal ~ 1", "'xmid'.* give it a formula under nonlinear"),
        ("y | trunc(lb = 0) ~ x", None, "That is below lb = 0.* Correct the bound"),
    ],
)
def test_a_bad_curve_or_bound_exits_2(formula, parameters, message):
    refused = call("fit", "data.csv", formula, *["--nonlinear", parameters] * bool(parameters))
    assert refused.exit_code == 2 and re.search(message, " ".join(refused.output.split()))


def test_simulate_then_the_command_it_prints_then_summary():
    simulated = call("simulate", "gaussian", "--units", 300, "--out", "made.csv").output
    fitted = call(*shlex.split(simulated.splitlines()[-1])[1:])
    assert fitted.exit_code == 0
    order = ["Finding the mode", "Verdict: ok", "coef[price]", "Priors", "the default", "independent draws"]
    assert sorted(order, key=fitted.output.index) == order
    estimates = by_name(distsens.load("runs/made").summary)
    truth = dict(re.findall(r"  (\S+) = (\S+)", simulated))
    assert set(truth) == set(estimates)
    assert all(abs(float(truth[name]) - row["mean"]) < 4 * row["sd"] for name, row in estimates.items())
    assert call("summary", "runs/made").output.endswith(fitted.output[fitted.output.index("Verdict") :])
    assert call("simulate", "gaussian", "--units", 3, "--out", "made.csv").exit_code == 2


@pytest.mark.integration
def test_the_wage_example_needs_no_download():
    assert call("run", ROOT / "jobs/wages.toml", "--out", "wages").exit_code == 0
    result = distsens.load("wages")
    assert (result.verdict, result.info["data"]["units"]) == ("ok", 545)
    # Wooldridge's random-effects estimate of the return to education is 0.092, with standard error 0.011.
    assert by_name(result.summary)["coef[educ]"]["mean"] == pytest.approx(0.092, abs=0.022)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ('formula = "y ~ xx + (1 | unit)"', "Did you mean 'x'"),
        ('formula = "y ~ x"\nfamly = "gaussian"', "Did you mean 'family'"),
        ('formula = "one ~ x"', "not a number"),
        ('formula = "y ~ x + (1 | one)"', "only one unit"),
        ('formula = "y ~ x + (x + I(2 * x) | unit)"', "collinear"),
        ('formula = "y ~ x"\n[priors]\ncoef = { dist = "normal", cov = [[1, 2], [2, 1]] }', "not positive definite"),
    ],
)
def test_bad_input_exits_2_with_one_line_before_ray_starts(tmp_path, job, message):
    (tmp_path / "job.toml").write_text(f"[model]\n{job}\n")
    outcome = call("run", "job.toml", "--data", "data.csv", "--workers", 2, "--out", "out")
    assert (outcome.exit_code, outcome.stdout, outcome.stderr.count("\n")) == (2, "", 1)
    assert message in outcome.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.integration
def test_another_run_is_never_overwritten(tmp_path):
    assert call("fit", "data.csv", SLOPES, "--out", "out").exit_code == 0
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    outcome = call("fit", "data.csv", SLOPES, "--out", "out", "--seed", 2, "--workers", 2)
    assert outcome.exit_code == 2 and "already holds a run" in outcome.stderr
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
    assert call("fit", "data.csv", SLOPES, "--out", "data.csv").exit_code == 2


@pytest.mark.integration
def test_a_failed_run_exits_3_and_keeps_its_tables(tmp_path):
    write_csv(tmp_path / "wide.csv", exact.as_table(exact.example_3_1(1500)))
    (tmp_path / "job.toml").write_text(f'[model]\nformula = "{MEANS}"\n[sampler]\nproposal = "joint"\ndraws = 100')
    outcome = call("run", "job.toml", "--data", "wide.csv", "--out", "out")
    assert outcome.exit_code == 3 and "Do not use these numbers" in outcome.stdout and "Warning" in outcome.stderr
    assert "by how much they matter" not in outcome.stdout
    assert len(distsens.load("out").draws) == 100


def test_missing_rows_are_counted_aloud_and_names_stay_text(tmp_path):
    data = panel()
    levels = ["[bold]a" if value > 0 else "\x1b[2J[/x]" if value > -1 else "\x07" for value in data["x"]]
    write_csv(tmp_path / "odd.csv", {"y": ["", *data["y"][1:]], "f": levels})
    output = call("fit", "odd.csv", "y ~ f").output
    assert "Dropped 1 row with a missing value" in output
    assert "coef[f[T.[bold]a]]" in output and "coef[f[T.\\x1b[2J[/x]]]" in output
    assert "\x1b" not in output


@pytest.mark.parametrize(
    ("value", "sd", "shown"),
    [(10.32741, 0.12, "10.327"), (123456.7, 2500, "123460"), (1.2346e-12, 1e-13, "1.235e-12"), (2.0, 0, "2")],
)
def test_numbers_keep_the_digits_that_mean_something(value, sd, shown):
    assert rounded(value, sd) == shown


def test_an_interrupt_that_lands_in_a_destructor_is_not_lost():
    script = """
import signal, threading
from distsens.api.cli.endings import one_message
from distsens.engine.interrupts import stop_on_signals

class Unlucky:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

stop_on_signals()
with one_message():
    Unlucky()
    threading.Event().wait()
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert "Interrupted" in ended.stderr
