"""All the checks of a site, by device."""

import math
from collections.abc import Iterator
from functools import partial
from statistics import median

from akooc._files.errors import LinkError
from edge.commissioning.comparison import Comparison
from edge.commissioning.findings import COARSE_HZ, Finding, any_failed, failed, passed, skipped, warned
from edge.commissioning.gensets import check_genset
from edge.commissioning.inverters import NAMEPLATE_FIRST, check_inverter, implausible
from edge.commissioning.meters import check_meter, is_dead
from edge.commissioning.streams import check_stream
from edge.commissioning.survey import Polled, Survey
from edge.commissioning.traces import read_signal
from edge.commissioning.wiring import check_wiring
from edge.sensing.alignment import Aligner
from edge.site.file import LIST_THE_SOURCES, Breaker, Der, Site
from edge.site.meters import AXES, GensetMeter, Meter
from edge.site.signals import RunningBit
from firmware_bridge.modbus.meter_probe import MeterProbe
from firmware_bridge.modbus.probe import Probe

_ALONE = (
    "it is measured only by itself, so an error in the scale of its voltage or power goes unseen, here and in "
    "operation. Compare its readings once with a portable meter"
)


class Check:
    def __init__(self, site: Site, found: Survey) -> None:
        self._site, self._found, aligner = site, found, Aligner(site)
        for index, heard in enumerate(found.streams):
            aligner.take(index, heard.frames[-1:], 0.0)
        self._reads = partial(read_signal, site, aligner, found.bits, 0.0)
        self._streams = {heard.pmu.name: heard for heard in found.streams}
        meters = {meter.name: each for meter, each in zip(site.modbus_meters, found.meters, strict=True)}
        self._of_meters = {name: list(check_meter(each, found.swing_hz)) for name, each in meters.items()}
        # Only sound meters and plausible readings are compared with anything.
        self._meters = {n: each for n, each in meters.items() if each.readings and not any_failed(self._of_meters[n])}
        self._inverters = {
            der.name: each.metered
            for der, each in zip(site.ders, found.inverters, strict=True)
            if isinstance(each.probe, Probe) and not implausible(site, der, each.metered)
        }

    def findings(self) -> dict[str, list[Finding]]:
        """By what they are about."""
        site, found = self._site, self._found
        findings = {f"stream {each.pmu.name}": list(check_stream(site, each, found.streams)) for each in found.streams}
        findings |= {f"meter {name}": each for name, each in self._of_meters.items()}
        for der, polled in zip(site.ders, found.inverters, strict=True):
            inverter, measurement = list(check_inverter(site, der, polled, found)), list(self._of_der(der))
            if any(finding.detail == NAMEPLATE_FIRST for finding in inverter):
                measurement = [f if f.check == "channels" else skipped(f.check, NAMEPLATE_FIRST) for f in measurement]
            findings[f"inverter {der.name}"], findings[f"measurement {der.name}"] = inverter, measurement
        for genset in site.gensets:
            measurement, power_va = self._instrument(genset.meter) if genset.meter else ([], None)
            state = check_genset(genset, self._reads(genset.running), power_va)
            findings[f"genset {genset.name}"] = [*state, *measurement]
        checked = [der.measurement for der in site.ders] + [bus.measurement for bus in site.load_buses]
        checked += [genset.measurement for genset in site.gensets if genset.measurement]
        apart = {d.frequency.name for d in site.ders if d.frequency and not any(map(d.frequency.is_at, checked))}
        for bus in (*site.load_buses, *(meter for meter in site.meters if meter.name in apart)):
            findings[f"bus {bus.name}"] = self._instrument(bus)[0]
        findings["site"] = [*_sources(site), *self._signals()]
        if wrong := _wrong_nominal(site, found):
            for each in findings.values():
                each[:] = [skipped(f.check, "put nominal_hz right first") if f.check == "droop" else f for f in each]
            return {"site file": [wrong]} | findings
        return findings

    def _instrument(self, place: Der | Meter) -> tuple[list[Finding], complex | None]:
        """With the power there, if it is known."""
        point, findings = place.measurement, list[Finding]()
        if point.pmu:
            findings, metered = check_wiring(self._site, place, self._streams[point.pmu])
            if metered is None:
                return findings, None
        elif meter := self._meters.get(point.meter or ""):
            metered = meter.metered
            if isinstance(place, GensetMeter) and is_dead(meter.readings[-1]):
                return [skipped("scaling", "check again while it carries load")], metered.power_va
        else:
            return [skipped("scaling", f"put the meter '{point.meter}' right first")], None
        findings += Comparison(self._site, place, metered, self._inverters).findings(not any_failed(findings))
        return findings, metered.power_va

    def _of_der(self, der: Der) -> Iterator[Finding]:
        own, source = self._inverters.get(der.name), der.frequency or der.measurement
        if der.measurement.own and own and own.voltage_v > 0:
            alone = Comparison(self._site, der, own, self._inverters)
            yield alone.voltage_among_others()
            yield from [alone.frequency()] if math.isfinite(own.frequency_hz) else ()
        yield from [skipped("witness", _ALONE)] if der.measurement.own else self._instrument(der)[0]
        if source.meter in self._meters:
            yield self._resolution(self._meters[source.meter].metered.step_hz)
        elif source.own and own:
            yield self._resolution(own.step_hz)

    def _resolution(self, step_hz: float) -> Finding:
        """Of the frequency that a DER is steered on."""
        detail = "its frequency is read " + (f"in steps of {step_hz:g} Hz" if step_hz else "at full resolution")
        if step_hz < COARSE_HZ:
            return passed("resolution", detail)
        detail += ", which is too coarse to steer on. The controller then restores by the power alone, and cannot"
        of_sets = {genset.measurement.meter for genset in self._site.gensets if genset.measurement}
        fine = (name for name, each in self._meters.items() if each.metered.step_hz < COARSE_HZ)
        finer = next((name for name in fine if name not in of_sets), "NAME")
        key = f'frequency = {{ meter = "{finer}" }}'
        fix = f"give this DER {key}: a finer meter, or a PMU, that is always in its island"
        return warned("resolution", f"{detail} correct an error of under {step_hz / 2:g} Hz", fix)

    def _signals(self) -> Iterator[Finding]:
        site = self._site
        stations = [s for heard in self._found.streams if heard.frames for s in heard.configuration.stations]
        offered = ", ".join(sorted({name for s in stations for name in s.digital_names if name})[:20]) or "none"
        checks = [f"breaker {each.name}" for each in site.breakers]
        checks += [f"genset {each.name}" for each in site.gensets if each.running]
        for check, signal in zip([*checks, "permissive"], site.signals, strict=False):
            state = self._reads(signal)
            if state is None and signal.digital:
                fix = f"name a digital channel that a PMU sends; there are: {offered}"
                yield failed(check, "it cannot be read", fix)
            elif state is None:
                yield failed(check, "it cannot be read", "check its url, unit and address, which counts from 0")
            elif isinstance(signal, Breaker):
                yield passed(check, "it reads closed" if state else "it reads open")
            elif isinstance(signal, RunningBit):
                yield passed(check, f"it reads {'running' if state else 'stopped'}; see that the set is")
            elif state:
                yield passed(check, "it says that the site is islanded")
            else:
                fix = f"if the site is islanded now, set invert = {str(not signal.invert).lower()}"
                yield warned(check, "it says that the site is tied to the grid, so there would be no control", fix)
        if site.permissive is None:
            fix = "unless the site can never be tied to a grid, add [permissive]"
            detail = "there is none, so nothing stops control while the site is tied to the grid"
            yield warned("permissive", detail, fix)


