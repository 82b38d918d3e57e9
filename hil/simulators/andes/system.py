"""From a plant file to an ANDES system in its steady state.

ANDES converts some parameters from a device's rating wrongly, and others not at all. So every device is given the
system's base as its rating, and its parameters are scaled here.

The models keep ANDES's default settings, with these exceptions:

- REGF1-3 read their setpoints only at the start: A setpoint shifts the integrator of the P or Q limiter.
- Those integrators make the droops 1.75 and 1.04 times the labelled ones: Droops and setpoints are scaled, so the plant
  file's are true.
- REGF3 has no voltage droop, as `Kdvoc` comes out near 1e-9: It is set from the droop.
- REGCV2 hardly regulates its voltage: Voltage gains of 3 and, on the d axis, 10 /s; `M` is 4 s.
"""

import fcntl
import logging
import sys
from contextlib import redirect_stdout
from typing import Any

import andes
import numpy as np

from akooc._files.errors import InputError
from hil.plant.build import steady_state
from hil.plant.elements import Diesel, Inverter
from hil.plant.flows import flows
from hil.plant.spec import PlantSpec
from hil.simulators.andes.options import Options

# In REGF1-3 the integrator of the P limiter takes in KIplim × Tpm of every change of P, and that of Q likewise.
# So the true droops are this many times the labelled ones, and a setpoint is worth this many units of the integrator.
P_FACTOR, Q_FACTOR = 1 + 30 * 0.025, 1 + 1.5 * 0.025

# On a device's own rating: the parameters that grow with it, and those that shrink. ANDES's defaults, but for REGCV2,
# whose defaults hardly regulate the voltage and whose error has the opposite sign. An integrator on its q axis would
# take away the reactance that damps the swing between units.
_REGF = (
    {"KPv": 3.0, "KIv": 10.0, "Pmax": 1.0, "Pmin": -1.0, "Qmax": 1.0, "Qmin": -1.0},
    {"xf": 0.2, "KPi": 0.5, "KIi": 20.0},
)
_PARAMETERS: dict[str, tuple[dict[str, float], dict[str, float]]] = {
    "REGF1": _REGF,
    "REGF2": (_REGF[0] | {"mf": 0.15, "dd": 0.11}, _REGF[1]),
    "REGF3": _REGF,
    "REGCV2": ({"M": 4.0, "Kpvd": -3.0, "Kpvq": -3.0, "Kivd": -10.0, "Kivq": 0.0}, {"xs": 0.2}),
    # A typical round rotor and a typical fan motor: our choices.
    "GENROU": ({}, {"xd": 1.8, "xq": 1.7, "xq1": 0.55}),
    "Motor3": ({"Hm": 0.5}, {"rs": 0.01, "xs": 0.1, "rr1": 0.03, "xr1": 0.1, "xm": 3.0}),
}
MOTOR_LOADING_PU = 0.75
BREAKER_PU = 1e-4


