"""What is measured during the active test, from any instrument, as the controller's samples."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from edge.sensing.alignment import Aligner
from edge.sensing.channels import AbsentChannelError, bind
from edge.sensing.inputs import Sample
from edge.sensing.polled import sample_of
from edge.site.file import Site
from edge.site.signals import Signal
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.modbus.inverters import Readings, Resolution
from firmware_bridge.modbus.meters import Devices

BLIND_S = 1.0  # without a sample, beyond the time between them
WATCHED = 6  # of a PMU's frames, whose mean stands for the present; a Modbus value is a mean already
HELD = 1.5  # refresh times, after which a repeated value counts as a new one


class Traces(NamedTuple):
    """The samples that have each quantity. They may come from three instruments."""

    voltage: list[Sample]
    frequency: list[Sample]
    power: list[Sample]

    @property
    def refresh_s(self) -> float:
        """Of the slowest; zero for PMUs."""
        return max(resolution(trace).refresh_s for trace in self)

    def live(self, now: float) -> bool:
        return all(is_live(trace, now) for trace in self)

    def latest(self) -> "Traces":
        return Traces(*(trace[-1 if resolution(trace).refresh_s else -WATCHED :] for trace in self))

    def forget(self) -> None:
        for trace, kept in zip(self, self.latest(), strict=True):
            trace[:] = kept

    def means(self) -> tuple[complex, float, float]:
        """The power, the line-to-line voltage and the frequency."""
        return (
            sum(sample.power_va for sample in self.power) / len(self.power),
            math.sqrt(3) * sum(abs(sample.voltage_v) for sample in self.voltage) / len(self.voltage),
            sum(sample.frequency_hz for sample in self.frequency) / len(self.frequency),
        )


def resolution(trace: Sequence[Sample]) -> Resolution:
    """All zero for a PMU."""
    return trace[-1].resolution if trace and trace[-1].resolution else Resolution(0.0)


def is_live(trace: Sequence[Sample], now: float) -> bool:
    return bool(trace) and now <= trace[-1].arrived_at + BLIND_S + 2 * resolution(trace).refresh_s


def read_signal(
    site: Site, aligner: Aligner, bits: Sequence[bool | None], since: float, signal: Signal | None
) -> bool | None:
    """None if there is no such signal, or it cannot be read. `bits` are in the order of `Site.register_bits`."""
    if signal and signal.modbus:
        bit = bits[site.register_bits.index(signal.modbus)]
        return None if bit is None else bit != signal.invert
    return aligner.signal(signal, since) if signal else None


class _Tap:
    """One instrument at one place."""

    def __init__(self, needs_q: bool) -> None:
        self.traces, self._needs_q = Traces([], [], []), needs_q
        self._polled_at = self._kept_at = -math.inf
        self._values = ""

    def add(self, sample: Sample) -> None:
        power = sample.power_va if self._needs_q else sample.power_va.real
        for trace, value in zip(self.traces, (sample.voltage_v, sample.frequency_hz, power), strict=True):
            if cmath.isfinite(value):
                trace.append(sample)

    def hear(self, readings: Readings | None) -> None:
        """Only new values are kept. They were renewed at some time since the poll before."""
        if readings is None or readings.at <= self._polled_at:
            return
        held_s, since_s = readings.resolution.refresh_s, readings.at - self._polled_at
        values = repr((readings.p_w, readings.q_var, readings.frequency_hz, readings.voltage_v))  # NaN equals itself
        if values != self._values or readings.at > self._kept_at + HELD * held_s:
            self.add(replace(sample_of(readings), time_s=readings.at - min(since_s, held_s) / 2))
            self._values, self._kept_at = values, readings.at
        self._polled_at = readings.at


class Recorder:
    def __init__(self, site: Site) -> None:
        self.aligner, count = Aligner(site), len(site.ders)
        self._points, meters = site.points, [meter.name for meter in site.modbus_meters]
        self._taps = [_Tap(needs_q=place < count) for place in range(len(self._points))]
        self._of_meters = [
            (tap, meters.index(p.meter)) for tap, p in zip(self._taps, self._points, strict=True) if p.meter
        ]
        # The inverter's own power stands in where its instrument has none, as it does for the controller.
        self._of_inverters = {
            i: self._taps[i] if der.measurement.own else _Tap(needs_q=True)
            for i, der in enumerate(site.ders)
            if not der.measurement.current
        }
        names = [genset.name for genset in site.gensets if genset.meter]
        self.gensets = {name: tap.traces.power for name, tap in zip(names, self._taps[count:], strict=False)}
        self._frequency = [i if k is None else count + k for i, k in enumerate(site.frequency_meters)]

    def of_der(self, index: int) -> Traces:
        voltage, _, power = self._taps[index].traces
        if voltage and not power and index in self._of_inverters:
            power = self._of_inverters[index].traces.power
        return Traces(voltage, self._taps[self._frequency[index]].traces.frequency, power)

    def take_frames(self, stream: int, frames: Sequence[DataFrame], now: float) -> None:
        self.aligner.take(stream, frames, now)
        for tap, point, its_stream in zip(self._taps, self._points, self.aligner.stream_of, strict=True):
            for frame in frames if its_stream == stream else ():
                try:
                    binding = bind(point, frame.configuration)
                except AbsentChannelError:
                    continue
                if (station := frame.stations[binding.station]).data_valid:
                    stamp_s, hz = frame.soc + frame.fraction_s, station.frequency_hz
                    tap.add(Sample(stamp_s, now, *binding.phasors(frame), hz, True, station.synchronised, 0))

    def take_readings(self, links: Devices, now: float) -> None:
        inverters, meters = links.status(now) if self._of_inverters else (), links.meter_status(now)
        for index, tap in self._of_inverters.items():
            tap.hear(inverters[index].readings)
        for tap, index in self._of_meters:
            tap.hear(meters[index].readings)

    def genset_power(self, name: str, now: float) -> complex | None:
        trace = self.gensets.get(name, [])
        return trace[-1].power_va if is_live(trace, now) else None
