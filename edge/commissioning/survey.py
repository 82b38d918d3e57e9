"""Reading all of a site's devices for a few seconds."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from statistics import median
from typing import Generic, TypeVar

from akooc._files.errors import LinkError
from edge.commissioning.listen import TICK_S, Heard, listen, probe_all
from edge.commissioning.metering import Metered, from_readings
from edge.commissioning.refresh import swing_hz, undecided
from edge.site.file import Site
from firmware_bridge.modbus.connection import SETTLE_S
from firmware_bridge.modbus.inverters import Readings
from firmware_bridge.modbus.links import Links
from firmware_bridge.modbus.meter_probe import LIVE_HZ, MeterProbe, identify_meter, probe_meter
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.modbus.probe import Probe, WrongDevice, probe

_QUICKEST_S = 0.01  # a meter that is taken to refresh this often is polled as often as the driver can

Found = TypeVar("Found", Probe, MeterProbe)


@dataclass
class Polled(Generic[Found]):
    """What a Modbus device told a patient reader, and how it then fared with the controller's own driver."""

    probe: Found | LinkError
    relied_on: bool  # the controller runs on its readings
    readings: list[Readings] = field(default_factory=list)
    unreached: str | None = "no reply yet"  # why it never came online
    dropped: str | None = None  # why it went offline again
    commanded: bool = False  # a controller is running

    def note(self, readings: Readings | None, problem: str | None) -> None:
        if readings and not (self.readings and self.readings[-1].at == readings.at):
            self.readings.append(readings)
        if self.unreached:
            self.unreached = problem
        elif problem:
            self.dropped = problem

    @cached_property
    def metered(self) -> Metered:
        assert not isinstance(self.probe, LinkError)
        return from_readings(self.readings or [self.probe.readings])

    @property
    def awaited(self) -> bool:
        return bool(self.unreached) and not (isinstance(self.probe, LinkError) or self.readings)

    @property
    def undecided(self) -> bool:
        if isinstance(self.probe, LinkError) or self.dropped or not self.relied_on:
            return False
        return undecided(self.readings, self.probe.readings.resolution.refresh_s)


@dataclass(frozen=True)
class Survey:
    streams: Sequence[Heard]  # by [[pmu]]
    inverters: list[Polled[Probe]]  # by DER
    meters: list[Polled[MeterProbe]]  # by [[meter]]
    bits: Sequence[bool | None]  # in the order of `Site.register_bits`

    @cached_property
    def swing_hz(self) -> float:
        """How far the site's frequency has surely moved."""
        return median(swing_hz(each.readings) for each in self.inverters + self.meters)


def survey(site: Site, seconds: float, timeout_s: float, commanded: bool) -> Survey:
    """`commanded` says that a controller runs on this site file."""
    inverters, meters, used = site.inverters(), site.modbus_meters, {point.meter for point in site.points}
    probes = probe_all([each.settings.url for each in inverters], lambda i: probe(inverters[i], site.control.period_s))
    looks = probe_all([meter.url for meter in meters], lambda i: _look_at(meters[i]))
    of_ders = [Polled(p, der.measurement.own, commanded=commanded) for der, p in zip(site.ders, probes, strict=True)]
    of_meters = [Polled(look, meter.name in used) for meter, look in zip(meters, looks, strict=True)]
    eager = tuple(meter.model_copy(update={"refresh_s": _QUICKEST_S}) for meter in meters)
    # These are the controller's own drivers. They write only what they are offered, and here that is nothing.
    with closing(Links(site.model_copy(update={"modbus_meters": eager}).buses())) as links:

        def read() -> bool:
            for of_der, inverter in zip(of_ders, links.status(time.monotonic()), strict=True):
                of_der.note(inverter.readings, inverter.problem)
                of_der.commanded |= inverter.foreign_writes > 0
            for of_meter, meter in zip(of_meters, links.meter_status(time.monotonic()), strict=True):
                of_meter.note(meter.readings, meter.problem)
            return any(each.undecided for each in of_ders + of_meters)

        # One that is deaf after a connect, or behind a gateway that a dead unit holds up, takes some seconds.
        deadline = time.monotonic() + 2 * SETTLE_S
        while time.monotonic() < deadline and any(each.awaited for each in of_ders + of_meters):
            links.sleep(TICK_S)
            read()
        streams = listen(site.pmus, seconds, timeout_s, read, links.sleep)
        return Survey(streams, of_ders, of_meters, links.bits(time.monotonic()))


def _look_at(meter: MeterSettings) -> MeterProbe:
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
