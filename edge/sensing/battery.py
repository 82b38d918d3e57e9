"""The screen for what an inverter says of its limits and its battery: age, "no value", and jumps.

The driver has already turned what is out of range into no value. A figure that is missing stays as it was last known.
"""

import math

from edge.sensing.monitor import Board, Monitors
from edge.site import guards
from edge.site.file import Der
from firmware_bridge.modbus.inverters import Capability, InverterStatus

JUMP_PCT = 5.0  # of the charge or the rating between two reads; a battery's own estimate moves less
CONFIRMING = 3  # reads in a row that must show a jump, which takes about 2 s

_LIMITS = ("charge_w", "discharge_w", "absorb_var", "inject_var", "apparent_va")
_CHARGES = ("soc_pct", "soc_min_pct", "soc_max_pct")


class Battery:
    def __init__(self, der: Der, board: Board) -> None:
        self._board, self._rating_va, self._monitors = board, 1000 * der.rating_kva, Monitors(board, der.name)
        self._figures: dict[str, float] = {}
        self._jumps = dict.fromkeys((*_LIMITS, *_CHARGES, "energy_wh"), 0)
        self._read_at, self._problem = math.inf, ""
        self.stated: Capability | None = None  # what is believed; the same object until that changes

    def check(self, status: InverterStatus) -> Capability | None:
        said = status.capability
        if said and (said.at != self._read_at or said.at == math.inf):
            self._read_at, self._problem, before = said.at, "", self._figures.copy()
            for name in self._jumps:
                self._take(name, getattr(said, name), said.problem)
            if self._figures != before:
                self.stated = Capability(**self._figures)  # type: ignore[arg-type]
        if self._board.now - self._read_at > guards.LASTING_S:
            self._problem = "its limits have not been read lately"
        self._monitors.check(guards.NO_LIMITS, bool(self._problem) and status.online, self._problem)
        return self.stated

    def _take(self, name: str, value: float | None, problem: str | None) -> None:
        known = self._figures.get(name)
        if value is None or math.isnan(value):
            if not (value is None and known is None):
                self._problem = problem or f"{name} has no value"
            return
        if known is not None and name != "energy_wh":
            jumped = abs(self._pct(name, value) - self._pct(name, known)) > JUMP_PCT
            self._jumps[name] = (self._jumps[name] + 1) * jumped % CONFIRMING
        if not self._jumps[name]:
            self._figures[name] = value

    def _pct(self, name: str, value: float) -> float:
        return value if name in _CHARGES else 100 * min(value / self._rating_va, 1.0)
