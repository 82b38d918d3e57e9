"""All that a run measures over Modbus: meters, the inverters' own readings, and contacts where there is no PMU."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

from akooc._files.errors import InputError
from firmware_bridge.modbus.meter_profile import load_meter_profile
from firmware_bridge.modbus.points import TABLES, Point
from hil.devices.context import Context
from hil.devices.inverters.bank import InverterBank
from hil.devices.meters.emulator import Meter
from hil.devices.meters.sensor import Sensor
from hil.devices.meters.settings import INVERTER, Instrument, unused_readings
from hil.devices.modbus.device import Panel
from hil.devices.modbus.segment import Address, Link
from hil.devices.pmus.station import digital_channels
from hil.devices.register_list import Entry
from hil.faults.meter import ContactsSilent, MeterFault


class MeterBank:
    def __init__(
        self, instruments: Mapping[str, Instrument], inverters: InverterBank, has_pmus: bool, context: Context
    ) -> None:
        self._instruments, self._stages, self.places = (
            instruments,
            [e.stage for e in inverters.emulators],
            context.places,
        )
        self._profiles = cache(load_meter_profile)
        self.addresses: dict[str, Address] = {}
        self.with_state: set[str] = set()  # the sets whose controllers show whether they run
        for place in context.places:
            if (own := instruments.get(place.name)) and own.by != INVERTER:
                meter = Meter(place, own, self._profiles(own.by), context)
                link = Link(own.transport, own.baud, own.parity)
                self.addresses[place.name] = inverters.attach(f"meters.der.{place.name}", meter, link, own.bus)
                self.with_state.update([place.name] if meter.flags else [])
        self._sensors = []
        for stage in self._stages:
            name = stage.inverter.name
            faults = context.faults_of(MeterFault, name) if name in instruments and name not in self.addresses else []
            self._sensors.append(sensor := Sensor(name, partial(context.measure, stage.index), faults, context))
            stage.sensor = sensor.read
        self.retune(instruments, 0.0)
        self._channels = {} if has_pmus else digital_channels(context)
        silences = context.faults_of(ContactsSilent, "")
        if silences and has_pmus:
            raise InputError("fault (contacts-silent): this plant's status bits come from its PMUs")
        if not has_pmus:
            shown: list[tuple[Entry, Callable[[], float]]] = [
                (Entry(name, "contact", Point(TABLES["discrete"] + index)), closed)
                for index, (name, closed) in enumerate(self._channels.items())
            ]
            self._io_module = inverters.attach("site", Panel(shown, silences), Link())

    @property
    def read(self) -> list[str]:
        """The instruments that have had a request. An inverter's own readings count."""
        return [name for name in self._instruments if name not in self.addresses or self.addresses[name].asked]

    def retune(self, instruments: Mapping[str, Instrument], now: float) -> None:
        """Only the inverters' readings can change in mid-run."""
        for stage, sensor in zip(self._stages, self._sensors, strict=True):
            own = instruments.get(stage.inverter.name)
            sensor.tune(own if own and own.by == INVERTER else unused_readings(stage.model), now)

    def site_tables(self) -> list[dict[str, Any]]:
        """A site file's `[[meter]]`."""
        tables = []
        for name, address in self.addresses.items():
            own = self._instruments[name]
            tables.append({"name": name, **address.table, "profile": own.by})
            if own.refresh_s != self._profiles(own.by).refresh_s:
                tables[-1]["refresh_s"] = own.refresh_s
        return tables

    def contacts(self) -> dict[str, dict[str, Any]]:
        """The Modbus bits that stand in for the PMUs' digital channels, by channel."""
        return {
            channel: self._io_module.table | {"table": "discrete", "address": index}
            for index, channel in enumerate(self._channels)
        }
