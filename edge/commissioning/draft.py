"""A site file in the making: what the user said, and what the devices add to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from akooc._files.errors import LinkError
from edge.commissioning.channels import choices
from edge.commissioning.findings import power_words
from edge.commissioning.listen import Heard, listen, probe_all
from edge.commissioning.metering import Metered, from_pmu, from_readings, same_power
from edge.sensing.channels import AbsentChannelError, bind
from edge.site.meters import Genset, Measurement
from firmware_bridge.modbus.meter_probe import MeterProbe, identify_meter, probe_meter
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.modbus.probe import Probe, WrongDevice, identify
from firmware_bridge.pmu.health import why_unusable
from firmware_bridge.pmu.source import PmuSettings

LISTEN_S = 0.5
BY_ORDER = "paired by order alone: confirm it"
_NO_KNOWN_MAP = "it answers, but has neither SunSpec nor akooc's map, so it needs a profile of its own"


@dataclass(slots=True)
class DerDraft:
    """None is a value that the user has still to fill in."""

    name: str
    url: str | None = None
    unit: int = 1
    profile: str | None = None
    rating_kva: float | None = None
    voltage_v: float | None = None
    frequency_pct: float | None = None
    voltage_pct: float | None = None
    measurement: Measurement | None = None
    notes: dict[str, str] = field(default_factory=dict)  # what was found, by the key that it bears on
    metered: Metered | None = None  # by its inverter

    def carries(self, other: Metered) -> bool:
        return bool(self.metered and same_power(other, self.metered, 1000 * (self.rating_kva or 0)))


@dataclass(slots=True)
class MeterDraft:
    name: str
    url: str
    unit: int = 1
    profile: str | None = None  # as the site file names it
    path: str = ""  # where that is found from here
    of_genset: bool = False  # it is a set's controller
    voltage_v: float | None = None  # nominal, if it reads that of a DER
    reverse_current: bool = False
    notes: dict[str, str] = field(default_factory=dict)


@dataclass(slots=True)
class Draft:
    name: str
    nominal_hz: int | None
    pmus: list[PmuSettings]
    ders: list[DerDraft]
    permissive: str | None = None
    digitals: list[str] = field(default_factory=list)  # the channels that it could be
    offers: dict[str, list[str]] = field(default_factory=dict)  # a line on each station, by stream
    gensets: list[Genset] = field(default_factory=list)
    all_sources_listed: bool = False
    meters: list[MeterDraft] = field(default_factory=list)

    @property
    def controllers(self) -> list[MeterDraft]:
        """They measure the gensets, in order."""
        return [meter for meter in self.meters if meter.of_genset]


@dataclass(frozen=True, slots=True)
class _Candidate:
    measurement: Measurement
    metered: Metered
    turned: MeterDraft | None = None  # the meter, if it gave the other sign than `metered` has


def discover(draft: Draft, timeout_s: float) -> None:
    """Fill in what the devices say and the user did not. Raises LinkError, naming every device that is silent."""
    asked = [der for der in draft.ders if der.url]
    urls = [der.url or "" for der in asked]
    probes: list[Probe | LinkError] = []
    looks: list[MeterProbe | LinkError] = []

    def ask_once() -> None:  # while the PMUs are heard, so that all tell of the same load
        if not (probes or looks):
            probes.extend(probe_all(urls, lambda index: identify(urls[index], asked[index].unit)))
            looks.extend(probe_all([meter.url for meter in draft.meters], lambda index: _look(draft.meters[index])))

    streams = listen(draft.pmus, LISTEN_S, timeout_s, ask_once)
    silent = [heard.problem or heard.pmu.url for heard in streams if not heard.frames]
    silent += [str(p) for p in (*probes, *looks) if isinstance(p, LinkError) and not isinstance(p, WrongDevice)]
    if silent:
        silent.append("No file was written. To write one without asking the devices, add --offline.")
        raise LinkError("\n".join(silent))
    _take_streams(draft, streams)
    for der, found in zip(asked, probes, strict=True):
        _take_inverter(der, found)
    candidates = [candidate for heard in streams for candidate in _candidates(heard)]
    for meter, look in zip(draft.meters, looks, strict=True):
        candidates += _take_meter(meter, look, draft.ders)
    heard_hz = [each.readings.frequency_hz for each in probes + looks if not isinstance(each, LinkError)]
    if draft.nominal_hz is None and len(rates := {n for n in (50, 60) for hz in heard_hz if abs(hz - n) < 2}) == 1:
        draft.nominal_hz = rates.pop()
    _pair([der for der in draft.ders if der.measurement is None], candidates)


def _look(meter: MeterDraft) -> MeterProbe:
    if meter.profile:
        return probe_meter(MeterSettings(name=meter.name, url=meter.url, unit=meter.unit, profile=meter.path))
    if not (fits := identify_meter(meter.url, meter.unit)):
        raise WrongDevice("it answers, but no built-in profile fits it, or its bus is dead")
    if fits[1:]:
        meter.notes["profile"] = f"these fit too: {', '.join(fit.name for fit in fits[1:])}"
    return fits[0]


def _take_meter(meter: MeterDraft, found: MeterProbe | LinkError, ders: Sequence[DerDraft]) -> list[_Candidate]:
    """Empty unless it could measure a DER."""
    if isinstance(found, LinkError):
        meter.notes["profile"] = str(found)
        return []
    metered, measurement = from_readings([found.readings]), Measurement(meter=meter.name)
    meter.profile, meter.of_genset = meter.profile or found.name, found.profile.kind == "genset"
    meter.notes.setdefault("profile", found.profile.description)
    meter.notes["url"] = f"it reads {power_words(metered.power_va)} at {metered.voltage_v:.4g} V"
    nominals = {der.voltage_v for der in ders if der.voltage_v and abs(metered.voltage_v / der.voltage_v - 1) < 0.1}
    meter.voltage_v = nominals.pop() if len(nominals) == 1 else None
    if meter.of_genset:
        return []
    # Most meters count import as positive, so one may have a DER's power only when it is turned round.
    turned = replace(metered, power_va=-metered.power_va)
    as_read, as_turned = (any(der.carries(each) for der in ders) for each in (metered, turned))
    return [_Candidate(measurement, turned, meter) if as_turned and not as_read else _Candidate(measurement, metered)]


def _take_streams(draft: Draft, streams: Sequence[Heard]) -> None:
    stations = [station for heard in streams for station in heard.configuration.stations]
    if draft.nominal_hz is None and len(rates := {round(station.nominal_hz) for station in stations}) == 1:
        draft.nominal_hz = rates.pop()
    draft.digitals = sorted({name for station in stations for name in station.digital_names if name})
    draft.pmus = [heard.pmu.model_copy(update={"stream_id": heard.configuration.stream_id}) for heard in streams]
    for heard in streams:
        draft.offers[heard.pmu.name] = [
            f"station '{station.name}', {heard.configuration.frames_per_s:g} frames/s"
            + (f" ({why})" if (why := why_unusable(station, data)) else "")
            + f": {', '.join(channel.name for channel in station.phasors)}"
            for station, data in zip(heard.configuration.stations, heard.frames[-1].stations, strict=True)
        ]


def _take_inverter(der: DerDraft, found: Probe | LinkError) -> None:
    if isinstance(found, LinkError):
        if der.profile is None:
            der.notes["profile"] = _NO_KNOWN_MAP
        return
    der.notes["url"], der.metered = found.identity, from_readings([found.readings])
    if der.profile not in (None, found.profile):  # the user knows the device better than the map that was found
        return
    der.profile = found.profile
    if found.lacks:
        der.notes["profile"] = f"for control, it lacks {'; '.join(found.lacks)}"
    if der.rating_kva is None and found.rating_va:
        der.rating_kva, der.notes["rating_kva"] = found.rating_va / 1000, "from the inverter"
    if der.voltage_v is None and found.nominal_v and abs(found.readings.voltage_v / found.nominal_v - 1) < 0.2:
        der.voltage_v, der.notes["voltage_v"] = found.nominal_v, "from the inverter"


def _candidates(heard: Heard) -> Iterator[_Candidate]:
    configuration = heard.configuration
    for station, data in zip(configuration.stations, heard.frames[-1].stations, strict=True):
        for voltage, current in () if why_unusable(station, data) else choices(station):
            measurement = Measurement(pmu=heard.pmu.name, station=station.name, voltage=voltage, current=current)
            try:
                yield _Candidate(measurement, from_pmu(bind(measurement, configuration), heard.frames))
            except AbsentChannelError:  # two have one name, so no site file can tell them apart
                continue


def _pair(ders: Sequence[DerDraft], candidates: Sequence[_Candidate]) -> None:
    """Give each DER the instrument whose power is its inverter's. Where that cannot decide, go by the order given."""
    matches = [[candidate for candidate in candidates if der.carries(candidate.metered)] for der in ders]
    # One instrument for each DER, or one stream in all, has an order that the user or the installer chose.
    instruments = {(c.measurement.meter, c.measurement.pmu, c.measurement.station) for c in candidates}
    ordered = len(candidates) == len(ders) == len(instruments)
    chosen: dict[int, _Candidate] = {}
    for index, matching in enumerate(matches):
        if ordered and candidates[index] in matching:
            chosen[index] = candidates[index]
    for index, matching in enumerate(matches):
        free = [candidate for candidate in matching if candidate not in chosen.values()]
        rivals = [i for i, other in enumerate(matches) if i not in chosen and free and free[0] in other]
        if len(free) == 1 and rivals == [index]:
            chosen[index] = free[0]
    for index, der in enumerate(ders):
        if found := chosen.get(index):
            note = f"its {power_words(found.metered.power_va)} agree with the inverter"
            if found.turned:
                note = f"its {power_words(-found.metered.power_va)} are the inverter's with the other sign"
            note += ", but another's fit too: confirm the pairing" * (len(matches[index]) > 1)
        elif ordered and candidates[index] not in chosen.values():
            found, note = candidates[index], BY_ORDER
        else:
            continue
        if found.turned:
            found.turned.reverse_current, note = True, f"{note}. It was given reverse_current = true"
        der.measurement, der.notes["measurement"] = found.measurement, note
        der.notes.setdefault("voltage_v", f"its instrument reads {found.metered.voltage_v:.4g} V now")
