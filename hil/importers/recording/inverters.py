"""The faults of an inverter's Modbus interface and of its battery's figures, from what its driver said."""

import math
import re

import numpy as np

from edge.sensing.battery import JUMP_PCT
from edge.site.events import EventName
from edge.site.fleet import Floats
from edge.site.guards import CLEAR_S, LASTING_S, SETTLE_S, TRANSIENT_S
from hil.importers.recording.draft import Draft
from hil.importers.recording.instruments import Believed
from hil.importers.recording.signals import held

OBEYING_PU = 0.02  # of its rating, between the setpoint that it was sent and the one that its droop shows


def link_faults(draft: Draft, index: int) -> None:
    signals = draft.signals
    name, own = signals.places[index], signals.inverters[:, index]
    restarted, foreign = (np.diff(own[key], prepend=math.inf) > 0 for key in ("restarts", "foreign_writes"))
    settled = (signals.since(signals.resumed) > TRANSIENT_S) & ~signals.connecting
    for span in signals.spans(own["online"] == 0):
        if not len(words := own["problem"][span.rows][settled[span.rows]]):
            continue
        # The driver takes a moment to give it up, and another to find it again.
        start_s = np.fmin(own["read_s"][max(span.rows.start - 1, 0)], span.start_s - TRANSIENT_S)
        when = name, start_s, span.end_s - TRANSIENT_S / 2
        nearby = (span.start_s <= signals.time_s) & (signals.time_s <= span.end_s + CLEAR_S)
        if restarted[nearby].any():
            restarted &= ~nearby
            draft.fault("inverter-reboot", *when)
        elif code := re.search(r"refused with exception (\d+)", words[0]):
            writes_only = all("write" in each for each in words)
            draft.fault("inverter-exception", *when, code=min(max(int(code[1]), 1), 255), writes_only=writes_only)
        elif "connect" in words[0]:
            draft.fault("inverter-reset", *when)
        elif "reply" in words[0]:
            draft.fault("inverter-silent", *when)
    for at_s in signals.time_s[restarted]:
        draft.fault("inverter-reboot", name, at_s - TRANSIENT_S, at_s - TRANSIENT_S / 2)
    # One that trips drops its setpoint, which its driver counts as another's write.
    for span in signals.spans(foreign & (own["running"] != 0), SETTLE_S):
        draft.fault("inverter-other-writer", name, span.start_s - TRANSIENT_S, span.end_s)


def ignored_setpoints(draft: Draft, index: int, seen: Believed) -> None:
    """Only where the droop shows that the setpoint in force stood still, so a false alarm is not made true."""
    signals = draft.signals
    der, time_s, nominal_hz = signals.site.ders[index], signals.time_s, signals.site.nominal_hz
    hz_per_pu = der.droop.rated_hz(der.rating_kva, nominal_hz)
    shown = held(seen.kw[:, index] / der.rating_kva + (seen.hz[:, index] - nominal_hz) / hz_per_pu)
    sent = held(signals.inverters["sent_kw"][:, index]) / der.rating_kva
    blamed, misread = signals.stood([EventName.INVERTER_NOT_ACTING], der.name), draft.misread(der.name)
    for span in signals.spans(blamed, LASTING_S):
        if misread[at := span.rows.start]:
            continue
        first = np.flatnonzero(np.abs(sent[:at] - shown[at]) < OBEYING_PU).max(initial=0)
        if abs(sent[at] - shown[at]) > 3 * np.median(np.abs(shown[first : at + 1] - shown[at])) + OBEYING_PU:
            draft.fault("inverter-ignores", der.name, time_s[first] - CLEAR_S, span.end_s)


def battery_faults(draft: Draft, index: int) -> None:
    """A figure that jumps is played as a wrong one. The controller cannot tell that from a true one either."""
    signals, der = draft.signals, draft.signals.site.ders[index]
    own, plants = signals.inverters[:, index], draft.inverter(der.name)
    if not plants.battery:
        if not np.isnan(own["soc_pct"]).all():
            draft.missed.append(f"The state of charge of {der.name}: the plant file gives it no battery.")
        return
    soc_pct, limit_pct = held(own["soc_pct"]), held(np.minimum(100 * own["limit_kw"] / der.rating_kva, 100))
    if 0 <= soc_pct[0] <= 100:
        stated = plants.battery.model_dump(exclude_unset=True)
        draft.change(plants, battery=stated | {"soc_pct": round(float(soc_pct[0]), 2)})
    early_s = CLEAR_S  # they are read once a second
    for span in signals.spans(own["lacking"] == 1, CLEAR_S):
        reads = "refused" if "refused" in own["battery_problem"][span.rows.start] else "no-value"
        draft.fault("battery-figures", der.name, span.start_s - early_s, span.end_s - early_s, reads=reads)
    jumps = np.nan_to_num(_jumped(soc_pct)), np.nan_to_num(_jumped(limit_pct))
    for span in signals.spans((np.abs(jumps) > JUMP_PCT).any(axis=0) & (own["lacking"] == 0)):
        at = span.rows.start
        factor = np.nan_to_num(limit_pct[at] / max(limit_pct[at] - jumps[1][at], 1.0), nan=1.0)
        wrong = {"soc_pct": np.nan_to_num(soc_pct[at], nan=plants.battery.soc_pct), "limit_factor": factor}
        draft.fault("battery-figures", der.name, span.start_s - early_s, span.end_s - early_s, **wrong)


def _jumped(values_pct: Floats) -> Floats:
    """How far jumps alone have taken it from its first value."""
    steps = np.diff(values_pct, prepend=values_pct[0])
    return np.cumsum(steps * (np.abs(steps) > JUMP_PCT))
