"""An emulated stream on a real socket or pseudo-terminal."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

from hil.devices.pmus.stream import Peer, Stream
from hil.devices.ports import Send, host_and_port, lossy, opening, serve_pty, serve_tcp, watch
from hil.devices.timeline import Sync

_PROBE_S = 0.05


async def serve_stream(stack: AsyncExitStack, stream: Stream, host: str, port: int, sync: Sync) -> None:
    def accept(send: Send, reset: Callable[[], None] | None) -> Send:
        stream.attach(peer := Peer(send, reset))
        if reset and stream.down(sync()):
            reset()
        return lambda data: stream.receive(peer, data, sync()) if data else stream.detach(peer)

    with opening(f"the PMU of {stream.name} on {host_and_port(host, port)}"):
        match stream.device.transport:
            case "tcp":
                stream.place(await serve_tcp(stack, host, port, accept))
            case "serial":
                stream.place(serve_pty(stack, accept))
            case "udp":
                link = stack.enter_context(_udp_socket(host))
                link.bind((host, port))
                watch(stack, link.fileno(), partial(_read_datagram, stream, link, {}, sync))
                stream.place(host_and_port(host, link.getsockname()[1]))
            case "udp-spontaneous":
                _send_unasked(stack, stream, port)


def _udp_socket(address: str) -> socket.socket:
    link = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM)
    link.setblocking(False)
    return link


def _read_datagram(stream: Stream, link: socket.socket, peers: dict[Any, Peer], sync: Sync) -> None:
    for gone in [address for address, peer in peers.items() if peer not in stream.peers]:
        del peers[gone]
    with suppress(OSError):
        data, origin = link.recvfrom(0xFFFF)
        if origin not in peers:
            peers[origin] = Peer(lossy(lambda reply: link.sendto(reply, origin)))
            stream.attach(peers[origin])
        stream.receive(peers[origin], data, sync())


def _send_unasked(stack: AsyncExitStack, stream: Stream, port: int) -> None:
    target = str(stream.device.send_to or "127.0.0.1")
    link = stack.enter_context(_udp_socket(target))
    with _udp_socket(target) as placeholder:  # finds a free port for the controller
        if not port:
            placeholder.bind(("::1" if ":" in target else "127.0.0.1", 0))
            port = placeholder.getsockname()[1]
        link.connect((target, port))
    stream.attach(peer := Peer(lossy(link.send)))
    stream.place(host_and_port(target, port), link.getsockname()[0])
    stack.callback(asyncio.create_task(_await_listener(stream, peer, link)).cancel)


async def _await_listener(stream: Stream, peer: Peer, link: socket.socket) -> None:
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
    stream.was_read = True
