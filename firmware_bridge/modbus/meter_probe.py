"""Looking at a meter or a genset's controller. These calls block."""

import math
import statistics
import time
from dataclasses import dataclass

from akooc._files.builtin import builtin_files
from firmware_bridge.modbus.endpoint import parse_endpoint
from firmware_bridge.modbus.inverters import Readings
from firmware_bridge.modbus.messages import Failure, converse
from firmware_bridge.modbus.meter_map import SUNSPEC_MODELS
from firmware_bridge.modbus.meter_profile import MeterProfile
from firmware_bridge.modbus.meter_session import MeterSession
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.modbus.probe import TIMEOUT_S, Ask, Probe, WrongDevice, identify, link_error, patiently

LIVE_HZ, LIVE_V = (45.0, 65.0), (50.0, 1e6)


@dataclass(frozen=True, slots=True)
class MeterProbe:
    name: str  # of the profile
    profile: MeterProfile
    readings: Readings
    round_trip_s: float  # the median, less any time on a serial line
    timeout_s: float  # what the controller allows for that

    @property
    def signed(self) -> bool:
        """The device says what it is. Otherwise only its readings speak for the profile."""
        return self.profile.sunspec or bool(self.profile.signature)

    @property
    def live(self) -> bool:
        own = self.readings
        return LIVE_HZ[0] <= own.frequency_hz <= LIVE_HZ[1] and LIVE_V[0] <= own.voltage_v <= LIVE_V[1]


def probe_meter(settings: MeterSettings, timeout_s: float = TIMEOUT_S) -> MeterProbe:
    """Read a site's meter through its profile. Raises LinkError with the cause, and InputError for the profile."""
    session, round_trips = MeterSession(settings), list[float]()
    with patiently(settings, session.profile.request_gap_s, max(timeout_s, session.timeout_s), round_trips) as ask:
        try:
            return _read(settings.profile, session, ask, round_trips)
        except Failure as failure:
            raise link_error(settings, failure) from None


def identify_meter(url: str, unit: int = 1, timeout_s: float = TIMEOUT_S) -> list[MeterProbe]:
    """The built-in profiles that fit a device, the surest first. Raises LinkError if it answers nothing.

    A meter without a signature is known only by a plausible voltage and frequency, so it must be on a live bus.
    """
    parse_endpoint(url)
    candidates = [MeterSettings(name="device", url=url, unit=unit, profile=name) for name in builtin_files("meters")]
    fits, failures, round_trips = [], [], list[float]()
    with patiently(candidates[0], 0.0, timeout_s, round_trips) as ask:
        for settings in candidates:
            try:
                fits.append(_read(settings.profile, MeterSession(settings), ask, round_trips))
            except Failure as failure:  # some devices stay silent about an address that they do not have
                failures.append(failure)
    if not round_trips and all(failure.kind != "refused" for failure in failures):
        raise link_error(candidates[0], failures[0])
    fits = [fit for fit in fits if fit.live or (fit.signed and not fit.readings.voltage_v >= LIVE_V[0])]
    return sorted(fits, key=lambda fit: (not fit.live, not fit.signed))


def recognise(url: str, unit: int = 1, timeout_s: float = TIMEOUT_S) -> Probe | list[MeterProbe]:
    """An inverter, or else the profiles that fit a meter. Raises WrongDevice if it is neither, else LinkError."""
    try:
        found = identify(url, unit, timeout_s)
    except WrongDevice:
        if fits := identify_meter(url, unit, timeout_s):
            return fits
        raise
    only_a_meter = math.isnan(found.readings.p_w) and not set(found.models).isdisjoint(SUNSPEC_MODELS)
    return (only_a_meter and identify_meter(url, unit, timeout_s)) or found


def _read(name: str, session: MeterSession, ask: Ask, round_trips: list[float]) -> MeterProbe:
    session.now = time.monotonic()
    converse(session.poll(), ask)
    assert session.readings
    return MeterProbe(name, session.profile, session.readings, statistics.median_low(round_trips), session.timeout_s)
