"""`akooc run` as a child of the bench, which can kill, stop and restart it."""

import asyncio
import contextlib
import json
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from akooc._files.errors import InputError, LinkError
from hil.run.realtime.command import last_words
from hil.run.realtime.launcher import NO_OFFSET, OFFSET, READY
from hil.scenario.limits import STOPPED
from hil.verdict.outcome import Change

MAX_STANDBYS = 3


class _Child:
    def __init__(self, command: list[str], errors: Path, heard: Callable[["_Child", bytes | None], None]) -> None:
        """`heard` gets each line of its output, and None when that ends."""
        threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        with errors.open("wb") as stderr:
            # In a session of its own, it does not get the terminal's Ctrl-C before the bench has dealt with it.
            self.process = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                env=os.environ | threads,
                start_new_session=True,
                bufsize=0,
            )
        assert self.process.stdin and self.process.stdout
        self._stdin, self._stdout = self.process.stdin, self.process.stdout
        self.errors, self._heard = errors, heard
        self._partial = b""
        self.loaded = self.asked_to_end = False
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._stdout, self._read)

    def go(self) -> None:
        with contextlib.suppress(BrokenPipeError):  # its end is about to be noticed
            self._stdin.write(b"\n")

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        if not self._stdout.closed:
            self._loop.remove_reader(self._stdout)
            self._stdout.close()
            self._stdin.close()

    def _read(self) -> None:
        data = os.read(self._stdout.fileno(), 65536)
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in lines:
            if line == READY.encode():
                self.loaded = True
            else:
                self._heard(self, line)
        if not data:
            self.close()
            self._heard(self, None)


class ControllerProcess:
    """One controller at a time, with the next ones loaded and waiting. Its log is on the monotonic clock."""

    def __init__(self, site: Path, starts: int, steps_clock: bool) -> None:
        self._site, self._unspawned = site, starts
        self._offset_file = site.with_name("wall-clock-offset") if steps_clock else None
        if self._offset_file:
            self._offset_file.write_bytes(OFFSET.pack(0.0))
        self._children: list[_Child] = []
        self._standbys: list[_Child] = []
        self._current: _Child | None = None
        self._suspended = False
        self.ended: Callable[[], None] | None = None
        self.log: list[Change] = []
        self.mode = "starting"
        self.timing: dict[str, float | None] = {}
        self.crash: str | None = None

    @property
    def alive(self) -> bool:
        return self._current is not None

    @property
    def ready(self) -> bool:
        """Whether the controller has begun its cycles, and its successors have loaded."""
        return bool(self.log) and all(child.loaded for child in self._standbys)

    def check_start(self) -> None:
        if self._current is None:
            refused = self._children[0].process.returncode == 2
            raise (InputError if refused else LinkError)(f"the controller did not start: {self.crash}")

    def start(self, now: float) -> None:
        self._spawn(1 + MAX_STANDBYS)
        self._current, self._suspended = self._standbys.pop(0), False
        self._current.go()

    def kill(self, now: float) -> None:
        if self._current:
            self._current.asked_to_end = True
            self._current.process.kill()

    def terminate(self) -> None:
        if self._current and not self._current.asked_to_end:  # a second SIGTERM would cut its ramp short
            self._current.asked_to_end = True
            self._current.process.terminate()

    def suspend(self, suspended: bool) -> None:
        if self._current and suspended != self._suspended:
            self._suspended = suspended
            self._current.process.send_signal(signal.SIGSTOP if suspended else signal.SIGCONT)

    def shift_wall_clock(self, offset_s: float) -> None:
        if self._offset_file:
            with self._offset_file.open("r+b") as file:
                file.write(OFFSET.pack(offset_s))

    def close(self) -> None:
        for child in self._children:
            child.close()

    def _spawn(self, standbys: int) -> None:
        while not self._standbys or (self._unspawned > 0 and len(self._standbys) < standbys):
            command = [sys.executable, "-P", "-m", "hil.run.realtime.launcher", str(os.getpid())]
            command += [str(self._offset_file or NO_OFFSET), "akooc", "run", str(self._site)]
            command += ["--log-json", "--connect-timeout", "0"]
            child = _Child(command, self._site.with_name(f"stderr-{len(self._children)}"), self._heard)
            self._children.append(child)
            self._standbys.append(child)
            self._unspawned -= 1

    def _heard(self, child: _Child, line: bytes | None) -> None:
        if line is not None:
            self._take(line)
            return
        if not child.asked_to_end or child.process.returncode > 0:
            self.crash = self.crash or last_words(child.errors.read_bytes(), child.process.returncode)
        if child in self._standbys:
            self._standbys.remove(child)
        elif child is self._current:
            self._current, self.mode = None, STOPPED
            self.log.append(Change(time.monotonic(), "mode", STOPPED))
            if self.ended:
                self.ended()

    def _take(self, line: bytes) -> None:
        try:
            entry: dict[str, Any] = json.loads(line)
            kind = entry["kind"]
        except (ValueError, TypeError, KeyError):
            return  # something that a library printed
        if kind == "timing":
            self.timing = dict(_numbers(entry, "controller"))
        elif kind in ("mode", "raised", "cleared", "order"):
            self.log.append(Change(entry["at"], kind, entry["name"], entry["der"], entry["detail"]))
            self.mode = entry["name"] if kind == "mode" else self.mode


def _numbers(entry: dict[str, Any], prefix: str) -> Iterator[tuple[str, float | None]]:
    for key, value in entry.items():
        if key != "at" and isinstance(value, int | float):
            yield f"{prefix}_{key}", value if math.isfinite(value) else None
