"""TOML files checked against a model, with every error reported at once."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from firmware_bridge.errors import InputError


class Section(BaseModel):
    """A table in a user's file. A key that nobody reads is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, populate_by_name=True)


S = TypeVar("S", bound=Section)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None


def validate(model: type[S], tables: Mapping[str, Any], origin: str | Path) -> S:
    """Check `tables` against `model`. `origin` names the file in messages."""
    try:
        return model.model_validate(tables)
    except ValidationError as error:
        lines = (f"{origin}: {'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors())
        raise InputError("\n".join(lines)) from None


def load_toml(model: type[S], path: Path) -> S:
    return validate(model, read_toml(path), path)
