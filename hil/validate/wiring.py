"""The bench's devices, wired as a site file says: which share a PMU, a stream or a line, and where each bit is read."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from akooc._files.builtin import builtin_files
from akooc._files.tables import Tables
from edge.site.file import Site
from edge.site.meters import Measurement
from edge.site.signals import Signal
from firmware_bridge.modbus.addresses import RegisterBit
from firmware_bridge.modbus.endpoint import Endpoint, parse_endpoint
from firmware_bridge.modbus.inverters import InverterSettings
from firmware_bridge.modbus.meters import MeterSettings
from firmware_bridge.pmu.address import SerialAddress, parse_url
from firmware_bridge.pmu.source import PmuSettings
from hil.devices.inverters.settings import InverterBench
from hil.devices.meters.settings import MeterBench
from hil.devices.pmus.settings import PmuBench, PmuDevice

_PHASES = {"voltage": ["VA", "VB", "VC"], "current": ["IA", "IB", "IC"]}  # in the order of the bench's channels
_TRANSPORTS = {"tcp": "tcp", "rtu+tcp": "rtu-tcp", "serial": "rtu"}


class Metering:
    """The PMUs. `measured` has the site's measurements, by the name of what the bench measures there, DERs first."""

    def __init__(self, site: Site, measured: Mapping[str, Measurement]) -> None:
        self._streams = {pmu.name: pmu for pmu in site.pmus}
        self._measured = {name: ours for name, ours in measured.items() if ours.pmu}
        self._ders = {der.name for der in site.ders}

    def pmu_tables(self, plant: PmuBench) -> Tables:
        """A scenario's `[pmus]`. The site file says who shares what, and the plant file how each device measures."""
        devices: Tables = dict.fromkeys(plant.der, False)  # which removes those that the site does not read
        for name, ours in self._measured.items():
            device = {"concentrator": False, "stream": ours.pmu, "station": self._pmu_of(ours)}
            device |= _pmu_link(self._streams[ours.pmu or ""], plant.device(name))
            devices[name] = device | ({"phases": 3} if all(_phases(ours, kind) for kind in _PHASES) else {})
        return {"der": devices}

    def on_bench(self, name: str, ours: Measurement, served: Mapping[str, Tables]) -> Tables:
        """A measurement with its ratios and shifts, and the bench's channels in the order in which it names its own."""
        channels = {"voltage": served[self._voltage_from(name)]["voltage"], "current": served[name]["current"]}
        for kind, names in channels.items():
            if len(names) == 3 and (order := _phases(ours, kind)):
                channels[kind] = [names[k] for k in order]
        tables = ours.model_dump(mode="json", exclude_none=True)
        return tables | served[name] | channels | ({} if ours.current else {"current": []})

    def bit(self, signal: Signal, channel: str, served: Mapping[str, Tables]) -> Tables:
        """The bench's `channel`, from the PMUs that the signal is read from, or else from all."""
        digital = {"channel": channel}
        if signal.digital and (name := self.carrier(signal)):
            digital |= {key: served[name][key] for key in ("pmu", "station") if getattr(signal.digital, key)}
        return {"digital": digital, "invert": signal.invert and names_channel(signal, channel)}

    def carrier(self, signal: Signal) -> str | None:
        """What is measured by a PMU that carries the signal. None if it comes from a device that the bench lacks."""
        if (bit := signal.digital) is None:
            return None
        for name, ours in self._measured.items():
            if bit.pmu in (None, ours.pmu) and _plain(bit.station or "") in ("", self._station(ours)):
                return name
        return None

    def shared_voltages(self) -> Iterator[str]:
        for name in self._measured:
            if (first := self._voltage_from(name)) != name:
                where = f"the terminals of {first}" if first in self._ders else first
                yield f"{name} has the voltage channel of {first}, which is taken to be wired to {where}."

    def _station(self, ours: Measurement) -> str:
        """A measurement needs to name none if its stream has only one."""
        named = (other.station for other in (ours, *self._measured.values()) if other.pmu == ours.pmu)
        return _plain(next(filter(None, named), ""))

    def _pmu_of(self, ours: Measurement) -> str:
        return f"{ours.pmu}: {self._station(ours)}"

    def _voltage_from(self, name: str) -> str:
        def channels(each: Measurement) -> tuple[str, set[str]]:
            return self._pmu_of(each), set(map(_plain, each.voltage))

        ours = channels(self._measured[name])
        return next(first for first, other in self._measured.items() if channels(other) == ours)


def modbus_link(url: str, plant_transport: str) -> Tables:
    """The site's. Only the plant file can tell of a serial line behind a gateway, or of its speed."""
    endpoint = parse_endpoint(url)
    if endpoint.scheme == "tcp" and plant_transport != "tcp":
        return {}
    link = {"transport": _TRANSPORTS[endpoint.scheme], "bus": str(endpoint)}
    return link | {"baud": endpoint.line.baud, "parity": endpoint.line.parity} if endpoint.line else link


def der_with(signal: Signal, site: Site) -> str | None:
    """The DER whose inverter holds the signal."""
    if (bit := signal.modbus) is None:
        return None
    return {address_of(der.inverter): der.name for der in site.ders}.get(address_of(bit))


def has_own_link(signal: Signal, site: Site) -> bool:
    """It comes over a TCP connection that no inverter or meter shares, as it does from the bench's I/O module."""
    if (bit := signal.modbus) is None:
        return False
    taken = {address_of(der.inverter)[0] for der in site.ders} | {address_of(each)[0] for each in site.modbus_meters}
    endpoint = parse_endpoint(bit.url)
    return not (endpoint.rtu or endpoint.line or endpoint in taken)


def address_of(device: InverterSettings | MeterSettings | RegisterBit) -> tuple[Endpoint, int]:
    return parse_endpoint(device.url), device.unit


def stated_keys(table: InverterBench | MeterBench, name: str) -> set[str]:
    """Those that the plant file gives for this unit, or for all."""
    return table.model_fields_set | (table.der[name].model_fields_set if name in table.der else set())


def profile_name(path: str, folder: str = "profiles") -> str:
    return next((name for name, file in builtin_files(folder).items() if file.resolve() == Path(path)), path)


def names_channel(signal: Signal, channel: str) -> bool:
    return signal.digital is not None and _plain(signal.digital.channel) == _plain(channel)


def _pmu_link(pmu: PmuSettings, plant: PmuDevice) -> Tables:
    """The site's, unless the plant file tells of a serial line behind that address."""
    address = parse_url(pmu.url)
    if isinstance(address, SerialAddress):
        return {"transport": "serial", "baud": address.baud}
    return {} if plant.transport == "serial" else {"transport": "udp-spontaneous" if pmu.senders else address.scheme}


def _phases(ours: Measurement, kind: str) -> list[int]:
    """Which phase each channel is, if their names tell, so that their order can be tested."""
    named = [name.strip().upper() for name in getattr(ours, kind)]
    return [_PHASES[kind].index(name) for name in named] if sorted(named) == _PHASES[kind] else []


def _plain(name: str) -> str:
    return name.strip().casefold()
