"""An emulated stream on a real socket or pseudo-terminal. Each server yields its part of a `[[pmu]]` table."""

import asyncio
import contextlib
import os
import socket
import tty
from collections.abc import AsyncIterator, Callable, Iterator
from ipaddress import ip_address
from typing import Any, cast

from akooc._files.errors import LinkError
from firmware_bridge.pmu.transport import new_socket
from hil.devices.pmus.stream import Peer, Stream

Sync = Callable[[], float]
Table = dict[str, Any]

_BACKLOG_BYTES = 1 << 18  # beyond which a client that does not read is dropped
_PROBE_S = 0.05


@contextlib.asynccontextmanager
async def serve_stream(stream: Stream, host: str, port: int, sync: Sync) -> AsyncIterator[Table]:
    async with contextlib.AsyncExitStack() as stack:
        try:
            match stream.device.transport:
                case "tcp":
                    table = await stack.enter_async_context(_tcp(stream, host, port, sync))
                case "udp":
                    table = stack.enter_context(_udp(stream, host, port, sync))
                case "udp-spontaneous":
                    table = await stack.enter_async_context(_spontaneous(stream, port, sync))
                case "serial":
                    table = stack.enter_context(_serial(stream, sync))
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise LinkError(f"the PMU of {stream.name} cannot be served on {host} port {port}: {cause}") from None
        yield table


def _url(scheme: str, host: str, port: int) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


class _Connection(asyncio.Protocol):
    def __init__(self, stream: Stream, sync: Sync) -> None:
        self._stream, self._sync = stream, sync

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._peer = Peer(self._send, self._transport.abort)
        if self._stream.down(self._sync()):
            self._transport.abort()
        else:
            self._stream.attach(self._peer)

    def data_received(self, data: bytes) -> None:
        self._stream.receive(self._peer, data, self._sync())

    def connection_lost(self, exc: Exception | None) -> None:
        self._stream.detach(self._peer)

    def _send(self, data: bytes) -> None:
        if self._transport.get_write_buffer_size() > _BACKLOG_BYTES:
            self._transport.abort()
        if not self._transport.is_closing():
            self._transport.write(data)


@contextlib.asynccontextmanager
async def _tcp(stream: Stream, host: str, port: int, sync: Sync) -> AsyncIterator[Table]:
    server = await asyncio.get_running_loop().create_server(
        lambda: _Connection(stream, sync), host, port, family=socket.AF_INET6 if ":" in host else socket.AF_INET
    )
    try:
        yield {"url": _url("tcp", host, server.sockets[0].getsockname()[1])}
    finally:
        server.close()
        for peer in list(stream.peers):
            if peer.reset:
                peer.reset()
        await asyncio.sleep(0)  # lets the aborted connections close their sockets


@contextlib.contextmanager
def _reading(descriptor: int, read: Callable[[], None]) -> Iterator[None]:
    loop = asyncio.get_running_loop()
    loop.add_reader(descriptor, read)
    try:
        yield
    finally:
        loop.remove_reader(descriptor)


def _lossy(write: Callable[[bytes], object]) -> Callable[[bytes], None]:
    """A sender that, like a wire, does not care whether anybody listens."""

    def send(data: bytes) -> None:
        with contextlib.suppress(OSError):
            write(data)

    return send


@contextlib.contextmanager
def _udp(stream: Stream, host: str, port: int, sync: Sync) -> Iterator[Table]:
    peers: dict[Any, Peer] = {}

    def read() -> None:
        try:
            data, origin = link.recvfrom(0xFFFF)
        except OSError:
            return
        for gone in [address for address, peer in peers.items() if peer not in stream.peers]:
            del peers[gone]
        if origin not in peers:
            peers[origin] = Peer(_lossy(lambda reply: link.sendto(reply, origin)))
            stream.attach(peers[origin])
        stream.receive(peers[origin], data, sync())

    with new_socket(host, socket.SOCK_DGRAM) as link:
        link.bind((host, port))
        with _reading(link.fileno(), read):
            yield {"url": _url("udp", host, link.getsockname()[1])}


@contextlib.asynccontextmanager
async def _spontaneous(stream: Stream, port: int, sync: Sync) -> AsyncIterator[Table]:
    target = str(stream.device.send_to or ip_address("127.0.0.1"))
    with new_socket(target, socket.SOCK_DGRAM) as link:
        with new_socket(target, socket.SOCK_DGRAM) as placeholder:  # finds a free port for the controller
            if not port:
                placeholder.bind(("::1" if ":" in target else "127.0.0.1", 0))
                port = placeholder.getsockname()[1]
            link.connect((target, port))
        peer = Peer(_lossy(link.send))
        stream.attach(peer)
        probe = asyncio.create_task(_await_listener(stream, peer, link, sync))
        try:
            yield {"url": _url("udp", target, port), "senders": [link.getsockname()[0]]}
        finally:
            probe.cancel()


async def _await_listener(stream: Stream, peer: Peer, link: socket.socket, sync: Sync) -> None:
    """Nobody switches a spontaneous stream on, but a closed port answers with an error."""
    while not peer.asked_for_data:
        try:
            for frame in stream.framer.announcement():
                link.send(frame)
            refused = False
        except OSError:
            refused = True
        await asyncio.sleep(_PROBE_S)
        peer.asked_for_data = not (link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) or refused)
    sync()


@contextlib.contextmanager
def _serial(stream: Stream, sync: Sync) -> Iterator[Table]:
    master, slave = os.openpty()  # the slave stays open here too, or the master fails between two clients
    try:
        tty.setraw(slave)
        os.set_blocking(master, False)
        peer = Peer(_lossy(lambda data: os.write(master, data)))
        stream.attach(peer)

        def read() -> None:
            try:
                data = os.read(master, 4096)
            except BlockingIOError:
                return
            stream.receive(peer, data, sync())

        with _reading(master, read):
            yield {"url": f"serial://{os.ttyname(slave)}?baud={stream.device.baud}"}
    finally:
        os.close(master)
        os.close(slave)
