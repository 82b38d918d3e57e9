"""Pydantic's errors in a user's terms: each with its key, its cause and the likely fix."""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from akooc._files.case import FLAG, parts_by_key
from akooc._files.hints import nearest
from akooc._files.text import printable

Location = tuple[int | str, ...]

_MAX_HINTS = 200  # looking for a near key is slow, and few problems are shown
_KEYS_LISTED = 14
# What a value must be, by pydantic's kind of error. Several of these may be said of one key, by the members of a union.
_WANTED = {
    "greater_than": "above {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than": "below {lt}",
    "less_than_equal": "at most {le}",
    "finite_number": "a finite number",
    "bool": "true or false",
    "string": "text in quotes",
    "path": "a path in quotes",
    "float": "a number",
    **dict.fromkeys(("int", "int_from_float"), "a whole number"),
    **dict.fromkeys(("model", "model_attributes", "dict"), "a table"),
    **dict.fromkeys(("tuple", "list"), "a list"),
    **dict.fromkeys(("literal_error", "enum"), "{expected}"),
}


def key_of(where: Location, tables: object, *, absent: bool = False) -> str:
    """A place in `tables` as users know it, such as der[DER2].droop.

    The names that pydantic gives to the members of a union are left out. With `absent`, the last key does not exist.
    """
    key, value = "", tables
    for position, part in enumerate(where, 1):
        if isinstance(part, int) and isinstance(value, list | tuple):
            value = value[part] if part < len(value) else None
            name = value.get("name") if isinstance(value, Mapping) else None
            key += f"[{printable(name.strip())}]" if isinstance(name, str) and name.strip() else f"[{part + 1}]"
        elif isinstance(value, Mapping) and (part in value or (absent and position == len(where))):
            value = value.get(part)
            key += f".{printable(str(part))}"
    return key.removeprefix(".")


def explain(model: type[BaseModel], tables: Mapping[str, Any], failure: ValidationError) -> list[str]:
    newest = max((part for part in parts_by_key(model).get("format", ()) if isinstance(part, int)), default=0)
    if newest and isinstance(given := tables.get("format"), int) and given > newest:  # other errors would only mislead
        return [f"format: this file has format {given}, and this version of akooc reads up to {newest}; upgrade akooc"]
    errors = failure.errors(include_url=False)
    advice = {e["loc"]: _advice_on_key(model, e["loc"]) for e in errors[:_MAX_HINTS] if e["type"] == "extra_forbidden"}
    meant = {(*where[:-1], key) for where, hint in advice.items() for key in re.findall("mean '(.*)'", hint)}
    advice.setdefault(("format",), f"; start the file with the line: format = {newest}")
    parents = {error["loc"][:length] for error in errors for length in range(len(error["loc"]))}
    by_key = defaultdict[str, list[ErrorDetails]](list)
    for error in errors:
        where, kind = error["loc"], error["type"]
        if not ((kind == "missing" and where in meant) or (kind == "too_short" and where in parents)):  # a consequence
            by_key[key_of(where, tables, absent=kind == "missing")].append(error)
    problems: list[str] = []
    for key, found in by_key.items():
        causes = dict.fromkeys(_cause(error, advice.get(error["loc"], "")) for error in found if not _wanted(error))
        lines = "\n".join([*_must_be([error for error in found if _wanted(error)]), *causes]).split("\n")
        problems += [f"{key}: {line}" if key else line for line in lines]
    return problems


def _wanted(error: ErrorDetails) -> str:
    words = _WANTED.get(error["type"].removesuffix("_type").removesuffix("_parsing"), "")
    return words.format_map({k: v if isinstance(v, str) else _shown(v) for k, v in error.get("ctx", {}).items()})


def _must_be(errors: list[ErrorDetails]) -> list[str]:
    if not errors:
        return []
    wanted, given = list(dict.fromkeys(map(_wanted, errors))), errors[0]["input"]
    return [f"must be {' or '.join(wanted)}, not {_shown(given)}{_advice_on_value(wanted[0], given)}"]


def _cause(error: ErrorDetails, advice_on_key: str) -> str:
    context = error.get("ctx", {})
    match error["type"]:
        case "missing":
            return f"missing{advice_on_key}"
        case "extra_forbidden":
            return f"unknown key{advice_on_key}"
        case "value_error" | "assertion_error":
            return "\n".join(printable(line, 1000) for line in str(context.get("error", error["msg"])).split("\n"))
        case "union_tag_invalid":
            key, choices, given = context["discriminator"].strip("'"), context["expected_tags"], context["tag"]
            return f"{key} must be one of {choices}, not {_shown(given)}{_advice_on_value(choices, given)}"
        case "union_tag_not_found":
            return f"the key {context['discriminator']} is missing"
        case "too_short" | "too_long":
            bound = f"least {context['min_length']}" if "min_length" in context else f"most {context['max_length']}"
            return f"has {len(error['input'])} entries, and takes at {bound}"
    return error["msg"][0].lower() + printable(error["msg"][1:], 300)


def _shown(value: object) -> str:
    if value is FLAG or isinstance(value, bool):
        return "true or false" if value is FLAG else str(value).lower()
    if isinstance(value, str):
        return f"'{printable(value)}'"
    if isinstance(value, Mapping | list | tuple):
        return "a table" if isinstance(value, Mapping) else "a list"
    return f"{value:.12g}" if isinstance(value, float) else printable(str(value))


def _advice_on_value(wanted: str, given: object) -> str:
    if wanted == "a list":
        return "; head each entry with [[double brackets]]" if isinstance(given, Mapping) else "; put it in [brackets]"
    if not isinstance(given, str):
        return "; head it with [single brackets]" if wanted == "a table" and isinstance(given, list) else ""
    if wanted == "a number" and re.fullmatch(r"\s*[-+]?[\d.]+,\d+\s*", given[:50]):
        return "; write it with a decimal point and without quotes"
    if given.strip().isdecimal() and given.strip() in re.split(", | or ", wanted):
        return "; leave the quotes out"
    return nearest(given, re.findall(r"'([^']*)'", wanted))


def _advice_on_key(model: type[BaseModel], where: Location) -> str:
    word, keys = str(where[-1]), _keys_at(model, where[:-1])
    if word.lower() in keys:
        return f"; write it once, as '{word.lower()}'"
    if hint := nearest(word, keys):
        return hint
    if len(where) > 1 and word in _keys_at(model, ()):
        return "; it belongs at the top of the file, above the first [table]"
    if len(homes := [table for table in _keys_at(model, ()) if word in _keys_at(model, (table,))]) == 1:
        return f"; it belongs in the table '{homes[0]}'"
    return f"; the keys here are {', '.join(keys)}" if 0 < len(keys) <= _KEYS_LISTED else ""


def _keys_at(model: type[BaseModel], where: Location) -> list[str]:
    tables = {model.__name__: parts_by_key(model)}  # that the value there may be
    for step in map(str, where):
        if parts := [part for table in tables.values() for part in table.get(step, ())]:
            tables = {part.__name__: parts_by_key(part) for part in parts if hasattr(part, "model_fields")}
        else:  # a union's member, by its class or its tag; or else an index, or a key of the user's own
            tables = {name: t for name, t in tables.items() if step == name or [step] in t.values()} or tables
    return list(dict.fromkeys(key for table in tables.values() for key in table))
