"""A scenario's `[[expect]]` tables. Each thing that can be expected is a list of the spans in which it held."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hil.plant.build import initial_setpoints
from hil.scenario.file import Scenario
from hil.scenario.limits import STOPPED, Expect
from hil.verdict.outcome import Change, Check
from hil.verdict.record import ROUNDING_PU, Record

Spans = list[tuple[float, float]]
NOT_BACK = " did not go back to "


def expectation_checks(scenario: Scenario, record: Record) -> Iterator[tuple[Check, bool]]:
    """Each check, and whether it rests on the controller's log rather than on the plant."""
    for expect in scenario.expectations:
        where = f" at {expect.der}" if expect.der else ""
        if expect.mode:
            spans = _mode_spans(record.changes, expect.mode)
            yield _judge(f"mode {' or '.join(expect.mode)}", spans, expect, scenario), True
        if expect.event:
            spans = _event_spans(record.changes, expect.event, expect.der)
            check = _judge(f"event {' or '.join(expect.event)}{where}", spans, expect, scenario)
            raised = {c.name for c in record.changes if c.kind == "raised" and expect.der in (None, c.der)}
            named = [name for name in expect.event if name in raised and len(expect.event) > 1]
            yield replace(check, detail=f"{', '.join(named)} {check.detail}") if named else check, True
        if expect.reverted:
            yield _reverted(f"own setpoints{where}", record, expect, scenario), False
        if expect.no_writes:
            yield _no_writes(record, expect, scenario), False


def _judge(subject: str, spans: Spans, expect: Expect, scenario: Scenario) -> Check:
    end_s, start_s = scenario.duration_s, expect.start_s(scenario.event_s, scenario.control_start_s)
    seen = "held " + ", ".join(f"{a:.2f}-{min(b, end_s):.2f} s" for a, b in spans[:8]) if spans else "never held"
    if expect.at_end:
        wrong = any(last == math.inf for _, last in spans) == expect.absent
        name = f"{'no ' if expect.absent else ''}{subject} at the end"
        return Check(name, not wrong, float(not wrong), 1, None, "", seen)
    if expect.absent:
        first_s, last_s = _window(expect, scenario)
        overlaps = [min(b, last_s) - max(a, first_s) for a, b in spans if a <= last_s and b > first_s]
        name = f"no {subject} from {first_s:g} s to {last_s:g} s"
        return Check(name, not overlaps, float(sum(overlaps)), None, 0, "s", seen)
    # What has to last until `until_s` is reached only by the span that does last.
    reached = [a for a, b in spans if (b > start_s if expect.until_s is None else a <= expect.until_s <= b)]
    reaction_s = round(max(0.0, reached[0] - start_s), 6) if reached else None
    passed = reaction_s is not None and (expect.within_s is None or reaction_s <= expect.within_s)
    name = f"{subject} after {start_s:g} s" + (f", held to {expect.until_s:g} s" if expect.until_s else "")
    if expect.until_s and expect.within_s is None:
        return Check(name, reaction_s == 0, reaction_s, None, 0, "s", seen)
    return Check(name, passed, reaction_s, None, expect.within_s, "s", seen)


def _window(expect: Expect, scenario: Scenario) -> tuple[float, float]:
    return expect.start_s(scenario.event_s, scenario.control_start_s) + (
        expect.within_s or 0.0
    ), expect.until_s or scenario.duration_s


def _reverted(subject: str, record: Record, expect: Expect, scenario: Scenario) -> Check:
    """A miss names the inverters that miss it by themselves."""

    def of(der: str | None) -> Check:
        return _judge(subject, _reverted_spans(scenario, record, der), expect, scenario)

    check, ders = of(expect.der), [expect.der] if expect.der else scenario.spec.names("der")
    if check.passed or expect.absent or not (late := [der for der in ders if not of(der).passed]):
        return check
    when = f" within {expect.within_s:g} s" if expect.within_s else ""
    when += f" and stay there until {expect.until_s:g} s" if expect.until_s else ""
    return replace(check, detail=f"{', '.join(late)}{NOT_BACK}{'their' if late[1:] else 'its'} own setpoints{when}")


def _no_writes(record: Record, expect: Expect, scenario: Scenario) -> Check:
    first_s, last_s = _window(expect, scenario)
    writes = record.write_s[(record.write_s >= first_s) & (record.write_s <= last_s)]
    detail = f"the first at {writes[0]:.2f} s, the last at {writes[-1]:.2f} s" if len(writes) else ""
    return Check(f"writes from {first_s:g} s to {last_s:g} s", not len(writes), len(writes), None, 0, "", detail)


def _mode_spans(changes: Sequence[Change], modes: Sequence[str]) -> Spans:
    return _spans([(change.time_s, change.name in modes) for change in changes if change.kind == "mode"])


def _event_spans(changes: Sequence[Change], events: Sequence[str], der: str | None) -> Spans:
    active: set[tuple[str, str]] = set()
    states = {}  # by time, so that one event giving way to another in one cycle leaves no gap
    for change in changes:
        if change.kind == "mode" and change.name == STOPPED:
            active.clear()
        elif change.kind != "mode" and change.name in events and der in (None, change.der):
            (active.add if change.kind == "raised" else active.discard)((change.name, change.der))
        states[change.time_s] = bool(active)
    return _spans(list(states.items()))


def _reverted_spans(scenario: Scenario, record: Record, name: str | None) -> Spans:
    reverted = np.ones(len(record.trace.time_s), dtype=bool)
    for index, (der, own) in enumerate(zip(scenario.spec.ders, initial_setpoints(scenario.spec), strict=True)):
        if name in (None, der.name):
            off = np.hypot(record.p_set_kw[:, index] - own.p_w / 1000, record.q_set_kvar[:, index] - own.q_var / 1000)
            reverted &= off <= ROUNDING_PU * der.rating_kva
    edges = np.flatnonzero(np.diff(reverted, prepend=False))
    return _spans([(float(record.trace.time_s[row]), bool(reverted[row])) for row in edges])


def _spans(states: Sequence[tuple[float, bool]]) -> Spans:
    spans: Spans = []
    for time_s, holds in states:
        held = bool(spans) and spans[-1][1] == math.inf
        if holds and not held:
            spans.append((time_s, math.inf))
        elif held and not holds:
            spans[-1] = (spans[-1][0], time_s)
    return spans
