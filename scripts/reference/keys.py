"""Turns pydantic models into tables of keys. Each model stands once, and others link to it."""

import json
import re
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from scripts.reference.source import markdown, meaning, table

Model = type[BaseModel]
_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most", "max_length": "entries: at most"}
_MOST_CHOICES = 30  # the events have a page of their own


class Place(NamedTuple):
    page: str
    title: str


class Keys:
    def __init__(self, pages: Mapping[str, Mapping[str, Model]], instead: Mapping[Model, Model | None]) -> None:
        """`pages` titles the first models of each page, and those that they hold follow, titled by their keys.

        `instead` replaces models that are made at run time, and so have no source.
        """
        self._instead = instead
        self._titled = {model: title for models in pages.values() for title, model in models.items()}
        self.places: dict[Model, Place] = {}
        for page, models in pages.items():
            for title, model in models.items():
                self._place(model, page, title)

    def page(self, page: str) -> Iterator[str]:
        for model, place in self.places.items():
            if place.page == page:
                yield from (f"## {place.title}", markdown(model.__doc__))
                base = next((base for base in model.__mro__[1:] if base in self.places), None)
                if base:
                    yield f"It takes the keys of {self._link(base, page)}."
                if rows := [self._row(model, name, page) for name in model.model_fields if _is_new(model, base, name)]:
                    yield table(("Key", "Default", "Values", "Meaning"), rows)

    def _place(self, model: Model, page: str, title: str) -> None:
        self.places[model] = Place(page, title)
        path = title.strip("`") + "." if re.fullmatch(r"`[\w.]+`", title) else ""
        for name, field in model.model_fields.items():
            inner = self._held(field)
            if inner and inner not in self.places and inner not in self._titled:
                named = ".NAME" if get_origin(field.annotation) is dict else ""
                self._place(inner, page, f"`{path}{field.alias or name}{named}`")

    def _held(self, field: FieldInfo) -> Model | None:
        models = (part for part in _parts(field.annotation) if _is_a(part, BaseModel))
        return next((self._instead.get(model, model) for model in models), None)

    def _link(self, model: Model, page: str) -> str:
        place = self.places[model]
        anchor = re.sub(r"[^\w\- ]", "", place.title.lower()).replace(" ", "-")
        title = place.title if "`" in place.title else place.title.lower()
        return f"[{title}]({'' if place.page == page else place.page + '.md'}#{anchor})"

    def _row(self, model: Model, name: str, page: str) -> tuple[str, ...]:
        field = model.model_fields[name]
        values, origin = _values(field), get_origin(field.annotation)
        if inner := self._held(field):
            form = {tuple: "list of tables", dict: "a table for each name"}.get(origin, "table")
            values = [f"{form}: {self._link(inner, page)}", *values]
        return f"`{field.alias or name}`", _default(field), ", ".join(values), markdown(meaning(model, name))


def _is_new(model: Model, base: Model | None, name: str) -> bool:
    if base is None or name not in base.model_fields:
        return True
    return name != "kind" and repr(model.model_fields[name]) != repr(base.model_fields[name])


def _is_a(part: Any, kind: type) -> bool:
    return get_origin(part) is None and isinstance(part, type) and issubclass(part, kind)


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _parts(argument)


def _values(field: FieldInfo) -> list[str]:
    parts = list(_parts(field.annotation))
    choices = [choice for part in parts if get_origin(part) is Literal for choice in get_args(part)]
    choices += [member.value for part in parts if _is_a(part, Enum) for member in part]
    limits = {key: getattr(part, key) for part in field.metadata + parts for key in _BOUNDS if hasattr(part, key)}
    if field.annotation is str or (str in parts and get_origin(field.annotation) is not tuple):
        limits = {}
    values = ["list"] if get_origin(field.annotation) in (tuple, list) and not _holds_models(parts) else []
    values += [_toml(choice) for choice in choices] if len(choices) <= _MOST_CHOICES else []
    return values + [f"{_BOUNDS[key]} {value:g}" for key, value in limits.items() if value is not None]


def _holds_models(parts: list[Any]) -> bool:
    return any(_is_a(part, BaseModel) for part in parts)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, BaseModel):
        given = [f"{key} = {number:g}" for key, number in value.model_dump(exclude_unset=True).items()]
        return f"`{{ {', '.join(given)} }}`" if given else ""
    return "" if value in (None, "", (), [], {}) else _toml(value)


def _toml(value: Any) -> str:
    return f"`{value:g}`" if isinstance(value, float) else f"`{json.dumps(value)}`"
