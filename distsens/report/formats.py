"""A table for a paper as Markdown, LaTeX or HTML. Every cell is plain text until it is escaped here."""

import html
import re
from collections.abc import Callable
from typing import NamedTuple

from distsens.errors import plain_text

IN_LATEX = {char: f"\\{char}" for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\`{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",  # at the start of a row, this and a star would be read as part of the line break before
    "*": "{*}",
    "−": "$-$",
    "²": "$^2$",
    "†": r"$^\dagger$",
    "‡": r"$^\ddagger$",
}
RULE = "1px solid black"


class Sheet(NamedTuple):
    """A row with only one cell is the heading of a section."""

    headings: list[str]
    rows: list[list[str]]
    note: str


def as_markdown(sheet: Sheet) -> str:
    def escaped(text: str) -> str:
        # Brackets make a link only if they are followed by more brackets, so an interval's stay readable.
        return html.escape(re.sub(r"[\\`*_|~$^@]|(?<=\])[(\[{]", r"\\\g<0>", plain_text(text)), quote=False)

    count = len(sheet.headings)
    rows = [list(map(escaped, row)) for row in (sheet.headings, *sheet.rows)]
    rows = [row if len(row) == count else [f"**{row[0]}**", *[""] * (count - 1)] for row in rows]
    sizes = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, [":".ljust(sizes[0], "-"), *(":".rjust(size, "-") for size in sizes[1:])])
    lines = [" | ".join([row[0].ljust(sizes[0]), *map(str.rjust, row[1:], sizes[1:])]) for row in rows]
    return "\n".join([*(f"| {line} |" for line in lines), "", escaped(sheet.note)])


def as_latex(sheet: Sheet) -> str:
    """The table needs no package."""

    def escaped(text: str) -> str:
        return re.sub("-(?=-)", "-{}", plain_text(text).translate(str.maketrans(IN_LATEX)))

    def as_line(row: list[str]) -> str:
        if len(row) == 1:
            return rf"\multicolumn{{{len(sheet.headings)}}}{{l}}{{\textit{{{escaped(row[0])}}}}} \\"
        return " & ".join(map(escaped, row)) + r" \\"

    lines = [r"\begin{table}", r"\centering\small", rf"\begin{{tabular}}{{l{'r' * (len(sheet.headings) - 1)}}}"]
    lines += [r"\hline", as_line(sheet.headings), r"\hline", *map(as_line, sheet.rows), r"\hline", r"\end{tabular}"]
    return "\n".join([*lines, rf"\par\smallskip{{\footnotesize {escaped(sheet.note)}\par}}", r"\end{table}"])


def as_html(sheet: Sheet) -> str:
    """The styles are inline, which is all that Word keeps. The text is ASCII, so that it needs no declared encoding."""

    def as_line(row: list[str], tag: str, style: str) -> str:
        span = f' colspan="{len(sheet.headings)}"' * (len(row) == 1)
        style += "font-style:italic;" * (len(row) == 1) + "padding:2px 8px"
        cells = [
            f'<{tag}{span} style="text-align:{"right" if position else "left"};{style}">{escaped(cell)}</{tag}>'
            for position, cell in enumerate(row)
        ]
        return f"<tr>{''.join(cells)}</tr>"

    def escaped(text: str) -> str:
        return html.escape(plain_text(text)).encode("ascii", "xmlcharrefreplace").decode()

    lines = [as_line(sheet.headings, "th", f"border-top:{RULE};border-bottom:{RULE};")]
    lines += [as_line(row, "td", "") for row in sheet.rows[:-1]]
    lines += [as_line(row, "td", f"border-bottom:{RULE};") for row in sheet.rows[-1:]]
    note = f'<p style="font-size:smaller">{escaped(sheet.note)}</p>'
    return "\n".join(['<table style="border-collapse:collapse">', *lines, "</table>", note])


FORMATS: dict[str, Callable[[Sheet], str]] = {"markdown": as_markdown, "latex": as_latex, "html": as_html}
