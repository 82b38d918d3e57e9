"""One emulated stream and its clients, without I/O. Both clocks run this same code."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

from akooc._files.errors import InputError
from firmware_bridge.c37118.envelope import Command, FrameType, decode_command, stream_id_of, type_of
from firmware_bridge.c37118.splitter import Splitter
from hil.devices.context import Context
from hil.devices.pmus.filters import Truth
from hil.devices.pmus.framer import Framer
from hil.devices.pmus.settings import PmuDevice, Quirk
from hil.faults.base import Roster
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


Deliver = Callable[[float, Sequence[Peer], bytes], None]


class Stream:
    def __init__(self, name: str, device: PmuDevice, framer: Framer, context: Context, deliver: Deliver) -> None:
        self.name, self.device, self.framer = name, device, framer
        self.spontaneous = device.transport == "udp-spontaneous"
        self.datagrams = device.transport.startswith("udp")
        self.peers: list[Peer] = []
        self.was_read = False  # a client has asked for data
        self._schedule, self._deliver, self._quirks = context.timeline.schedule, deliver, device.quirks
        faults = context.faults_of(LinkFault, *(station.name for station in framer.stations))
        self._faults = Roster([(fault, context.fault_dice(fault, name)) for fault in faults], itemgetter(0))
        self._byte_s = BITS_PER_BYTE / device.baud if device.transport == "serial" else 0.0
        self._free_at = 0.0  # when all that was posted in order will have arrived
        self._announce_at = 0.0
        self._withheld = b""
        size, rate = framer.codec.size, framer.rate
        if self._byte_s and size * BITS_PER_BYTE * rate > device.baud:
            raise InputError(
                f"pmus: {name} sends {size} bytes × {BITS_PER_BYTE} bits × {rate:g} frames/s = "
                f"{size * BITS_PER_BYTE * rate:g} bit/s, which {device.baud} baud cannot carry"
            )

    def place(self, where: str, sender: str = "127.0.0.1") -> None:
        """Set its address in a site file, from HOST:PORT or a serial port's path."""
        url = f"serial://{where}?baud={self.device.baud}" if self._byte_s else f"{self.device.transport[:3]}://{where}"
        self.address: dict[str, Any] = {"url": url, "senders": [sender]} if self.spontaneous else {"url": url}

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
                self.was_read |= peer.streaming
            elif command:
                self._reply(peer, self.framer.answer(command), now)
        if self.datagrams:
            peer.splitter.flush()

    def measure(self, number: int, now: float, truth: Truth, digitals: tuple[int, ...]) -> None:
        """Make frame `number`, whose window ends `now`, and post it."""
        frame, new_layout = self.framer.data(number, truth, digitals)
        at, faults = now + self.device.latency_s, self._faults.at(now)
        if faults and self.down(now):
            for peer in [peer for peer in self.peers if peer.reset]:
                self._evict(peer)
            return
        peers = [peer for peer in self.peers if peer.streaming]
        if self.spontaneous and (new_layout or now >= self._announce_at):
            self._announce_at = now + (_RARELY_S if Quirk.RARE_CONFIGURATION in self._quirks else _ANNOUNCE_EVERY_S)
            for part in self.framer.announcement():
                self._post(at, peers, part)
        if frame is None:
            return
        if not (faults or self._quirks):
            self._post(at, peers, frame)
            return
        parcels = [Parcel(frame)]
        for fault, dice in faults:
            parcels = [out for parcel in parcels for out in fault.carry(parcel, dice, 1 / self.framer.rate)]
        for parcel in parcels:
            for piece, data in enumerate(self._in_pieces(parcel.data, number)):
                self._post(at + parcel.delay_s + piece * _SPLIT_GAP_S, peers, data, parcel.overtaken_s)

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
                self._post(now, [peer], frame)

    def _post(self, at: float, peers: list[Peer], data: bytes, overtaken_s: float = 0.0) -> None:
        self._free_at = (at if at > self._free_at else self._free_at) + len(data) * self._byte_s
        self._schedule(self._free_at + overtaken_s, self._deliver, peers, data)

    def _evict(self, peer: Peer) -> None:
        self.peers.remove(peer)
        if peer.reset:
            peer.reset()
