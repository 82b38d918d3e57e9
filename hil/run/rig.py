"""The plant with its emulated devices, as both clocks drive it, and the record that it keeps."""

import math
from array import array
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from akooc._files.errors import InputError
from edge.site.file import Site
from edge.site.fleet import Floats
from firmware_bridge.modbus.inverters import Setpoint
from hil.devices.bank import Described
from hil.devices.inverters.bank import InverterBank
from hil.devices.inverters.settings import InverterModel
from hil.devices.meters.bank import MeterBank
from hil.devices.pmus.bank import PmuBank
from hil.devices.station import Station
from hil.faults.inverter import HalfWrite
from hil.plant.build import build_plant
from hil.plant.protocol import Plant, Trace
from hil.plant.simulation import Simulation
from hil.scenario.equipment import Stage
from hil.scenario.file import Scenario
from hil.simulators.adapter import ExternalPlant
from hil.simulators.registry import find_simulator
from hil.verdict.record import ROUNDING_PU, Record


@dataclass(frozen=True, slots=True)
class Progress:
    time_s: float
    duration_s: float
    stage: str  # the controller's mode, or what the bench is busy with
    frequency_hz: float = math.nan  # means over the running DERs
    voltage_pu: float = math.nan


Report = Callable[[Progress], None]


class Rig:
    def __init__(self, scenario: Scenario, seed: int) -> None:
        spec, faults = scenario.spec, scenario.faults
        self.scenario = scenario
        self.plant = _open_plant(scenario, seed)
        self.pmus = PmuBank(scenario.pmus, spec, self.plant, faults, seed, scenario.instruments)
        self.inverters = InverterBank(scenario.inverters, spec, self.plant, faults, seed)
        served = self.pmus, self.inverters
        self.meters = MeterBank(scenario.instruments, scenario.meters.frequency, spec, self.plant, served, faults, seed)
        self.banks: tuple[Described, ...] = (*served, self.meters)
        self._station: Station | None = None
        self.inverters.setpoint_written = self.check_setpoint
        self._limits: list[tuple[float, float, float, float, float]] = []
        self._received = list(self.inverters.in_force)
        self._write_count = 0
        self._in_force = np.array([(each.p_w, each.q_var) for each in self.inverters.in_force]) / 1000
        self._changes: deque[tuple[float, int, Setpoint]] = deque()  # since then
        self.inverters.in_force_changed = lambda *change: self._changes.append(change)
        self._start_record()
        for stage in scenario.stages:
            self.inverters.schedule(stage.at_s, partial(self._enter, stage))

    def _enter(self, stage: Stage, now: float) -> None:
        self.pmus.retune(stage.pmus, now)
        self.inverters.retune(stage.inverters, now)
        self.meters.retune(stage.instruments)
        if stage.spec:
            assert isinstance(self.plant, Simulation)
            self.plant.retune(stage.spec)

    def _start_record(self) -> None:
        self._traces: list[Trace] = []
        self._set_kva: list[Floats] = []
        self._write_s = array("d")
        self._setpoints = self._bad_setpoints = 0
        self._first_bad_setpoint = ""

    def add_station(self) -> None:
        """Serve the whole plant over Modbus too, behind the last of the other addresses."""
        self._station = Station(self.scenario.spec)
        self.inverters.attach("", InverterModel(), self._station, self._station.entries)
        self.gather("")

    def hold_to(self, site: Site) -> None:
        """Take the limits that every setpoint is checked against."""
        self._limits = []
        for der in site.ders:
            (p_min, p_max), (q_min, q_max), slack = der.p_range_kw, der.q_range_kvar, ROUNDING_PU * der.rating_kva
            halved = any(isinstance(fault, HalfWrite) and fault.hits(der.name) for fault in self.scenario.faults)
            kva = math.inf if halved else der.rating_kva + slack
            self._limits.append((p_min - slack, p_max + slack, q_min - slack, q_max + slack, kva))

    @property
    def connected(self) -> bool:
        """A controller reads every PMU stream or, where there is none, has sent a Modbus request."""
        return self.pmus.connected if self.pmus.streams else self.inverters.asked

    @property
    def next_at(self) -> float:
        pmus, inverters = self.pmus.next_at, self.inverters.next_at
        return pmus if pmus < inverters else inverters

    def advance(self, now: float) -> bool:
        """Go to `now`, which is no later than `next_at`. Says whether the PMUs have news for a client."""
        self.plant.advance(now)
        if self.inverters.next_at <= now:
            self.inverters.advance(now)
            self.note_writes(now)
        return self.pmus.next_at <= now and self.pmus.advance(now)

    def note_writes(self, now: float) -> None:
        if (count := self.inverters.write_count) != self._write_count:
            self._write_count = count
            self._write_s.append(now)

    def check_setpoint(self, time_s: float, der: int, setpoint: Setpoint) -> None:
        p_min, p_max, q_min, q_max, kva = self._limits[der]
        p_kw, q_kvar = setpoint.p_w / 1000, setpoint.q_var / 1000
        self._setpoints += 1
        last, self._received[der] = self._received[der], setpoint
        # Where P and Q come in two writes, the new P with the old Q is no setpoint of the controller's.
        whole = setpoint.p_w != last.p_w and setpoint.q_var != last.q_var
        if not (p_min <= p_kw <= p_max and q_min <= q_kvar <= q_max) or (whole and math.hypot(p_kw, q_kvar) > kva):
            self._bad_setpoints += 1
            name = self.scenario.spec.ders[der].name
            self._first_bad_setpoint = (
                self._first_bad_setpoint or f"{name} got {p_kw:.4g} kW and {q_kvar:.4g} kvar at {time_s:.2f} s"
            )

    def gather(self, stage: str) -> Progress:
        """Move the plant's newest rows into the record, and say how the run stands."""
        trace, changes = self.plant.take_trace(), self._changes
        set_kva = np.empty((len(trace.time_s), *self._in_force.shape))
        for row, row_s in enumerate(trace.time_s.tolist()):
            while changes and changes[0][0] <= row_s:
                _, der, setpoint = changes.popleft()
                self._in_force[der] = setpoint.p_w / 1000, setpoint.q_var / 1000
            set_kva[row] = self._in_force
        if self._station:
            self._station.show(trace)
        self._traces.append(trace)
        self._set_kva.append(set_kva)
        time_s, duration_s = self.plant.time_s, self.scenario.duration_s
        if not (len(set_kva) and (running := trace.running[-1]).any()):
            return Progress(time_s, duration_s, stage)
        frequency_hz, voltage_pu = trace.frequency_hz[-1, running].mean(), trace.voltage_pu[-1, running].mean()
        return Progress(time_s, duration_s, stage, float(frequency_hz), float(voltage_pu))

    def take(self) -> Record:
        """The record since the last call."""
        self.gather("")
        set_kva = np.concatenate(self._set_kva)
        record = Record(
            trace=Trace.joined(self._traces),
            p_set_kw=set_kva[:, :, 0],
            q_set_kvar=set_kva[:, :, 1],
            write_s=np.array(self._write_s),
            setpoints=self._setpoints,
            bad_setpoints=self._bad_setpoints,
            first_bad_setpoint=self._first_bad_setpoint,
            load_voltage_pu=self.plant.load_voltage_pu,
        )
        self._start_record()
        return record


def _open_plant(scenario: Scenario, seed: int) -> Plant:
    spec, faults, step_s, simulator = scenario.spec, scenario.faults, scenario.step_s, scenario.simulator
    if simulator is None:
        if spec.simulator is None:
            return build_plant(spec, faults, seed, ambient=scenario.ambient, fidelity=scenario.fidelity, step_s=step_s)
        simulator = find_simulator(spec.simulator.name, spec.origin)
    if scenario.ambient:
        raise InputError("ambient: only the bench's own models have this noise")
    if any(stage.spec for stage in scenario.stages):
        raise InputError("fault (setting-change): only the bench's own models take a plant's key in mid-run")
    inverters = [scenario.inverters, *(stage.inverters for stage in scenario.stages)]
    if any(each.of(der.name).on_timeout == "trip" for each in inverters for der in spec.ders):
        raise InputError("inverters.on_timeout: only the bench's own models can trip; a simulator takes latch")
    return ExternalPlant(simulator, spec, faults, seed, step_s)
