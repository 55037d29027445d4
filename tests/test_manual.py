"""The manual's examples, the notebooks and the shipped jobs, as a reader would run them."""

import re
import shlex
import sys
import tomllib
from pathlib import Path

import nbformat
import pytest
import yaml
from typer.main import get_command

from distsens.cli.commands import app
from distsens.job.grid import cells_of
from distsens.job.reader import read_job, read_priors, read_tables
from tests import isolation
from tests.helpers import ROOT
from tests.hosts import PATH

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("cluster/**/*.md"))]
EXECUTE = "import nbclient, nbformat, sys; nbclient.execute(nbformat.read(sys.argv[1], 4), cwd=sys.argv[2])"


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", Path(ROOT, page).read_text())


@pytest.mark.integration
def test_the_tutorial(tmp_path):
    (tmp_path / "shop.py").write_text("\n".join(blocks("docs/tutorial.md", "python")))
    (job,) = blocks("docs/tutorial.md", "toml")
    (tmp_path / "mine.toml").write_text(job)
    script = f"cd {shlex.quote(str(tmp_path))}\n" + "".join(blocks("docs/tutorial.md", "sh")) + "python shop.py"
    output = isolation.run(["bash", "-ec", script], PATH=PATH, MPLBACKEND="agg")
    assert (
        output.count("Verdict: ok") == 3
        and "By reweighting" in output
        and (tmp_path / "runs/shop/report.html").exists()
    )


@pytest.mark.integration
@pytest.mark.parametrize(
    "page", ["README.md", "docs/coming-from.md", pytest.param("docs/chains.md", marks=pytest.mark.validate)]
)
def test_python_examples(page, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec("\n".join(blocks(page, "python")), names := {})
    assert names["result"].verdict == "ok"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_jobs_commands_and_links_in_a_page_are_valid(page):
    for text in blocks(page, "toml"):
        job = {"model": {"formula": "y ~ x"}} | tomllib.loads(text)
        for tables in [cell.tables for cell in cells_of(job)] if "sweep" in job else [job]:
            read_job(tables)
            assert "priors" not in tables or read_priors(tables)
    for text in blocks(page, "python"):
        compile(text, str(page), "exec")
    for line in re.findall(r"(?m)^distsens (.*)", "".join(blocks(page, "sh"))):
        name, *arguments = shlex.split(line, comments=True)
        get_command(app).commands[name].make_context(name, arguments)
    for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor


@pytest.mark.integration
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_without_output(path, tmp_path):
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in nbformat.read(path, 4).cells)
    process, mark = isolation.start([sys.executable, "-c", EXECUTE, path, tmp_path], PATH=PATH, IPYTHONDIR=tmp_path)
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0 and not isolation.survivors(mark, 20), output


@pytest.mark.parametrize("path", sorted(ROOT.glob("jobs/sweeps/*.toml")), ids=lambda path: path.stem)
def test_every_cell_of_a_shipped_sweep_is_a_job(path):
    assert all(read_job(cell.tables) for cell in cells_of(read_tables(path)))


def test_the_rayjob_suits_the_pinned_ray_and_the_command():
    spec = yaml.safe_load((ROOT / "cluster/kuberay/rayjob.yaml").read_text())["spec"]
    assert f"ray=={spec['rayClusterSpec']['rayVersion']}\n" in (ROOT / "constraints.txt").read_text()
    _, name, *arguments = spec["entrypoint"].split()
    assert get_command(app).commands[name].make_context(name, arguments).params["resume"]
