"""The `akooc-hil` command."""

import signal
import sys

from edge.commands.main import BENCH_COMMANDS, dispatch

COMMANDS = BENCH_COMMANDS


def main() -> None:
    # Unwinding, as for Ctrl-C, is what ends child processes and removes temporary files.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, lambda received, _: sys.exit(128 + received))
    dispatch("akooc-hil", "The hardware-in-the-loop bench for akooc.", "hil.commands", COMMANDS)
