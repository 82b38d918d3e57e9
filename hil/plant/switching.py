"""Opens and closes branches, the grid's breaker among them, and holds each open until its two sides are in step."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

from hil.faults.plant import LineClose, LineOpen, PlantFault
from hil.plant.circuit import DEAD_PU, Circuit, fill
from hil.plant.elements import Branch, Grid
from hil.plant.equipment import SyncCheck

ANGLE_CHECK_S = 0.005
SYNC_CHECK_S = 0.02


@dataclass(slots=True)
class _Dwell:
    """Since the two sides came within the window: when that was, their last angle apart, and how far it has turned."""

    since_s: float
    angle: float
    turned: float = 0.0


class Switching:
    def __init__(self, circuit: Circuit, faults: Sequence[PlantFault]) -> None:
        self._circuit, self._closed = circuit, circuit.branches["closed"]
        self._began_closed = self._closed.copy()
        index = circuit.branch_index
        hit = [(f, [k for name, k in index.items() if f.hits(name)]) for f in faults if f.aimed_at in ("branch", "tie")]
        self._openings = [(fault, ks) for fault, ks in hit if isinstance(fault, LineOpen)]
        self._closings = [(fault, ks) for fault, ks in hit if isinstance(fault, LineClose)]
        shown = {k for _, ks in hit for k in ks} | {
            index[e.name] for e in (*circuit.spec.switches, *circuit.spec.grids)
        }
        self._shown = {name: k for name, k in index.items() if k in shown}
        self._ordered: dict[int, LineClose] = {}
        self._to_close: dict[int, float] = {}  # with the angle that each may close at, if it has no sync_check
        self._waiting: set[int] = set()  # those of them that no fault holds open
        self._dwells: dict[int, _Dwell] = {}

    def flags(self) -> dict[str, bool]:
        """The trace's columns. The kernel writes the grid's position itself."""
        last = len(self._closed) - 1
        flags = {f"{name}.closed": bool(self._closed[k]) for name, k in self._shown.items() if k != last}
        return flags | {f"{name}.waiting": k in self._waiting for name, k in self._shown.items()}

    def apply(self, time_s: float) -> float:
        """Return when to call again."""
        if not (self._openings or self._closings):
            return math.inf
        before = self._closed.tobytes()
        self._take_orders(time_s)
        opened = set()
        for fault, ks in self._openings:
            for k in ks if fault.active(time_s) else ():
                if self._began_closed[k] or k in self._ordered:
                    opened.add(k)
                    self._to_close[k], self._closed[k] = math.radians(fault.max_angle_deg), 0
        for k in sorted(self._to_close.keys() - opened):
            if self._closed[k] or self._in_step(k, time_s):
                self._closed[k] = 1
                del self._to_close[k]
        self._waiting = self._to_close.keys() - opened
        self._dwells = {k: dwell for k, dwell in self._dwells.items() if k in self._waiting}
        if self._closed.tobytes() != before:
            self._circuit.charge_buses()
        waits = (SYNC_CHECK_S if self._element(k).sync_check else ANGLE_CHECK_S for k in self._waiting)
        return time_s + min(waits, default=math.inf)

    def _take_orders(self, time_s: float) -> None:
        circuit = self._circuit
        ordered = {k: f for f, ks in self._closings if f.active(time_s) for k in ks if not self._began_closed[k]}
        for k in self._ordered.keys() - ordered.keys():
            self._closed[k] = 0
            self._to_close.pop(k, None)
        for k, order in ordered.items():
            if self._closed[k] or k in self._to_close:
                continue
            self._to_close[k] = math.radians(order.max_angle_deg)
            if isinstance(grid := self._element(k), Grid):
                angle = cmath.phase(circuit.buses["v"][circuit.utility["b"]]) + math.radians(order.angle_deg)
                fill(circuit.utility, emf=cmath.rect(grid.voltage_pu, angle), slip=math.tau * order.offset_hz)
        self._ordered = ordered

    def _element(self, k: int) -> Branch | Grid:
        spec = self._circuit.spec
        return spec.grids[0] if k == len(self._closed) - 1 else spec.branches[k]

    def _in_step(self, k: int, time_s: float) -> bool:
        """Any branch closes onto a dead bus. Without a sync_check it closes within one island, or near in phase."""
        circuit, branch = self._circuit, self._circuit.branches[k]
        to_grid = branch["a"] == circuit.ground
        near = complex(branch["emf"] if to_grid else branch["gain"] * circuit.buses["v"][branch["a"]])
        far = complex(circuit.buses["v"][branch["b"]])
        if min(abs(near), abs(far)) < DEAD_PU:
            return True
        if check := self._element(k).sync_check:
            return self._dwelt(k, check, near, far, time_s)
        if not to_grid and len(set(circuit.islands()[[branch["a"], branch["b"]]])) == 1:
            return True
        return abs(cmath.phase(near / far)) <= self._to_close[k]

    def _dwelt(self, k: int, check: SyncCheck, near: complex, far: complex, time_s: float) -> bool:
        angle = cmath.phase(near / far)
        if abs(angle) > math.radians(check.angle_deg) or abs(abs(near) - abs(far)) > check.voltage_pct / 100:
            self._dwells.pop(k, None)
            return False
        dwell = self._dwells.setdefault(k, _Dwell(time_s, angle))
        dwell.turned, dwell.angle = dwell.turned + math.remainder(angle - dwell.angle, math.tau), angle
        if (span_s := time_s - dwell.since_s) < check.dwell_s - 1e-9:
            return False
        self._dwells[k] = _Dwell(time_s, angle)
        return abs(dwell.turned) <= math.tau * check.slip_hz * span_s
