"""`akooc run` as the controller that the bench starts."""

import json
import math
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from hil.faults.controller import ClockStep, Kill, Restart
from hil.run.realtime.command import CommandProcess, Group
from hil.run.realtime.launcher import OFFSET, READY
from hil.run.rig import Rig
from hil.scenario.file import Scenario
from hil.scenario.limits import STOPPED
from hil.verdict.outcome import Change

MAX_STANDBYS = 3
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class OwnProcess(CommandProcess):
    """One controller at a time, with the next ones loaded and waiting. Its `log` is on the monotonic clock."""

    def __init__(self, scenario: Scenario, site: Path) -> None:
        faults, self._offset = scenario.faults, site.with_name("wall-clock-offset")
        self._offset.write_bytes(OFFSET.pack(0.0))
        steps_clock = any(isinstance(fault, ClockStep) for fault in faults)
        words = [sys.executable, "-P", "-m", "hil.run.realtime.launcher", str(self._offset) if steps_clock else ""]
        words += ["akooc", "run", str(site), "--log-json", "--connect-timeout", "0"]
        super().__init__(words, site.with_name("stderr"))
        self._output = site.with_name("stdout")
        self._unlaunched = 1 + sum(isinstance(f, Kill | Restart) and f.end_s < scenario.duration_s for f in faults)
        self._standbys: list[Group] = []
        self._loading = self._read_to = 0
        self.log: list[Change] = []
        self.timing: dict[str, float | None] = {}
        self.exit_code: int | None = None

    def ready(self, rig: Rig) -> bool:
        """Whether the controller has begun its cycles, and its successors have loaded."""
        return self.alive and bool(self.log) and rig.connected and not self._loading

    def shift_wall_clock(self, offset_s: float) -> None:
        with self._offset.open("r+b") as file:
            file.write(OFFSET.pack(offset_s))

    def close(self) -> None:
        super().close()
        for group in self._standbys:
            group.close()

    def _launch(self) -> Group:
        while not self._standbys or (self._unlaunched > 0 and len(self._standbys) <= MAX_STANDBYS):
            with self._output.open("ab") as output:
                how = {"stdin": subprocess.PIPE, "stdout": output, "env": os.environ | _ONE_THREAD, "bufsize": 0}
                self._standbys.append(Group(self.words, self._log, **how))
            self._unlaunched, self._loading = self._unlaunched - 1, self._loading + 1
        group = self._standbys.pop(0)
        assert group.leader.stdin
        with suppress(BrokenPipeError):  # its end is about to be noticed
            group.leader.stdin.write(b"\n")
        return group

    def _listen(self, group: Group, gone: bool) -> None:
        with self._output.open("rb") as output:
            output.seek(self._read_to)
            for line in (line for line in output if line.endswith(b"\n")):
                self._read_to += len(line)
                self._loading -= line.strip() == READY.encode()
                with suppress(ValueError, TypeError, KeyError):  # something that a library printed
                    self._take(json.loads(line))
        if gone:
            self.mode, self.exit_code = STOPPED, group.leader.returncode
            self.log.append(Change(time.monotonic(), "mode", STOPPED))
            if not group.asked_to_end or self.exit_code > 0:
                self.crash = self.crash or group.last_words()

    def _take(self, entry: dict[str, Any]) -> None:
        if (kind := entry["kind"]) == "timing":
            numbers = {key: value for key, value in entry.items() if key != "at" and isinstance(value, int | float)}
            self.timing = {f"controller_{key}": n if math.isfinite(n) else None for key, n in numbers.items()}
        elif kind in ("mode", "raised", "cleared", "order"):
            self.log.append(Change(entry["at"], kind, entry["name"], entry["der"], entry["detail"]))
            self.mode = entry["name"] if kind == "mode" else self.mode
