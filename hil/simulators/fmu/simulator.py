"""The `Simulator` of a plant file that names an FMU."""

import cmath
import math
from collections.abc import Iterator
from pathlib import Path

from akooc._files.errors import LinkError, refuse
from akooc._files.toml import validate
from hil.plant.simulator_files import beside
from hil.simulators.adapter import DIVERGED_PU
from hil.simulators.fmu.instance import Instance, describe
from hil.simulators.fmu.options import FAULTS, OUTPUTS, Options
from hil.simulators.fmu.ports import Key, find_ports
from hil.simulators.protocol import Drive, Sample, Setup

HEADINGS = {"p": "p_kw", "q": "q_kvar", "voltage": "voltage_pu"}  # in plant.csv
OFF_AT_START = 0.15  # pu of voltage or frequency; phase volts, or their peak, are further off


class Fmu:
    plays = tuple(FAULTS)

    def __init__(self, setup: Setup) -> None:
        spec = self._spec = setup.plant
        assert spec.simulator
        options = validate(Options, setup.options, f"{spec.origin}: simulator.options")
        description = describe(path := beside(spec.simulator.name, Path(spec.origin)))
        variables = {variable.name: variable for variable in description.modelVariables}
        self._ports = find_ports(options.variables, variables, spec, setup.faults)
        self._outputs = {key: port for key, port in self._ports.items() if key[0] in OUTPUTS}
        self._flags = {
            key: [fault for fault in setup.faults if fault.kind == key[0] and fault.hits(key[1])]
            for key in self._ports
            if key[0] in FAULTS
        }
        self._step_s, self._substeps = setup.step_s, math.ceil(setup.step_s / (options.step_s or math.inf) - 1e-6) or 1
        self._steps, self._settling_steps = 0, math.ceil(options.settle_s / setup.step_s - 1e-6)
        self._ders, self._loads = spec.names("der"), spec.names("load")

        self._fmu, self._given = Instance(path, description), dict(self._inputs(setup.start, -math.inf))
        for key in self._given.keys() & self._ports.keys():
            self._fmu.set(self._ports[key], self._given[key])
        self._fmu.call("exitInitializationMode")
        self._values = self._read()
        for _ in range(self._settling_steps):
            self.step(setup.start)
        refuse(f"{spec.origin}: simulator.options", self._slips_of_units())

    def step(self, drive: Drive) -> None:
        for key, value in self._inputs(drive, (self._steps - self._settling_steps + 0.5) * self._step_s):
            if value != self._given[key]:
                if key not in self._ports:
                    raise LinkError(f"the {key[0]} of {key[1]} changes, but no row of its variables takes that")
                self._given[key] = value
                self._fmu.set(self._ports[key], value)
        before, substep_s = self._values, self._step_s / self._substeps
        try:
            for substep in range(self._substeps):
                self._fmu.step((self._steps * self._substeps + substep) * substep_s, substep_s)
            self._values = self._read()
        except LinkError as error:
            raise LinkError(
                f"{error}. If its solver cannot take a step of {1000 * substep_s:.3g} ms, give a shorter step_s under "
                "[simulator.options], or export it with a variable-step solver (OpenModelica: --fmiFlags=s:cvode)"
            ) from None
        self._steps += 1
        if self._steps == self._settling_steps + 1:
            self._check_reference(before)

    def sample(self) -> Sample:
        voltage, angle, frequency, p, q = (
            [self._values[f"inverter.{name}", der] for der in self._ders]
            for name in ("voltage", "angle", "frequency", "p", "q")
        )
        others = {
            f"{element}.{HEADINGS.get(name, name)}": value
            for (quantity, element), value in self._values.items()
            for kind, name in [quantity.split(".")]
            if kind != "inverter"
        }
        running = [self._is_running(der) for der in self._ders]
        return Sample(list(map(cmath.rect, voltage, angle)), list(map(complex, p, q)), frequency, running, others)

    def _inputs(self, drive: Drive, time_s: float) -> Iterator[tuple[Key, float]]:
        for der, kva in zip(self._ders, drive.setpoint_kva.tolist(), strict=True):
            yield from ((("inverter.p_set", der), kva.real), (("inverter.q_set", der), kva.imag))
        for load, kva in zip(self._loads, drive.load_kva.tolist(), strict=True):
            yield from ((("load.p", load), kva.real), (("load.q", load), kva.imag))
        for key, faults in self._flags.items():
            yield key, any(fault.active(time_s) for fault in faults)

    def _read(self) -> dict[Key, float]:
        values = {key: self._fmu.get(port) for key, port in self._outputs.items()}
        for key, value in values.items():
            if OUTPUTS[key[0]] == "flag":
                values[key] = float(value != 0)
            elif self._steps and not abs(value) < (DIVERGED_PU if OUTPUTS[key[0]] == "voltage" else 1e9):
                raise LinkError(f"it diverged: '{self._ports[key].name}' is {value / self._ports[key].scale:.4g}")
        return values

    def _is_running(self, der: str) -> bool:
        return bool(self._values.get(("inverter.running", der), True))

    def _slips_of_units(self) -> Iterator[str]:
        for der in (der for der in self._spec.ders if self._is_running(der.name)):
            expected = {
                "voltage": (1.0, OFF_AT_START, "pu"),
                "frequency": (self._spec.nominal_hz, OFF_AT_START * self._spec.nominal_hz, "Hz"),
                "p": (0.0, 3 * der.rating_kva, "kW"),
                "q": (0.0, 3 * der.rating_kva, "kvar"),
            }
            for name, (middle, width, unit) in expected.items():
                if not abs((value := self._values[(key := (f"inverter.{name}", der.name))]) - middle) <= width:
                    yield (
                        f"'{self._ports[key].name}' starts {der.name} at {value:.4g} {unit}, outside {middle:g} ± "
                        f"{width:g}. Check its unit and factor, or give settle_s if the model starts from rest"
                    )

    def _check_reference(self, before: dict[Key, float]) -> None:
        """An angle that turns with the waveform would read as twice the nominal frequency."""
        for der in filter(self._is_running, self._ders):
            turned = self._values[(key := ("inverter.angle", der))] - before[key]
            with_waveform = math.tau * self._values["inverter.frequency", der] * self._step_s
            if abs(math.remainder(turned - with_waveform, math.tau)) < 0.1 * with_waveform:
                raise LinkError(
                    f"'{self._ports[key].name}' turns with the waveform; give the angle against a reference that "
                    f"turns at {self._spec.nominal_hz} Hz"
                )