def _wrong_nominal(site: Site, found: Survey) -> Finding | None:
    polled: list[Polled[Probe] | Polled[MeterProbe]] = [*found.inverters, *found.meters]
    read = [each.metered.frequency_hz for each in polled if not isinstance(each.probe, LinkError)]
    read += [each.frequency_hz for heard in found.streams if heard.frames for each in heard.frames[-1].stations]
    live, other = [hz for hz in read if hz > 0], 60 if site.nominal_hz == 50 else 50
    if not live or abs(median(live) / other - 1) > 0.05:
        return None
    detail = f"the file has {site.nominal_hz} Hz, and the devices read {median(live):.1f} Hz"
    return failed("nominal_hz", detail, f"set nominal_hz = {other}, and check again before you change anything else")


def _sources(site: Site) -> Iterator[Finding]:
    if site.control.all_sources_listed:
        names = ", ".join(genset.name for genset in site.gensets) or "none"
        yield passed("sources", f"the file states that all are listed; its gensets: {names}")
    else:
        detail = "the file does not state that all are listed, so no setpoint will be written"
        yield warned("sources", detail, LIST_THE_SOURCES)
    for genset in site.gensets:
        for axis, may_hold, mode in zip(AXES, genset.may_hold, (genset.governor, genset.regulator), strict=True):
            if not may_hold or site.control.why_unregulated(axis):
                continue
            seen = bool(genset.running or genset.measurement)
            when = "is not regulated while it runs" if seen else "is never regulated"
            detail = f"{genset.why_held(axis, seen)}. So the {axis} {when}"
            fix = "give it a running bit or a measurement" if mode else "state how it is set"
            yield passed("sources", detail) if mode and seen else warned("sources", detail, fix)
