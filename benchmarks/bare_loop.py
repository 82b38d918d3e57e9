"""The floor: the controller's frames, writes and polls, with no checks and no law. `floor.py` starts it."""

import contextlib
import json
import signal
import socket
import struct
import sys
import time
from pathlib import Path


def connect(address):
    link = socket.create_connection(address)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def exchange(inverters, requests):
    """Send each inverter its request and take the replies. Gives the time at which the last one left."""
    for link, request in zip(inverters, requests, strict=True):
        link.send(request)
    sent_at = time.monotonic()
    for link in inverters:
        link.recv(1024)
    return sent_at


def run(plan, notes):
    pmus, inverters = [connect(address) for address, _ in plan["pmus"]], [connect(a) for a in plan["inverters"]]
    writes, polls = ([[bytes.fromhex(r) for r in turn] for turn in plan[key]] for key in ("writes", "polls"))
    for link, (_, switch_on) in zip(pmus, plan["pmus"], strict=True):
        link.send(bytes.fromhex(switch_on))
    pmus[-1].recv(1 << 16)
    deadline = poll_at = time.monotonic()
    while True:
        deadline += plan["period_s"]
        time.sleep(max(0.0, deadline - plan["frame_s"] / 2 - time.monotonic()))  # through the frames between cycles
        with contextlib.suppress(BlockingIOError):
            pmus[-1].recv(1 << 16, socket.MSG_DONTWAIT)
        pmus[-1].recv(1 << 16)
        woke_at = time.monotonic()
        for link in pmus[:-1]:
            link.recv(1 << 16)
        notes.write(struct.pack("2d", woke_at, max(exchange(inverters, turn) for turn in writes)))
        if woke_at >= poll_at:
            poll_at = woke_at + plan["poll_s"]
            for turn in polls:
                exchange(inverters, turn)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with (folder / "notes").open("wb") as file:
        run(json.loads((folder / "plan.json").read_text()), file)
