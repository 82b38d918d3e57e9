"""A frozen dataclass for values that are made for every frame, request or cycle."""

from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True)
def value(cls: type[T]) -> type[T]:
    """Only the type checker holds it frozen, since `frozen=True` makes each one several times dearer to build."""
    return dataclass(slots=True, unsafe_hash=True)(cls)
