"""All of a run's emulated inverters."""

import contextlib
import heapq
import itertools
import math
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

from akooc._files.errors import InputError, LinkError
from akooc._files.hints import nearest
from edge.site.file import Site
from edge.site.fleet import Flags
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.inverters import Inverter, InverterSettings, Setpoint
from firmware_bridge.modbus.points import INPUT
from firmware_bridge.modbus.profile import Profile, load_profile
from hil.devices.inverters.battery import plant_battery
from hil.devices.inverters.drive import Drive
from hil.devices.inverters.emulator import Emulator
from hil.devices.inverters.firmware import Firmware, Measured
from hil.devices.inverters.lockstep import LockstepInverters
from hil.devices.inverters.readings import OwnReadings
from hil.devices.inverters.response import Follower
from hil.devices.inverters.segment import SHARED_KEYS, Responder, Segment
from hil.devices.inverters.settings import MEASURING_WINDOW_S, InverterBench, InverterModel, RealDevice, SunSpecQuirk
from hil.devices.register_list import Entry, csv_text, inverter_entries
from hil.faults.base import Fault
from hil.faults.inverter import InverterFault
from hil.faults.meter import Values
from hil.plant.build import initial_setpoints
from hil.plant.protocol import Plant, Terminals
from hil.plant.simulation import Simulation
from hil.plant.spec import PlantSpec

if TYPE_CHECKING:
    from hil.devices.inverters.real import RealInverter

_PLACEHOLDER_PORT = 5020


