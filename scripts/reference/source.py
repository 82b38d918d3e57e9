"""Reads what the source says of a name: the comment beside it or just above it, and docstrings."""

import ast
import inspect
import io
import re
import textwrap
import tokenize
from functools import cache
from importlib import import_module


@cache
def comments(cls: type) -> dict[str, str]:
    """The comment of each name that the body of `cls` itself assigns."""
    text = textwrap.dedent(inspect.getsource(cls))
    beside, alone = {}, {}
    for token in tokenize.generate_tokens(io.StringIO(text).readline):
        if token.type == tokenize.COMMENT and not re.match(r"# (type:|noqa)", token.string):
            (alone if token.line.lstrip().startswith("#") else beside)[token.start[0]] = token.string[1:].strip()
    found = {}
    for node in ast.parse(text).body[0].body:  # type: ignore[attr-defined]
        if isinstance(node, ast.AnnAssign | ast.Assign):
            first = node.lineno
            while first - 1 in alone:
                first -= 1
            said = [beside[line] for line in range(node.lineno, (node.end_lineno or 0) + 1) if line in beside]
            if said := said or [alone[line] for line in range(first, node.lineno)]:
                found[ast.unparse(node.target if isinstance(node, ast.AnnAssign) else node.targets[0])] = " ".join(said)
    return found


def meaning(cls: type, name: str) -> str:
    """As a sentence. A key that a subclass only gives another default keeps its meaning."""
    for owner in cls.__mro__:
        if owner.__module__ in ("builtins", "enum") or owner.__module__.startswith("pydantic"):
            break
        if text := comments(owner).get(name):
            return text[0].upper() + text[1:] + ("" if text.endswith(".") else ".")
    raise LookupError(f"{cls.__module__}.{cls.__name__}.{name} needs a comment that gives its meaning")


def markdown(text: str | None) -> str:
    """A docstring, with the stars of P* and Q* kept from turning into emphasis."""
    return re.sub(r"(`[^`]*`)|\*", lambda found: found[1] or r"\*", inspect.cleandoc(text or ""))


def notes(module: str) -> str:
    """A module's docstring, without the summary, which is for programmers."""
    return markdown(import_module(module).__doc__).partition("\n\n")[2]


def table(headings: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in (headings, ["---"] * len(headings), *rows)]
    return "\n".join(f"| {line} |" for line in lines)
