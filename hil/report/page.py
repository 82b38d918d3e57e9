"""The page that every report is, and the blocks that it is made of.

A plain string is always shown as text. Only the `Markup` that these functions return is taken as HTML. A block with
nothing to show is empty, and so is a section of such blocks.
"""

import html
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from akooc._files.errors import InputError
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
    save(path, page_html(title, blocks))


def save(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, "utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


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


def banner(verdict: Verdict, summary: str) -> Markup:
    return paragraph(tag("strong", _WORDS[verdict]), " ", tag("span", summary), class_=f"banner {verdict}")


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

    def html(self) -> Markup:
        shown = table(self.header, self.rows, range(1, len(self.header)), stacked=len(self.header) > 7)
        return shown and tag("h3", self.title) + shown + note(self.note)


def number(value: float | None, unit: str = "", digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    if 10 ** -(digits + 2) <= abs(value) < 1e-3:
        text = f"{value:.{min(7, digits + 2)}f}".rstrip("0").rstrip(".")
    else:
        text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0:.{digits}g}"
    return f"{text}\N{NO-BREAK SPACE}{unit}" if unit else text
