"""Letter case counts in names, but not in keys or in a choice from a fixed list."""

from collections import Counter
from enum import Enum
from functools import cache
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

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


def respell_choices(model: type[BaseModel], table: Any) -> Any:
    """The table, with each choice in it spelled as `model` has it."""
    choices = _choices_by_key(model)
    if not (choices and isinstance(table, dict)):
        return table
    return {key: _respelled(value, choices[key]) if key in choices else value for key, value in table.items()}


def _respelled(value: Any, choices: dict[str, str]) -> Any:
    if isinstance(value, list):
        return [_respelled(item, choices) for item in value]
    return choices.get(value.lower(), value) if isinstance(value, str) else value


@cache
def _choices_by_key(model: type[BaseModel]) -> dict[str, dict[str, str]]:
    found = {field.alias or name: _choices(field.annotation) for name, field in model.model_fields.items()}
    return {key: {choice.lower(): choice for choice in choices} for key, choices in found.items() if choices}


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if isinstance(choice, str)]
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        return [member.value for member in annotation if isinstance(member.value, str)]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]
