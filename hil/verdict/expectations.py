"""A scenario's `[[expect]]` tables. Each thing that can be expected is a list of the spans in which it held."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hil.metrics.spans import Spans, joined, stretches
from hil.plant.build import initial_setpoints
from hil.scenario.file import Scenario
from hil.scenario.limits import Expect
from hil.verdict.outcome import Check, periods
from hil.verdict.record import ROUNDING_PU, Record

NOT_BACK = " did not go back to "


def expectation_checks(scenario: Scenario, record: Record) -> Iterator[tuple[Check, bool]]:
    """Each check, and whether it rests on the controller's log rather than on the plant."""
    log = periods(record.changes)
    for expect in scenario.expectations:
        where = f" at {expect.der}" if expect.der else ""
        if expect.mode:
            spans = joined((c.time_s, end_s) for c, end_s in log if c.kind == "mode" and c.name in expect.mode)
            yield _judge(f"mode {' or '.join(expect.mode)}", spans, expect, scenario), True
        if expect.event:
            raised = [(c, end_s) for c, end_s in log if c.name in expect.event and expect.der in (None, c.der)]
            spans = joined((change.time_s, end_s) for change, end_s in raised if end_s > change.time_s)
            check = _judge(f"event {' or '.join(expect.event)}{where}", spans, expect, scenario)
            named = [name for name in expect.event if len(expect.event) > 1 and any(c.name == name for c, _ in raised)]
            yield replace(check, detail=f"{', '.join(named)} {check.detail}".lstrip()), True
        if expect.reverted:
            yield _reverted(f"own setpoints{where}", record, expect, scenario), False
        if expect.no_writes:
            first_s, last_s = _window(expect, scenario)
            writes = record.write_s[(record.write_s >= first_s) & (record.write_s <= last_s)]
            name = f"writes from {first_s:g} s to {last_s:g} s"
            detail = f"the first at {writes[0]:.2f} s, the last at {writes[-1]:.2f} s" if len(writes) else ""
            yield Check(name, not len(writes), len(writes), None, 0, "", detail), False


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
    start_s = expect.start_s(scenario.event_s, scenario.control_start_s)
    return start_s + (expect.within_s or 0.0), expect.until_s or scenario.duration_s


def _reverted(subject: str, record: Record, expect: Expect, scenario: Scenario) -> Check:
    """A miss names the inverters that miss it by themselves."""
    spec, time_s, back = scenario.spec, [*record.trace.time_s.tolist(), math.inf], {}
    for k, (der, own) in enumerate(zip(spec.ders, initial_setpoints(spec), strict=True)):
        if expect.der in (None, der.name):
            off_kva = np.hypot(record.p_set_kw[:, k] - own.p_w / 1000, record.q_set_kvar[:, k] - own.q_var / 1000)
            back[der.name] = off_kva <= ROUNDING_PU * der.rating_kva

    def of(*ders: str) -> Check:
        rows = stretches(np.logical_and.reduce([back[der] for der in ders]))
        return _judge(subject, [(time_s[first], time_s[end]) for first, end in rows], expect, scenario)

    check = of(*back)
    if check.passed or expect.absent or not (late := [der for der in back if not of(der).passed]):
        return check
    when = f" within {expect.within_s:g} s" if expect.within_s else ""
    when += f" and stay there until {expect.until_s:g} s" if expect.until_s else ""
    return replace(check, detail=f"{', '.join(late)}{NOT_BACK}{'their' if late[1:] else 'its'} own setpoints{when}")
