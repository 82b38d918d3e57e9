"""Somebody else's controller, which the bench starts by a command, and so can kill, stop and restart.

It runs in a process group of its own, and each signal goes to the whole group, so the command may be a script.
"""

import asyncio
import os
import select
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from akooc._files.errors import LinkError
from akooc._files.text import printable

_LOOK_S = 0.02
_TAIL_BYTES = 4096
# Its input ends when the bench does, even by SIGKILL.
_UNDERTAKER = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"


class _Group:
    def __init__(self, words: Sequence[str], log: Path) -> None:
        # Each process of the group inherits one end of this pipe, so the other end shows when the last has gone.
        self._lifeline, inherited = os.pipe()
        try:
            with log.open("ab") as output:
                self.leader = subprocess.Popen(
                    words,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    pass_fds=[inherited],
                    start_new_session=True,
                )
        except OSError as error:
            os.close(self._lifeline)
            raise LinkError(f"--command: {error.filename or words[0]}: {error.strerror}") from None
        finally:
            os.close(inherited)
        self._undertaker = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _UNDERTAKER, str(self.leader.pid)],
            stdin=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.asked_to_end = self.suspended = False

    @property
    def gone(self) -> bool:
        return self.leader.poll() is not None and bool(select.select([self._lifeline], [], [], 0)[0])

    def send(self, number: int) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.leader.pid, number)

    def close(self) -> None:
        self.send(signal.SIGKILL)
        self.leader.wait()
        self._undertaker.kill()
        self._undertaker.communicate()
        os.close(self._lifeline)


class CommandProcess:
    """A `Process`. Its output is added to `log`."""

    def __init__(self, words: Sequence[str], log: Path) -> None:
        self._words, self._log = words, log
        self._group: _Group | None = None
        self._watching: asyncio.TimerHandle | None = None
        self._said_from = 0
        self.ended: Callable[[], None] | None = None
        self.crash: str | None = None

    @property
    def alive(self) -> bool:
        return self._group is not None

    def start(self, now: float) -> None:
        self._said_from = self._log.stat().st_size if self._log.exists() else 0
        self._group = _Group(self._words, self._log)
        self._watch()

    def kill(self, now: float) -> None:
        self._end(signal.SIGKILL)

    def terminate(self) -> None:
        if self._group and not self._group.asked_to_end:
            self._end(signal.SIGTERM)

    def suspend(self, suspended: bool) -> None:
        if self._group and suspended != self._group.suspended:
            self._group.suspended = suspended
            self._group.send(signal.SIGSTOP if suspended else signal.SIGCONT)

    def shift_wall_clock(self, offset_s: float) -> None:
        """A scenario that steps the clock does not apply to it."""

    def close(self) -> None:
        if self._watching:
            self._watching.cancel()
        if self._group:
            self._group.close()
        self._group = None

    def _end(self, number: int) -> None:
        if self._group:
            self._group.asked_to_end = True
            self._group.send(number)

    def _watch(self) -> None:
        assert self._group
        if not self._group.gone:
            self._watching = asyncio.get_running_loop().call_later(_LOOK_S, self._watch)
            return
        if not self._group.asked_to_end:
            with self._log.open("rb") as log:
                log.seek(max(self._said_from, self._log.stat().st_size - _TAIL_BYTES))
                self.crash = self.crash or last_words(log.read(), self._group.leader.returncode)
        self.close()
        if self.ended:
            self.ended()


def last_words(output: bytes, code: int) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    ending = f"signal {-code}" if code < 0 else f"exit code {code}"
    return f"{printable(lines[-1], 1000)} ({ending})" if lines else ending
