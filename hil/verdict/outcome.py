"""What a run leaves behind. Reports, comparisons and campaigns read nothing else."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from edge.site.file import Site
from edge.site.fleet import Floats
from hil.plant.protocol import Trace
from hil.scenario.limits import STOPPED
from hil.scenario.outside import Outside

Verdict = Literal["pass", "fail", "error"]


@dataclass(frozen=True, slots=True)
class Check:
    """One limit or expectation of the scenario, and how the run did against it."""

    name: str
    passed: bool
    value: float | None  # None if it was never reached or could not be measured
    low: float | None
    high: float | None
    unit: str
    detail: str = ""
    from_s: float | None = None  # when it began to be missed, for harm and for the curves of IEEE 1547

    def __str__(self) -> str:
        sides = [f"{word} {bound:g}" for word, bound in (("min", self.low), ("max", self.high)) if bound is not None]
        value = "no value" if self.value is None else f"{self.value:.4g} {self.unit}".strip()
        return f"{self.name}: {value}" + "".join(f"; {part}" for part in (", ".join(sides), self.detail) if part)


@dataclass(frozen=True, slots=True)
class Change:
    """A line of the controller's log, on the plant's clock."""

    time_s: float
    kind: Literal["mode", "raised", "cleared", "order"]
    name: str  # of the mode or the event, or the order's key
    der: str = ""
    detail: str = ""


def periods(changes: Sequence[Change]) -> list[tuple[Change, float]]:
    """Each mode and each event that was raised, with the time at which it ended. That is infinite if it never did."""
    found, ends_s, stop_s = [], dict[tuple[str, ...], float](), math.inf
    for change in reversed(changes):
        subject = ("mode",) if change.kind == "mode" else (change.name, change.der)
        if change.kind in ("mode", "raised"):
            found.append((change, min(ends_s.get(subject, math.inf), stop_s)))
        ends_s[subject] = change.time_s
        stop_s = change.time_s if change.name == STOPPED else stop_s  # a dead controller has no events
    return found[::-1]


@dataclass(frozen=True, slots=True)
class ModelHealth:
    """What the law said of its model in each cycle in which it ran."""

    time_s: Floats
    prediction_error: Floats
    no_change_error: Floats
    spectral_radius: Floats
    learned: Floats  # 1 or 0


@dataclass(frozen=True)
class Run:
    """How a record came about."""

    controller: str
    clock: str
    seed: int
    logged: bool  # whether the bench had the controller's log
    timing: dict[str, float | None] = field(default_factory=dict)  # keys end in their unit
    error: str | None = None  # why the bench cannot vouch for the record, so that there is no verdict
    doubt: str | None = None  # why it can vouch for a pass only
    options: dict[str, Any] = field(default_factory=dict)  # of the law, as far as the caller gave them
    site: dict[str, Any] = field(default_factory=dict)  # the tables of the site file that the controller had
    checked_site: Site | None = None  # the one that the scenario's orders are for
    outside: Outside | None = None  # the controller, if it is not the bench's own
    real_devices: tuple[str, ...] = ()  # each one in the loop, in words
    stopped_by: int = 0  # the signal that ended it early; what ran is measured, and has no verdict


@dataclass(frozen=True, kw_only=True)
class Outcome(Run):
    verdict: Verdict
    metrics: dict[str, float | None]
    checks: tuple[Check, ...]
    not_judged: tuple[str, ...]  # what needs a controller's log or a whole run, in a run that has none
    ders: tuple[str, ...]
    nominal_hz: float
    trace: Trace
    p_set_kw: Floats  # the setpoints in force in the plant, shaped like the trace
    q_set_kvar: Floats
    changes: tuple[Change, ...]
    model: ModelHealth | None  # in lockstep only
    droop_alone: "Outcome | None"  # the same run without a controller, if it was asked for or a limit needs it

    @property
    def failures(self) -> tuple[Check, ...]:
        return tuple(check for check in self.checks if not check.passed)

    @property
    def harms(self) -> tuple[Check, ...]:
        """The failures that show it worse off than on droop alone."""
        return tuple(check for check in self.failures if check.name.startswith(("no harm: ", "trip curves")))
