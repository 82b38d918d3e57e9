"""Opens and closes a branch or the grid's breaker, and holds it open until its two sides are in step."""

import cmath
import math
from collections.abc import Sequence

from hil.faults.base import Fault
from hil.faults.plant import LineClose, LineOpen
from hil.plant.circuit import DEAD_PU, Circuit, fill
from hil.plant.elements import Branch, Grid
from hil.plant.equipment import SyncCheck

ANGLE_CHECK_S = 0.005
SYNC_CHECK_S = 0.02


class Switch:
    def __init__(self, circuit: Circuit, name: str) -> None:
        self._circuit, self._name, self._row = circuit, name, circuit.branch_index[name]
        self.record = circuit.branches[self._row]
        self._ordered = False  # by a `line-close`
        self._max_angle_deg: float | None = None  # while it is to close, now or once no fault holds it open
        # Since the two sides came within the window: when that was, their last angle apart, and how far it has turned.
        self._dwell: tuple[float, float, float] | None = None

    @property
    def check_s(self) -> float:
        """How often to `close_in_step`, while it waits."""
        return SYNC_CHECK_S if self._element.sync_check else ANGLE_CHECK_S

    @property
    def _element(self) -> Branch | Grid:
        spec = self._circuit.spec  # which a change of settings replaces
        return spec.grids[0] if self.record["a"] == self._circuit.ground else spec.branches[self._row]

    def take_orders(self, active: Sequence[Fault]) -> None:
        record, element, own = self.record, self._element, [fault for fault in active if fault.hits(self._name)]
        orders = [fault for fault in own if isinstance(fault, LineClose) and not element.closed]
        openings = [fault for fault in own if isinstance(fault, LineOpen) and (element.closed or orders)]
        if self._ordered and not orders:
            record["closed"], self._max_angle_deg = 0, None
        elif orders and not record["closed"] and self._max_angle_deg is None:
            self._max_angle_deg = orders[-1].max_angle_deg
            if isinstance(element, Grid):
                angle = cmath.phase(self._circuit.buses["v"][record["b"]]) + math.radians(orders[-1].angle_deg)
                fill(record, emf=cmath.rect(element.voltage_pu, angle), slip=math.tau * orders[-1].offset_hz)
        if openings:
            record["closed"], self._max_angle_deg = 0, openings[-1].max_angle_deg
        self._ordered, record["waiting"] = bool(orders), self._max_angle_deg is not None and not openings
        if not record["waiting"]:
            self._dwell = None

    def close_in_step(self, time_s: float) -> bool:
        """Whether it was waiting, and has closed now."""
        if not (self.record["waiting"] and (self.record["closed"] or self._in_step(time_s))):
            return False
        fill(self.record, closed=1, waiting=0)
        self._max_angle_deg = self._dwell = None
        return True

    def _in_step(self, time_s: float) -> bool:
        """Any branch closes onto a dead bus. Without a sync_check it closes within one island, or near in phase."""
        circuit, branch, element = self._circuit, self.record, self._element
        to_grid = isinstance(element, Grid)
        near = complex(branch["emf"] if to_grid else branch["gain"] * circuit.buses["v"][branch["a"]])
        far = complex(circuit.buses["v"][branch["b"]])
        if min(abs(near), abs(far)) < DEAD_PU:
            return True
        if element.sync_check:
            return self._dwelt(element.sync_check, near, far, time_s)
        if not to_grid and len(set(circuit.islands()[[branch["a"], branch["b"]]])) == 1:
            return True
        return abs(cmath.phase(near / far)) <= math.radians(self._max_angle_deg or 0)

    def _dwelt(self, check: SyncCheck, near: complex, far: complex, time_s: float) -> bool:
        angle = cmath.phase(near / far)
        if abs(angle) > math.radians(check.angle_deg) or abs(abs(near) - abs(far)) > check.voltage_pct / 100:
            self._dwell = None
            return False
        since_s, last, turned = self._dwell or (time_s, angle, 0.0)
        span_s, turned = time_s - since_s, turned + math.remainder(angle - last, math.tau)
        done = span_s >= check.dwell_s - 1e-9
        self._dwell = (time_s, angle, 0.0) if done else (since_s, angle, turned)
        return done and abs(turned) <= math.tau * check.slip_hz * span_s
