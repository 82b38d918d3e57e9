"""`akooc run`, noting when each cycle woke, when its last write left, and where its CPU went. `floor.py` starts it."""

import struct
import sys
import time
from pathlib import Path

from edge.commands.main import main
from edge.cycle.controller import Controller
from edge.cycle.scheduler import Scheduler
from firmware_bridge.modbus.messages import WRITE_MANY
from firmware_bridge.network import TcpTransport


def run(folder, notes):
    """Each note has those two times, and the CPU so far of the loop's thread, of `step`, and of handing over."""
    cycle, write, woke_at, sent_at, used_s = Scheduler._cycle, TcpTransport.write, 0.0, 0.0, [0.0, 0.0]

    def timed_cycle(self, now):
        nonlocal woke_at
        if sent_at > woke_at:
            notes.write(struct.pack("5d", woke_at, sent_at, time.thread_time(), *used_s))
        woke_at = now
        cycle(self, now)

    def timed_write(self, data):
        nonlocal sent_at
        write(self, data)
        if data[7] == WRITE_MANY:
            sent_at = time.monotonic()

    def counted(method, index):
        def call(self, argument):
            before = time.thread_time()
            result = method(self, argument)
            used_s[index] += time.thread_time() - before
            return result

        return call

    Scheduler._cycle, TcpTransport.write = timed_cycle, timed_write
    Controller.step, Scheduler._finish = counted(Controller.step, 0), counted(Scheduler._finish, 1)
    sys.argv = ["akooc", "run", str(folder / "site.toml"), "--connect-timeout", "0"]
    main()


if __name__ == "__main__":
    with Path(sys.argv[1], "notes").open("wb") as file:
        run(Path(sys.argv[1]), file)
