"""All that a run measures over Modbus. The devices stand on the inverters' links, and run on their schedule."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from akooc._files.errors import InputError
from firmware_bridge.modbus.meter_profile import load_meter_profile
from hil.devices.inverters.bank import InverterBank
from hil.devices.inverters.segment import SHARED_KEYS, Segment
from hil.devices.inverters.settings import InverterModel
from hil.devices.meters.emulator import Contacts, MeterEmulator
from hil.devices.meters.sensor import Sensor
from hil.devices.meters.settings import INVERTER, Instrument
from hil.devices.pmus.bank import PmuBank
from hil.devices.pmus.places import Place, place_tables, places
from hil.devices.pmus.station import ISLANDED
from hil.faults.base import Fault
from hil.faults.meter import ContactsSilent, MeterFault, Silent, Values
from hil.plant.protocol import Plant
from hil.plant.simulation import Simulation
from hil.plant.spec import PlantSpec

_DEAD = Values(0.0, 0.0, 0.0, 0.0)


class MeterBank:
    """A `Described`. `frequency` names the DER whose instrument gives the frequency to the others."""

    def __init__(
        self,
        instruments: Mapping[str, Instrument],
        frequency: str | None,
        spec: PlantSpec,
        plant: Plant,
        banks: tuple[PmuBank, InverterBank],
        faults: Sequence[Fault],
        seed: int,
    ) -> None:
        self._instruments, self._frequency, self._spec, self._plant = instruments, frequency, spec, plant
        self._pmus, self._inverters = banks
        self._faults, self._seed = [fault for fault in faults if isinstance(fault, MeterFault)], seed
        self._sensors: dict[str, Sensor] = {}
        self._addresses: dict[str, tuple[Segment, int]] = {}
        self._with_state: set[str] = set()  # the sets whose controllers show whether they run
        self._places = places(spec, list(instruments))
        for index, der in enumerate(spec.ders):
            if der.name in instruments:
                self._add(Place(der.name, der.voltage_v, der.rating_kva), index)
        for place in self._places:
            if not (isinstance(plant, Simulation) and place.bus):
                raise InputError(f"meters: only the bench's own models can be measured at {place.name}")
            self._add(place, plant.meter(place.bus, place.diesel))
        self._channels = () if self._pmus.streams else (ISLANDED, *spec.breakers, *spec.names("diesel"))
        silences = [fault for fault in faults if isinstance(fault, ContactsSilent)]
        if silences and not self._channels:
            raise InputError("fault (contacts-silent): this plant's status bits come from its PMUs")
        if self._channels:
            closed = (partial(plant.closed, name) for name in self._channels[1:])
            contacts = Contacts([lambda: not plant.grid_tied, *closed], silences)
            entries = partial(contacts.entries, self._channels)
            self._contacts = self._inverters.attach("", InverterModel(), contacts, entries)  # no element has that name

    @property
    def read(self) -> list[str]:
        """The instruments that have had a request. An inverter's own readings count."""
        unread = {name for name, (segment, unit) in self._addresses.items() if unit not in segment.asked}
        return [name for name in self._instruments if name not in unread]

    def retune(self, instruments: Mapping[str, Instrument]) -> None:
        for name, sensor in self._sensors.items():
            sensor.instrument = instruments[name]

    def site_tables(self) -> dict[str, Any]:
        """With `contacts`: the status bits that stand in for the PMUs' digital channels, by channel."""
        meters = []
        for name, (segment, unit) in self._addresses.items():
            own = self._instruments[name]
            meters.append({"name": name, "url": segment.url, "unit": unit, "profile": own.by})
            if own.refresh_s != load_meter_profile(own.by).refresh_s:
                meters[-1]["refresh_s"] = own.refresh_s
        tables = place_tables(self._spec, self._places, [{"meter": place.name} for place in self._places])
        for genset in tables.get("genset", ()):
            if genset["name"] in self._with_state and genset["name"] in self._pmus.with_running_bit:
                genset["running"] = False  # which takes that bit away again
        if self._channels:
            device = {"url": self._contacts[0].url, "unit": self._contacts[1], "table": "discrete"}
            tables["contacts"] = {channel: device | {"address": i} for i, channel in enumerate(self._channels)}
        return (
            tables
            | {"der": list(map(self._der_tables, self._spec.names("der")))}
            | ({"meter": meters} if meters else {})
        )

    def _der_tables(self, name: str) -> dict[str, Any]:
        if (own := self._instruments.get(name)) is None:
            return {}
        tables: dict[str, Any] = {"measurement": {"meter": name}}
        if own.by == INVERTER:
            tables = {"inverter": {"refresh_s": own.refresh_s}}
        if (source := self._frequency) in (None, name):
            return tables
        if source in self._addresses:
            return tables | {"frequency": {"meter": source}}
        if source in self._instruments:
            raise InputError(
                f"meters.frequency: {source} has no PMU or meter, and an inverter's readings serve only it"
            )
        channels = self._pmus.measurements()[str(source)]
        return tables | {"frequency": {key: value for key, value in channels.items() if key != "current"}}

    def _add(self, place: Place, terminal: int) -> None:
        name, own = place.name, self._instruments[place.name]
        profile = None if own.by == INVERTER else load_meter_profile(own.by)
        is_controller = bool(profile and profile.kind == "genset")
        closed: Callable[[], bool] = partial(self._plant.closed, name) if is_controller else lambda: True
        faults, truth = [fault for fault in self._faults if fault.hits(name)], partial(self._truth, terminal, closed)
        sensor = self._sensors[name] = Sensor(name, own, truth, faults, self._seed, self._inverters.schedule)
        if profile is None:
            self._inverters.sensors[terminal] = lambda: sensor.shown
            return
        if profile.running or profile.breaker:
            self._with_state.add(name)
        largest = Values(
            2000 * place.rating_kva, 2000 * place.rating_kva, 2 * self._spec.nominal_hz, 2 * place.voltage_v
        )
        silences = [fault for fault in faults if isinstance(fault, Silent)]
        emulator = MeterEmulator(profile, sensor, largest, closed, silences, f"silence {self._seed} {name}")
        link = InverterModel(**own.model_dump(include={"bus", *SHARED_KEYS}))
        self._addresses[name] = self._inverters.attach(name, link, emulator, partial(emulator.entries, name))

    def _truth(self, terminal: int, closed: Callable[[], bool], window_s: float) -> Values:
        if not closed():
            return _DEAD
        terminals = self._plant.terminals(window_s)
        voltage = terminals.voltage_v.item(terminal)
        power = 3 * voltage * terminals.current_a.item(terminal).conjugate()
        return Values(power.real, power.imag, terminals.frequency_hz.item(terminal), math.sqrt(3) * abs(voltage))
