"""Frames built field by field, without the encoder under test, and tshark's reading of any frames."""

import re
import shutil
import struct
import subprocess
from binascii import crc_hqx

import pytest

FLOAT_POLAR, FLOAT_RECTANGULAR, INTEGER_POLAR, INTEGER_RECTANGULAR = 0b1111, 0b1110, 0b0001, 0b0000


def frame(kind, body, stream_id=7, soc=1_600_000_000, fracsec=0):
    start = struct.pack(">BBHHII", 0xAA, kind << 4 | 1, 16 + len(body), stream_id, soc, fracsec) + body
    return start + struct.pack(">H", crc_hqx(start, 0xFFFF))


def cfg2(names=("V", "I"), form=FLOAT_POLAR, *, time_base=10**6, rate=50, fnom=1, kind=3, stream_id=7, unit=100_000):
    """One station, id 8. A channel whose name starts with I is a current."""
    body = struct.pack(">IH16s5H", time_base, 1, b"BAY 1".ljust(16), 8, form, len(names), 0, 0)
    body += b"".join(name.encode("latin-1").ljust(16) for name in names)
    body += b"".join(struct.pack(">I", name.startswith("I") << 24 | unit) for name in names)
    return frame(kind, body + struct.pack(">HHh", fnom, 0, rate), stream_id)


def data(*phasors, stat=0, hz=50.0, **head):
    """For `cfg2`'s default form. Each phasor is a magnitude and an angle."""
    fields = [value for phasor in phasors or [(230, 0), (10, 0)] for value in phasor]
    return frame(0, struct.pack(f">H{len(fields) + 2}f", stat, *fields, hz, 0), **head)


def tshark_reads(frames, folder):
    """tshark's full dissection of the frames, sent as one UDP datagram each."""
    if shutil.which("tshark") is None:
        pytest.skip("tshark is not installed")
    capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, 101)  # raw IP
    for number, payload in enumerate(frames):
        udp = struct.pack(">4H", 4713, 50000, 8 + len(payload), 0) + payload
        packet = struct.pack(">BBHHHBBHII", 0x45, 0, 20 + len(udp), number, 0, 64, 17, 0, 0x7F000001, 0x7F000001) + udp
        capture += struct.pack("<4I", number, 0, len(packet), len(packet)) + packet
    (folder / "frames.pcap").write_bytes(capture)
    command = ["tshark", "-n", "-r", folder / "frames.pcap", "-O", "synphasor"]
    text = subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
    return re.split(r"^Frame \d+:", text, flags=re.MULTILINE)[1:]
