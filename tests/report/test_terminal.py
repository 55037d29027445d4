"""What a terminal and a notebook show of a run."""

import io
import tomllib
from dataclasses import replace

import nbclient
import nbformat
import pyarrow as pa
import pytest
from rich.console import Console
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from distsens.report.job_text import in_brief
from distsens.report.pace import Pace
from distsens.report.terminal import print_result
from tests.helpers import ROOT

STORED = ROOT / "tests/fixtures/format_2"


def lines_on_priors(run):
    print_result(Console(file=(shown := io.StringIO())), run)
    (block,) = (block for block in shown.getvalue().split("\n\n") if block.startswith("Priors"))
    return block.splitlines()[1:]


def with_verdicts(run, **verdicts):
    rows = [row for row in run.robustness.to_pylist() if row["part_of"] is None]
    rows = [row | {"verdict": verdicts.get(row["prior"], "data_dominate")} for row in rows]
    return replace(
        run, info=run.info | {"prior_verdicts": {}}, robustness=pa.Table.from_pylist(rows, run.robustness.schema)
    )


def test_only_a_prior_that_matters_takes_more_than_a_line():
    run = distsens.load(STORED)
    assert len(lines_on_priors(with_verdicts(run))) == len(run.info["job"]["priors"]) == 3
    lines = lines_on_priors(with_verdicts(run, cov="informs"))
    assert len(lines) > 4 and sum("Hellinger sensitivity" in line for line in lines) == 1
    assert "".join(lines).count("data dominate") == 1
    assert all(in_brief(prior) in "".join(lines) for prior in run.info["job"]["priors"].values())


def test_a_failed_run_names_its_priors_and_ranks_none():
    run = distsens.load(STORED)
    run.info["verdict"] = "failed"
    assert [line.split(":")[0].strip() for line in lines_on_priors(run)] == list(run.info["job"]["priors"])


@pytest.mark.parametrize(
    ("prior", "brief"),
    [
        ({"dist": "flat"}, "flat"),
        ({"dist": "normal", "mean": -0.0, "sd": 1254.0}, "normal(mean 0, sd 1250)"),
        (
            {"dist": "normal", "mean": {"a": 0, "b": 0}, "sd": {"a": 12.34, "b": 0.5}, "centring": {"a": {"b": 3}}},
            "normal(mean 0, sd 0.5 to 12.3)",
        ),
        ({"dist": "normal", "sd": {"dist": 1, "speed": 2}}, "normal(sd 1 to 2)"),
        ({"dist": "matrix_f", "df": 5, "scale": [[1, 0], [0, 1]]}, "matrix_f(df 5, scale 2 by 2)"),
        ({"dist": "matrix_f", "df": 4, "scale": [[5.2]]}, "matrix_f(df 4, scale 5.2)"),
        ({"dist": "lkj", "eta": 2, "sd": {"dist": "half_normal", "scale": 1}}, "lkj(eta 2, sd half_normal(scale 1))"),
    ],
)
def test_a_prior_in_brief(prior, brief):
    assert in_brief(prior) == brief


def test_the_priors_in_full_are_those_of_the_run():
    printed = CliRunner().invoke(app, ["summary", str(STORED), "--priors"], catch_exceptions=False).output
    assert tomllib.loads(printed) == {"priors": distsens.load(STORED).info["job"]["priors"]}


def test_the_time_left_follows_the_pace_of_the_present_round():
    pace = Pace("Pilot")
    assert pace.advance(0, 4, now=0) and pace.advance(0, 10, now=100) and not pace.advance(2, 10, now=110)
    assert pace.sentence(110) == "Pilot: 2 of 10 tasks, about 40 s left in this stage"


@pytest.mark.integration
def test_a_notebook_shows_progress_in_one_line_and_then_clears_it():
    shown = []

    class Watching(nbclient.NotebookClient):
        def process_message(self, message, *rest):
            if message["msg_type"] in ("display_data", "update_display_data"):
                shown.append((message["msg_type"], message["content"]["data"]["text/plain"]))
            return super().process_message(message, *rest)

    code = "import distsens.api.notes as notes; notes.QUIET_SECONDS, notes.REDRAW_SECONDS = 0, 0.02\n"
    # The search is held up, because that of so small a fit would be over between two drawings of the line.
    code += "import time, distsens.runs.driver as driver; begin = driver.begin\n"
    code += "driver.begin = lambda *arguments: time.sleep(1) or begin(*arguments)\n"
    code += "import distsens; fit = distsens.fit({'y': [1, 3, 2, 5, 4, 2, 6, 3]}, 'y ~ 1', workers=0)"
    Watching(nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])).execute()
    kinds, texts = zip(*shown, strict=True)
    assert kinds.count("display_data") == 1 and "Preparing" in texts[0] and texts[-1] == ""
    assert any("Finding the mode" in text for text in texts)
