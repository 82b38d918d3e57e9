"""A `Simulator` as the bench's `Plant`: it steps it, checks what it returns, and keeps the history and the trace."""

import cmath
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from akooc._files.errors import InputError, LinkError
from akooc._files.own_code import raised
from edge.site.fleet import Flags, Floats, Phasors
from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.base import Fault
from hil.faults.plant import LoadChange, Overload
from hil.plant import kernel
from hil.plant.build import initial_setpoints, steady_state
from hil.plant.disturbances import Disturbances
from hil.plant.graph import islands
from hil.plant.meters import MAX_WINDOW_S
from hil.plant.protocol import AT_ONCE, TERMINAL, TRACE_STEP_S, Course, Terminals, Trace
from hil.plant.spec import PlantSpec
from hil.simulators.protocol import Drive, Setup, SimulatorBuilder

STEP_S = 0.005
DIVERGED_PU = 10.0


@dataclass(frozen=True, slots=True)
class _Row:
    voltage_pu: Phasors
    power_kva: Phasors
    frequency_hz: Floats
    running: Flags
    others: dict[str, float]


class ExternalPlant:
    """Whatever goes wrong in the simulator, even as it starts, ends the run with a LinkError from `advance`."""

    def __init__(
        self, build: SimulatorBuilder, spec: PlantSpec, faults: Sequence[Fault], seed: int, step_s: float | None = None
    ) -> None:
        self._spec, self._step_s, count = spec, step_s or STEP_S, len(spec.ders)
        self._steps_per_row = round(TRACE_STEP_S / self._step_s)
        if abs(self._steps_per_row * self._step_s / TRACE_STEP_S - 1) > 1e-6:
            raise InputError("step_s: it must be a whole fraction of 10 ms")
        self._title = f"{spec.origin}: the simulator {getattr(build, '__name__', type(build).__name__)}"
        self._ders, self._loads = spec.names("der"), _Loads(spec, faults)
        self._setpoints = np.array([complex(own.p_w, own.q_var) / 1000 for own in initial_setpoints(spec)])
        self._stages = [  # as `kernel.follow` takes them, in kVA
            SimpleNamespace(moving=False, aim=own, ramped=own, lagged=own, followed=own)
            for own in self._setpoints.tolist()
        ]
        self._step, self._asked_s, self._followed_s, self._rows_taken = 0, 0.0, 0.0, 0
        volts = [der.voltage_v / math.sqrt(3) for der in spec.ders]
        self._meters = [SimpleNamespace(base_v=base_v, base_a=1000 / (3 * base_v)) for base_v in volts]
        self._clock = SimpleNamespace(step_s=self._step_s, nominal_rad_s=math.tau * spec.nominal_hz, head=0)
        # The column that shows each switch, and its position if the simulator reports none.
        self._switches = {b.name: (f"{b.name}.closed", b.closed) for b in spec.branches}
        self._switches |= {grid.name: (f"{grid.name}.closed", grid.closed) for grid in spec.grids}
        self._switches |= {diesel.name: (f"{diesel.name}.running", diesel.running) for diesel in spec.diesels}
        self._rows: list[_Row] = []
        self._broke: LinkError | None = None
        # Running sums of voltage, current and angle gained, so that a mean over any window is one difference.
        self._sums = np.zeros((math.ceil(MAX_WINDOW_S / self._step_s) + 1, count, 3), complex)
        dead = np.zeros(count, complex)
        self._now = _Row(dead, dead, dead.real, np.zeros(count, bool), {})

        options = spec.simulator.options if spec.simulator else {}
        start = Drive(self._setpoints.copy(), self._loads.at(0.0))
        own = _own_faults(faults, getattr(build, "plays", ()))
        setup = Setup(_with_droop_gains(spec), options, start, self._step_s, seed, own)
        try:
            with self._watched(passing=InputError):
                self._simulator = build(setup)
            self._read()
            self._start_history()
        except LinkError as error:
            self._broke = error

    @property
    def time_s(self) -> float:
        return self._step * self._step_s

    @property
    def grid_tied(self) -> bool:
        return any(self.closed(grid.name) for grid in self._spec.grids)

    @property
    def running(self) -> Flags:
        return self._now.running

    @property
    def load_voltage_pu(self) -> tuple[float, ...]:
        others = self._now.others
        return tuple(others[key] for load in self._spec.loads if (key := f"{load.name}.voltage_pu") in others)

    def closed(self, branch: str) -> bool:
        return bool(self._now.others.get(*self._switches[branch]))

    def advance(self, until_s: float) -> None:
        if self._broke:
            raise self._broke
        self._asked_s = max(until_s, self._asked_s)
        while self._step < int(until_s / self._step_s + kernel.SLACK):
            self._follow((self._step + 1) * self._step_s)
            drive = Drive(self._setpoints.copy(), self._loads.at((self._step + 0.5) * self._step_s))
            before = self._now.voltage_pu
            with self._watched():
                self._simulator.step(drive)
            self._step += 1
            self._read()
            self._remember(before, self._now.voltage_pu)

    def command(self, der: int, setpoint: Setpoint, course: Course = AT_ONCE) -> None:
        if not math.isfinite(setpoint.p_w + setpoint.q_var):
            raise LinkError(f"{self._spec.ders[der].name} was given a setpoint that is not finite: {setpoint}")
        self._follow(self._asked_s)
        stage = self._stages[der]
        stage.moving, stage.aim = True, complex(setpoint.p_w, setpoint.q_var) / 1000
        stage.p_rate, stage.q_rate = course.w_per_s / 1000, course.var_per_s / 1000
        stage.first_lag_s, stage.second_lag_s = course.first_lag_s, course.second_lag_s

    def terminals(self, window_s: float, count: int = 1) -> Terminals:
        means = np.empty((count, len(self._ders)), TERMINAL)
        kernel.measure(window_s, self._asked_s - self.time_s, means, [self._clock], self._meters, self._sums)
        return means

    def take_trace(self) -> Trace:
        rows, self._rows, first = self._rows, [], self._rows_taken
        self._rows_taken += len(rows)
        voltage, power, frequency, running = (
            np.array([getattr(row, name) for row in (self._now, *rows)])[1:]
            for name in ("voltage_pu", "power_kva", "frequency_hz", "running")
        )
        plant = {heading: np.array([row.others[heading] for row in rows]) for heading in self._now.others}
        for heading, closed in map(self._switches.__getitem__, self._spec.breakers):
            plant.setdefault(heading, np.full(len(rows), float(closed)))
        island, tied = np.zeros(running.shape, np.intp), np.zeros(running.shape, bool)
        shown = [plant[heading] for heading, _ in self._switches.values() if heading in plant]
        moved = np.diff([np.zeros(len(rows)), *shown], prepend=-1).any(axis=0)  # and the first row
        for k in np.flatnonzero(moved):
            island[k:], tied[k:] = self._islands(rows[k])
        time_s = np.arange(first, self._rows_taken) / round(1 / TRACE_STEP_S)
        return Trace(time_s, frequency, np.abs(voltage), power.real, power.imag, running, island, tied, plant)

    @contextmanager
    def _watched(self, passing: type[Exception] | tuple[()] = ()) -> Iterator[None]:
        try:
            yield
        except passing:
            raise
        except LinkError as error:
            raise LinkError(f"{self._title} failed at {self.time_s:.3f} s: {error}") from None
        except (Exception, SystemExit) as error:
            raise LinkError(f"{self._title} failed at {self.time_s:.3f} s: {raised(error)}") from error

    def _follow(self, until_s: float) -> None:
        """Make `_setpoints` the mean of what the droops are given, from the start of this step until then."""
        if (span_s := until_s - self._followed_s) > 0:
            means = [kernel.follow(span_s, stage) if stage.moving else stage.aim for stage in self._stages]
            self._setpoints += (means - self._setpoints) * (span_s / (until_s - self.time_s))
            self._followed_s = until_s

    def _read(self) -> None:
        with self._watched():
            sample = self._simulator.sample()
            row = _Row(
                voltage_pu=np.array(sample.voltage_pu, complex),
                power_kva=np.array(sample.power_kva, complex),
                frequency_hz=np.array(sample.frequency_hz, float),
                running=np.full(len(self._ders), sample.running, bool),
                others={heading: float(value) for heading, value in sample.others.items()},
            )
        if flaw := next(_flaws(row, self._now if self._step else row, self._ders), None):
            raise LinkError(f"{self._title} returned {flaw} at {self.time_s:.3f} s")
        self._now = row
        if self._step % self._steps_per_row == 0:
            self._rows.append(self._now)

    def _remember(self, before: Phasors, voltage: Phasors) -> None:
        current = (self._now.power_kva / (voltage + 1e-30)).conj()
        head = self._clock.head = (self._clock.head + 1) % len(self._sums)
        self._sums[head] = self._sums[head - 1] + np.transpose((voltage, current, np.angle(voltage * before.conj())))

    def _start_history(self) -> None:
        """Give the plant a steady past, so that the first window is whole."""
        turn = np.exp(1j * math.tau * (self._now.frequency_hz - self._spec.nominal_hz) * self._step_s)
        for k in range(-math.ceil(MAX_WINDOW_S / self._step_s), 0):
            self._remember(self._now.voltage_pu * turn**k, self._now.voltage_pu * turn ** (k + 1))

    def _islands(self, row: _Row) -> tuple[list[int], list[bool]]:
        spec, index = self._spec, {bus.name: k for k, bus in enumerate(self._spec.buses)}
        closed = {name for name, switch in self._switches.items() if row.others.get(*switch)}
        labels = islands(len(index), spec.ends(b for b in spec.branches if b.name in closed)).tolist()
        fed = {labels[index[grid.bus]] for grid in spec.grids if grid.name in closed}
        of_ders = [labels[index[der.bus]] for der in spec.ders]
        return [of_ders.index(label) for label in of_ders], [label in fed for label in of_ders]


