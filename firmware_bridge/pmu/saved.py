"""Frames from a file: the bytes that a PMU sent, or a CSV recording.

A saved stream is the bytes that a device sent. As in Wireshark, each data frame is read with the last CFG-2 or CFG-3
before it, so the frame that sets off a configuration change may show in the old layout. All that is left out is counted
on standard error.

A CSV recording is recognised by its headings:

- Time: `time`, `timestamp`, `utc`, `date` with `time`, `soc` with `fracsec`, or else an unnamed column or the first,
  unless that only numbers the rows. Numbers are in the heading's unit, or else seconds, or Unix time in s to ns.
- Phasor: `VA mag` with `VA angle`, or `VA re` with `VA im`, in any order. Also `L1-Mag [Vrms]`, `VAMAG`, `Magnitude
  VA`. Angles are degrees unless the unit is `rad`; `kV` and `kA` are scaled.
- Frequency: `f`, `freq`, `frequency`. Several (`PMU1:freq`, `PMU2:freq`) divide the columns into stations.
- STAT: `stat` or `status`, optional. Decimal or hexadecimal; where `8000` could be either, end the heading with `(hex)`
  or `(decimal)`.

Two tools' own headings are read too. They follow those tools' public source code; no capture by the tools was tried.

- PMU Connection Tester's stream debug capture. Headings: `BAY1 Voltage0 Angle VA`, `BAY1 Frequency`. Status: `BAY1
  Status`, in hexadecimal.
- openPDC's point tags. Headings: `BAY1-PM1:V`, `BAY1-PA1:VH`, `BAY1:F`, with or without a vendor's letters. Status:
  `BAY1:S`, in decimal. openPDC's own flags for bad data, lost sync and device errors count too.
- openPDC's signal references. Headings: `BAY1-PM1`, `BAY1-PA1`, `BAY1-FQ`. Status: `BAY1-SF`, as above. They do not
  tell a current from a voltage, so head a current `BAY1-PM2 (A)`.

COMTRADE files are refused by name. Export their phasors as CSV.

Without a frequency column, the frequency comes from how fast the voltage angles turn, over a cycle either way.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from akooc._files.errors import InputError
from akooc._files.text import unreadable
from firmware_bridge.c37118.envelope import FrameError, FrameType, stream_id_of, type_of
from firmware_bridge.c37118.frames import DataFrame
from firmware_bridge.c37118.splitter import Splitter
from firmware_bridge.c37118.stream import StreamState

MAX_STREAMS = 256  # in one file

_CHUNK_BYTES = 1 << 18
_CAPTURE_MARKS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\x0a\x0d\x0d\x0a")
_COMTRADE_CFG = re.compile(rb"(?im)^[ \d]+[,;\t] *\d+A *[,;\t] *\d+D\b|--- *file type: *CFG")  # its channel counts
_COMTRADE_DAT = re.compile(rb"\x01\0\0\0|[ 0]*1 *,[ \d]*,")  # the first sample's number, in binary or as text


def read_saved(path: Path, note: Callable[[str], None], nominal_hz: float | None = None) -> Iterator[DataFrame]:
    """The content decides what the file is, not its name. `note` hears of all that was left out."""
    try:
        with path.open("rb") as file:
            start = file.read(_CHUNK_BYTES)
            if start.startswith(_CAPTURE_MARKS):
                raise InputError(
                    f"{path}: this is a packet capture; in Wireshark, follow the stream and save the PMU's side as raw"
                )
            if not start.startswith(b"\xaa") and not _holds_frames(start):
                if _is_comtrade(path, start):
                    raise InputError(
                        f"{path}: this is part of a COMTRADE record (IEEE C37.111), which akooc does not read. Export "
                        "its phasors as CSV, with a time column and headings such as 'VA mag' and 'VA angle'. If it "
                        "holds only waveform samples, record the PMU's stream instead, with akooc pmu --save"
                    )
                from firmware_bridge.pmu.csv_recording import read_recording  # only this needs numpy

                yield from read_recording(path, note, nominal_hz)
                return
            yield from _stream_frames(path, chain([start], iter(partial(file.read, _CHUNK_BYTES), b"")), note)
    except OSError as error:
        raise unreadable(path, error) from None


def _is_comtrade(path: Path, start: bytes) -> bool:
    if _COMTRADE_CFG.search(start[:1000].replace(b"\0", b"").replace(b"\r", b"\n")):
        return True
    return path.suffix.lower() == ".dat" and _COMTRADE_DAT.match(start.removeprefix(b"\xef\xbb\xbf")) is not None


def _holds_frames(start: bytes) -> bool:
    """One good CRC could be chance in a long text."""
    return len(Splitter().feed(start)) > 1


def _stream_frames(path: Path, chunks: Iterable[bytes], note: Callable[[str], None]) -> Iterator[DataFrame]:
    splitter, decoded = Splitter(), 0
    streams: defaultdict[int, StreamState] = defaultdict(StreamState)
    left_out: Counter[str] = Counter()
    for frame in chain.from_iterable(map(splitter.feed, chunks)):
        stream = streams[stream_id_of(frame)]
        if len(streams) > MAX_STREAMS:
            raise InputError(f"{path}: more than the limit of {MAX_STREAMS} stream ids")
        if type_of(frame) != FrameType.DATA:
            try:
                stream.configure(frame)
            except FrameError as error:
                stream.codec = None
                left_out[f"malformed configurations ({error})"] += 1
        elif stream.codec is None:
            left_out["data frames with no CFG-2 or CFG-3 before them"] += 1
        elif len(frame) != stream.codec.size:
            left_out["data frames whose size does not fit their configuration"] += 1
        else:
            decoded += 1
            yield stream.codec.decode(frame)
    splitter.flush()
    left_out["bytes outside any good frame"] = splitter.skipped
    losses = "; ".join(f"{what}: {count}" for what, count in left_out.items() if count)
    if not decoded:
        raise InputError(f"{path}: no C37.118 data frame could be read" + (f"; {losses}" if losses else ""))
    if losses:
        note(f"{path}: left out {losses}")
