"""Lets the same pages serve as plain files and as a site, whose top is docs/ and not the top of the clone."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
FROM_THE_CLONE = ("README.md", "cluster/**/*.md", "jobs/*.py")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the files outside docs/ that the pages link to."""
    for path in sorted(path for pattern in FROM_THE_CLONE for path in ROOT.glob(pattern)):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Takes out of each link the step into docs/, or the step out of it."""
    to_top = "../" * page.file.src_uri.count("/")
    markdown = re.sub(rf"\]\({re.escape(to_top)}(\.\./|docs/)", f"]({to_top}", markdown)
    return re.sub(r"(?m)^\|.*", _without_escaped_bars, markdown)


def _without_escaped_bars(row: re.Match[str]) -> str:
    """In a table, GitHub needs a backslash before a bar within code, and Python-Markdown would show it."""
    return re.sub(r"`[^`]+`", lambda code: code[0].replace(r"\|", "|"), row[0])
