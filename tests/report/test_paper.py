"""Tables and methods paragraphs for a paper, and the one width of all intervals."""

import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt
from matplotlib.figure import Figure
from typer.testing import CliRunner

import distsens
from distsens import InputError
from distsens.api.cli import options
from distsens.api.cli.commands import app
from distsens.numerics.draws import WIDTH
from distsens.report import formats
from tests.helpers import MEANS, ROOT, panel, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = ROOT / "tests/fixtures/format_2"  # y ~ x + w + (1 + x | unit)
LABELS = [r"[a](b) *c* _d_ `e` | f", r"* 5% & $x^2$ #1 {~} \end{table}", '<b>"R&amp;D"</b> -- é', "![x](y) ~~z~~"]
SHEET = formats.Sheet(["", LABELS[0]], [[LABELS[1]], *([label, "−1.0 [−2.0, 0.5]‡"] for label in LABELS)], LABELS[2])


def texts_in(markup):
    root = ElementTree.fromstring(f"<root>{markup}</root>")
    assert {node.tag for node in root.iter()} <= {"root", "table", "thead", "tbody", "tr", "th", "td", "p", "strong"}
    return [text for node in root.iter() if node.tag in ("th", "td", "p") and (text := "".join(node.itertext()))]


def test_labels_stay_text_in_markdown_and_html():
    expected = [LABELS[0], *(cell for row in SHEET.rows for cell in row), SHEET.note]
    assert texts_in(formats.as_html(SHEET)) == expected and formats.as_html(SHEET).isascii()
    assert texts_in(MarkdownIt().enable(["table", "strikethrough"]).render(formats.as_markdown(SHEET))) == expected


@pytest.mark.validate
def test_the_latex_compiles_with_no_package(tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("LaTeX is not installed (Debian: texlive-latex-base)")
    alternatives = distsens.alternatives(STORED, "coef[x]", refit=False)
    tables = [formats.as_latex(SHEET), *(distsens.table(one, format="latex") for one in (STORED, alternatives))]
    (tmp_path / "paper.tex").write_text(
        "\n".join([r"\documentclass{article}\begin{document}", *tables, r"\end{document}"])
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    compiled = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace", input="")
    assert compiled.returncode == 0 and "Missing character" not in (tmp_path / "paper.log").read_text(), compiled.stdout


def assert_rounds_to(texts, values):
    for text, value in zip(texts, values, strict=True):
        assert abs(float(text.replace("−", "-")) - value) <= 0.5 * 10 ** -len(text.partition(".")[2])


@pytest.mark.parametrize("width", [None, 0.5])
def test_all_that_is_printed_or_drawn_has_one_width(width):
    run = distsens.load(STORED)
    asked = {} if width is None else {"width": width}
    tail = (1 - (width or 0.95)) / 2
    median, *ends = np.quantile(run.draws["coef[x]"], [0.5, tail, 1 - tail])
    cell = re.search(r"(?m)^\| x +\| +(\S+) \[(\S+), (\S+)\]", distsens.table(run, **asked))
    assert_rounds_to(cell.groups(), [median, *ends])
    flags = [] if width is None else ["--width", str(width)]
    commands = (["summary", str(STORED)], ["derive", str(STORED), "coef[x]"])
    for printed in [run.describe(**asked), *(CliRunner().invoke(app, [*one, *flags]).output for one in commands)]:
        assert_rounds_to(re.search(r"(?m)^coef\[x\] .*", printed)[0].split()[3:6:2], ends)
        assert f"{100 * tail:g}%" in printed
    (axes,) = distsens.plots.estimates(run, parameters="coef[x]", figure=Figure(), **asked)
    np.testing.assert_allclose(axes.collections[0].get_segments()[0][:, 0], ends)
    row = distsens.whatif(run, {"coef.sd": 2.01}, **asked).table.to_pylist()[1]
    np.testing.assert_allclose([row["lower"], row["upper"]], ends)
    assert options.WIDTH == WIDTH


def test_a_table_of_ratios_and_one_of_quantities():
    run = distsens.load(STORED)
    cell = re.search(r"(?m)^\| x +\| +(\S+) \[(\S+), (\S+)\]", distsens.table(run, exponentiate=True))
    assert_rounds_to(cell.groups(), np.exp(np.quantile(run.draws["coef[x]"], [0.5, 0.025, 0.975])))
    effects = distsens.effects(run, "w", units="typical", width=0.8)
    assert re.search("80% credible.*for a typical unit", distsens.table(effects))
    assert "80% credible" in distsens.table(run, effects)
    with pytest.raises(InputError, match=r"width=0\.9"):
        distsens.table(effects, width=0.9)
    with pytest.raises(InputError, match="Give one for each"):
        distsens.table(run, run, names=["a"])
    with pytest.raises(InputError, match="between 0 and 1"):
        distsens.table(run, width=95)


def test_the_methods_paragraph_is_the_runs_record():
    run = distsens.load(STORED)
    alternatives = distsens.alternatives(run, "coef[x]", refit=False)
    text = distsens.methods_text(run, alternatives)
    parts = [
        "mixed-effects regression y ~ x + w + (1 + x | unit), with the Gaussian family",
        f"{len(run.data)} observations in {len(run.units['unit'].unique())} levels of unit",
        "coefficients was normal(mean 0.5, sd 2)",
        "covariance of the random effects of unit was inverse Wishart(df 5, scale",
        "residual precision was gamma(shape 3, rate 2)",
        f"{len(run.draws)} independent posterior draws",
        alternatives.schema.metadata[b"sentence"].decode(),
    ]
    assert sorted(parts, key=text.index) == parts
    run.info.update(verdict="doubtful", reasons=["A chain stuck."])
    assert "A chain stuck." in (text := distsens.methods_text(run, alternatives)) and "passed" not in text


@pytest.mark.integration
def test_a_fit_takes_priors_and_its_banner_owns_up_to_a_failed_check(tmp_path):
    data = panel()
    data["y"][0] = 60
    arguments = [
        "fit",
        str(write_csv(tmp_path / "data.csv", data)),
        MEANS,
        "--workers",
        "0",
        "--out",
        str(tmp_path / "run"),
    ]
    refused = CliRunner().invoke(app, [*arguments, "--prior", "coef.sd=1"])
    assert refused.exit_code == 2 and "not a whole prior" in refused.output
    assert CliRunner().invoke(app, [*arguments, "--prior", 'coef={dist="normal",sd=3}']).exit_code == 0
    assert "coefficients was normal(mean 0, sd 3)" in distsens.methods_text(tmp_path / "run", refit=False)
    banner = re.search(r"(?s)<section.*?</section>", distsens.write_report(tmp_path / "run").read_text())[0]
    assert "may not suit the data" in banner and "outliers" in banner and "passed" not in banner
