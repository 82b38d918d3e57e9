"""Letter case counts in names, but not in keys or in a choice from a fixed list."""

from collections import Counter
from enum import Enum
from functools import cache
from typing import Any, get_args

from pydantic import BaseModel

FLAG = object()  # replaces true or false where a number is due; pydantic would read 1 or 0, which nobody means

_KEYED_BY_NAME = "der"  # as in [pmus.der.DER2]
_INTO_PLANT = ("plant", "plant_set")  # whose tables are keyed by name too, as in plant.diesel.G1.p_kw
_NOT_ELEMENTS = ("defaults", "simulator", "pmus", "inverters", "meters")


def lower_keys(value: Any, *, names: bool = False, plant: bool = False) -> Any:
    """Keys that would then clash stay as they are, to be refused. So do quoted dotted ones, which may hold a name."""
    if isinstance(value, list):
        return [lower_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    spellings = Counter(key.lower() for key in value)
    lowered = {}
    for key, inner in value.items():
        new = key if names or "." in key or spellings[key.lower()] > 1 else key.lower()
        by_name = new not in _NOT_ELEMENTS if plant else not names and new == _KEYED_BY_NAME
        lowered[new] = lower_keys(inner, names=by_name, plant=not names and new in _INTO_PLANT)
    return lowered


def respelled(model: type[BaseModel], table: dict[str, Any]) -> dict[str, Any]:
    """The table, with each choice in it spelled as `model` has it, and `FLAG` for a flag in place of a number."""
    spellings = _spellings(model)
    return table | {key: _replaced(table[key], spellings[key]) for key in spellings.keys() & table.keys()}


@cache
def parts_by_key(model: type[BaseModel]) -> dict[str, list[Any]]:
    """For each key of `model`, all the types and the fixed choices that it takes, at any depth of lists and unions."""
    return {field.alias or name: _parts(field.annotation) for name, field in model.model_fields.items()}


def _parts(annotation: Any) -> list[Any]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, Enum):
        return [member.value for member in annotation]
    return [part for inner in get_args(annotation) for part in _parts(inner)] or [annotation]


@cache
def _spellings(model: type[BaseModel]) -> dict[str, dict[str | bool, object]]:
    found: dict[str, dict[str | bool, object]] = {}
    for key, parts in parts_by_key(model).items():
        if choices := [part for part in parts if isinstance(part, str)]:
            found[key] = {choice.lower(): choice for choice in choices}
        if bool not in parts and any(part in (int, float) or isinstance(part, int) for part in parts):
            found[key] = found.get(key, {}) | {True: FLAG, False: FLAG}
    return found


def _replaced(value: Any, spellings: dict[str | bool, object]) -> Any:
    if isinstance(value, str | bool):
        return spellings.get(value if isinstance(value, bool) else value.lower(), value)
    if isinstance(value, list):
        return [_replaced(item, spellings) for item in value]
    return {key: _replaced(item, spellings) for key, item in value.items()} if isinstance(value, dict) else value
