"""All the checks of a site, by device."""

from collections.abc import Iterator, Mapping
from itertools import zip_longest
from statistics import median

from edge.commissioning.comparison import COARSE_HZ, Instrument, check_resolution, compare, compare_alone
from edge.commissioning.findings import Finding, any_failed, failed, passed, skipped, warned
from edge.commissioning.gensets import check_genset
from edge.commissioning.inverters import NAMEPLATE_FIRST, TABLE, Driven, check_inverter, implausible
from edge.commissioning.metering import Metered, from_readings
from edge.commissioning.meters import check_meter, is_dead
from edge.commissioning.refresh import check_refresh, swing_hz
from edge.commissioning.streams import check_stream
from edge.commissioning.survey import Survey
from edge.commissioning.wiring import check_wiring
from edge.sensing.alignment import Aligner
from edge.site.file import LIST_THE_SOURCES, Breaker, Der, Site
from edge.site.meters import AXES, GensetMeter, Meter
from edge.site.signals import RunningBit, Signal
from firmware_bridge.modbus.probe import Probe


def judge(site: Site, found: Survey) -> dict[str, list[Finding]]:
    """The findings, by what they are about."""
    probes = {der.name: each for der, each in zip(site.ders, found.probes, strict=True)}
    own = {
        der.name: from_readings(readings or [each.readings])
        for der, each, readings in zip(site.ders, found.probes, found.readings, strict=True)
        if isinstance(each, Probe)
    }
    swing = median(map(swing_hz, [*found.readings, *(read.readings for read in found.meters)]))
    used = {point.meter for point in site.points}
    findings = {f"stream {heard.pmu.name}": list(check_stream(site, heard, found.streams)) for heard in found.streams}
    for read in found.meters:
        findings[f"meter {read.settings.name}"] = list(check_meter(read, read.settings.name in used, swing))
    plausible = {d.name: own[d.name] for d in site.ders if d.name in own and not implausible(site, d, own[d.name])}
    places = _Places(site, found, plausible, findings)
    for der, readings, driven in zip_longest(site.ders, found.readings, found.driven):
        probe = probes[der.name]
        inverter = list(check_inverter(site, der, probe, own.get(der.name), probes, driven or Driven()))
        if isinstance(probe, Probe):
            stated_s = probe.readings.resolution.refresh_s
            inverter.append(check_refresh(readings, stated_s, TABLE, der.measurement.own, swing))
        measurement = places.of_der(der)
        if any(finding.detail == NAMEPLATE_FIRST for finding in inverter):
            measurement = [f if f.check == "channels" else skipped(f.check, NAMEPLATE_FIRST) for f in measurement]
        findings[f"inverter {der.name}"], findings[f"measurement {der.name}"] = inverter, measurement
    signals = list(zip(site.signals, _states(site, found), strict=True))
    for genset in site.gensets:
        measurement, power_va = places.check(genset.meter) if genset.meter else ([], None)
        bit = next((state for signal, state in signals if signal is genset.running), None)
        findings[f"genset {genset.name}"] = [*check_genset(genset, bit, power_va), *measurement]
    checked = [der.measurement for der in site.ders] + [bus.measurement for bus in site.load_buses]
    checked += [genset.measurement for genset in site.gensets if genset.measurement]
    apart = {der.frequency.name for der in site.ders if der.frequency and not any(map(der.frequency.is_at, checked))}
    sources = [meter for meter in site.meters if meter.name in apart]
    findings |= {f"bus {bus.name}": places.check(bus)[0] for bus in (*site.load_buses, *sources)}
    return findings | {"site": [*_sources(site), *_signals(site, found, signals)]}


class _Places:
    """Checks whatever measures each place. `inverters` has their plausible readings, and `devices` the findings."""

    def __init__(
        self, site: Site, found: Survey, inverters: Mapping[str, Metered], devices: Mapping[str, list[Finding]]
    ) -> None:
        self._site, self._inverters = site, inverters
        self._streams = {heard.pmu.name: heard for heard in found.streams}
        self._meters = {
            read.settings.name: read
            for read in found.meters
            if read.readings and not any_failed(devices[f"meter {read.settings.name}"])
        }

    def of_der(self, der: Der) -> list[Finding]:
        findings = list(compare_alone(self._site, der, self._inverters)) if der.measurement.own else self.check(der)[0]
        steps_hz = {name: read.readings[-1].resolution.step_hz for name, read in self._meters.items()}
        source, site = der.frequency or der.measurement, self._site
        of_sets = {genset.measurement.meter for genset in site.gensets if genset.measurement}
        finer = next((name for name, step in steps_hz.items() if step < COARSE_HZ and name not in of_sets), None)
        if source.meter in steps_hz:
            findings.append(check_resolution(steps_hz[source.meter], finer))
        elif source.own and der.name in self._inverters:
            findings.append(check_resolution(self._inverters[der.name].step_hz, finer))
        return findings

    def check(self, place: Der | Meter) -> tuple[list[Finding], complex | None]:
        """With the power there, if it is known."""
        point, findings = place.measurement, list[Finding]()
        if point.pmu:
            findings, metered = check_wiring(self._site, place, self._streams[point.pmu])
            if metered is None:
                return findings, None
            instrument = Instrument(metered, point)
        elif not (read := self._meters.get(point.meter or "")):
            return [skipped("scaling", f"put the meter '{point.meter}' right first")], None
        else:
            instrument = Instrument(from_readings(read.readings), read.settings)
            if isinstance(place, GensetMeter) and is_dead(read.readings[-1]):
                return [skipped("scaling", "check again while it carries load")], instrument.metered.power_va
        findings += compare(self._site, place, instrument, self._inverters, not any_failed(findings))
        return findings, instrument.metered.power_va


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


def _states(site: Site, found: Survey) -> Iterator[bool | None]:
    """In the order of `Site.signals`."""
    aligner, bits = Aligner(site), iter(found.bits)
    for index, heard in enumerate(found.streams):
        aligner.take(index, heard.frames[-1:], 0.0)
    for signal in site.signals:
        if signal.digital:
            yield aligner.signal(signal, 0.0)
        else:
            yield None if (bit := next(bits)) is None else bit != signal.invert


def _signals(site: Site, found: Survey, signals: list[tuple[Signal, bool | None]]) -> Iterator[Finding]:
    gensets = (genset for genset in site.gensets if genset.running)
    for signal, state in signals:
        check = f"breaker {signal.name}" if isinstance(signal, Breaker) else "permissive"
        check = f"genset {next(gensets).name}" if isinstance(signal, RunningBit) else check
        if signal.digital:
            names = {n for h in found.streams if h.frames for s in h.configuration.stations for n in s.digital_names}
            offered = ", ".join(sorted(filter(None, names))[:20]) or "none"
            fix = f"name a digital channel that a PMU sends; there are: {offered}"
        else:
            fix = "check its url, unit and address, which counts from 0"
        if state is None:
            yield failed(check, "it cannot be read", fix)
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
        yield warned("permissive", "there is none, so nothing stops control while the site is tied to the grid", fix)
