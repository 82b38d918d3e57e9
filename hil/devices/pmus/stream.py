"""One emulated stream and its clients, without I/O. Both clocks run this same code."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter

from firmware_bridge.c37118.envelope import Command, FrameType, decode_command, stream_id_of, type_of
from firmware_bridge.c37118.splitter import Splitter
from hil.devices.pmus.framer import Framer
from hil.devices.pmus.settings import PmuDevice, Quirk
from hil.devices.pmus.station import dice_for
from hil.faults.base import Fault, Roster
from hil.faults.link import Disconnect, LinkFault, Parcel

BITS_PER_BYTE = 10  # on a serial line, with the start and stop bits
MAX_PEERS = 16

_ANNOUNCE_EVERY_S, _RARELY_S = 1.0, 60.0
_FALSE_SIZE = b"\xaa\x01\xff\xff"
_DAMAGE_EVERY = 10  # frames
_SPLIT_GAP_S = 0.001


@dataclass(eq=False, slots=True)
class Peer:
    """A client's connection."""

    send: Callable[[bytes], None]
    reset: Callable[[], None] | None = None  # None if the link has no connection to break
    streaming: bool = False
    asked_for_data: bool = False
    splitter: Splitter = field(default_factory=Splitter)


class Outbox:
    """Bytes on their way to clients, in order of arrival."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Sequence[Peer], bytes, bool]] = []
        self._order = itertools.count()
        self.next_at = math.inf

    def post(self, at: float, peers: Sequence[Peer], data: bytes, is_data: bool) -> None:
        heapq.heappush(self._heap, (at, next(self._order), peers, data, is_data))
        self.next_at = self._heap[0][0]

    def deliver(self, now: float) -> bool:
        """Send what is due, and tell whether any of it was data."""
        heap, sent = self._heap, False
        while heap and heap[0][0] <= now:
            _, _, peers, data, is_data = heapq.heappop(heap)
            for peer in peers:
                peer.send(data)
            sent |= is_data
        self.next_at = heap[0][0] if heap else math.inf
        return sent


class Stream:
    def __init__(
        self, name: str, device: PmuDevice, framer: Framer, outbox: Outbox, faults: Sequence[Fault], seed: int
    ) -> None:
        self.name, self.device, self.framer = name, device, framer
        self.spontaneous = device.transport == "udp-spontaneous"
        self.datagrams = device.transport.startswith("udp")
        self.peers: list[Peer] = []
        self._outbox, self._quirks = outbox, frozenset(device.quirks)
        own = [
            (fault, dice_for(fault, seed, name))
            for fault in faults
            if isinstance(fault, LinkFault) and any(fault.hits(station.name) for station in framer.stations)
        ]
        self._faults = Roster(own, itemgetter(0))
        self._byte_s = BITS_PER_BYTE / device.baud if device.transport == "serial" else 0.0
        self._free_at = 0.0  # when all that was posted in order will have arrived
        self._announce_at = 0.0
        self._withheld = b""

    @property
    def switched_on(self) -> bool:
        return any(peer.asked_for_data for peer in self.peers)

    def down(self, now: float) -> bool:
        """Before the run starts every link is up, so that the controller can connect."""
        return now > 0 and any(isinstance(fault, Disconnect) for fault, _ in self._faults.at(now))

    def attach(self, peer: Peer) -> None:
        if len(self.peers) >= MAX_PEERS:
            self._evict(self.peers[0])
        peer.streaming = self.spontaneous or Quirk.DATA_BEFORE_CONFIG in self._quirks
        self.peers.append(peer)

    def detach(self, peer: Peer) -> None:
        if peer in self.peers:
            self.peers.remove(peer)

    def receive(self, peer: Peer, data: bytes, now: float) -> None:
        """Obey the commands in `data`. Like a real device, it ignores those for another id."""
        if self.down(now):
            return
        for frame in peer.splitter.feed(data):
            if type_of(frame) != FrameType.COMMAND or stream_id_of(frame) != self.device.stream_id:
                continue
            command = decode_command(frame)
            if command in (Command.ON, Command.OFF):
                peer.streaming = peer.asked_for_data = command is Command.ON
            elif command:
                self._reply(peer, self.framer.answer(command), now)
        if self.datagrams:
            peer.splitter.flush()

    def measure(
        self, number: int, now: float, truth: Sequence[tuple[complex, complex, float]], digitals: tuple[int, ...]
    ) -> bool:
        """Make frame `number`, whose window ends `now`, and post it. Say if it goes to a client undisturbed."""
        frame, new_layout = self.framer.data(number, truth, digitals)
        at = now + self.device.latency_s
        faults = self._faults.at(now)
        if faults and self.down(now):
            for peer in [peer for peer in self.peers if peer.reset]:
                self._evict(peer)
            return False
        peers = [peer for peer in self.peers if peer.streaming]
        if self.spontaneous and (new_layout or now >= self._announce_at):
            self._announce_at = now + (_RARELY_S if Quirk.RARE_CONFIGURATION in self._quirks else _ANNOUNCE_EVERY_S)
            for part in self.framer.announcement():
                self._post(at, peers, part, is_data=False)
        if frame is None:
            return False
        if not (faults or self._quirks):
            self._post(at, peers, frame)
            return bool(peers)
        parcels = [Parcel(frame)]
        for fault, dice in faults:
            parcels = [out for parcel in parcels for out in fault.carry(parcel, dice, 1 / self.framer.rate)]
        for parcel in parcels:
            for piece, data in enumerate(self._in_pieces(parcel.data, number)):
                self._post(at + parcel.delay_s + piece * _SPLIT_GAP_S, peers, data, parcel.overtaken_s)
        return False

    def _in_pieces(self, frame: bytes, number: int) -> list[bytes]:
        """The writes that carry a frame."""
        quirks, data = self._quirks, frame
        if number % _DAMAGE_EVERY == 0:
            if Quirk.FALSE_SIZE in quirks:
                data = _FALSE_SIZE + data
            if Quirk.CUT_FRAMES in quirks:
                data += frame[: len(frame) // 2]
        if Quirk.JOINED_FRAMES in quirks:
            if not self._withheld:
                self._withheld = data
                return []
            data, self._withheld = self._withheld + data, b""
        if Quirk.SPLIT_FRAMES in quirks and not self.datagrams:
            cut = 1 + number % (len(data) - 1)
            return [data[:cut], data[cut:]]
        return [data]

    def _reply(self, peer: Peer, frames: Sequence[bytes], now: float) -> None:
        for frame in frames:
            if now == 0 or (self._free_at <= now and not self._byte_s):  # until the run starts, time does not pass
                peer.send(frame)
            else:
                self._post(now, [peer], frame, is_data=False)

    def _post(self, at: float, peers: list[Peer], data: bytes, overtaken_s: float = 0.0, is_data: bool = True) -> None:
        self._free_at = (at if at > self._free_at else self._free_at) + len(data) * self._byte_s
        self._outbox.post(self._free_at + overtaken_s, peers, data, is_data)

    def _evict(self, peer: Peer) -> None:
        self.peers.remove(peer)
        if peer.reset:
            peer.reset()
