"""Checks of one `[[meter]]`: whether it answers, fits its profile, and gives values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from akooc._files.errors import LinkError
from edge.commissioning.findings import Finding, failed, passed, power_words, skipped, warned
from edge.commissioning.inverters import PROFILE_FIX, Driven, check_latency, check_reach
from edge.commissioning.metering import from_readings, values_of
from edge.commissioning.refresh import check_refresh
from firmware_bridge.modbus.inverters import Readings
from firmware_bridge.modbus.meter_probe import LIVE_HZ, LIVE_V, MeterProbe, identify_meter, probe_meter
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.modbus.probe import WrongDevice

_QUANTITIES = ("voltage", "frequency", "P", "Q")


@dataclass(frozen=True, slots=True)
class Read:
    """What one meter gave."""

    settings: MeterSettings
    probe: MeterProbe | LinkError
    readings: Sequence[Readings]
    driven: Driven


def look_at(meter: MeterSettings) -> MeterProbe:
    """Raises WrongDevice if its profile does not fit, naming a built-in one that does."""
    try:
        found = probe_meter(meter)
    except WrongDevice as error:
        raise WrongDevice(f"{error}{_better_profile(meter)}") from None
    hz, volts = found.readings.frequency_hz, found.readings.voltage_v
    if LIVE_HZ[0] <= hz <= LIVE_HZ[1] or (found.signed and not found.readings.running):
        return found
    if (better := _better_profile(meter)) or abs(hz) > 0:  # a dead bus reads 0 Hz, or no value
        raise WrongDevice(f"through its profile it reads {hz:.4g} Hz and {volts:.4g} V{better}")
    return found


def _better_profile(meter: MeterSettings) -> str:
    fits = [fit.name for fit in identify_meter(meter.url, meter.unit) if fit.live]
    return f'; it fits profile = "{fits[0]}"' if fits else ""


def is_dead(readings: Readings) -> bool:
    """As a stopped set's controller is, or a meter on a bus that is switched off."""
    return not readings.running or (readings.voltage_v < LIVE_V[0] and not readings.frequency_hz > 0)


def check_meter(read: Read, used: bool, site_swing_hz: float) -> Iterator[Finding]:
    found, table = read.probe, "its [[meter]]"
    if isinstance(found, LinkError):
        yield from check_reach(found, table)
        return
    yield from check_reach(read.driven.unreached, table)
    known = "it says that it is" if found.signed else "it has no signature, and is read as"
    yield passed("identity", f"{known}: {found.profile.description or 'what its profile describes'}")
    yield check_latency(found, read.driven.dropped, table)
    if not read.readings:
        return
    yield _values(found, read.readings)
    yield check_refresh(read.readings, found.readings.resolution.refresh_s, table, used, site_swing_hz)
    if not used:
        yield warned("use", "nothing names it", "give it as the measurement of a DER, a genset or a load bus")


def _values(found: MeterProbe, readings: Sequence[Readings]) -> Finding:
    if is_dead(readings[-1]):
        return skipped("readings", "its bus is dead" if readings[-1].running else "it says that its set is stopped")
    has_q = found.profile.sunspec or found.profile.readings.q
    shares = dict(zip(_QUANTITIES[: 4 if has_q else 3], np.isnan(values_of(readings)).mean(axis=0), strict=False))
    if absent := {name: share for name, share in shares.items() if share}:
        detail = f'it gives "no value" for {", ".join(absent)}, in {max(absent.values()):.0%} of its replies'
        needed = any(share > 0.1 for name, share in absent.items() if name != "Q")
        fix = f"read its own display for an overflow or a lost phase, or {PROFILE_FIX}"
        return (failed if needed else warned)("readings", detail, fix)
    mean = from_readings(readings)
    return passed("readings", f"{power_words(mean.power_va)}, {mean.voltage_v:.5g} V, {mean.frequency_hz:.5g} Hz")
