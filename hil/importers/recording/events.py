"""The recorded events, as what a run is expected to show: each of them again, and no other."""

import math
from collections.abc import Iterator

from akooc._files.tables import Tables
from edge.site.events import EventName as Name
from edge.site.fleet import Flags
from edge.site.guards import RETRY_S, SETTLE_S
from edge.status.advice import Trouble
from hil.importers.recording.draft import Draft, end_of
from hil.importers.recording.instruments import DOUBTS
from hil.importers.recording.signals import Signals, Span

# These depend on the machine or on the controller's own timetable. A failed law fails any run.
NOT_COMPARED = (Name.CYCLE_LATE, Name.TRIAL, Name.SOURCES_UNLISTED, Name.LAW_FAILED)
_OF_THE_PROCESS = "it comes from the controller's machine or its SCADA link, so the scenario does not expect it"

_DEVICES = ("pmu-", "link-", "meter-", "inverter-", "der-", "controller-")
# The events that no sound plant raises by itself, and how the kinds of fault begin that can lead to each.
_CAUSES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys((*DOUBTS, Name.DATA_STALE, Name.PERMISSIVE_UNKNOWN), _DEVICES),
    **dict.fromkeys((Name.INVERTER_OFFLINE, Name.INVERTER_RESTARTED, Name.ANOTHER_CONTROLLER), _DEVICES[3:]),
    Name.INVERTER_NOT_ACTING: _DEVICES,
    Name.LIMITS_MISSING: ("battery-", "inverter-"),
    Name.ISLANDS_SPLIT: ("line-",),
    Name.DISTURBANCE: (),
    Name.LAW_FAILED: (),
}


def expectations(draft: Draft, end_s: float) -> list[Tables]:
    signals = draft.signals
    slack_s, ders = round(SETTLE_S + signals.slowest_s, 1), draft.spec.names("der")
    again: list[Tables] = []
    stood: dict[str, Flags] = {}
    for (name, subject), holds in signals.events.items():
        for span in signals.spans(holds, slack_s):
            what = f"{name}{f' at {subject}' * bool(subject)}, from {span.start_s:.1f} s"
            if name not in tuple(Name):
                why = _OF_THE_PROCESS if name in tuple(Trouble) else "this version has no such event"
                draft.missed.append(f"The event {what}: {why}.")
                continue
            if not _has_cause(name, subject, span, draft):
                detail = next(e.detail for e in signals.cycles["events"][span.rows.start] if e[:2] == (name, subject))
                draft.missed.append(f"The cause of {what}{f' ({detail})' * bool(detail)}. Add its [[fault]].")
            if name not in NOT_COMPARED:
                after_s = round(max(span.start_s - slack_s, 0.0), 1)
                # What stood from the start began earlier, and the bench may need as long to raise it.
                by_s = min((span.start_s or span.end_s) + slack_s, end_s)
                table = {"event": name, **({"der": subject} if subject in ders else {}), "after_s": after_s}
                again.append(table | {"within_s": math.floor(100 * (by_s - after_s)) / 100})
                stood[name] = stood.get(name, False) | holds
    again.sort(key=lambda table: table["after_s"])
    first_s = min(slack_s, end_s / 2)  # the bench begins on droop alone
    never = {"event": [name.value for name in Name if name not in (*stood, *NOT_COMPARED)], "after_s": first_s}
    between = [each for name, holds in stood.items() for each in _between(signals, name, holds, slack_s, end_s)]
    return [*again, *(table | {"absent": True} for table in (*between, never))]


def _between(signals: Signals, name: str, holds: Flags, slack_s: float, end_s: float) -> Iterator[Tables]:
    """An event takes longer to clear after a relapse, so its end gets more slack."""
    for span in signals.spans(~holds):
        after_s = round(span.start_s + slack_s + (RETRY_S if span.start_s else 0.0), 1)
        if after_s < (until_s := min(round(span.end_s - slack_s, 1), end_s)):
            yield {"event": name, "after_s": after_s, "until_s": until_s}


def _has_cause(name: str, subject: str, span: Span, draft: Draft) -> bool:
    if name not in _CAUSES or (name == Name.ISLANDS_SPLIT and not all(b.closed for b in draft.spec.branches)):
        return True
    return any(
        fault["kind"].startswith(_CAUSES[name])
        and (fault.get("target", subject) == subject or not subject)
        and fault["start_s"] - SETTLE_S <= span.start_s <= end_of(fault) + RETRY_S
        for fault in draft.faults
    )
