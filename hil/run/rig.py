"""The plant with its emulated devices, as both clocks drive it, and the record that it keeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from akooc._files.errors import InputError
from edge.site.file import Site
from firmware_bridge.modbus.inverters import Setpoint
from hil.devices.context import Context
from hil.devices.inverters.bank import InverterBank
from hil.devices.meters.bank import MeterBank
from hil.devices.modbus.segment import Link
from hil.devices.pmus.bank import PmuBank
from hil.devices.station import station
from hil.faults.controller import Process, Timetable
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
        spec, instruments = scenario.spec, scenario.instruments
        if problems := [*scenario.pmus.problems(spec), *scenario.inverters.problems(spec)]:
            raise InputError("\n".join(problems))
        self.scenario, self.plant = scenario, _open_plant(scenario, seed)
        self.context = Context(spec, self.plant, scenario.faults, seed, [*scenario.pmus.also, *instruments])
        self.timeline = self.context.timeline
        self.pmus = PmuBank(scenario.pmus, self.context, instruments)
        self.inverters = InverterBank(scenario.inverters, self.context)
        self.meters = MeterBank(instruments, self.inverters, bool(self.pmus.streams), self.context)
        self.banks = self.pmus, self.inverters, self.meters
        self.inverters.setpoint_written = self.check_setpoint
        self._limits: list[tuple[float, float, float, float, float]] = []
        self._received = self.inverters.in_force
        self._start_record()
        for stage in scenario.stages:
            self.timeline.schedule(stage.at_s, self._enter, stage)

    def _enter(self, now: float, stage: Stage) -> None:
        self.pmus.retune(stage.pmus, now)
        for emulator in self.inverters.emulators:
            emulator.stage.retune(stage.inverters.of(emulator.stage.inverter.name))
        self.meters.retune(stage.instruments, now)
        if stage.spec:
            assert isinstance(self.plant, Simulation)
            self.plant.retune(stage.spec)

    def _start_record(self) -> None:
        self._traces: list[Trace] = []
        self._setpoints, self._bad_setpoints, self._first_bad_setpoint = 0, 0, ""
        del self.inverters.write_s[:]

    def add_station(self) -> None:
        """Serve the whole plant over Modbus too, behind the last of the other addresses."""
        self.gather("")
        self.inverters.attach("site", station(self.scenario.spec, lambda: self._latest), Link())

    def play_faults_of(self, process: Process) -> Callable[[], None]:
        """Gives what to call whenever the process has ended."""
        timetable, timeline, end_s = Timetable(self.scenario.faults, process), self.timeline, self.scenario.duration_s

        def follow(now: float) -> None:
            timetable.advance(now)
            if timetable.next_at <= end_s:
                timeline.schedule(timetable.next_at, follow)

        timeline.schedule(0.0, follow)
        return lambda: timetable.advance(timeline.now)

    def hold_to(self, site: Site) -> None:
        """Take the limits that every setpoint is checked against."""
        for der in site.ders:
            (p_min, p_max), (q_min, q_max), slack = der.p_range_kw, der.q_range_kvar, ROUNDING_PU * der.rating_kva
            kva = math.inf if self.context.faults_of(HalfWrite, der.name) else der.rating_kva + slack
            self._limits.append((p_min - slack, p_max + slack, q_min - slack, q_max + slack, kva))

    @property
    def connected(self) -> bool:
        """A controller reads every PMU stream or, where there is none, has sent a Modbus request."""
        return self.pmus.connected if self.pmus.streams else self.inverters.asked

    @property
    def next_at(self) -> float:
        return self.timeline.next_at

    def advance(self, now: float) -> bool:
        """Go to `now`, which is no later than `next_at`. Says whether the PMUs have sent a client something."""
        self.pmus.delivered = False
        self.plant.advance(now)
        self.timeline.advance(now)
        return self.pmus.delivered

    def check_setpoint(self, time_s: float, der: int, setpoint: Setpoint) -> None:
        p_min, p_max, q_min, q_max, kva = self._limits[der]
        p_kw, q_kvar = setpoint.p_w / 1000, setpoint.q_var / 1000
        self._setpoints += 1
        last, self._received[der] = self._received[der], setpoint
        # Where P and Q come in two writes, the new P with the old Q is no setpoint of the controller's.
        whole = setpoint.p_w != last.p_w and setpoint.q_var != last.q_var
        if not (p_min <= p_kw <= p_max and q_min <= q_kvar <= q_max) or (whole and math.hypot(p_kw, q_kvar) > kva):
            self._bad_setpoints += 1
            words = f"{self.scenario.spec.ders[der].name} got {p_kw:.4g} kW and {q_kvar:.4g} kvar at {time_s:.2f} s"
            self._first_bad_setpoint = self._first_bad_setpoint or words

    def gather(self, stage: str) -> Progress:
        """Move the plant's newest rows into the record, and say how the run stands."""
        self._traces.append(trace := self.plant.take_trace())
        means = []
        if len(trace.time_s):
            self._latest = trace
            if (running := trace.running[-1]).any():
                means = [float(values[-1, running].mean()) for values in (trace.frequency_hz, trace.voltage_pu)]
        return Progress(self.plant.time_s, self.scenario.duration_s, stage, *means)

    def take(self) -> Record:
        """The record since the last call."""
        trace = Trace.joined([*self._traces, self.plant.take_trace()])
        set_kva = np.stack([emulator.stage.take_history(trace.time_s) for emulator in self.inverters.emulators], 1)
        record = Record(
            trace=trace,
            p_set_kw=set_kva[:, :, 0],
            q_set_kvar=set_kva[:, :, 1],
            write_s=np.array(self.inverters.write_s),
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