def _flaws(row: _Row, before: _Row, ders: Sequence[str]) -> Iterator[str]:
    for name in ("voltage_pu", "power_kva", "frequency_hz"):
        if (column := getattr(row, name)).shape != (len(ders),):
            yield f"a {name} of shape {column.shape} for {len(ders)} DERs"
        for der, value in zip(ders, column.tolist(), strict=True):
            if not cmath.isfinite(value):
                yield f"{name} = {value} for {der}"
            elif name == "voltage_pu" and abs(value) >= DIVERGED_PU:
                yield f"a voltage_pu of {abs(value):.4g}, so it diverged or gave volts,"
    yield from (f"{heading} = {x}" for heading, x in row.others.items() if not math.isfinite(x))
    yield from (f"{heading} in some samples only" for heading in row.others.keys() ^ before.others.keys())


class _Loads:
    """The loads' profiles and faults, played on a copy of the bench's own circuit that never steps."""

    def __init__(self, spec: PlantSpec, faults: Sequence[Fault]) -> None:
        for load in (load for load in spec.loads if load.shedding):
            raise InputError(f"{spec.origin}: load[{load.name}].shedding: only the bench's own models shed load")
        self._circuit = steady_state(spec).copy()
        self._disturbances = Disturbances(self._circuit, [f for f in faults if isinstance(f, LoadChange | Overload)])
        self._again_s = 0.0

    def at(self, time_s: float) -> Phasors:
        if time_s >= self._again_s:
            self._since_s, self._again_s = time_s, self._disturbances.apply(time_s)
            self._kva, self._slope = (self._circuit.loads[key] * self._circuit.base_kva for key in ("power", "slope"))
        return self._kva + self._slope * (time_s - self._since_s)


def _with_droop_gains(spec: PlantSpec) -> PlantSpec:
    """Each droop also in Hz/kW and V/kvar, so that a simulator need not care which form the plant file took."""
    ders = []
    for der in spec.ders:
        droop, kva, gains = der.droop, der.rating_kva, {}
        if droop.frequency_pct:
            gains["hz_per_kw"] = droop.rated_hz(kva, spec.nominal_hz) / kva
        if droop.voltage_pct:
            gains["v_per_kvar"] = droop.rated_pu(kva, der.voltage_v) * der.voltage_v / kva
        ders.append(der.model_copy(update={"droop": droop.model_copy(update=gains)}))
    return spec.model_copy(update={"ders": tuple(ders)})


def _own_faults(faults: Sequence[Fault], plays: Sequence[str]) -> tuple[Fault, ...]:
    """A fault that nobody plays would give a pass that means nothing."""
    own = [(k, f) for k, f in enumerate(faults, 1) if f.where == "plant" and not isinstance(f, LoadChange | Overload)]
    if refused := [f"fault[{k}] ({f.kind}): this simulator does not play it" for k, f in own if f.kind not in plays]:
        raise InputError("\n".join(refused[:20]))
    return tuple(fault for _, fault in own)
