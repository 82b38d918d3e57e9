"""The client's side of one connection, without I/O: bytes and a time go in, frames and commands come out.

Each line has something that a device may do, the answer to it, and the bench's quirk, setting or fault that plays it.

- Split and join frames. Answer: Finds frames by sync word and CRC. Bench: `split-frames`, `joined-frames`.
- Send damage, or a false size. Answer: Reads the frames behind it without delay. Bench: `false-size`, fault
  `link-corrupt`.
- Cut a frame off. Answer: Carries nothing over to the next datagram or connection. Bench: `cut-frames`.
- Send data before its configuration. Answer: Drops that data. Bench: `data-before-config`.
- Send no header, an empty one, or one with id 0. Answer: Never waits for a header. Bench: `no-header`, `empty-header`,
  `header-id-zero`.
- Answer only one kind of configuration, or fragment CFG-3. Answer: Tries both, and joins up to 1 MB of fragments.
  Bench: `cfg3-only`, `no-cfg3`, `cfg3-fragments`.
- Change its layout, even at the same size. Answer: Fetches the configuration on both edges of STAT bit 10, on a size
  mismatch and on each connection, and drops data until it has come. A change with none of these signs cannot be seen.
  Bench: fault `pmu-reconfigure`.
- Take no commands, and repeat its configuration only each minute. Answer: Reads on past an edge of bit 10 if no phasor
  jumps by 10 % there, and while the voltages stay within 25 %. Otherwise it waits for the configuration. Bench:
  `rare-configuration`.
- Send NaN or 0x8000. Answer: Keeps the value absent, never 0. Bench: fault `pmu-nan`.
- Put the deviation in a float frequency. Answer: Adds the nominal frequency to values within ±10 Hz, unless that
  station has sent a true frequency. Bench: `frequency-deviation`.
- Report 65.536 Hz and a good STAT from a dead input. Answer: Checks the voltage. Bench: `dead-station`,
  `wiring.dead_input`.
- Send analogs of unknown types. Answer: Passes over them. Bench: `analogs`.
- Set the trigger bit. Answer: Takes it for no error. Bench: `trigger`.
- Report a failed clock and no data error. Answer: Counts STAT bits 13 and 12, and time quality 0xF, as lost sync.
  Bench: `clock-failed`.
- Use another time base, with flags in its top byte. Answer: Masks it and FRACSEC to 24 bits. Bench: `time_base`,
  `time-base-flags`.
- Repeat a second, or have the wrong time. Answer: Judges age on the monotonic clock. Bench: `leap_second_at_s`,
  `clock_offset_s`.
- Send one frame every few seconds. Answer: Reads a negative rate as seconds per frame. Bench: `frames_per_s = 0.2`.

The CFG-3 layout, its command code, and 0x8000 in a polar angle follow Wireshark's dissector, and have not been checked
against the standard's text. So does applying CFG-3's scale and angle offset to integer phasors only.
"""

import math

from firmware_bridge.c37118.continuity import continues, resembles
from firmware_bridge.c37118.envelope import (
    Command,
    FrameError,
    FrameType,
    decode_header,
    encode_command,
    stream_id_of,
    type_of,
)
from firmware_bridge.c37118.frames import Configuration, DataFrame
from firmware_bridge.c37118.splitter import Splitter
from firmware_bridge.c37118.stream import StreamState

RETRY_S = 0.5
_TRIES_FOR_EACH_KIND = 2  # of configuration, before the other kind is asked for
_SILENCE_S = 2.0
_SILENT_FRAMES = 3
_DATA = int(FrameType.DATA)  # an enum's member is slow to look up


