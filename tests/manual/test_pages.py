"""The manual's pages and site, the notebooks and the shipped jobs, as a reader would run them."""

import ast
import inspect
import re
import shlex
import subprocess
import sys
import textwrap
import tomllib

import nbformat
import pytest
import yaml
from typer.main import get_command

import distsens
from distsens.api.cli.commands import app
from distsens.inputs.job.grid import cells_of
from distsens.inputs.job.reader import read_job, read_priors, read_tables
from tests import isolation
from tests.helpers import ROOT
from tests.hosts import PATH
from tests.manual.examples import PAGES, blocks

EXECUTE = "import nbclient, nbformat, sys; nbclient.execute(nbformat.read(sys.argv[1], 4), cwd=sys.argv[2])"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_jobs_commands_and_links_in_a_page_are_valid(page):
    for text in blocks(page, "toml"):
        job = {"model": {"formula": "y ~ x"}} | tomllib.loads(text)
        for tables in [cell.tables for cell in cells_of(job)] if "sweep" in job else [job]:
            read_job(tables)
            assert "priors" not in tables or read_priors(tables)
    for text in blocks(page, "python"):
        compile(text, str(page), "exec")
    for line in re.findall(r"(?m)^distsens (.*)", "".join(blocks(page, "sh")).replace("\\\n", "")):
        name, *arguments = shlex.split(line, comments=True)
        get_command(app).commands[name].make_context(name, arguments)
    for target, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]*))?\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor


def test_the_python_reference_has_every_public_name():
    assert sorted(re.findall(r"(?m)^::: distsens\.(\w+)$", (ROOT / "docs/api.md").read_text())) == distsens.__all__


@pytest.mark.parametrize("name", [name for name in distsens.__all__ if name.islower() and name != "plots"])
def test_a_docstrings_example_calls_its_function_as_the_signature_allows(name):
    example = textwrap.dedent(inspect.getdoc(function := getattr(distsens, name)).partition("\nExample:\n")[2])
    calls = [node for node in ast.walk(ast.parse(example)) if isinstance(node, ast.Call)]
    (call,) = (call for call in calls if ast.unparse(call.func) == f"distsens.{name}")
    inspect.signature(function).bind(*call.args, **{keyword.arg: keyword for keyword in call.keywords})


@pytest.mark.integration
def test_the_site_builds_strictly_with_its_docstrings_and_tables(tmp_path):
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--site-dir", tmp_path], cwd=ROOT, check=True)
    assert "The degrees of freedom of" in (tmp_path / "api.html").read_text()
    assert "<code>(1 + x || unit)</code>" in (tmp_path / "formulas.html").read_text()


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
