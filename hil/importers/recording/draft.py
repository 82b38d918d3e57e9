"""What the import has found so far."""

import math
from dataclasses import dataclass, field
from typing import Any

from akooc._files.tables import Tables
from hil.plant.elements import Element
from hil.plant.spec import PlantSpec


@dataclass(slots=True)
class Draft:
    spec: PlantSpec  # the plant file that was given
    plant: Tables  # those of its copy
    faults: list[Tables] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)  # what could not be carried over

    def fault(self, kind: str, target: str | None, start_s: float, end_s: float = math.inf, **settings: Any) -> None:
        start_s = round(max(float(start_s), 0.0), 3)
        table = {"kind": kind, **({"target": target} if target else {}), "start_s": start_s}
        if end_s < math.inf:
            table["duration_s"] = round(max(float(end_s) - start_s, 0.01), 3)
        self.faults.append(table | {key: _short(value) for key, value in settings.items()})

    def change(self, element: Element, **keys: Any) -> None:
        """Set keys of one element in the copy of the plant file."""
        rows = self.plant[type(element).__name__.lower()]
        next(row for row in rows if row["name"].strip() == element.name).update(keys)


def _short(value: Any) -> Any:
    """A measured number, with no more digits than it deserves."""
    return float(f"{value:.5g}") if isinstance(value, float) else value


def window(fault: Tables) -> tuple[float, float]:
    return fault["start_s"], fault["start_s"] + fault.get("duration_s", math.inf)
