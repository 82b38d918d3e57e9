"""A running plant, of either fidelity."""

import math
from collections.abc import Sequence

import numpy as np

from akooc._files.errors import LinkError
from edge.site.fleet import Flags
from firmware_bridge.modbus.inverters import Capability, Setpoint
from hil.faults.base import Fault
from hil.plant import kernel
from hil.plant.circuit import Circuit, fill
from hil.plant.disturbances import Disturbances
from hil.plant.meters import Meters
from hil.plant.protocol import AT_ONCE, TERMINAL, Course, Terminals, Trace
from hil.plant.recorder import Recorder
from hil.plant.relays import relay_table
from hil.plant.settings import check_change
from hil.plant.spec import PlantSpec


class Simulation:
    """The `Plant` of protocol.py. `circuit` holds the true state of every bus and branch."""

    def __init__(self, settled: Circuit, faults: Sequence[Fault], seed: int, ambient: float) -> None:
        circuit = self.circuit = settled.copy()
        random = np.random.SeedSequence([abs(seed), *b"plant"]).generate_state(1, np.uint64).view(np.int64)
        fill(circuit.clock, ambient=ambient, random=random)
        self._step_s, self._step, self._asked_s = circuit.step_s, 0, 0.0
        self._settled, self._alarm = settled, circuit.clock["alarm"]
        ders, own = circuit.inverters, circuit.inverters["p_set"] + 1j * circuit.inverters["q_set"]
        fill(ders, ramped=own, lagged=own, followed=own)
        self._orders = ders[["moving", "aim", "p_rate", "q_rate", "first_lag_s", "second_lag_s"]]
        self._closed, self._base_w = circuit.branches["closed"], 1000 * circuit.base_kva
        self._relays, self._meters, self._recorder = relay_table(circuit), Meters(circuit), Recorder(circuit, faults)
        self._disturbances = Disturbances(circuit, faults)
        self._disturb()
        self._bind()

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
        last = int(until_s / self._step_s + kernel.SLACK)
        while self._step < last:
            goal = min(last, self._disturb_at)
            reached = self._run(goal, *self._arguments)
            if reached < 0:
                time_s = self.circuit.clock["step"][0] * self._step_s
                raise LinkError(f"{self.circuit.spec.origin}: the simulation diverged at {time_s:.2f} s")
            self._step = reached
            if reached < goal:
                self._recorder.drain()
            if reached == self._disturb_at or self._alarm[0]:
                self._disturb()

    def command(self, der: int, setpoint: Setpoint, course: Course = AT_ONCE) -> None:
        if not math.isfinite(setpoint.p_w + setpoint.q_var):
            raise LinkError(f"{self.circuit.spec.ders[der].name} was given a setpoint that is not finite: {setpoint}")
        base_w, (p_rate, q_rate, *lags_s) = self._base_w, course
        self._orders[der] = 1, complex(setpoint.p_w, setpoint.q_var) / base_w, p_rate / base_w, q_rate / base_w, *lags_s

    def terminals(self, window_s: float, count: int = 1) -> Terminals:
        means = np.empty((count, len(self._meters.table)), TERMINAL)
        self._measure(float(window_s), self._asked_s - self._step * self._step_s, means, *self._metering)
        return means

    def meter(self, bus: str, diesel: str | None = None) -> int:
        """Add a bus, with the current of a set there, to `terminals` before the first step. Return its index."""
        circuit, at = self.circuit, self.circuit.bus_index[bus]
        i_at = circuit.place(circuit.branches, circuit.branch_index[diesel], "i") if diesel else None
        return self._add_meter(circuit.place(circuit.buses, at, "v"), i_at, bus, circuit.buses["start_slip"][at])

    def meter_grid(self) -> int:
        """The same for the utility's own voltage, which is on its breaker's far side while `grid_waits`."""
        circuit = self.circuit
        v_at = circuit.place(circuit.branches, len(circuit.branches) - 1, "emf")
        return self._add_meter(v_at, None, circuit.spec.grids[0].bus, 0.0)

    @property
    def grid_waits(self) -> bool:
        return bool(self.circuit.utility["waiting"])

    def storage(self, der: int) -> Capability | None:
        """A DER's battery now. Both limits are positive, and are at the inverter's terminals."""
        if not (rated := self.circuit.spec.ders[der].battery):
            return None
        record = self.circuit.inverters[der]
        return Capability(
            charge_w=float(0.0 - record["p_low"] * self._base_w),
            discharge_w=float(record["p_high"] * self._base_w),
            soc_pct=float(record["soc"]),
            soc_min_pct=rated.min_soc_pct,
            soc_max_pct=rated.max_soc_pct,
            energy_wh=1000 * rated.energy_kwh,
        )

    def trip(self, der: int, tripped: bool) -> None:
        """Stop a DER, as its own firmware would, or let it synchronise and restart on its initial setpoints."""
        self.circuit.inverters["stopped"][der], self._alarm[0] = tripped, 1
        self._disturb()

    def retune(self, spec: PlantSpec) -> None:
        """Go on with the settings of `spec`, and every state as it is. Raises InputError if more than those differ."""
        circuit, settled = self.circuit, self._settled
        check_change(circuit.spec, spec)
        # A setting is whatever differs between two circuits that have not been settled. One that returns to its
        # first value takes what the power flow made of that.
        specs = settled.spec, circuit.spec, spec
        first, old, new = (Circuit(each, circuit.fidelity, circuit.step_s).memory for each in specs)
        np.copyto(circuit.memory, np.where(new == first, settled.memory, new), where=new != old)
        circuit.spec, self._alarm[0] = spec, 1
        timing, self._relays = self._relays, relay_table(circuit)
        if np.array_equal(timing["at"], self._relays["at"]):
            self._relays["held_s"] = timing["held_s"]
        self._bind()
        self._disturb()

    def take_trace(self) -> Trace:
        return self._recorder.take()

    def _add_meter(self, v_at: int, i_at: int | None, bus: str, slip: float) -> int:
        self._meters.add(v_at, i_at, self.circuit.bus_volts[bus], slip)
        self._bind()
        return len(self._meters.table) - 1

    def _disturb(self) -> None:
        again_s = self._disturbances.apply((self._step + kernel.SLACK) * self._step_s)
        self._disturb_at = max(math.ceil(min(again_s / self._step_s, 2.0**62) - kernel.SLACK), self._step + 1)
        self._running = self.circuit.inverters["running"] == 1

    def _bind(self) -> None:
        """This also loads the compiled code, which must not happen in the first moments of a real-time run."""
        meters, recorder = self._meters, self._recorder
        instruments = self._relays, meters.table, meters.history, recorder.taps, recorder.buffer
        self._arguments = (*self.circuit.kernel_arguments(), instruments)
        self._metering = self.circuit.clock, meters.table, meters.history
        self._run = kernel.compiled(kernel.run, 0, *self._arguments)
        self._measure = kernel.compiled(kernel.measure, 0.0, 0.0, np.empty((1, 0), TERMINAL), *self._metering)
