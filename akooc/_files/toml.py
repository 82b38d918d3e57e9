"""TOML files checked against a model, with every error reported at once.

Every file starts with `format = 1`. A file with a newer format is refused with that one message. Letter case counts in
names, but not in keys or fixed choices, so `rating_kVA` and `"Shadow"` are read.

All of a file's wrong keys and values are reported at once. A list entry is named by its `name`, or else by its number
from 1.

Errors between entries, such as a name that nothing has, follow once those are gone. Syntax errors come first, on their
own. The common ones come with their fix: a decimal comma, a unit after a number, typographic quotes, `True`, text
without quotes, and backslashes in a Windows path.
"""

import pickle
import re
import tomllib
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from akooc._files.case import lower_keys, respelled
from akooc._files.errors import MAX_PROBLEMS, InputError, refusal, refuse
from akooc._files.problems import Location, explain, key_of
from akooc._files.text import LEGACY_ADVICE, is_legacy, printable, read_text

MAX_MB = 8
MAX_DEPTH = 32

_REMEMBERED_SIZE = 30_000  # characters
_TOO_DEEP = f"tables and lists are nested deeper than the limit of {MAX_DEPTH}"
_ENDLESS_KEY = re.compile(r"(?:\.[^.,=\n]++){200}")  # which would take the parser quadratic time
_POSITION = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)
_SYNTAX_SLIPS = {
    "^[^#]*[\udc80-\udcff]": f"this {LEGACY_ADVICE}",
    "[“”„‘’]": "use straight quotes, not typographic ones",
    "[\xa0\u2000-\u200b\u202f\u3000]": "it holds a no-break or invisible space; type the spaces again",
    r"=\s*[−–]": "use a plain - as the minus sign",
    r"=\s*[-+]?[\d.]+,\d": "write numbers with a decimal point, not a comma, and without thousands separators",
    r"=\s*[-+]?(\.\d|\d+\.(\s|$))": "a decimal point needs a digit on each side",
    r"=\s*0\d+\s*(#|$)": "write the number without leading zeros",
    r"=\s*(True|False|TRUE|FALSE|(?i:yes|no|on|off))\s*(#|,|}|$)": "write true or false, in lower case",
    r'=\s*"[^"]*\\': "a backslash starts an escape; use / in paths, or single quotes",
    r"=\s*[-+]?[\d.]+ *[%A-Za-z]+\s*(#|$)": "leave the unit out; it is part of the key's name",
    r"^\s*(;|//)": "comments start with #",
    r"^\s*[\w.]+\s*:": "write = between a key and its value",
    r"^\s*[\w.]+\s*=\s*(#|$)": "the value is missing",
    r"^\s*[\w.]+\s*=\s*(?!true|false)[A-Za-z/]": "text needs quotes",
}


class Section(BaseModel):
    """A table in a user's file. A key that nobody reads is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True)

    @model_validator(mode="before")
    @classmethod
    def _respelled(cls, table: Any) -> Any:
        return respelled(cls, table) if isinstance(table, dict) else table


S = TypeVar("S", bound=Section)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_MB)
    return pickle.loads(_remembered(text, path)) if len(text) <= _REMEMBERED_SIZE else _tables(text, path)


@lru_cache(maxsize=256)
def _remembered(text: str, path: Path) -> bytes:
    """A campaign reads the same few files for each of its runs. Pickled, so that each reader gets its own copy."""
    return pickle.dumps(_tables(text, path))


def _tables(text: str, path: Path) -> dict[str, Any]:
    if _ENDLESS_KEY.search(text):
        raise InputError(f"{path}: {_TOO_DEEP}")
    try:
        tables = _parse(text, path)
        unfit = [f"{key_of(where, tables)}: {cause}" for where, cause in _unfit(tables, ())]
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    refuse(path, unfit)
    if not tables:
        raise InputError(f"{path}: the file is empty")
    return lower_keys(tables)


def validate(model: type[S], tables: Mapping[str, Any], origin: str | Path, **context: object) -> S:
    """Check `tables` against `model`. `origin` names the file in messages, and `context` goes to the validators."""
    try:
        return model.model_validate(tables, context=context)
    except ValidationError as error:
        raise refusal(origin, explain(model, tables, error)) from None


def load_toml(model: type[S], path: Path) -> S:
    return validate(model, read_toml(path), path)


def _parse(text: str, path: Path) -> dict[str, Any]:
    """The parser stops at the first error. While that is a known slip within one line, go on without the line."""
    problems: list[str] = []
    for _ in range(max(1, min(MAX_PROBLEMS, (1 << 20) // (len(text) + 1)))):
        try:
            tables = tomllib.loads(text)
            if not problems:
                return tables
            break
        except ValueError as error:
            if not (position := _POSITION.fullmatch(str(error))):
                raise refusal(path, [*problems, "a number has too many digits"]) from None
        lines, number = text.split("\n"), int(position[2] or len(text.rstrip().split("\n")))
        line, cause = lines[number - 1][:500], position[1][0].lower() + printable(position[1][1:], 100)
        if cause.startswith(("cannot overwrite", "cannot declare", "duplicate")):
            cause, advice = "this key or table is given twice; a list of tables is written [[name]]", None
        else:
            code = line if '"' in line else line.partition("#")[0]
            advice = next((advice for slip, advice in _SYNTAX_SLIPS.items() if re.search(slip, code)), None)
        problems.append(f"line {number}: {printable(line.strip())}: {advice or cause}")
        if advice is None or line.count("[") != line.count("]"):
            break
        text = "\n".join([*lines[: number - 1], "", *lines[number:]])
    raise refusal(path, problems)


def _unfit(value: object, where: Location) -> Iterator[tuple[Location, str]]:
    """Text in an unknown code page, and numbers beyond any float. Raises RecursionError past `MAX_DEPTH`."""
    if len(where) > MAX_DEPTH:
        raise RecursionError
    if isinstance(value, str) and is_legacy(value):
        yield where, f"'{printable(value)}' {LEGACY_ADVICE}"
    elif isinstance(value, int) and value.bit_length() > 1000:
        yield where, "the number has too many digits"
    elif isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _unfit(key, (*where, key))
            yield from _unfit(inner, (*where, key))
