"""Laying one set of TOML tables over another, and changing single keys in them."""

import copy
import tomllib
from collections.abc import Iterable, Mapping
from typing import Any

from akooc._files.errors import InputError

Tables = dict[str, Any]


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> Tables:
    """Tables merge key by key and other values replace. `false` removes an inherited value that is not a flag."""
    result = dict(base)
    for key, value in over.items():
        old = result.get(key)
        if isinstance(old, Mapping) and isinstance(value, Mapping):
            result[key] = merged(old, value)
        elif value is False and key in result and not isinstance(old, bool):
            del result[key]
        else:
            result[key] = value
    return result


def parse_settings(settings: Iterable[str]) -> Tables:
    """Read `KEY=VALUE` arguments. A value is TOML, or else plain text."""
    parsed: Tables = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals):
            raise InputError(f"--set {setting}: write KEY=VALUE, with dots between the names of tables")
        try:
            parsed[key] = tomllib.loads(f"value = {text}")["value"]
            repr(parsed[key])  # fails for a number of thousands of digits, as any message about it would
        except (ValueError, RecursionError):
            parsed[key] = text
    return parsed


def with_settings(tables: Mapping[str, Any], settings: Mapping[str, Any], *, empty_adds: bool = False) -> Tables:
    """A copy with each dotted key set. An entry of a list is picked by its kind, its name or its number from 1.

    With `empty_adds`, an empty table is added where there is none, and leaves one that is there as it is.
    """
    result = copy.deepcopy(dict(tables))
    for key, value in settings.items():
        *parents, last = key.split(".")
        table: Any = result
        for part in parents:
            table = table[_entry(table, part, key)] if isinstance(table, list) else table.setdefault(part, {})
            if not isinstance(table, dict | list):
                raise InputError(f"{key}: '{part}' is a value, so it has no keys")
        place: Any = _entry(table, last, key) if isinstance(table, list) else last
        old = table[place] if isinstance(table, list) else table.get(place, False)
        if value is False and isinstance(table, dict) and not isinstance(old, bool):
            del table[place]
        elif not (empty_adds and value == {} and isinstance(old, dict | list)):
            table[place] = value
    return result


def _entry(entries: list[Any], part: str, key: str) -> int:
    if part.isdecimal() and 1 <= int(part) <= len(entries):
        return int(part) - 1
    labels = [entry.get("kind", entry.get("name")) if isinstance(entry, dict) else None for entry in entries]
    if labels.count(part) == 1:
        return labels.index(part)
    known = ", ".join(f"{number} ({label})" if label else str(number) for number, label in enumerate(labels, 1))
    raise InputError(f"{key}: '{part}' does not pick exactly one entry of the list, which has {known or 'none'}")
