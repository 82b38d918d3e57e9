"""Reading all of a site's devices for a few seconds."""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

from akooc._files.errors import LinkError
from edge.commissioning.inverters import Driven
from edge.commissioning.listen import Heard, listen, probe_all
from edge.commissioning.meters import Read, look_at
from edge.commissioning.refresh import undecided
from edge.site.file import Site
from firmware_bridge.modbus.connection import SETTLE_S
from firmware_bridge.modbus.inverters import Readings
from firmware_bridge.modbus.links import Links
from firmware_bridge.modbus.meter_probe import MeterProbe
from firmware_bridge.modbus.probe import Probe, probe

_QUICKEST_S = 0.01  # a meter that is taken to refresh this often is polled as often as the driver can


@dataclass(frozen=True, slots=True)
class Survey:
    """All that was read from a site's devices."""

    streams: Sequence[Heard]  # by [[pmu]]
    probes: Sequence[Probe | LinkError]  # by DER
    readings: Sequence[Sequence[Readings]]  # by DER, from while the PMUs were heard
    bits: Sequence[bool | None]  # in the order of `Site.register_bits`
    driven: Sequence[Driven] = ()  # by DER
    meters: Sequence[Read] = ()  # by [[meter]]


@dataclass(slots=True)
class _Log:
    """What the driver made of one device."""

    probe: Probe | MeterProbe | LinkError
    relied_on: bool  # the controller runs on its readings
    driven: Driven
    readings: list[Readings] = field(default_factory=list)

    def note(self, readings: Readings | None, problem: str | None, commanded: bool = False) -> None:
        if readings and not (self.readings and self.readings[-1].at == readings.at):
            self.readings.append(readings)
        if self.driven.unreached:
            self.driven = replace(self.driven, unreached=problem)
        elif problem:
            self.driven = replace(self.driven, dropped=problem)
        if commanded:
            self.driven = replace(self.driven, commanded=True)

    @property
    def awaited(self) -> bool:
        return not (isinstance(self.probe, LinkError) or self.readings) and bool(self.driven.unreached)

    @property
    def undecided(self) -> bool:
        if isinstance(self.probe, LinkError) or not self.relied_on:
            return False
        return undecided(self.readings, self.probe.readings.resolution.refresh_s)


def survey(site: Site, seconds: float, timeout_s: float, commanded: bool = False) -> Survey:
    """`commanded` says that a controller runs on this site file."""
    inverters, meters, period_s = site.inverters(), site.modbus_meters, site.control.period_s
    probes = probe_all([i.settings.url for i in inverters], lambda i: probe(inverters[i], period_s))
    looks = probe_all([meter.url for meter in meters], lambda i: look_at(meters[i]))
    unheard = Driven("no reply yet", commanded=commanded)
    of_ders = [_Log(each, der.measurement.own, unheard) for der, each in zip(site.ders, probes, strict=True)]
    of_meters = [_Log(each, True, unheard) for each in looks]
    logs, eager = of_ders + of_meters, tuple(meter.model_copy(update={"refresh_s": _QUICKEST_S}) for meter in meters)
    # These are the controller's own drivers. They write only what they are offered, and here that is nothing.
    with closing(Links(site.model_copy(update={"modbus_meters": eager}).buses())) as links:

        def read() -> bool:
            now = time.monotonic()
            for log, inverter in zip(of_ders, links.status(now), strict=True):
                log.note(inverter.readings, inverter.problem, inverter.foreign_writes > 0)
            for log, meter in zip(of_meters, links.meter_status(now), strict=True):
                log.note(meter.readings, meter.problem)
            return any(log.undecided and not log.driven.dropped for log in logs)

        # One that is deaf after a connect, or behind a gateway that a dead unit holds up, takes some seconds.
        deadline = time.monotonic() + 2 * SETTLE_S
        while time.monotonic() < deadline and any(log.awaited for log in logs):
            time.sleep(0.05)
            read()
        streams = listen(site.pmus, seconds, timeout_s, read)
        bits = links.bits(time.monotonic())
    reads = [
        Read(meter, look, log.readings, log.driven) for meter, look, log in zip(meters, looks, of_meters, strict=True)
    ]
    return Survey(streams, probes, [log.readings for log in of_ders], bits, [log.driven for log in of_ders], reads)
