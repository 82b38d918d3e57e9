"""All the checks of a site, by device."""

import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

from akooc._files.errors import LinkError
from edge.commissioning.findings import Finding, failed, passed, skipped, warned
from edge.commissioning.inverters import NAMEPLATE_FIRST, Driven, check_inverter, implausible
from edge.commissioning.listen import Heard, listen, probe_all
from edge.commissioning.metering import from_inverter
from edge.commissioning.streams import check_stream
from edge.commissioning.wiring import Witness, check_wiring
from edge.sensing.alignment import Aligner
from edge.site.file import LIST_THE_SOURCES, Breaker, Site
from edge.site.meters import AXES
from edge.site.signals import RunningBit
from firmware_bridge.modbus.connection import SETTLE_S
from firmware_bridge.modbus.inverters import Readings
from firmware_bridge.modbus.links import open_inverters
from firmware_bridge.modbus.probe import Probe, probe


@dataclass(frozen=True, slots=True)
class Survey:
    """All that was read from a site's devices."""

    streams: Sequence[Heard]  # by [[pmu]]
    probes: Sequence[Probe | LinkError]  # by DER
    readings: Sequence[Sequence[Readings]]  # by DER, from while the PMUs were heard
    bits: Sequence[bool | None]  # in the order of `Site.register_bits`
    driven: Sequence[Driven] = ()  # by DER


def survey(site: Site, seconds: float, timeout_s: float, commanded: bool = False) -> Survey:
    """`commanded` says that a controller runs on this site file."""
    inverters, period_s = site.inverters(), site.control.period_s
    probes = probe_all([i.settings.url for i in inverters], lambda i: probe(inverters[i], period_s))
    readings: list[dict[float, Readings]] = [{} for _ in inverters]
    driven = [Driven("no reply yet", commanded=commanded)] * len(inverters)
    # These are the controller's own drivers. They write only what they are offered, and here that is nothing.
    with closing(open_inverters(inverters, site.register_bits, period_s)) as links:

        def read() -> None:
            for i, status in enumerate(links.status(time.monotonic())):
                if status.readings:
                    readings[i][status.readings.at] = status.readings
                cause = "unreached" if driven[i].unreached or status.online else "dropped"
                changes: dict[str, Any] = {cause: status.problem}
                driven[i] = replace(driven[i], **changes, commanded=driven[i].commanded or status.foreign_writes > 0)

        # One that is deaf after a connect, or behind a gateway that a dead unit holds up, takes some seconds.
        awaited = [i for i, each in enumerate(probes) if isinstance(each, Probe)]
        deadline = time.monotonic() + 2 * SETTLE_S
        while time.monotonic() < deadline and any(driven[i].unreached and not readings[i] for i in awaited):
            time.sleep(0.05)
            read()
        streams = listen(site.pmus, seconds, timeout_s, read)
        bits = links.bits(time.monotonic())
    return Survey(streams, probes, [list(kept.values()) for kept in readings], bits, driven)


def judge(site: Site, found: Survey) -> dict[str, list[Finding]]:
    """The findings, by what they are about."""
    streams = {heard.pmu.name: heard for heard in found.streams}
    probes = {der.name: each for der, each in zip(site.ders, found.probes, strict=True)}
    own = {
        der.name: from_inverter(readings or [each.readings])
        for der, each, readings in zip(site.ders, found.probes, found.readings, strict=True)
        if isinstance(each, Probe)
    }
    witnesses = {
        der.name: Witness(own[der.name], 1000 * der.rating_kva)
        for der in site.ders
        if der.name in own and not implausible(site, der, own[der.name])
    }
    findings = {f"stream {name}": list(check_stream(site, heard, found.streams)) for name, heard in streams.items()}
    for der, driven in zip_longest(site.ders, found.driven):
        inverter = list(check_inverter(site, der, probes[der.name], own.get(der.name), probes, driven or Driven()))
        wiring = [skipped("channels", "it has no PMU, and only a PMU's wiring is checked")]
        if der.measurement.pmu:
            wiring = list(check_wiring(site, der, streams[der.measurement.pmu], witnesses))
        if any(finding.detail == NAMEPLATE_FIRST for finding in inverter):
            wiring = [wiring[0], *(skipped(finding.check, NAMEPLATE_FIRST) for finding in wiring[1:])]
        findings[f"inverter {der.name}"], findings[f"measurement {der.name}"] = inverter, wiring
    return findings | {"site": [*_sources(site), *_signals(site, found)]}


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


def _signals(site: Site, found: Survey) -> Iterator[Finding]:
    aligner, bits = Aligner(site), iter(found.bits)
    for index, heard in enumerate(found.streams):
        aligner.take(index, heard.frames[-1:], 0.0)
    gensets = (genset for genset in site.gensets if genset.running)
    for signal in site.signals:
        check = f"breaker {signal.name}" if isinstance(signal, Breaker) else "permissive"
        check = f"genset {next(gensets).name}" if isinstance(signal, RunningBit) else check
        if signal.digital:
            state = aligner.signal(signal, 0.0)
            names = {n for h in found.streams if h.frames for s in h.configuration.stations for n in s.digital_names}
            offered = ", ".join(sorted(filter(None, names))[:20]) or "none"
            fix = f"name a digital channel that a PMU sends; there are: {offered}"
        else:
            state = None if (bit := next(bits)) is None else bit != signal.invert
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
