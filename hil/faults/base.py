"""What all faults have in common."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable
from typing import ClassVar, Generic, Literal, TypeVar

from pydantic import ConfigDict, NonNegativeFloat, PositiveFloat

from akooc._files.toml import Section

ALL = "all"

T = TypeVar("T")


class Fault(Section):
    """A `[[fault]]` table in a scenario."""

    model_config = ConfigDict(defer_build=True)  # a run uses few of the kinds

    where: ClassVar[Literal["pmu", "link", "meter", "inverter", "plant", "controller"]]
    # By `target`. A "reading" is whatever is measured over Modbus, and a "meter" leaves out the inverters' own.
    aimed_at: ClassVar[
        Literal["der", "load", "bus", "branch", "tie", "diesel", "pv", "motor", "reading", "meter", "site"]
    ]
    words: ClassVar[str]  # what happens, as a step of a report, with {} for the target
    severity: ClassVar[dict[str, tuple[float, float]]] = {}  # the range of each setting in random mixes
    drawn: ClassVar[bool] = True  # whether random mixes can make one up

    kind: str  # one of the kinds below
    target: str = ALL  # the name of what it hits; by default, all that it can
    start_s: NonNegativeFloat  # when it begins
    duration_s: PositiveFloat | None = None  # by default, it lasts to the end of the run

    def __init_subclass__(cls, kind: str | None = None, words: str = "") -> None:
        """A subclass that names its `kind` is one that users can give. Its docstring's first line describes it."""
        if kind:
            cls.__annotations__["kind"], cls.kind = Literal[kind], kind
            cls.words = words

    @property
    def end_s(self) -> float:
        return self.start_s + (self.duration_s or math.inf)

    def active(self, time_s: float) -> bool:
        return self.start_s <= time_s < self.end_s

    def hits(self, name: str) -> bool:
        return self.target in (ALL, name)


class Roster(Generic[T]):
    """Picks the entries whose fault is active, at a cost that does not grow with the faults of a long run."""

    def __init__(self, entries: Iterable[T], fault_of: Callable[[T], Fault]) -> None:
        self._entries = [(fault_of(entry), entry) for entry in entries]
        self._edges = sorted({-math.inf, math.inf, *(t for f, _ in self._entries for t in (f.start_s, f.end_s))})
        self._from_s = self._until_s = -math.inf
        self._active: list[T] = []

    def at(self, time_s: float) -> list[T]:
        if not self._from_s <= time_s < self._until_s:
            edge = bisect_right(self._edges, time_s)
            self._from_s, self._until_s = self._edges[edge - 1 : edge + 1]
            self._active = [entry for fault, entry in self._entries if fault.active(time_s)]
        return self._active
