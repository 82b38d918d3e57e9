"""What changed in a cycle, as the log, the page and the bench tell it."""

from dataclasses import dataclass
from typing import Literal

from edge.cycle.result import Cycle
from edge.site.events import Mode


@dataclass(frozen=True, slots=True)
class Change:
    at: float  # on the controller's monotonic clock
    kind: Literal["mode", "raised", "cleared"]
    name: str
    der: str = ""
    detail: str = ""


def changes(cycle: Cycle, previous_mode: Mode | None) -> list[Change]:
    now = cycle.inputs.now
    found = [Change(now, "cleared", event.name.value, event.der) for event in cycle.cleared]
    found += [Change(now, "raised", event.name.value, event.der, event.detail) for event in cycle.raised]
    if cycle.mode is not previous_mode:
        found.append(Change(now, "mode", cycle.mode.value, detail=cycle.reason))
    return found
