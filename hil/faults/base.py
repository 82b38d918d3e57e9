"""What all faults have in common."""

import math
from typing import ClassVar, Literal

from pydantic import NonNegativeFloat, PositiveFloat

from firmware_bridge.files.toml import Section

ALL = "all"


class Fault(Section):
    """A `[[fault]]` table. Each kind is a subclass, whose docstring's first line describes it in `akooc-hil list`."""

    where: ClassVar[Literal["pmu", "link", "inverter", "plant", "controller"]]
    aimed_at: ClassVar[Literal["der", "load", "bus", "branch", "site"]]  # what `target` names
    severity: ClassVar[dict[str, tuple[float, float]]] = {}  # the range of each setting in random mixes

    kind: str
    target: str = ALL
    start_s: NonNegativeFloat
    duration_s: PositiveFloat | None = None  # None: to the end of the run

    @property
    def end_s(self) -> float:
        return self.start_s + (self.duration_s or math.inf)

    def active(self, time_s: float) -> bool:
        return self.start_s <= time_s < self.end_s

    def hits(self, name: str) -> bool:
        return self.target in (ALL, name)
