"""All of a run's emulated inverters, on the network that the meters then join."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from akooc._files.errors import InputError
from firmware_bridge.modbus.device import load_device
from firmware_bridge.modbus.inverters import Inverter, InverterSettings, Setpoint
from firmware_bridge.modbus.points import INPUT
from firmware_bridge.modbus.profile import load_profile
from hil.devices.context import Context
from hil.devices.inverters.emulator import Emulator
from hil.devices.inverters.response import PowerStage
from hil.devices.inverters.settings import InverterBench, InverterModel
from hil.devices.modbus.network import Network
from hil.devices.modbus.segment import Address, Link
from hil.devices.timeline import Sync
from hil.plant.build import initial_setpoints

if TYPE_CHECKING:
    from hil.devices.inverters.real import RealInverter


class InverterBank(Network):
    def __init__(self, settings: InverterBench, context: Context) -> None:
        super().__init__(context.timeline)
        self._permissive, spec, profiles = settings.permissive, context.spec, cache(load_profile)
        self.setpoint_written: Callable[[float, int, Setpoint], None] | None = None
        self.emulators: list[Emulator] = []
        self.addresses: dict[str, Address] = {}
        self.real: list[RealInverter] = []
        for index, (der, own) in enumerate(zip(spec.ders, initial_setpoints(spec), strict=True)):
            model, rating_va = settings.of(der.name), 1000 * der.rating_kva
            profile, link = profiles(model.profile), Link(*(getattr(model, key) for key in Link._fields))
            model.check_quirks(der.name, profile)
            address = self.addresses[der.name] = self.next_address(f"inverters.der.{der.name}", link, model.bus)
            address.segment.quirks.update(model.quirks)
            inverter = Inverter(
                name=der.name,
                settings=InverterSettings(url="tcp://localhost", unit=address.unit, **_told(model)),
                rating_va=rating_va,
                nominal_hz=spec.nominal_hz,
                nominal_v=der.voltage_v,
                hz_per_w=der.droop.rated_hz(der.rating_kva, spec.nominal_hz) / rating_va,
                v_per_var=der.droop.rated_pu(der.rating_kva, der.voltage_v) * der.voltage_v / rating_va,
                fallback=own,
            )
            stage = PowerStage(index, inverter, model, context)
            stage.received = partial(self._received, index)
            emulator = address.segment.units[address.unit] = Emulator(load_device(inverter, 0.0, profile), stage)
            self.emulators.append(emulator)
            if model.device:
                from hil.devices.inverters import real  # lockstep has no need of its sockets

                emulator.real = real.RealInverter(emulator.firmware.device, model.device, stage, self.real)
                self.real.append(emulator.real)

    @property
    def in_force(self) -> list[Setpoint]:
        return [emulator.stage.in_force for emulator in self.emulators]

    @asynccontextmanager
    async def serve(self, host: str, first_port: int, sync: Sync) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            for real in self.real:
                await real.connect(stack, sync)
            await stack.enter_async_context(super().serve(host, first_port, sync))
            yield

    def site_tables(self) -> dict[str, Any]:
        """Their part of the matching site file, with `der` in the plant's order."""
        tables: dict[str, Any] = {"der": []}
        for (name, address), emulator in zip(self.addresses.items(), self.emulators, strict=True):
            table = address.table | _told(emulator.stage.model)
            if real := emulator.real:
                table["timeout_s"] = real.timeout_s
                if real.endpoint.line and not address.segment.line:  # the bench is then a gateway before that line
                    table["url"] += f"?baud={real.endpoint.line.baud}"
            tables["der"].append({"inverter": table})
            if name == self._permissive and (flag := emulator.firmware.map.islanded):
                if flag.bit is None or flag.point.size > 1 or flag.point.address >= INPUT:
                    raise InputError(
                        "inverters.permissive: the profile's islanded must be a bit of one holding register"
                    )
                bit = address.table | {"address": flag.point.address, "bit": flag.bit}
                tables["permissive"] = {"modbus": bit, "invert": flag.invert}
        return tables

    def _received(self, index: int, now: float, setpoint: Setpoint) -> None:
        if self.setpoint_written:
            self.setpoint_written(now, index, setpoint)


def _told(model: InverterModel) -> dict[str, Any]:
    """What a site file says of such an inverter."""
    table = {
        "profile": model.profile,
        "min_interval_s": model.min_interval_s,
        "request_gap_s": model.request_gap_s,
        "reversion_s": model.command_timeout_s,
        "refresh_s": model.stated_refresh_s,
    }
    return {key: value for key, value in table.items() if value is not None}
