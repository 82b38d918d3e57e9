"""Load and PV power over time, from CSV files."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from edge.laws.protocol import Floats
from hil.plant.elements import Load, Pv


@dataclass(frozen=True, slots=True)
class Curve:
    time_s: Floats
    p_kw: Floats


def read_curves(elements: Iterable[Load | Pv], path: Path) -> dict[str, Curve]:
    return {}
