"""A link in memory, so that in lockstep the controller's own source reads an emulated stream."""

from collections import deque

from hil.devices.pmus.stream import Peer, Stream
from hil.devices.timeline import Timeline

_BACKLOG = 2048  # writes kept for a controller that has stalled, much as a socket's buffer would


class MemoryTransport:
    """A `Transport`."""

    def __init__(self, stream: Stream, timeline: Timeline) -> None:
        self.datagrams = stream.datagrams
        self._stream, self._timeline = stream, timeline
        self._inbox: deque[bytes] = deque(maxlen=_BACKLOG)
        self._peer: Peer | None = None
        self._was_reset = False

    def open(self) -> bool:
        stream = self._stream
        connected = stream.device.transport == "tcp"
        if connected and stream.down(self._timeline.now):
            raise ConnectionRefusedError("connection refused")
        self._inbox = deque(maxlen=_BACKLOG)  # what is still on its way to the last connection is lost
        self._peer, self._was_reset = Peer(self._inbox.append, self._reset if connected else None), False
        stream.attach(self._peer)
        if stream.spontaneous and self._timeline.now == 0:
            self._peer.asked_for_data = stream.was_read = True
            self._inbox += stream.framer.announcement()
        return True

    def read(self, now: float) -> list[bytes]:
        if self._was_reset:
            raise ConnectionResetError("connection reset by peer")
        data = list(self._inbox)
        self._inbox.clear()
        return data

    def write(self, data: bytes) -> None:
        assert self._peer
        self._stream.receive(self._peer, data, self._timeline.now)

    def fileno(self) -> None:
        return None

    def close(self) -> None:
        if self._peer:
            self._stream.detach(self._peer)
            self._peer = None

    def _reset(self) -> None:
        self._was_reset = True
