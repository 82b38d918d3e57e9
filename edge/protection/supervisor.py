"""Which mode the controller is in. An event's class decides the response, and one table holds every transition."""

import math
from enum import IntEnum
from typing import NamedTuple

from edge.sensing.inputs import Inputs
from edge.sensing.monitor import Backoff
from edge.site.events import IN_CONTROL, Event, EventName, Events, Mode
from edge.site.file import LIST_THE_SOURCES, Site
from edge.site.guards import CLEAR_S, LASTING_S, NOTICE_S, RETRY_S, SETTLE_S, TRANSIENT_S

CONNECTING_S = 1.5  # at the start, devices get this long before their absence is news; a PMU's filter may take 1 s


class Severity(IntEnum):
    CLEAR = 0  # worth telling the operator, but control is whole
    IMPAIRED = 1  # control goes on with less
    BLIND = 2  # no new setpoint can be trusted for now
    UNSAFE = 3  # the microgrid is better off on droop alone


class EventClass(NamedTuple):
    severity: Severity
    linger_s: float  # it clears only after this long without being seen


EVENT_CLASSES = {
    EventName.PMU_RECONFIGURED: EventClass(Severity.CLEAR, CLEAR_S),
    EventName.INVERTER_RESTARTED: EventClass(Severity.CLEAR, CLEAR_S),
    EventName.ISLANDS_SPLIT: EventClass(Severity.CLEAR, 0.0),
    EventName.SOURCES_UNLISTED: EventClass(Severity.CLEAR, 0.0),
    EventName.TRIAL: EventClass(Severity.CLEAR, 0.0),
    EventName.FREQUENCY_HELD: EventClass(Severity.CLEAR, 0.0),
    EventName.VOLTAGE_HELD: EventClass(Severity.CLEAR, 0.0),
    EventName.ORDER_UNMET: EventClass(Severity.CLEAR, SETTLE_S),
    EventName.DER_UNLOADED: EventClass(Severity.CLEAR, 0.0),
    EventName.BATTERIES_FULL: EventClass(Severity.CLEAR, LASTING_S),
    EventName.BATTERIES_LOW: EventClass(Severity.CLEAR, LASTING_S),
    EventName.GENSET_LIMIT: EventClass(Severity.CLEAR, SETTLE_S),
    EventName.RESYNCING: EventClass(Severity.CLEAR, 0.0),
    EventName.IN_SYNC: EventClass(Severity.CLEAR, 0.0),
    EventName.RESYNC_FAILED: EventClass(Severity.CLEAR, NOTICE_S),
    EventName.DER_LIMITED: EventClass(Severity.CLEAR, 0.0),
    EventName.LIMITS_MISSING: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.METER_UNUSABLE: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.PMU_MISSING: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.PMU_INVALID: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.PMU_RANGE: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.PMU_SPIKE: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.PMU_FROZEN: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.PMU_DISAGREES: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.POWER_MISMATCH: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.TIME_SYNC_LOST: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.INVERTER_OFFLINE: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.INVERTER_NOT_ACTING: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.DER_TRIPPED: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.OVERLOAD: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.CYCLE_LATE: EventClass(Severity.IMPAIRED, CLEAR_S),
    EventName.DATA_STALE: EventClass(Severity.BLIND, TRANSIENT_S),
    EventName.DISTURBANCE: EventClass(Severity.BLIND, 0.0),
    EventName.PERMISSIVE_UNKNOWN: EventClass(Severity.BLIND, TRANSIENT_S),
    EventName.LAW_FAILED: EventClass(Severity.UNSAFE, SETTLE_S),
    EventName.GRID_TIED: EventClass(Severity.UNSAFE, TRANSIENT_S),
    EventName.ANOTHER_CONTROLLER: EventClass(Severity.UNSAFE, 0.0),
    EventName.NO_INVERTERS: EventClass(Severity.UNSAFE, 0.0),
    EventName.OSCILLATION: EventClass(Severity.UNSAFE, 0.0),
    EventName.CYCLE_STALLED: EventClass(Severity.UNSAFE, 0.0),
    EventName.STOPPING: EventClass(Severity.UNSAFE, 0.0),
}


class Transition(NamedTuple):
    sources: tuple[Mode, ...]
    severities: tuple[Severity, ...]  # the worst event must be one of these
    target: Mode
    dwell: str = ""  # the site's setting for how long that must have been so


_SOUND = (Severity.CLEAR, Severity.IMPAIRED)
_UNSOUND = (Severity.BLIND, Severity.UNSAFE)