class Session:
    """Fetches the configuration, switches the data on, and fetches again whenever the layout is in doubt.

    While it is in doubt, data frames are dropped: a layout can change and keep its size. A sender that takes no
    commands may not repeat its configuration for a minute, so its frames are kept while their values carry on.
    """

    def __init__(
        self,
        stream_id: int | None,
        now: float,
        *,
        commanded: bool = True,
        datagrams: bool = False,
        cfg3: bool = False,
        ask_header: bool = False,
    ) -> None:
        """Without a `stream_id`, commands go to id 1 and the first stream to speak is taken."""
        self.stream_id = stream_id
        self.header: str | None = None
        self.heard = False  # whether any bytes have come
        self.unread = 0  # data frames dropped since the last configuration, for want of a new one
        self.splitter = Splitter()
        self._commanded, self._datagrams, self._ask_header = commanded, datagrams, ask_header
        self._requests = (Command.CFG3, Command.CFG2) if cfg3 else (Command.CFG2, Command.CFG3)
        self._state = StreamState()
        self._in_doubt = True
        self._just_configured = False
        self._change_flags: list[int] | None = None
        self._last: DataFrame | None = None
        self._unconfirmed: DataFrame | None = None  # the last frame before an edge that no configuration has followed
        self._tries = 0
        self._command_at = now if commanded else math.inf
        self._streaming = False
        self._progress_at = now
        self._patience_s = _SILENCE_S
        self._complaint: str | None = None

    @property
    def configuration(self) -> Configuration | None:
        return self._state.codec.configuration if self._state.codec else None

    def stalled(self, now: float) -> bool:
        """Whether usable data has been overdue for so long that a new connection is worth a try."""
        return now - self._progress_at > self._patience_s

    def problem(self, now: float) -> str | None:
        """Why no data frames come out."""
        if self._streaming and not self._in_doubt and not self.stalled(now):
            return None
        if self._complaint:
            return self._complaint
        if not self._in_doubt:
            return "the device sent its configuration, but no data is coming"
        if self._state.codec:
            return "the configuration may have changed, and the new one has not come yet"
        if self.splitter.skipped:
            return "bytes arrive, but they are not C37.118 frames"
        if self._commanded:
            return f"no answer to the configuration request for stream id {self._address}; is that the device's id?"
        return "nothing has arrived from the configured senders"

    def receive(self, data: bytes, now: float) -> list[DataFrame]:
        frames, self.heard = [], True
        for frame in self.splitter.feed(data):
            kind = type_of(frame)
            if kind == _DATA and stream_id_of(frame) == self.stream_id:
                if decoded := self._take_data(frame, now):
                    frames.append(decoded)
            elif kind == FrameType.HEADER:  # whatever its id, which some devices leave at 0
                self.header = decode_header(frame)
            elif kind != FrameType.COMMAND:  # which some serial adapters echo
                self._take_other(frame, now)
        if self._datagrams:
            self.splitter.flush()
        elif self._in_doubt and self.splitter.arriving in (FrameType.CFG2, FrameType.CFG3):
            # On a slow serial line a configuration takes seconds, and asking again would queue another.
            self._progress_at, self._command_at = now, max(self._command_at, now + RETRY_S)
        return frames

    def command(self, now: float) -> bytes | None:
        """The command that is due, if any. Some servers take only one for each write."""
        if now < self._command_at:
            return None
        self._command_at = now + RETRY_S
        if self._in_doubt:
            command = self._requests[self._tries // _TRIES_FOR_EACH_KIND % 2]
            self._tries += 1
        elif not self._streaming:
            command = Command.ON
        else:
            self._command_at = math.inf
            if not self._ask_header:
                return None
            command, self._ask_header = Command.HEADER, False
        return encode_command(self._address, command)

    def farewell(self) -> bytes | None:
        """What stops the data, which a UDP or serial device would otherwise send for ever."""
        return encode_command(self._address, Command.OFF) if self._commanded and self._state.codec else None

    @property
    def _address(self) -> int:
        return 1 if self.stream_id is None else self.stream_id

    def _take_data(self, frame: bytes, now: float) -> DataFrame | None:
        codec = self._state.codec
        if codec is None:
            self._complaint = self._complaint or "data is coming, but no configuration to read it with"
        if codec is None or self._in_doubt:
            self.unread += 1
            return None
        try:
            decoded = codec.decode(frame)
        except FrameError as error:
            self._complaint = str(error)
            self._doubt(now + RETRY_S if self._just_configured else now)
            return None
        flags = codec.change_flags(frame)
        # The bit may also have risen between the first configuration and the first data.
        edge = any(flags) if self._change_flags is None else flags != self._change_flags
        self._change_flags = flags
        # A sender that takes no commands can only announce its new layout just ahead of the data.
        if edge and (self._commanded or not self._just_configured):
            if self._commanded or not (self._last and continues(self._last, decoded)):
                self._doubt(now)
                return None
            self._unconfirmed = self._last
        if self._unconfirmed and not resembles(self._unconfirmed, decoded):
            self._complaint, self.unread = "its voltages have jumped since it warned of a new layout", self.unread + 1
            self._streaming = False
            return None
        self._last, self.unread = decoded, 0
        self._streaming, self._just_configured, self._progress_at, self._complaint = True, False, now, None
        return decoded

    def _take_other(self, frame: bytes, now: float) -> None:
        sender = stream_id_of(frame)
        if self.stream_id is None:
            self.stream_id = sender
            if sender != 1:  # the requests so far went to the wrong id
                self._doubt(now)
        if sender != self.stream_id:
            if self._state.codec is None:
                self._complaint = f"the stream's id is {sender}, not {self.stream_id}"
            return
        before = self.configuration
        try:
            if not self._state.configure(frame):
                return
        except FrameError as error:
            self._complaint, self._in_doubt = str(error), True
            self._command_at = min(self._command_at, now + RETRY_S) if self._commanded else math.inf
            return
        assert self.configuration
        if before is None:
            self._progress_at = now
        if before and len(self.configuration.stations) != len(before.stations):
            self._change_flags = None
        if self._in_doubt and self._commanded:
            self._command_at, self._streaming = now if before is None else now + RETRY_S, False
            self._tries = 0
            if (type_of(frame) == FrameType.CFG3) != (self._requests[0] is Command.CFG3):
                self._requests = self._requests[::-1]  # stay with the kind that worked
        self._patience_s = max(_SILENCE_S, _SILENT_FRAMES / self.configuration.frames_per_s)
        self._in_doubt, self._just_configured, self._complaint, self.unread = False, True, None, 0
        self._last = self._unconfirmed = None

    def _doubt(self, ask_at: float) -> None:
        self._in_doubt = True
        if self._commanded:
            self._command_at = ask_at
