"""Commanded and spontaneous UDP. Datagrams from anyone but the configured senders are dropped."""

import socket
from collections import deque
from collections.abc import Sequence
from typing import ClassVar

from firmware_bridge.network import Resolver, new_socket
from firmware_bridge.pmu.address import NetworkAddress

_DATAGRAMS_PER_POLL = 512  # bounds one poll's work, and each source's queue


class _Port:
    """A local port. Sites often point every PMU at the same one, so their sources share it."""

    _open: ClassVar[dict[tuple[str, int], "_Port"]] = {}

    def __init__(self, local: tuple[str, int]) -> None:
        self.socket = new_socket(local[0], socket.SOCK_DGRAM)
        try:
            self.socket.bind(local)
        except OSError as error:
            self.socket.close()
            raise OSError(f"cannot listen on {local[0]} port {local[1]}: {error.strerror}") from None
        self.users: list[UdpTransport] = []
        self._local = local
        self._drained_at: float | None = None

    @classmethod
    def join(cls, local: tuple[str, int], user: "UdpTransport") -> "_Port":
        port = cls._open.get(local) or cls(local)
        if local[1]:
            cls._open[local] = port
        port.users.append(user)
        return port

    def leave(self, user: "UdpTransport") -> None:
        self.users.remove(user)
        if not self.users:
            self._open.pop(self._local, None)
            self.socket.close()

    def drain(self, now: float) -> None:
        # Once for each round of polls, or a datagram could land in the queue of a source that was just polled.
        if now == self._drained_at:
            return
        self._drained_at = now
        for _ in range(_DATAGRAMS_PER_POLL):
            try:
                data, origin = self.socket.recvfrom(0xFFFF)
            except BlockingIOError:
                return
            sender = origin[0].removeprefix("::ffff:")
            takers = [user for user in self.users if sender in user.senders]
            for user in takers:
                user.inbox.append(data)
            if not takers:
                for user in self.users:
                    user.stranger = sender


class UdpTransport:
    """With `senders` it listens at `address`. Without, it commands the device there."""

    datagrams = True

    def __init__(self, address: NetworkAddress, senders: Sequence[str] = ()) -> None:
        self.senders = frozenset(senders)
        self.inbox: deque[bytes] = deque(maxlen=_DATAGRAMS_PER_POLL)
        self.stranger: str | None = None  # the last sender that was turned away
        self._address, self._listening = address, bool(senders)
        self._resolver = Resolver(address.host, address.port)
        self._host = ""
        self._port: _Port | None = None

    def open(self) -> bool:
        if (address := self._resolver.address()) is None:
            return False
        host = address[0]
        if self._listening:
            local = (host, self._address.port)
        else:
            self._host, self.senders = host, frozenset([host])
            local = (_local_address_towards(host, self._address.port), self._address.local_port)
        self._port = _Port.join(local, self)
        return True

    def read(self, now: float) -> list[bytes]:
        assert self._port
        self._port.drain(now)
        datagrams = list(self.inbox)
        self.inbox.clear()
        return datagrams

    def write(self, data: bytes) -> None:
        assert self._port
        self._port.socket.sendto(data, (self._host, self._address.port))

    def fileno(self) -> int | None:
        return self._port.socket.fileno() if self._port else None

    def close(self) -> None:
        self._resolver.doubt()
        if self._port:
            self._port.leave(self)
            self._port = None
        self.inbox.clear()


def _local_address_towards(host: str, port: int) -> str:
    """Connecting a UDP socket sends nothing, but picks the interface."""
    with new_socket(host, socket.SOCK_DGRAM) as probe:
        probe.connect((host, port))
        return probe.getsockname()[0]