# The first row that matches is taken. The key is the mode that is ordered, or else the site's `control.mode`.
TRANSITIONS = {
    "shadow": (
        Transition((Mode.WAITING,), _SOUND, Mode.SHADOW, "start_after_s"),
        Transition((Mode.SHADOW,), _UNSOUND, Mode.WAITING),
        Transition((Mode.CONTROL, Mode.DEGRADED, Mode.HOLD), tuple(Severity), Mode.FALLBACK),
        Transition((Mode.FALLBACK,), tuple(Severity), Mode.WAITING),  # once it has ramped out
    ),
    "control": (
        Transition((Mode.SHADOW,), tuple(Severity), Mode.WAITING),
        Transition((Mode.WAITING,), (Severity.CLEAR,), Mode.CONTROL, "start_after_s"),
        Transition((Mode.WAITING,), (Severity.IMPAIRED,), Mode.DEGRADED, "start_after_s"),
        Transition((Mode.CONTROL, Mode.DEGRADED, Mode.HOLD), (Severity.UNSAFE,), Mode.FALLBACK),
        Transition((Mode.CONTROL, Mode.DEGRADED), (Severity.BLIND,), Mode.HOLD),
        Transition((Mode.CONTROL, Mode.HOLD), (Severity.IMPAIRED,), Mode.DEGRADED),
        Transition((Mode.DEGRADED, Mode.HOLD), (Severity.CLEAR,), Mode.CONTROL),
        Transition((Mode.HOLD,), (Severity.BLIND,), Mode.FALLBACK, "hold_s"),
        Transition((Mode.FALLBACK,), (Severity.CLEAR,), Mode.CONTROL, "resume_s"),
        Transition((Mode.FALLBACK,), (Severity.IMPAIRED,), Mode.DEGRADED, "resume_s"),
    ),
}


class Decision(NamedTuple):
    mode: Mode
    reason: str
    events: Events
    raised: Events
    cleared: Events


_ALL_WELL = Decision(Mode.CONTROL, "all is well", (), (), ())
_UNLISTED = Event(EventName.SOURCES_UNLISTED, detail=f"no setpoint is written until you {LIST_THE_SOURCES}")


def wanted_mode(site: Site, inputs: Inputs) -> str:
    return (inputs.orders.mode or site.usual_mode) if site.control.all_sources_listed else "shadow"


class Supervisor:
    def __init__(self, site: Site) -> None:
        self._site, self._listed = site, site.control.all_sources_listed
        self._dwell_s = site.control.model_dump() | site.safety.model_dump()
        self._standing: dict[tuple[EventName, str], tuple[Event, float]] = {}
        self._told: dict[tuple[EventName, str], Event] = {}
        self._quiet_until = math.inf
        self._sound = False
        self._since = -math.inf  # when the events last turned sound or unsound
        self._slack_s = site.control.period_s / 2  # a dwell ends in the nearest cycle
        self._resuming = Backoff(site.safety.resume_s)
        self._mode = Mode.WAITING

    def decide(self, inputs: Inputs, seen: Events, writing: bool = False, reverting: bool = False) -> Decision:
        """Control begins later while an inverter is `reverting`, since all join more gently together than in turn."""
        now, wanted = inputs.now, wanted_mode(self._site, inputs)
        if not self._listed:
            seen = (*seen, _UNLISTED)
        leaving = wanted == "shadow" and self._mode is Mode.FALLBACK and writing
        if not (seen or self._standing or self._told) and self._mode is Mode.CONTROL and wanted == "control":
            return _ALL_WELL
        self._latch(now, seen)
        events = tuple(event for event, _ in self._standing.values())
        worst = max(events, key=lambda event: EVENT_CLASSES[event.name].severity, default=None)
        severity = EVENT_CLASSES[worst.name].severity if worst else Severity.CLEAR
        if (severity in _SOUND) != self._sound:
            self._sound, self._since = severity in _SOUND, now
        for row in () if leaving else TRANSITIONS[wanted]:
            if self._mode in row.sources and severity in row.severities:
                longer_s = RETRY_S if reverting and row.dwell and row.target in IN_CONTROL else 0.0
                if now - self._since + self._slack_s >= self._dwell_s.get(row.dwell, 0.0) + longer_s:
                    self._enter(row.target, now)
                break
        ordered_out = wanted == "shadow" and self._mode is Mode.FALLBACK
        reason = "ramping out, to shadow mode" if ordered_out else self._reason(worst, severity)
        return Decision(self._mode, reason, events, *self._news(now))

    def _enter(self, mode: Mode, now: float) -> None:
        """Control that keeps falling back waits ever longer, since coming and going is a swing."""
        if mode is Mode.FALLBACK:
            self._resuming.start(now)
            self._dwell_s["resume_s"] = self._resuming.wait_s
        self._mode = mode

    def _latch(self, now: float, seen: Events) -> None:
        self._standing |= {(event.name, event.der): (event, now) for event in seen}
        # While devices connect, there is no need to be slow in believing that they have.
        lingers = self._mode is not Mode.WAITING or (self._since > -math.inf and now >= self._quiet_until)
        self._standing = {
            key: (event, at)
            for key, (event, at) in self._standing.items()
            if now - at <= lingers * EVENT_CLASSES[event.name].linger_s
        }

    def _news(self, now: float) -> tuple[Events, Events]:
        """The events raised and those cleared since the operator was last told."""
        self._quiet_until = min(self._quiet_until, now + CONNECTING_S if self._mode is Mode.WAITING else now)
        if now < self._quiet_until:
            return (), ()
        told, self._told = self._told, {key: event for key, (event, _) in self._standing.items()}
        return (
            tuple(event for key, event in self._told.items() if key not in told),
            tuple(event for key, event in told.items() if key not in self._told),
        )

    def _reason(self, worst: Event | None, severity: Severity) -> str:
        if self._mode in (Mode.WAITING, Mode.FALLBACK) and severity in _SOUND:
            return "the data must stay good for a moment first"
        if worst and (severity > Severity.CLEAR or self._mode is not Mode.SHADOW):
            return worst.describe()
        return "computing setpoints and writing none" if self._mode is Mode.SHADOW else _ALL_WELL.reason