class InverterBank:
    def __init__(
        self, settings: InverterBench, spec: PlantSpec, plant: Plant, faults: Sequence[Fault], seed: int
    ) -> None:
        self._names = names = [der.name for der in spec.ders]
        named = [(f"der.{name}", name) for name in settings.der] + [("permissive", settings.permissive or names[0])]
        for key, name in named:
            if name not in names:
                raise InputError(f"inverters.{key}: the plant has no DER named '{name}'{nearest(name, names)}")
        self._settings, self._plant = settings, plant
        self._own = initial_setpoints(spec)
        self.in_force = list(self._own)
        self.in_force_changed: Callable[[float, int, Setpoint], None] | None = None
        self.setpoint_written: Callable[[float, int, Setpoint], None] | None = None
        self.write_count = 0  # requests of every kind, also those that were refused or not answered
        self.next_at = math.inf
        self._now = 0.0
        self._events: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = itertools.count()
        self._drivers: list[LockstepInverters] = []
        self._terminals: Terminals
        self._running: Flags
        self._islanded = False
        self._measured_at = -1.0
        self._segments: dict[tuple[bool, str], Segment] = {}
        self._places: list[tuple[Segment, int, InverterModel]] = []
        self._drives: list[Drive] = []
        self._followers: list[Follower] = []
        self._readings: list[OwnReadings] = []
        self.sensors: dict[int, Callable[[], Values]] = {}  # the readings of those that the site runs on
        self.emulators: list[Emulator] = []
        self.real: dict[int, RealInverter] = {}
        self._attached: list[tuple[Segment, int, Callable[[], Iterable[Entry]]]] = []
        models = [settings.of(name) for name in names]
        profiles = {name: load_profile(name) for name in {model.profile for model in models}}
        for index, model in enumerate(models):
            self._add(spec, index, model, profiles[model.profile], faults, seed)
        self._place_nowhere()

    def advance(self, now: float) -> None:
        self._now, events = now, self._events
        while self.next_at <= now:
            while events and events[0][0] <= now:
                heapq.heappop(events)[2](now)
            for driver in self._drivers:
                if driver.next_at <= now:
                    driver.advance(now)
            self._note_next()

    def retune(self, settings: InverterBench, now: float) -> None:
        """Take each inverter's `Response` anew."""
        for name, drive, follower, own in zip(self._names, self._drives, self._followers, self._readings, strict=True):
            drive.response = settings.of(name)
            follower.retune(drive.response, now)
            own.retune(drive.response, now)

    def attach(
        self, name: str, link: InverterModel, device: Responder, entries: Callable[[], Iterable[Entry]]
    ) -> tuple[Segment, int]:
        """Put another Modbus device on these links, and give its place."""
        segment = self._segment_for(f"meters.der.{name}", name, link)
        segment.units[len(segment.units) + 1] = device
        self._attached.append((segment, len(segment.units), entries))
        self._place_nowhere()
        return segment, len(segment.units)

    def register_list(self) -> str:
        """The text of registers.csv."""
        devices: list[tuple[str, int, Iterable[Entry]]] = []
        for index, (segment, unit, _) in enumerate(self._places):
            firmware, real = self.emulators[index].firmware, self.real.get(index)
            shown = real if real and real.registers else firmware
            devices.append((segment.url, unit, inverter_entries(firmware.device, shown.map, shown.registers)))
        return csv_text([*devices, *((segment.url, unit, entries()) for segment, unit, entries in self._attached)])

    @property
    def on_a_pty(self) -> bool:
        return any(each.model.transport == "rtu" and not each.model.serial_port for each in self._segments.values())

    @property
    def asked(self) -> bool:
        return any(segment.asked for segment in self._segments.values())

    def lockstep_inverters(self, site: Site) -> LockstepInverters:
        now = max(self._now, self._plant.time_s)
        driver = LockstepInverters(site, list(self._segments.values()), now, self._note_next)
        self._drivers = [*(other for other in self._drivers if other.next_at < math.inf), driver]
        self._note_next()
        return driver

    @contextlib.asynccontextmanager
    async def serve(self, host: str, first_port: int, sync: Callable[[], float]) -> AsyncIterator[None]:
        from hil.devices.inverters.servers import serve_line, serve_socket  # lockstep has no need of pymodbus

        ports = itertools.count(first_port, 1 if first_port else 0)
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self._place_nowhere)
            if self.real:
                await self._connect_real(stack, sync)
            for segment in self._segments.values():
                serial = segment.model.transport == "rtu"
                server = serve_line(segment, sync) if serial else serve_socket(segment, sync, host, next(ports))
                await stack.enter_async_context(server)
            yield

    async def _connect_real(self, stack: contextlib.AsyncExitStack, sync: Callable[[], float]) -> None:
        from hil.devices.inverters.real import RealLine

        endpoints = {real.endpoint for real in self.real.values()}
        lines = {endpoint: stack.enter_context(contextlib.closing(RealLine(endpoint))) for endpoint in endpoints}
        for real in self.real.values():
            await stack.enter_async_context(real.connected(lines[real.endpoint], sync))

    def contacts(self) -> dict[str, tuple[bool, bool]]:
        """By name: whether it has had a request, and whether a write."""
        places = zip(self._names, self._places, strict=True)
        return {name: (unit in segment.asked, unit in segment.written) for name, (segment, unit, _) in places}

    def site_tables(self) -> dict[str, Any]:
        ders = [
            {"inverter": _site_settings(segment.url, unit, model).model_dump(exclude_none=True)}
            for segment, unit, model in self._places
        ]
        for index, real in self.real.items():
            table, line = ders[index]["inverter"], real.endpoint.line
            table["timeout_s"] = real.timeout_s
            if line and "?" not in table["url"]:  # to the controller, the bench is a gateway before that line
                table["url"] += f"?baud={line.baud}"
        if self._settings.permissive is None:
            return {"der": ders}
        index = self._names.index(self._settings.permissive)
        (segment, unit, _), flag = self._places[index], self.emulators[index].firmware.map.islanded
        assert flag
        if flag.bit is None or flag.point.size > 1 or flag.point.address >= INPUT:
            raise InputError("inverters.permissive: the profile's islanded must be a bit of one holding register")
        bit = {"url": segment.url, "unit": unit, "address": flag.point.address, "bit": flag.bit}
        return {"der": ders, "permissive": {"modbus": bit, "invert": flag.invert}}

    def _add(
        self, spec: PlantSpec, index: int, model: InverterModel, profile: Profile, faults: Sequence[Fault], seed: int
    ) -> None:
        der = spec.ders[index]
        segment = self._segment_for(f"inverters.der.{der.name}", der.name, model)
        if not profile.sunspec and (misplaced := [quirk for quirk in model.quirks if quirk in get_args(SunSpecQuirk)]):
            raise InputError(f"inverters.quirks: '{misplaced[0]}' needs a SunSpec profile, and {der.name} has none")
        unit, rating_va = len(segment.units) + 1, 1000 * der.rating_kva
        inverter = Inverter(
            name=der.name,
            settings=_site_settings("tcp://localhost", unit, model),
            rating_va=rating_va,
            nominal_hz=spec.nominal_hz,
            nominal_v=der.voltage_v,
            hz_per_w=der.droop.rated_rad_s(der.rating_kva, spec.nominal_hz) / math.tau / rating_va,
            v_per_var=der.droop.rated_pu(der.rating_kva, der.voltage_v) * der.voltage_v / rating_va,
            fallback=self._own[index],
        )
        act = partial(self._act_on_own_power if model.adds_own_power else self._act, index)
        points = profile.setpoint
        in_hz_or_v = (bool(points and points.frequency), bool(points and points.voltage))
        drive = Drive(
            inverter, model, in_hz_or_v, f"delay {seed} {index}", self.schedule, act, partial(self._trip, index)
        )
        drive.always_latches = bool(profile.reversion and profile.reversion.latches)
        self._drives.append(drive)
        self._followers.append(Follower(inverter, model, self.schedule, partial(self._command, index)))
        battery = plant_battery(self._plant, spec, index)
        self._readings.append(
            OwnReadings(model, partial(self._measure, index), self.schedule, f"refresh {seed} {index}")
        )
        firmware = Firmware(load_device(inverter, 0.0, profile), model, drive, partial(self._read, index), battery)
        firmware.received = partial(self._received, index)
        emulator = segment.units[unit] = Emulator(
            firmware,
            [fault for fault in faults if isinstance(fault, InverterFault) and fault.hits(der.name)],
            f"faults {seed} {index}",
            self.schedule,
            lambda: bool(self._plant.running[index]),
            "wrong-echo" in model.quirks,
        )
        self._places.append((segment, unit, model))
        self.emulators.append(emulator)
        if model.device:
            self._add_real(index, model.device, emulator)

    def _add_real(self, index: int, settings: RealDevice, emulator: Emulator) -> None:
        from hil.devices.inverters.real import PowerStage, RealInverter  # lockstep has no need of pymodbus

        read, act, trip = partial(self._read, index), partial(self._act, index), partial(self._trip, index)
        stage = PowerStage(read, act, trip, emulator.firmware.received, self.schedule)
        real = RealInverter(emulator.firmware.device, settings, stage)
        for other in self.real.values():
            if (other.endpoint, other.settings.unit) == (real.endpoint, settings.unit):
                raise InputError(f"inverters.der.{real.name}.device: {other.name} has the same url and unit")
        self.real[index], emulator.relay = real, real.relay

    def _segment_for(self, table: str, name: str, model: InverterModel) -> Segment:
        alone = model.bus is None and model.transport == "tcp"
        key = table if alone else model.bus or model.serial_port or model.transport
        segment = self._segments.setdefault((alone, key), Segment(model, self._count_write))
        for shared in SHARED_KEYS:
            if getattr(model, shared) != getattr(segment.model, shared):
                raise InputError(f"{table}.{shared}: it differs from that of the others on the bus '{key}'")
        segment.add_quirks(name, model)
        if len(segment.units) == 247:
            raise InputError(f"inverters.bus: '{key}' has more than 247 units")
        return segment

    def _place_nowhere(self) -> None:
        for index, segment in enumerate(self._segments.values()):
            serial = segment.model.transport == "rtu"
            segment.place(f"/dev/emulated-modbus-{index}" if serial else f"127.0.0.1:{_PLACEHOLDER_PORT + index}")

    def schedule(self, at: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._events, (at, next(self._order), action))
        if at < self.next_at:
            self.next_at = at

    def _note_next(self) -> None:
        self.next_at = self._events[0][0] if self._events else math.inf
        for driver in self._drivers:
            if driver.next_at < self.next_at:
                self.next_at = driver.next_at

    def _count_write(self) -> None:
        self.write_count += 1

    def _received(self, index: int, now: float, setpoint: Setpoint) -> None:
        if self.setpoint_written:
            self.setpoint_written(now, index, setpoint)

    def _act(self, index: int, setpoint: Setpoint) -> None:
        self.in_force[index] = setpoint
        if self.in_force_changed:
            self.in_force_changed(self._now, index, setpoint)
        self._followers[index].aim(setpoint, self._now)

    def _command(self, index: int, setpoint: Setpoint) -> None:
        self._plant.command(index, setpoint)

    def _trip(self, index: int, tripped: bool) -> None:
        if not isinstance(self._plant, Simulation):
            raise LinkError(f"{self._names[index]} has stopped, and only the bench's own models can trip")
        self._plant.trip(index, tripped)

    def _act_on_own_power(self, index: int, setpoint: Setpoint) -> None:
        own, measured = self._own[index], self._measure(index)
        self._act(index, setpoint)
        if self.emulators[index].firmware.commanded:
            added = Setpoint(measured.p + setpoint.p_w - own.p_w, measured.q + setpoint.q_var - own.q_var)
            self._followers[index].aim(added, self._now)

    def _read(self, index: int) -> Measured:
        if (sensor := self.sensors.get(index)) is None:
            return self._readings[index].read()
        own, scale = sensor(), self._drives[index].response.reading_scale
        return self._measure(index)._replace(
            p=scale * own.p, q=scale * own.q, frequency=own.frequency, voltage=own.voltage
        )

    def _measure(self, index: int) -> Measured:
        plant = self._plant
        if plant.time_s != self._measured_at:
            self._measured_at, self._terminals = plant.time_s, plant.terminals(MEASURING_WINDOW_S)
            self._running, self._islanded = plant.running.copy(), not plant.grid_tied
        terminals = self._terminals
        voltage, frequency = terminals.voltage_v.item(index), terminals.frequency_hz.item(index)
        power, volts = 3 * voltage * terminals.current_a.item(index).conjugate(), math.sqrt(3) * abs(voltage)
        return Measured(power.real, power.imag, frequency, volts, self._running.item(index), self._islanded)


def _site_settings(url: str, unit: int, model: InverterModel) -> InverterSettings:
    return InverterSettings(
        url=url,
        unit=unit,
        profile=model.profile,
        min_interval_s=model.min_interval_s,
        request_gap_s=model.request_gap_s,
        reversion_s=model.command_timeout_s,
        refresh_s=model.stated_refresh_s,
    )
