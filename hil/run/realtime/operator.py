"""A scenario's orders in real time: by the command `akooc set`, or as a SCADA master on Modbus TCP."""

import asyncio
import socket
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from akooc._files.errors import LinkError
from akooc._files.tables import Tables, merged
from edge.orders.registers import ORDERS_AT, OrderRegisters
from edge.orders.table import OrderTable
from edge.site.file import Site
from edge.site.orders import EVERY, spelled
from edge.site.service_tables import split_address
from firmware_bridge.modbus.messages import MAX_WRITE
from hil.devices.timeline import Timeline
from hil.scenario.file import Scenario
from hil.scenario.orders import TimedOrder, books_after

_HOST = "127.0.0.1"
_RETRY_S = 0.1
_LATE_S = 5.0  # an order this near the end may be still on its way


def with_scada(scenario: Scenario, tables: Tables) -> Tables:
    """The site's tables, with a server that takes the bench's orders if any go by Modbus."""
    if not any(order.via == "modbus" for order in scenario.orders):
        return tables
    with socket.create_server((_HOST, 0)) as probe:
        return merged(tables, {"scada": {"listen": f"{_HOST}:{probe.getsockname()[1]}", "writers": [_HOST]}})


class Operator:
    """Gives each order at its time. While no controller answers, it tries again, and the later orders wait."""

    def __init__(self, scenario: Scenario, site: Site, site_path: Path) -> None:
        self._scenario, self._site, self._site_path = scenario, site, site_path
        self._master: AsyncModbusTcpClient | None = None
        if site.scada and any(order.via == "modbus" for order in scenario.orders):
            host, port = split_address(site.scada.listen)
            self._master = AsyncModbusTcpClient(host, port=port, timeout=1, retries=0, reconnect_delay=0)
        self._beats = count(1)
        self._waiting: TimedOrder | None = None
        self._refusal: str | None = None

    def failure(self, controller_runs: bool) -> str | None:
        """Why the run was not the scenario's."""
        if (order := self._waiting) and controller_runs and order.at_s < self._scenario.duration_s - _LATE_S:
            return f"order[{order.number}] could not be given: {self._refusal or 'the controller did not answer'}"
        return self._refusal and f"an order was refused: {self._refusal}"

    async def work(self, timeline: Timeline) -> None:
        """Until it is cancelled."""
        orders = self._scenario.orders
        books = [OrderTable(self._site), *books_after(orders, self._site, self._scenario.path)]
        try:
            for order, before, after in zip(orders, books, books[1:], strict=False):
                if order.is_unmeetable(before):
                    continue
                while (early_s := order.at_s - timeline.now) >= 0:
                    await self._pause(min(max(early_s, 0.005), _RETRY_S))
                self._waiting = order
                while not await (self._set(order) if order.via == "set" else self._write(order, before, after)):
                    await self._pause(_RETRY_S)
                self._waiting = None
            while self._master:
                await self._pause(_RETRY_S)
        except LinkError as error:
            self._refusal = str(error) if timeline.now < self._scenario.duration_s else None  # or it is stopping
        finally:
            if self._master:
                self._master.close()

    async def _set(self, order: TimedOrder) -> bool:
        words = [f"{key}={spelled(value)}" for key, value in order.settings.items()]
        command = [sys.executable, "-P", "-m", "edge", "set", str(self._site_path), "--", *words]
        with Popen(command, stdout=DEVNULL, stderr=PIPE, text=True, errors="replace") as child:
            try:
                while child.poll() is None:
                    await self._pause(_RETRY_S)
            finally:
                child.kill()
            if child.returncode not in (0, 3):
                raise LinkError(child.communicate()[1].strip())
        return child.returncode == 0

    async def _write(self, order: TimedOrder, before: OrderTable, after: OrderTable) -> bool:
        """The keys go in one write, with what lies between them as it was, unless they lie too far apart."""
        registers = OrderRegisters(self._site)
        keys = (order.settings.keys() - {EVERY}) | (before.scada.values.keys() - after.scada.values.keys())
        groups = [registers.places_of(key) for key in sorted(keys)]
        own, wanted = {at for group in groups for at in group}, registers.read(after.scada.values, 0)
        if own and max(own) - min(own) < MAX_WRITE:
            groups = [range(min(own), max(own) + 1)]
        try:
            master = await self._beat()
            for key in keys & before.overruled.keys():
                await master.write_register(ORDERS_AT + registers.places_of(key).start, 0)
            for group in groups:
                answer = await master.read_holding_registers(ORDERS_AT + group.start, count=len(group))
                words = [wanted[at] if at in own else old for at, old in zip(group, answer.registers, strict=True)]
                if (answer := await master.write_registers(ORDERS_AT + group.start, words)).isError():
                    raise LinkError(f"Modbus exception {answer.exception_code}")
        except ModbusException:
            return False
        return True

    async def _pause(self, span_s: float) -> None:
        """The master's heartbeat goes on whatever it waits for."""
        await asyncio.sleep(span_s)
        if self._master:
            with suppress(ModbusException):
                await self._beat()

    async def _beat(self) -> AsyncModbusTcpClient:
        assert self._master
        if not self._master.connected:
            await self._master.connect()
        await self._master.write_register(ORDERS_AT, next(self._beats) % 0x10000)
        return self._master
