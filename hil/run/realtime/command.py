"""A controller that the bench starts by a command, and so can kill, stop and restart.

It runs in a process group of its own, and each signal goes to the whole group, so the command may be a script. Nor does
it get the terminal's Ctrl-C before the bench has dealt with that.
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
from typing import Any

from akooc._files.errors import LinkError
from akooc._files.text import printable

_LOOK_S = 0.02
_TAIL_BYTES = 4096
# Its input ends when the bench does, even by SIGKILL.
_UNDERTAKER = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"


class Group:
    def __init__(self, words: Sequence[str], log: Path, **how: Any) -> None:
        """Its output is added to `log`. `how` has further arguments of `Popen`."""
        # Each process of the group inherits one end of this pipe, so the other end shows when the last has gone.
        self._lifeline, inherited = os.pipe()
        try:
            with log.open("ab") as output:
                how = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output, **how}
                self._log, self._said_from = log, output.tell()
                self.leader = subprocess.Popen(words, pass_fds=[inherited], start_new_session=True, **how)
        except OSError as error:
            os.close(self._lifeline)
            raise LinkError(f"--command: {error.filename or words[0]}: {error.strerror}") from None
        finally:
            os.close(inherited)
        words = [sys.executable, "-I", "-S", "-c", _UNDERTAKER, str(self.leader.pid)]
        self._undertaker = subprocess.Popen(
            words, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, start_new_session=True
        )
        self.asked_to_end = False

    @property
    def gone(self) -> bool:
        return self.leader.poll() is not None and bool(select.select([self._lifeline], [], [], 0)[0])

    def last_words(self) -> str:
        with self._log.open("rb") as log:
            log.seek(max(self._said_from, self._log.stat().st_size - _TAIL_BYTES))
            lines, code = log.read().decode(errors="replace").strip().splitlines(), self.leader.returncode
        ending = f"signal {-code}" if code < 0 else f"exit code {code}"
        return f"{printable(lines[-1], 1000)} ({ending})" if lines else ending

    def send(self, number: int) -> None:
        self.asked_to_end |= number in (signal.SIGTERM, signal.SIGKILL)
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.leader.pid, number)

    def close(self) -> None:
        self.send(signal.SIGKILL)
        self._undertaker.kill()
        for process in (self.leader, self._undertaker):
            process.communicate()
        os.close(self._lifeline)


class CommandProcess:
    """A `Process`. Without `words`, somebody else starts the controller."""

    def __init__(self, words: Sequence[str], log: Path) -> None:
        self.words, self._log, self.mode = words, log, "serving"
        self._group: Group | None = None
        self._suspended = False
        self.ended: Callable[[], None] = lambda: None
        self.crash: str | None = None

    @property
    def alive(self) -> bool:
        return self._group is not None

    def start(self, now: float) -> None:
        self._group, self._suspended = self._launch(), False
        self._watch(self._group)

    def kill(self, now: float) -> None:
        if self._group:
            self._group.send(signal.SIGKILL)

    def terminate(self) -> None:
        if self._group and not self._group.asked_to_end:  # a second SIGTERM would cut its ramp short
            self._group.send(signal.SIGTERM)

    def suspend(self, suspended: bool) -> None:
        if self._group and suspended != self._suspended:
            self._suspended = suspended
            self._group.send(signal.SIGSTOP if suspended else signal.SIGCONT)

    def shift_wall_clock(self, offset_s: float) -> None:
        """A scenario that steps the clock does not apply to it."""

    def close(self) -> None:
        if self._group:
            self._group.close()
        self._group = None

    def _launch(self) -> Group:
        return Group(self.words, self._log)

    def _listen(self, group: Group, gone: bool) -> None:
        if gone and not group.asked_to_end:
            self.crash = self.crash or group.last_words()

    def _watch(self, group: Group) -> None:
        if group is not self._group:
            return
        self._listen(group, gone := group.gone)
        if gone:
            group.close()
            self._group = None
            self.ended()
        else:
            asyncio.get_running_loop().call_later(_LOOK_S, self._watch, group)
