"""What the import works from, and what it has found so far."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from akooc._files.tables import Tables
from edge.site.fleet import Flags
from hil.faults import KINDS
from hil.importers.recording.signals import Signals
from hil.plant.elements import Element, Inverter
from hil.plant.spec import PlantSpec


@dataclass(slots=True)
class Draft:
    signals: Signals
    spec: PlantSpec  # the plant file that was given
    plant: Tables  # those of its copy
    faults: list[Tables] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)  # what could not be carried over
    files: dict[str, str] = field(default_factory=dict)  # the text of each, by name

    def fault(self, kind: str, target: str | None, start_s: float, end_s: float = math.inf, **settings: Any) -> None:
        """Measured numbers get no more digits than they deserve."""
        start_s = round(max(float(start_s), 0.0), 3)
        table = {"kind": kind, **({"target": target} if target else {}), "start_s": start_s}
        if end_s < math.inf:
            table["duration_s"] = round(max(float(end_s) - start_s, 0.01), 3)
        self.faults.append(
            table | {key: float(f"{x:.5g}") if isinstance(x, float) else x for key, x in settings.items()}
        )

    def misread(self, place: str) -> Flags:
        """When a fault that has been found spoils what is measured there."""
        time_s, margin_s = self.signals.time_s, self.signals.slowest_s
        spoiled = np.zeros(len(time_s), dtype=bool)
        for fault in (fault for fault in self.faults if fault.get("target") == place):
            harmless = fault["kind"] in ("pmu-sync-lost", "pmu-reconfigure")
            if KINDS[fault["kind"]].where in ("pmu", "link", "meter") and not harmless:
                spoiled |= (fault["start_s"] - margin_s <= time_s) & (time_s <= end_of(fault) + margin_s)
        return spoiled

    def inverter(self, name: str) -> Inverter:
        return next(der for der in self.spec.ders if der.name == name)

    def change(self, element: Element, **keys: Any) -> None:
        """Set keys of one element in the copy of the plant file."""
        rows = self.plant[type(element).__name__.lower()]
        next(row for row in rows if row["name"].strip() == element.name).update(keys)


def end_of(fault: Tables) -> float:
    return fault["start_s"] + fault.get("duration_s", math.inf)
