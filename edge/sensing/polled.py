"""The readings of meters, genset controllers and inverters, as samples."""

import math
from array import array
from collections.abc import Sequence

from edge.sensing.inputs import Sample
from edge.site.file import Site
from firmware_bridge.modbus.inverters import InverterStatus, Readings, Resolution
from firmware_bridge.modbus.meters import MeterStatus

ROOT_3 = math.sqrt(3)


def sample_of(readings: Readings) -> Sample:
    """In single precision, as a PMU's are. Without a voltage, the current is known only if there is no power."""
    volts = readings.voltage_v
    amperes = [x / (ROOT_3 * volts) if volts else math.nan if x else 0.0 for x in (readings.p_w, -readings.q_var)]
    phase_v, active_a, reactive_a, hz = array("f", (volts / ROOT_3, *amperes, readings.frequency_hz))
    current_a = complex(active_a, reactive_a)
    return Sample(readings.at, readings.at, complex(phase_v), current_a, hz, True, False, 0, readings.resolution)


def stale_after_s(site: Site, resolution: Resolution) -> float:
    """The age at which a Modbus reading is stale."""
    return site.safety.stale_s + max(resolution.refresh_s, site.control.period_s)


class Polled:
    """Fills in the places that no PMU measures. Places are the DERs, and then `Site.meters`."""

    def __init__(self, site: Site) -> None:
        index = {meter.name: i for i, meter in enumerate(site.modbus_meters)}
        self._site = site
        self._places = [(i, index.get(point.meter or "")) for i, point in enumerate(site.points) if not point.pmu]

    def fill(
        self,
        samples: list[Sample | None],
        problems: list[str | None],
        inverters: Sequence[InverterStatus],
        meters: Sequence[MeterStatus],
        now: float,
    ) -> None:
        for place, meter in self._places:
            status = inverters[place] if meter is None else meters[meter]
            problems[place], readings = status.problem, status.readings
            if readings and not (status.problem and self._makes_way(place, readings, now)):
                samples[place] = sample_of(readings)

    def _makes_way(self, place: int, readings: Readings, now: float) -> bool:
        """Away from the DERs a sample hides its problem, so there a stale one is left out."""
        return place >= len(self._site.ders) and now - readings.at > stale_after_s(self._site, readings.resolution)
