"""A running plant, of either fidelity."""

import math
from collections.abc import Sequence

import numpy as np

from akooc._files.errors import LinkError
from edge.site.fleet import Flags
from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.base import Fault
from hil.faults.plant import GridTie
from hil.plant import kernel
from hil.plant.circuit import Circuit, fill
from hil.plant.disturbances import Disturbances
from hil.plant.protocol import Terminals, Trace
from hil.plant.recorder import Recorder

MAX_WINDOW_S = 0.5
_TRACE_ROWS = 256
_SLACK = 1e-4  # of a step, so that a time which rounding put just short of a step still reaches it


class Simulation:
    """The `Plant` of protocol.py. `circuit` holds the true state of every bus and branch."""

    def __init__(self, settled: Circuit, faults: Sequence[Fault], seed: int, ambient: float) -> None:
        circuit = self.circuit = settled.copy()
        random = np.random.SeedSequence([abs(seed), *b"plant"]).generate_state(1, np.uint64).view(np.int64)
        fill(circuit.clock, ambient=ambient, random=random)
        self._step_s = float(circuit.clock["step_s"][0])
        self._step, self._asked_s = 0, 0.0
        self._arguments = circuit.kernel_arguments(math.ceil(MAX_WINDOW_S / self._step_s), _TRACE_ROWS)
        self._history = self._arguments[-2]
        self._p_set, self._q_set = circuit.inverters["p_set"], circuit.inverters["q_set"]
        self._closed, self._base_w = circuit.branches["closed"], 1000 * circuit.base_kva
        self._start_history()
        self._recorder = Recorder(circuit, self._arguments[-1], any(isinstance(fault, GridTie) for fault in faults))
        self._disturbances = Disturbances(circuit, faults)
        self._disturb()
        # Load the compiled code now, and not in the first moments of a real-time run.
        kernel.run(0, *self._arguments)
        self.terminals(MAX_WINDOW_S)

    @property
    def time_s(self) -> float:
        return self._step * self._step_s

    @property
    def grid_tied(self) -> bool:
        return bool(self._closed[-1])

    @property
    def running(self) -> Flags:
        return self._running

    @property
    def load_voltage_pu(self) -> tuple[float, ...]:
        return tuple(np.abs(self.circuit.buses["v"][self.circuit.loads["bus"]]).tolist())

    def closed(self, branch: str) -> bool:
        return bool(self._closed[self.circuit.branch_index[branch]])

    def advance(self, until_s: float) -> None:
        if until_s <= self._asked_s:
            return
        self._asked_s = until_s
        last = int(until_s / self._step_s + _SLACK)
        while self._step < last:
            goal = min(last, self._disturb_at)
            reached = kernel.run(goal, *self._arguments)
            if reached < 0:
                time_s = self.circuit.clock["step"][0] * self._step_s
                raise LinkError(f"{self.circuit.spec.origin}: the simulation diverged at {time_s:.2f} s")
            self._step = reached
            if reached < goal:
                self._recorder.drain()
            elif reached == self._disturb_at:
                self._disturb()

    def command(self, der: int, setpoint: Setpoint) -> None:
        if not math.isfinite(setpoint.p_w + setpoint.q_var):
            raise LinkError(f"{self.circuit.spec.ders[der].name} was given a setpoint that is not finite: {setpoint}")
        self._p_set[der] = setpoint.p_w / self._base_w
        self._q_set[der] = setpoint.q_var / self._base_w

    def terminals(self, window_s: float) -> Terminals:
        circuit, late_s = self.circuit, self._asked_s - self._step * self._step_s
        return Terminals(*kernel.measure(float(window_s), late_s, circuit.clock, circuit.inverters, self._history))

    def take_trace(self) -> Trace:
        return self._recorder.take()

    def _disturb(self) -> None:
        again_s = self._disturbances.apply((self._step + _SLACK) * self._step_s)
        self._disturb_at = max(math.ceil(min(again_s / self._step_s, 2.0**62) - _SLACK), self._step + 1)
        self._running = self.circuit.inverters["running"] == 1
        self._recorder.note_switches(self._step)

    def _start_history(self) -> None:
        """Give the plant a steady past, so that the first window is whole."""
        ders, history, clock = self.circuit.inverters, self._history, self.circuit.clock
        angle = ders["slip"][0] * self._step_s * np.arange(1 - len(history), 1)[:, None]
        turned = np.cumsum(np.exp(1j * angle), axis=0)
        history[:, :, 0], history[:, :, 1], history[:, :, 2] = turned * ders["v"], turned * ders["i"], angle
        clock["head"] = len(history) - 1
