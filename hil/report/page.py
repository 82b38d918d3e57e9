"""The page that every report is, and the blocks that it is made of.

A plain string is always shown as text. Only the `Markup` that these functions return is taken as HTML. A block with
nothing to show is empty, and so is a section of such blocks.
"""

import html
import math
import re
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import rich.table
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from rich.console import Console
from rich.text import Text

from akooc._files.text import write_text
from hil.verdict.outcome import Verdict

_TEMPLATES = Environment(
    loader=PackageLoader("hil.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_WORDS = {"pass": "Pass", "fail": "Fail", "error": "No verdict"}


def page_html(title: str, blocks: Iterable[str]) -> str:
    """One file that needs no script, font or network."""
    footer = "".join(f"\\{ord(letter):06x}" for letter in title[:90])  # as a CSS string, in which nothing is markup
    return str(render("page.html", title=title, footer=footer, blocks=blocks))


def write_page(path: Path, title: str, blocks: Iterable[str]) -> None:
    write_text(path, page_html(title, blocks))


def render(template: str, **values: object) -> Markup:
    return Markup(_TEMPLATES.get_template(template).render(values))


def tag(name: str, *content: str, **attributes: str) -> Markup:
    given = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{name}{given}>{''.join(map(escape, content))}</{name}>" if any(content) else "")


def as_text(block: str) -> str:
    """For a terminal."""
    return html.unescape(re.sub("<[^>]*>", "", str(escape(block)).replace("<small>", "\n"))).replace("\xa0", " ")


heading = partial(tag, "h2")
paragraph = partial(tag, "p")
note = partial(tag, "small")  # on a line of its own
code = partial(tag, "pre")


def section(title: str, *blocks: str, about: str = "") -> Markup:
    return Markup().join([heading(title), paragraph(about), *blocks] if any(blocks) else [])


def folded(summary: str, *blocks: str) -> Markup:
    """It is printed only if the reader has opened it."""
    return tag("details", tag("summary", summary), *blocks) if any(blocks) else Markup()


def banner(verdict: Verdict, summary: str, words: str = "") -> Markup:
    return paragraph(tag("strong", words or _WORDS[verdict]), " ", tag("span", summary), class_=f"banner {verdict}")


def badge(verdict: Verdict, words: str = "") -> Markup:
    return tag("b", words or _WORDS[verdict], class_=f"badge {verdict}")


def finding(verdict: Verdict, title: str, evidence: str, change: str, links: Sequence[str] = ()) -> Markup:
    """What limits the site, and what to change."""
    parts = (tag("h3", title), paragraph(evidence), paragraph(tag("b", "To change:"), " ", change))
    return tag("section", *parts, note(Markup(", ").join(links)), class_=f"finding {verdict}")


def link(text: str, file: str) -> Markup:
    """The file's path is relative to the page."""
    return tag("a", text, href=quote(file))


def steps(lines: Sequence[str]) -> Markup:
    """A paragraph, and then a numbered list."""
    return paragraph(lines[0]) + tag("ol", *(tag("li", line) for line in lines[1:]))


def facts(values: Mapping[str, str | None]) -> Markup:
    return tag("dl", *(tag("dt", name) + tag("dd", value) for name, value in values.items() if value))


def table(
    header: Sequence[str], rows: Iterable[Sequence[str]], numeric: Collection[int] = (), stacked: bool = False
) -> Markup:
    """`numeric` columns are flush right. On a phone, a `stacked` table puts them on a second line of each row."""
    rows = list(rows)
    return render("table.html", header=header, rows=rows, right=numeric, stacked=stacked) if rows else Markup()


class Table(NamedTuple):
    """Names and their figures, for a page or a terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    note: str = ""
    text_columns: int = 1  # the rest are numbers

    def print(self) -> None:
        shown = rich.table.Table(box=None, pad_edge=False, collapse_padding=len(self.header) > 6)
        for k, words in enumerate(map(as_text, self.header)):
            shown.add_column(Text(words), justify="left" if k < self.text_columns else "right", overflow="fold")
        for row in self.rows:
            shown.add_row(*(Text(as_text(cell)) for cell in row))
        if self.rows:
            parts = filter(None, (Text(self.title, "bold"), shown, Text(self.note, "yellow")))
            Console(width=None if sys.stdout.isatty() else 160).print("", *parts, sep="\n")

    def html(self) -> Markup:
        shown = table(self.header, self.rows, range(self.text_columns, len(self.header)), len(self.header) > 7)
        return shown and tag("h3", self.title) + shown + note(self.note)


def number(value: float | None, unit: str = "", digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    if 10 ** -(digits + 2) <= abs(value) < 1e-3:
        text = f"{value:.{min(7, digits + 2)}f}".rstrip("0").rstrip(".")
    else:
        text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0:.{digits}g}"
    return f"{text}\N{NO-BREAK SPACE}{unit}" if unit else text
