"""Checks of one `[[meter]]`: whether it answers, fits its profile, and gives values."""

from collections.abc import Iterator

import numpy as np

from akooc._files.errors import LinkError
from edge.commissioning.findings import PROFILE_FIX, Finding, failed, passed, power_words, skipped, warned
from edge.commissioning.inverters import check_latency, check_reach
from edge.commissioning.metering import values_of
from edge.commissioning.refresh import check_refresh
from edge.commissioning.survey import Polled
from firmware_bridge.modbus.inverters import Readings
from firmware_bridge.modbus.meter_probe import LIVE_V, MeterProbe

_QUANTITIES = ("voltage", "frequency", "P", "Q")


def is_dead(readings: Readings) -> bool:
    """As a stopped set's controller is, or a meter on a bus that is switched off."""
    return not readings.running or (readings.voltage_v < LIVE_V[0] and not readings.frequency_hz > 0)


def check_meter(polled: Polled[MeterProbe], swing_hz: float) -> Iterator[Finding]:
    found, table = polled.probe, "its [[meter]]"
    if isinstance(found, LinkError):
        yield from check_reach(found, table)
        return
    yield from check_reach(polled.unreached, table)
    known = "it matches its profile" if found.signed else "no register confirms its profile"
    yield passed("identity", f"{known} ({found.profile.description})" if found.profile.description else known)
    yield check_latency(found, polled.dropped, table)
    if not polled.readings:
        return
    yield _values(found, polled)
    yield check_refresh(polled.readings, found.readings.resolution.refresh_s, table, polled.relied_on, swing_hz)
    if not polled.relied_on:
        yield warned("use", "nothing names it", "give it as the measurement of a DER, a genset or a load bus")


def _values(found: MeterProbe, polled: Polled[MeterProbe]) -> Finding:
    readings, mean = polled.readings, polled.metered
    if is_dead(readings[-1]):
        return skipped("readings", "its bus is dead" if readings[-1].running else "it says that its set is stopped")
    has_q = found.profile.sunspec or found.profile.readings.q
    shares = dict(zip(_QUANTITIES[: 4 if has_q else 3], np.isnan(values_of(readings)).mean(axis=0), strict=False))
    if absent := {name: share for name, share in shares.items() if share}:
        detail = f'it gives "no value" for {", ".join(absent)}, in {max(absent.values()):.0%} of its replies'
        needed = any(share > 0.1 for name, share in absent.items() if name != "Q")
        fix = f"read its own display for an overflow or a lost phase, or {PROFILE_FIX}"
        return (failed if needed else warned)("readings", detail, fix)
    return passed("readings", f"{power_words(mean.power_va)}, {mean.voltage_v:.5g} V, {mean.frequency_hz:.5g} Hz")
