"""`akooc run`, noting when each cycle woke and when each write left. `floor.py` starts it."""

import json
import sys
import time
from array import array
from pathlib import Path

from edge.commands.main import main
from edge.cycle.scheduler import Scheduler
from firmware_bridge.modbus.client import Client


def run(folder):
    woke_at, sent_at, cycle, send = array("d"), array("d", [0.0]), Scheduler._cycle, Client.send

    def timed_cycle(self, now):
        woke_at.append(now)
        sent_at.append(0.0)
        cycle(self, now)

    def timed_send(self, unit, request, *limits):
        send(self, unit, request, *limits)
        if request.values:
            sent_at[-1] = time.monotonic()

    Scheduler._cycle, Client.send = timed_cycle, timed_send
    sys.argv = ["akooc", "run", str(folder / "site.toml"), "--connect-timeout", "0"]
    try:
        main()
    finally:
        took = [(woke, sent - woke) for woke, sent in zip(woke_at, sent_at[1:], strict=True) if sent]
        (folder / "took.json").write_text(json.dumps(took))


if __name__ == "__main__":
    run(Path(sys.argv[1]))
