"""Becomes `akooc run` when the bench says so.

    python -m hil.run.realtime.launcher OFFSET_FILE akooc run SITE.toml ...

It loads the controller's modules and then waits for a line on its standard input. A restart in a scenario therefore
takes as long as the scenario says, and not as long as this machine needs to start Python.
"""

import importlib
import mmap
import struct
import sys
from contextlib import ExitStack

from hil.run.shifted_clock import shifted_wall_clock

READY = "ready"
OFFSET = struct.Struct("d")  # of the wall clock, in the file, unless its name is empty


def main() -> None:
    offset_file, *sys.argv = sys.argv[1:]
    with ExitStack() as stack:
        if offset_file:
            file = stack.enter_context(open(offset_file, "rb"))
            shared = mmap.mmap(file.fileno(), OFFSET.size, access=mmap.ACCESS_READ)
            stack.enter_context(shifted_wall_clock(lambda: OFFSET.unpack_from(shared)[0]))
        for module in ("edge.commands.main", "edge.commands.run", "edge.laws.default"):
            importlib.import_module(module)
        print(READY, flush=True)
        if sys.stdin.readline():
            importlib.import_module("edge.commands.main").main()


if __name__ == "__main__":
    main()
