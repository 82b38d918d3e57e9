"""Modbus servers that owe nothing to the bench."""

import asyncio
import json
import socket
import threading
from contextlib import contextmanager, suppress

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from firmware_bridge.modbus.inverters import Inverter, InverterSettings, Setpoint


def inverter(url="tcp://127.0.0.1", name="A", **settings):
    """50 kVA at 400 V and 50 Hz, with droops of 0.5 Hz and 20 V at rated power, on 10 kW of its own."""
    chosen = InverterSettings(url=url, **settings)
    return Inverter(name, chosen, 50_000.0, 50.0, 400.0, 0.5 / 50_000, 20 / 50_000, Setpoint(10_000.0, 0.0))


def sunspec_dump(folder, name):
    registers = {int(address): word for address, word in json.loads((folder / f"{name}.json").read_text()).items()}
    if name == "solaredge_se17k":  # the dump stops inside model 103
        registers.update(enumerate([0] * 12 + [0xFFFF, 0], max(registers) + 1))
    return registers


@contextmanager
def pymodbus_server(registers, unit=1, tables=None, reads=None):
    """A stock pymodbus server. Yields its URL, and the (function, address, values) of each write.

    With `tables`, the registers are holding ones only, and it has the others by their function. `reads` gets each
    read's function, address and size.
    """
    ready, state, writes = threading.Event(), {}, []

    async def note(function, start, address, count, current, values):
        if values:
            writes.append((function, address, tuple(values)))
        elif reads is not None:
            reads.append((function, address, count))

    def block(words, kind=DataType.REGISTERS):
        return [SimData(address, values=word, datatype=kind) for address, word in words.items()]

    async def serve():
        data = block(registers)
        if tables is not None:
            bits = [block({0: tables.get(function, [False] * 16)}, DataType.BITS) for function in (1, 2)]
            data = (*bits, data or block({65000: 0}), block(tables.get(4) or {65000: 0}))
        server = ModbusTcpServer(SimDevice(unit, data, action=note), address=("127.0.0.1", 0))
        await server.serve_forever(background=True)
        state.update(port=server.transport.sockets[0].getsockname()[1], loop=server.loop, stop=asyncio.Event())
        ready.set()
        await state["stop"].wait()
        await server.shutdown()

    thread = threading.Thread(target=lambda: asyncio.run(serve()))
    thread.start()
    assert ready.wait(10)
    try:
        yield f"tcp://127.0.0.1:{state['port']}", writes
    finally:
        state["loop"].call_soon_threadsafe(state["stop"].set)
        thread.join()


@contextmanager
def scripted_server(reply):
    """Answers each piece that it receives with `reply(piece)`. Yields HOST:PORT, and the pieces by connection."""
    connections = []

    def serve():
        with suppress(OSError):
            while True:
                connection, _ = listener.accept()
                connections.append(pieces := [])
                with connection, suppress(OSError):
                    while piece := connection.recv(1024):
                        pieces.append(piece)
                        connection.sendall(reply(piece))

    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        yield f"127.0.0.1:{listener.getsockname()[1]}", connections
        listener.shutdown(socket.SHUT_RDWR)
        thread.join(5)


@contextmanager
def closed_port():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{held.getsockname()[1]}"