def build_system(spec: PlantSpec, options: Options) -> Any:
    """Buses, loads and sources have the names of the plant file. An inverter's terminals are the bus `terminals()`."""
    logging.getLogger("andes").setLevel(logging.CRITICAL)  # its failures are reported here, as errors
    # At its first use it generates code, and says so. Two processes must not write that code at once.
    with redirect_stdout(sys.stderr), open(andes.__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        system = andes.System(default_config=True, no_output=True)
        fcntl.flock(lock, fcntl.LOCK_UN)  # the generator's child processes still hold the file
    builder = _Builder(system, spec, options)
    system.setup()
    system.PFlow.config.linsolve, system.PFlow.config.tol = 1, 1e-10  # with a motor, the default solver crashes
    builder.solve_power_flow()
    config = system.TDS.config
    config.no_tqdm, config.save_every, config.criteria, config.tol = 1, 0, 0, 1e-6
    system.TDS.init()
    if not system.TDS.test_ok:
        raise InputError(f"{spec.origin}: ANDES finds no steady state; does a source start beyond its limits?")
    if (oscillators := system.REGF3).n:  # ANDES's own formula gives 1e-9, and so no voltage droop
        oscillators.Kdvoc.v[:] = oscillators.wdrp.v / (2 * oscillators.Qdrp.v * oscillators.vref.v**3)
    return system


def terminals(der: Inverter) -> str:
    return f"{der.name} "  # the last space keeps it apart from any name in a plant file


def factors(options: Options, der: Inverter) -> tuple[float, float]:
    """The units of the model's P and Q inputs in one unit of setpoint."""
    return (1.0, 1.0) if options.as_labelled or options.model_of(der.name) == "REGCV2" else (P_FACTOR, Q_FACTOR)


class _Builder:
    def __init__(self, system: Any, spec: PlantSpec, options: Options) -> None:
        self._system, self._spec, self._options, self._base_kva = system, spec, options, spec.base_kva
        system.config.mva, system.config.freq = spec.base_kva / 1000, spec.nominal_hz
        # The bench's power flow gives each source's voltage and P. ANDES solves the rest.
        circuit = steady_state(spec)
        self._flows = flows(circuit)
        self._add_network()
        for load in spec.loads:
            self._add_load(load.name, load.bus, circuit.scheduled_kva(load, 0.0)[0] / self._base_kva)
        for capacitor in spec.capacitors:
            self._add("Shunt", capacitor.name, bus=capacitor.bus, b=capacitor.q_kvar / self._base_kva)
        for der, voltage in zip(spec.ders, circuit.inverters["v"], strict=True):
            self._add_inverter(der, abs(voltage))
        for diesel in spec.diesels:
            self._add_machine(diesel)

    def solve_power_flow(self) -> None:
        """A load's impedance gives way to its motor, so that the two draw what the plant file says."""
        system, motors, shunts = self._system, self._system.Motor3, self._system.Shunt
        places = shunts.idx2uid(motors.idx.v) if motors.n else []
        whole, drawn = shunts.g.v[places] - 1j * shunts.b.v[places], motors.c2.v
        for _ in range(4 if motors.n else 1):
            shunts.g.v[places], shunts.b.v[places] = (whole - drawn).real, -(whole - drawn).imag
            if not system.PFlow.run() or np.any(motors.slip.v > 0.2):
                raise InputError(f"{self._spec.origin}: the power flow of ANDES has no solution")
            drawn = (motors.p.v + 1j * motors.q.v) / motors.v.v**2

    def _add(self, model: str, name: str, size: float = 1.0, **parameters: Any) -> None:
        grow, shrink = _PARAMETERS.get(model, ({}, {}))
        scaled = {key: value * size for key, value in grow.items()} | {key: x / size for key, x in shrink.items()}
        common = {"Sn": self._base_kva / 1000, "fn": self._spec.nominal_hz}
        common = {key: value for key, value in common.items() if key in self._system.models[model].params}
        self._system.add(model, {"idx": name, **common, **scaled, **parameters})

    def _link(self, name: str, start: str, end: str, z: complex, **more: float) -> None:
        self._add("Line", name, bus1=start, bus2=end, r=z.real, x=z.imag, **more)

    def _add_network(self) -> None:
        spec = self._spec
        self._ohms = {bus.name: bus.voltage_v**2 / (1000 * self._base_kva) for bus in spec.buses}
        for bus in spec.buses:
            self._add("Bus", bus.name)
        for line in spec.lines:
            ohms, ends = self._ohms[line.to_bus], (line.name, line.from_bus, line.to_bus)
            self._link(*ends, line.ohms / ohms, b=line.charging_siemens * ohms, u=line.closed)
        for unit in spec.transformers:
            z = complex(unit.r_pct, unit.x_pct) / 100 * self._base_kva / unit.rating_kva
            self._link(unit.name, unit.from_bus, unit.to_bus, z, tap=unit.ratio, u=unit.closed)
        for switch in spec.switches:
            self._link(switch.name, switch.from_bus, switch.to_bus, 1j * BREAKER_PU, u=switch.closed)

    def _add_load(self, name: str, bus: str, power: complex) -> None:
        self._add("Shunt", name, bus=bus, g=power.real, b=-power.imag)
        if torque := sum(motor.pct for motor in self._options.motors if motor.load == name) / 100 * power.real:
            self._add("Motor3", name, torque / MOTOR_LOADING_PU, bus=bus, c1=0, c2=torque, c3=0)

    def _add_source(self, name: str, bus: str, voltage_pu: float) -> None:
        kind = "PV" if self._system.Slack.n else "Slack"
        self._add(kind, name, bus=bus, v0=voltage_pu, p0=self._flows.supplied_kva[name].real / self._base_kva)

    def _add_inverter(self, der: Inverter, voltage_pu: float) -> None:
        size, bus, hz = der.rating_kva / self._base_kva, terminals(der), self._spec.nominal_hz
        self._add("Bus", bus)
        self._link(der.name, bus, der.bus, der.coupling.per_unit(self._ohms[der.bus] / size) / size)
        self._add_source(der.name, bus, voltage_pu)
        frequency = der.droop.rated_hz(der.rating_kva, hz) / hz / size
        voltage = der.droop.rated_pu(der.rating_kva, der.voltage_v) / size
        model, (p_factor, q_factor) = self._options.model_of(der.name), factors(self._options, der)
        droops: dict[str, Any] = {"wdrp": frequency / p_factor, "Qdrp": voltage / q_factor}
        if model == "REGCV2":
            droops = {"kw": 1 / frequency, "kv": voltage}
        elif model == "REGF2":
            self._add("PLL2", der.name, bus=bus)
            droops["pll"] = der.name
        self._add(model, der.name, size, bus=bus, gen=der.name, **droops)

    def _add_machine(self, diesel: Diesel) -> None:
        name, size, x = diesel.name, diesel.rating_kva / self._base_kva, diesel.x_pct / 100
        self._add_source(name, diesel.bus, abs(self._flows.voltage_pu[diesel.bus]))
        ohmic = {"ra": diesel.r_pct / 100, "xd1": x, "xd2": 0.7 * x, "xq2": 0.7 * x, "xl": 0.4 * x}
        rotor = {"M": 2 * diesel.inertia_s * size, "D": diesel.damping_pu * size, "Td10": 3.0}
        self._add("GENROU", name, size, bus=diesel.bus, gen=name, **rotor, **{k: z / size for k, z in ohmic.items()})
        governor = {"R": diesel.droop_pct / 100 / size, "T1": diesel.governor_s, "T2": 1, "T3": 1}
        self._add("TGOV1", name, syn=name, VMAX=1.1 * size, VMIN=0, **governor)
        regulator = {"K": max(diesel.regulator_gain, 1e-3), "TE": diesel.regulator_s, "TATB": 1}
        self._add("SEXS", name, syn=name, EMIN=0, EMAX=5, **regulator)
