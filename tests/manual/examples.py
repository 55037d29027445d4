"""Runs the manual's examples as a reader would. `make examples` writes their output and pictures into the pages.

A page's blocks run in order in one new folder, which has a copy of jobs/:

    ```sh                         its lines that start with `distsens` or `python -c` are run
    ```python                     is run, and shares its names with the page's other blocks
    ```toml title="mine.toml"     is saved under that name, in any language
    ```text title="Output"        holds what the block before it printed
    ![...](pictures/name.png)     holds a figure: the page's first picture is the first that a block draws, and so on
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib
from matplotlib import pyplot
from PIL import Image
from typer.testing import CliRunner

import distsens
from distsens.api.cli.commands import app
from tests.helpers import ROOT
from tests.manual.stand_ins import STAND_INS

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *sorted(ROOT.glob("cluster/**/*.md"))]
PART = re.compile(
    r'(?ms)^```(?P<language>\w+)(?: title="(?P<title>[^"]+)")?\n(?P<body>.*?)^```|^!\[[^]]*\]\((?P<picture>[^)]+)\)'
)
SHOWN = 'title="Output"'
PROGRESS = re.compile(r"\[ *\d+ s\] ")  # on a terminal these lines are bars, which go when the run ends
WIDTH = 104


def blocks(page, language):
    return [part["body"] for part in PART.finditer(Path(ROOT, page).read_text()) if part["language"] == language]


def commands(block):
    """The words of each command that can be run here. One that names a cluster cannot."""
    lines = [line for line in block.replace("\\\n", "").splitlines() if line.startswith(("distsens ", "python -c "))]
    return [shlex.split(line, comments=True) for line in lines if "--address" not in line]


def rerun(page):
    """The page's text with the output of its examples, and their pictures by path."""
    places, pictures, printed = [], [], ""

    def refreshed(part):
        nonlocal printed
        if part["picture"]:
            places.append((page.parent / part["picture"]).resolve())
        elif part["title"] == "Output":
            return f"```text {SHOWN}\n{_as_on_a_terminal(printed)}\n```"
        elif part["title"]:
            Path(part["title"]).write_text(part["body"])
        elif part["language"] == "sh":
            printed = "".join(map(_run, commands(part["body"])))
        elif part["language"] == "python":
            with contextlib.redirect_stdout(io.StringIO()) as sink:
                exec(part["body"], names)
            printed = sink.getvalue()
            if pyplot.get_fignums():
                pictures.append(_picture())
        return part[0]

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        warnings.filterwarnings("error", "The verdict is")
        shutil.copytree(ROOT / "jobs", "jobs")
        names = {"distsens": distsens} | (STAND_INS.get(page.relative_to(ROOT).as_posix(), dict)() or {})
        text = PART.sub(refreshed, page.read_text())
    return text, dict(zip(places, pictures, strict=True))


def _run(words):
    if words[0] == "python":
        exec(words[2], {})
        return ""
    arguments = [str(found) for word in words[1:] for found in (_matches(word) or [word])]
    outcome = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert outcome.exit_code == 0 and "Verdict: doubtful" not in outcome.output, (words, outcome.output)
    return outcome.output


def _matches(word):
    return sorted(Path().glob(word)) if re.fullmatch(r"\w+\*\.\w+", word) else []


def _as_on_a_terminal(printed):
    lines = [line.rstrip() for line in printed.strip("\n").splitlines() if not PROGRESS.match(line)]
    return "\n".join(line if len(line) <= WIDTH or "  " in line.lstrip() else _wrapped(line) for line in lines)


def _wrapped(line):
    indent = " " * (len(line) - len(line.lstrip()))
    return textwrap.fill(line, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)


def _picture():
    pyplot.savefig(sink := io.BytesIO(), format="png", dpi=110)
    pyplot.close("all")
    return Image.open(sink).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)  # a quarter of the bytes


def main(pages, destination):
    """Writes each page and its pictures at their places under `destination`."""
    matplotlib.use("agg")
    if hasattr(os, "sched_setaffinity"):  # on one core `auto` stays in process, so every machine prints the same
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    for page in pages:
        text, pictures = rerun(page)
        for path, content in {page: text, **pictures}.items():
            (path := destination / path.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(content) if isinstance(content, str) else content.save(path, optimize=True)
        print(page.relative_to(ROOT))


if __name__ == "__main__":
    named = [ROOT / name for name in sys.argv[2:]]
    main(named or [page for page in PAGES if SHOWN in page.read_text()], Path(sys.argv[1]).resolve())
