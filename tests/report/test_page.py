"""The report and its plots. The page is opened in a real browser, where it could reach nothing."""

import base64
import csv
import html
import json
import re
import shutil
import sys
import tomllib
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli.commands import app
from distsens.posterior.observations import replicates
from distsens.runs.estimates.stored_priors import prior_draws
from tests import isolation
from tests.helpers import PROPER, ROOT, SLOPES, assert_same_tables, panel, write_csv

COLUMN = "<img src=x onerror=alert(1)>$\\frac$"
UNITS = ["<script>alert(1)</script>", "=cmd|' /c calc'!A1", "\x1b]0;title\x07[red]", "$x^$", "東京"]
BROWSE = """
import json, os, shutil, sys, tempfile
from selenium import webdriver

options = webdriver.ChromeOptions()
options.binary_location = shutil.which("chromium")
flags = "headless disable-gpu disable-quic no-first-run"
flags += " disable-background-networking disable-component-update disable-sync"
options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
with tempfile.TemporaryDirectory() as profile:
    for flag in [*flags.split(), f"user-data-dir={profile}", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument("--" + flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.get("about:blank")
        browser.get_log("performance"), browser.get_log("browser")  # those of the browser's own first page
        browser.get(sys.argv[1])
        events = [json.loads(entry["message"])["message"] for entry in browser.get_log("performance")]
        seen = browser.execute_script('''return {text: document.body.innerText, scripts: document.scripts.length,
            widths: [...document.images].map(image => image.naturalWidth)}''')
        asked = [event["params"]["request"]["url"][:200] for event in events if event["method"].endswith("WillBeSent")]
        print(json.dumps(seen | {"console": browser.get_log("browser"), "requests": asked}))
"""


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    data, folder = panel(), tmp_path_factory.mktemp("report")
    labels = np.array([*UNITS, *map(str, range(20))])
    write_csv(folder / "data.csv", {"y": data["y"], COLUMN: data["x"], "w": data["w"], "unit": labels[data["unit"]]})
    formula = SLOPES.replace("x", f"`{COLUMN}`")
    shown = CliRunner().invoke(
        app, ["fit", str(folder / "data.csv"), formula, "--out", str(folder / "run"), "--workers", "0"]
    )
    assert shown.exit_code == 0 and f"coef[{COLUMN}]" in shown.output and "\x1b" not in shown.output
    assert CliRunner().invoke(app, ["report", str(folder / "run")]).exit_code == 0
    return distsens.load(folder / "run")


def pictures(page):
    found = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page.read_text())
    return [" ".join(ElementTree.fromstring(base64.b64decode(picture)).itertext()) for picture in found]


@pytest.mark.integration
def test_the_page_opens_with_no_error_and_asks_for_nothing(hostile):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("Chromium is not installed (Debian: chromium chromium-driver)")
    address = (hostile.path / "report.html").as_uri()
    process, mark = isolation.start([sys.executable, "-c", BROWSE, address], no_proxy="*", SE_OFFLINE="true")
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 0 and not isolation.survivors(mark, 20), output
    seen = json.loads(output.splitlines()[-1])
    assert not seen["console"] and not seen["scripts"] and len(seen["widths"]) >= 9 and min(seen["widths"]) > 500
    assert [url for url in seen["requests"] if not url.startswith("data:")] == [address]
    assert seen["text"].index("Verdict: ") < seen["text"].index(f"coef[{COLUMN}]")


@pytest.mark.integration
def test_names_stay_text_in_plots_notebooks_and_csv(hostile):
    drawn = " ".join(pictures(hostile.path / "report.html"))
    assert all(name in drawn for name in [UNITS[0], UNITS[1], r"\x1b]0;title\x07[red]", "$x^$", "東京", COLUMN])
    assert "<img" not in hostile._repr_html_() and COLUMN in html.unescape(hostile._repr_html_())
    assert CliRunner().invoke(app, ["export", str(hostile.path)]).exit_code == 0
    with (hostile.path / "csv/units.csv").open(encoding="utf-8-sig") as file:
        assert {"'" + UNITS[1], UNITS[0], "東京"} <= {row["unit"] for row in csv.DictReader(file)}


@pytest.mark.integration
def test_the_job_in_the_page_repeats_the_run(hostile):
    text = html.unescape(re.search(r"(?s)<pre>(.*)</pre>", (hostile.path / "report.html").read_text())[1])
    assert tomllib.loads(text)["data"] == {"path": "data.csv"}
    (job := hostile.path.with_name("job.toml")).write_text(text)
    assert_same_tables(hostile, distsens.run(job, workers=0))


@pytest.mark.integration
def test_only_a_report_is_overwritten(hostile):
    assert distsens.write_report(ROOT / "tests/fixtures/format_1", hostile.path / "other.html").exists()
    assert len(pictures(distsens.write_report(ROOT / "tests/fixtures/format_1", hostile.path / "other.html"))) == 10
    with pytest.raises(InputError, match="is not a report"):
        distsens.write_report(hostile, hostile.path / "run.json")


@pytest.mark.integration
def test_plots_show_the_tables_figures():
    result = distsens.fit(panel(), SLOPES, priors=PROPER, sampler={"method": "gibbs"}, workers=0)
    for name in set(distsens.plots.__all__) - {
        "alternatives",
        "effect",
        "prior_predictive",
        "risks",
        "states",
        "threshold",
    }:
        assert all(
            isinstance(axes, Axes) and axes.has_data()
            for axes in np.ravel(getattr(distsens.plots, name)(result, figure=Figure()))
        )
    with pytest.raises(InputError, match="not a series"):
        distsens.plots.states(result)
    (axes,) = distsens.plots.estimates(result, parameters=["coef[x]"], figure=Figure())
    assert axes.collections[0].get_segments()[0][:, 0].tolist() == [
        result.summary[key][1].as_py() for key in ("lower", "upper")
    ]
    # Under the prior, a variance is inverse gamma with (df - 1) / 2, and sigma is a gamma to the power of -1/2.
    priors = prior_draws(result, ["coef[x]", "cov[x,x]", "sigma"])
    for draws, law in zip(
        [priors["coef[x]"], priors["cov[x,x]"], priors["sigma"] ** -2],
        [stats.norm(0.5, 2), stats.invgamma(2, scale=0.75), stats.gamma(3, scale=0.5)],
        strict=True,
    ):
        assert stats.kstest(draws, law.cdf).pvalue > 1e-4


@pytest.mark.integration
def test_the_predictive_check_tells_a_wrong_model_from_a_right_one():
    rng = np.random.default_rng(0)
    counts = {"y": rng.negative_binomial(1, 0.2, 2000)}
    for family, suits in (("poisson", False), ("negbinomial", True)):
        found = replicates(distsens.fit(counts, "y ~ 1", family=family, workers=0))
        zeros = (found.outcomes == 0).mean(axis=0)
        assert (abs((found.observed == 0).mean() - zeros.mean()) < 4 * zeros.std()) == suits
