"""Real TCP ports and serial lines for the emulated devices. Each closes with the `stack` that it is given."""

import asyncio
import os
import socket
import struct
import tty
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, suppress
from typing import cast

from akooc._files.errors import LinkError

Send = Callable[[bytes], None]
# Is given the way to send to a new client and, on TCP, to reset it. Returns what takes its bytes, and b"" at its end.
Accept = Callable[[Send, Callable[[], None] | None], Send]

_BACKLOG_BYTES = 1 << 18  # beyond which a client that does not read is dropped


@contextmanager
def opening(what: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise LinkError(f"cannot serve {what}: {cause}") from None


def host_and_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def lossy(write: Callable[[bytes], object]) -> Send:
    """A sender that, like a wire, does not care whether anybody listens, or whether it has been closed."""

    def send(data: bytes) -> None:
        with suppress(OSError, ValueError):
            write(data)

    return send


def watch(stack: AsyncExitStack, descriptor: int, read: Callable[[], None]) -> None:
    loop = asyncio.get_running_loop()
    loop.add_reader(descriptor, read)
    stack.callback(loop.remove_reader, descriptor)


class _Connection(asyncio.Protocol):
    def __init__(self, accept: Accept, transports: set[asyncio.Transport]) -> None:
        self._accept, self._transports = accept, transports

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transports.add(self._transport)
        self._receive = self._accept(self._send, self._reset)

    def data_received(self, data: bytes) -> None:
        self._receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._transports.discard(self._transport)
        self._receive(b"")

    def _send(self, data: bytes) -> None:
        if self._transport.get_write_buffer_size() > _BACKLOG_BYTES:
            self._reset()
        if not self._transport.is_closing():
            self._transport.write(data)

    def _reset(self) -> None:
        if not self._transport.is_closing():
            link = self._transport.get_extra_info("socket")
            link.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()


async def serve_tcp(stack: AsyncExitStack, host: str, port: int, accept: Accept) -> str:
    """Gives HOST:PORT. A `port` of 0 takes a free one."""
    transports: set[asyncio.Transport] = set()
    server = await asyncio.get_running_loop().create_server(lambda: _Connection(accept, transports), host, port)

    async def close() -> None:
        server.close()
        for transport in transports:
            transport.abort()
        await asyncio.sleep(0)  # lets them close their sockets

    stack.push_async_callback(close)
    return host_and_port(host, server.sockets[0].getsockname()[1])


def serve_pty(stack: AsyncExitStack, accept: Accept) -> str:
    """Gives the path of the client's end, which stays open here too, so that the line outlives a client."""
    near_end, far_end = os.openpty()
    stack.callback(os.close, near_end)
    stack.callback(os.close, far_end)
    tty.setraw(far_end)
    serve_line(stack, near_end, accept)
    return os.ttyname(far_end)


def serve_line(stack: AsyncExitStack, descriptor: int, accept: Accept) -> None:
    os.set_blocking(descriptor, False)
    line = stack.enter_context(os.fdopen(descriptor, "r+b", buffering=0, closefd=False))
    receive = accept(lossy(line.write), None)

    def read() -> None:
        try:
            data = line.read(4096)  # None if nothing has come
        except OSError:
            data = b""
        if data:
            receive(data)
        elif data == b"":  # the adapter was unplugged
            asyncio.get_running_loop().remove_reader(descriptor)

    watch(stack, descriptor, read)
