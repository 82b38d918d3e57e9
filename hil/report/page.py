"""The page that reports, comparisons and campaigns share, and the blocks that it is made of.

A plain string is always shown as text. Only the `Markup` that these functions return is taken as HTML.
"""

import base64
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePath
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from akooc._files.errors import InputError
from hil.verdict.outcome import Verdict

Cell = str | float | None

_TEMPLATES = Environment(
    loader=PackageLoader("hil.report"), autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
)
_WORDS = {"pass": "Pass", "fail": "Fail", "error": "No verdict"}


def write_page(path: Path, title: str, blocks: Iterable[str]) -> None:
    save(path, page_html(title, blocks))


def page_html(title: str, blocks: Iterable[str]) -> str:
    """One file that needs no script, font or network."""
    footer = "".join(f"\\{ord(letter):06x}" for letter in title[:90])  # as a CSS string, in which nothing is markup
    return str(render("page.html", title=title, footer=footer, blocks=blocks))


def save(path: Path, html: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(html, "utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def render(template: str, **values: object) -> Markup:
    return Markup(_TEMPLATES.get_template(template).render(values))


def banner(verdict: Verdict, summary: str) -> Markup:
    return Markup('<p class="banner {}"><strong>{}</strong> <span>{}</span></p>').format(
        verdict, _WORDS[verdict], summary
    )


def lead(text: str) -> Markup:
    """An answer that is no pass or fail."""
    return Markup('<p class="banner lead"><span>{}</span></p>').format(text)


def badge(verdict: Verdict, words: str = "") -> Markup:
    return Markup('<b class="badge {}">{}</b>').format(verdict, words or _WORDS[verdict])


def heading(text: str) -> Markup:
    return Markup("<h2>{}</h2>").format(text)


def subheading(text: str) -> Markup:
    return Markup("<h3>{}</h3>").format(text) if text else Markup()


def numbered(items: Sequence[str]) -> Markup:
    return Markup("<ol>{}</ol>").format(Markup().join(map(Markup("<li>{}</li>").format, items))) if items else Markup()


def paragraph(*parts: str) -> Markup:
    return Markup("<p>{}</p>").format(Markup().join(parts))


def note(text: str) -> Markup:
    """Small print, on a line of its own."""
    return Markup("<small>{}</small>").format(text) if text else Markup()


def link(text: str, target: str | PurePath) -> Markup:
    """A link to a file, relative to the page."""
    return Markup('<a href="{}">{}</a>').format(quote(PurePath(target).as_posix()), text)


def jump(text: str, anchor: str) -> Markup:
    return Markup('<a href="#{}">{}</a>').format(anchor, text)


def code(text: str) -> Markup:
    return Markup("<pre>{}</pre>").format(text)


def download(name: str, text: str) -> Markup:
    """A link that saves `text`, which travels inside the page, as a file."""
    encoded = base64.b64encode(text.encode()).decode()
    return Markup('<a download="{0}" href="data:application/octet-stream;base64,{1}">{0}</a>').format(name, encoded)


def folded(summary: str, *blocks: str) -> Markup:
    """It is printed only if the reader has opened it."""
    return Markup("<details><summary>{}</summary>{}</details>").format(summary, Markup().join(blocks))


def finding(verdict: Verdict, title: str, evidence: str, change: str, links: Sequence[str] = ()) -> Markup:
    """What limits the site, and what to change."""
    form = Markup('<section class="finding {}"><h3>{}</h3><p>{}</p><p><b>To change:</b> {}</p>{}</section>')
    return form.format(verdict, title, evidence, change, note(Markup(", ").join(links)))


def facts(values: Mapping[str, str | None]) -> Markup:
    rows = (Markup("<dt>{}</dt><dd>{}</dd>").format(name, value) for name, value in values.items() if value)
    return Markup("<dl>{}</dl>").format(Markup().join(rows))


def table(
    header: Sequence[str], rows: Iterable[Sequence[Cell]], *, numeric: Iterable[int] = (), stacked: bool = False
) -> Markup:
    """Columns that hold numbers, and those listed in `numeric`, are set flush right.

    On a phone, a `stacked` table puts these on a second line of each row, instead of scrolling sideways.
    """
    rows = list(rows)
    right = {i for row in rows for i, cell in enumerate(row) if isinstance(cell, int | float)}.union(numeric)
    cells = [[cell if isinstance(cell, str) else number(cell) for cell in row] for row in rows]
    return render("table.html", header=header, rows=cells, right=right, stacked=stacked)


def versions(packages: Mapping[str, str]) -> str:
    return ", ".join(f"{name} {version}" for name, version in packages.items())


def span(values: Sequence[int] | Sequence[str]) -> str:
    """From the least to the greatest."""
    return " to ".join(map(str, dict.fromkeys((min(values), max(values))))) if values else ""


def number(value: float | None, unit: str = "", digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    if 10 ** -(digits + 2) <= abs(value) < 1e-3:
        text = f"{value:.{min(7, digits + 2)}f}".rstrip("0").rstrip(".")
    else:
        text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e12 else f"{value + 0:.{digits}g}"
    return f"{text}\N{NO-BREAK SPACE}{unit}" if unit else text
