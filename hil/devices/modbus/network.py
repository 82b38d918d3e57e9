"""All of a run's Modbus segments."""

import itertools
from array import array
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from akooc._files.errors import InputError
from edge.site.file import Site
from hil.devices.modbus.device import Responder
from hil.devices.modbus.lockstep import LockstepInverters
from hil.devices.modbus.segment import Address, Link, Segment
from hil.devices.register_list import csv_text
from hil.devices.timeline import Sync, Timeline

_PLACEHOLDER_PORT = 5020
_MAX_UNITS = 247


class Network:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self.schedule = timeline, timeline.schedule
        self.segments: dict[tuple[bool, str], Segment] = {}
        self.write_count = 0  # requests of every kind, also those that were refused or not answered
        self.write_s = array("d")  # their times; whoever records the run empties it
        self._addresses: list[Address] = []

    def attach(self, table: str, device: Responder, link: Link, bus: str | None = None) -> Address:
        segment, unit = address = self.next_address(table, link, bus)
        segment.units[unit] = device
        return address

    def next_address(self, table: str, link: Link, bus: str | None) -> Address:
        """For the device whose settings are in `table`."""
        alone = bus is None and link.transport == "tcp"
        name = table if alone else bus or link.serial_port or link.transport
        if (segment := self.segments.get((alone, name))) is None:
            segment, index = Segment(link, self._timeline, self._note_write), len(self.segments)
            serial = link.transport == "rtu"
            segment.place(f"/dev/emulated-modbus-{index}" if serial else f"127.0.0.1:{_PLACEHOLDER_PORT + index}")
            self.segments[alone, name] = segment
        for key, own, others in zip(Link._fields, link, segment.link, strict=True):
            if own != others:
                raise InputError(f"{table}.{key}: it differs from that of the others on the bus '{name}'")
        if (unit := len(segment.units) + 1) > _MAX_UNITS:
            raise InputError(f"inverters.bus: '{name}' has more than {_MAX_UNITS} units")
        self._addresses.append(Address(segment, unit))
        return self._addresses[-1]

    def register_list(self) -> str:
        """The text of registers.csv."""
        return csv_text((segment.url, unit, segment.units[unit].entries()) for segment, unit in self._addresses)

    @property
    def on_a_pty(self) -> bool:
        return any(each.link.transport == "rtu" and not each.link.serial_port for each in self.segments.values())

    @property
    def asked(self) -> bool:
        return any(segment.asked for segment in self.segments.values())

    def lockstep_inverters(self, site: Site) -> LockstepInverters:
        return LockstepInverters(site, self.segments.values(), self._timeline)

    @asynccontextmanager
    async def serve(self, host: str, first_port: int, sync: Sync) -> AsyncIterator[None]:
        """Offer the devices on real sockets and serial lines. A `first_port` of 0 takes free ports."""
        from hil.devices.modbus.servers import serve_serial, serve_socket  # lockstep has no need of pymodbus

        ports = itertools.count(first_port, 1 if first_port else 0)
        async with AsyncExitStack() as stack:
            for segment in self.segments.values():
                if segment.link.transport == "rtu":
                    serve_serial(stack, segment, sync)
                else:
                    await serve_socket(stack, segment, sync, host, next(ports))
            yield

    def _note_write(self, now: float) -> None:
        self.write_count += 1
        if not self.write_s or self.write_s[-1] != now:
            self.write_s.append(now)
