"""The manual's examples run, and the output and pictures in its pages are what they give."""

import re
import sys

import numpy as np
import pytest
from PIL import Image

from tests import isolation
from tests.helpers import ROOT
from tests.hosts import PATH
from tests.manual.examples import PAGES, blocks, commands

NUMBER = re.compile(r"-?\d+(?:\.(\d+))?")
STALE = "The page is out of date. Run `make examples`, and read the text around what changes."
IN_EVERY_CI_RUN = ("README.md", "docs/tutorial.md", "docs/coming-from.md", "docs/how-to/referee.md")
NEEDS_A_CLUSTER = ("docs/clusters.md",)  # tests/engine runs what its commands do


def pages_with_examples():
    for page in PAGES:
        name = page.relative_to(ROOT).as_posix()
        if name not in NEEDS_A_CLUSTER and (blocks(page, "python") or any(map(commands, blocks(page, "sh")))):
            yield pytest.param(name, marks=pytest.mark.integration if name in IN_EVERY_CI_RUN else pytest.mark.validate)


def agree(shown, found):
    """The same words, and the same numbers but for the last digit, which another processor's rounding can move."""
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", found).split():
        return False
    pairs = zip(NUMBER.finditer(shown), NUMBER.finditer(found), strict=True)
    return all(abs(float(a[0]) - float(b[0])) < 3.5 * 10 ** -len(a[1] or "") for a, b in pairs)


def test_stale_output_is_told_from_rounding():
    assert agree("coef[x]  0.1083  850", "coef[x]   0.1084  851")
    assert not agree("coef[x]  0.1083", "coef[x]  0.1093") and not agree("Verdict: ok", "Verdict: failed")


@pytest.mark.parametrize("name", list(pages_with_examples()))
def test_a_page_shows_what_its_examples_give(name, tmp_path):
    isolation.run([sys.executable, "-m", "tests.manual.examples", tmp_path, name])
    for shown, found in zip(blocks(name, "text"), blocks(tmp_path / name, "text"), strict=True):
        assert agree(shown, found), f"{STALE}\n{found}"
    for path in tmp_path.rglob("*.png"):
        found, shown = (
            np.array(Image.open(at).convert("L"), float) for at in (path, ROOT / path.relative_to(tmp_path))
        )
        assert found.shape == shown.shape and np.mean(np.abs(found - shown) > 64) < 0.001, STALE


@pytest.mark.integration
def test_the_demo_uses_every_kind_of_actor_and_ends_with_a_report(tmp_path):
    (tmp_path / "jobs").symlink_to(ROOT / "jobs")
    make = ["make", "-C", tmp_path, "-f", ROOT / "Makefile", "--assume-old=setup", f"BIN={PATH.split(':')[0]}", "demo"]
    output = isolation.run(make)
    (tasks,) = re.findall(r"Tasks on Ray actors: (.*)", output)
    assert "Verdict: ok" in output and all(role in tasks for role in ("threshold", "gibbs", "bump"))
    assert "data:image/svg" in (tmp_path / "runs/demo/report.html").read_text()
