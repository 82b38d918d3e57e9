"""From a plant file to a plant that runs. Its steady state and its stability are worked out once in each process."""

import functools
import math
from collections.abc import Sequence

from akooc._files.errors import InputError
from firmware_bridge.modbus.inverters import Setpoint
from hil.faults.base import Fault
from hil.plant.circuit import Circuit
from hil.plant.modes import Mode, find_modes, is_stable
from hil.plant.powerflow import settle
from hil.plant.protocol import TRACE_STEP_S
from hil.plant.simulation import Simulation
from hil.plant.spec import Fidelity, PlantSpec

STEP_S = {"dq": 1e-4, "phasor": 1e-3}
STEP_RANGE_S = {"dq": (1e-6, 2.5e-4), "phasor": (1e-5, 5e-3)}
MAX_DQ_ELEMENTS = 500  # buses, branches and loads, with each inverter counted as six


def build_plant(
    spec: PlantSpec,
    faults: Sequence[Fault],
    seed: int,
    *,
    ambient: float = 0.0,
    fidelity: Fidelity | None = None,
    step_s: float | None = None,
) -> Simulation:
    """Raises InputError for a plant that is disconnected, has no steady state or is unstable on droop alone."""
    check_stable(spec, fidelity)
    return Simulation(steady_state(spec, fidelity, step_s), faults, seed, ambient)


def initial_setpoints(spec: PlantSpec) -> tuple[Setpoint, ...]:
    """What the DERs have on droop alone, and revert to."""
    circuit = steady_state(spec)
    base_w = 1000 * circuit.base_kva
    return tuple(
        Setpoint(round(p * base_w, 3), round(q * base_w, 3)) for p, q in circuit.inverters[["p_set", "q_set"]].tolist()
    )


def steady_state(spec: PlantSpec, fidelity: Fidelity | None = None, step_s: float | None = None) -> Circuit:
    """The settled circuit. It is shared, so copy it before changing it."""
    fidelity = fidelity or spec.fidelity
    return _settled(spec, fidelity, step_s or STEP_S[fidelity])


def plant_modes(spec: PlantSpec, fidelity: Fidelity | None = None) -> tuple[Mode, ...]:
    return find_modes(steady_state(spec, fidelity))


def check_stable(spec: PlantSpec, fidelity: Fidelity | None = None) -> None:
    if not is_stable(steady_state(spec, fidelity)):
        worst = max(plant_modes(spec, fidelity), key=lambda mode: mode.rate.real)
        raise InputError(
            f"{spec.origin}: unstable on droop alone: a mode at {worst.frequency_hz:.3g} Hz, "
            f"mostly in {worst.mostly_in}, doubles every {math.log(2) / worst.rate.real:.2g} s. Flatter droops or more "
            "coupling reactance usually cure one below 30 Hz; above that, look at the inner loops"
        )


@functools.lru_cache(maxsize=16)
def _settled(spec: PlantSpec, fidelity: Fidelity, step_s: float) -> Circuit:
    low, high = STEP_RANGE_S[fidelity]
    if not low <= step_s <= high or abs(math.remainder(TRACE_STEP_S / step_s, 1)) > 1e-6:
        raise InputError(f"step_s: the {fidelity} model takes {low:g} to {high:g} s, in a whole fraction of 10 ms")
    size = len(spec.buses) + len(spec.branches) + len(spec.shunts) + 5 * len(spec.ders)
    if fidelity == "dq" and size > MAX_DQ_ELEMENTS:
        raise InputError(f'{spec.origin}: fidelity: this plant is too large for the dq model; set it to "phasor"')
    circuit = Circuit(spec, fidelity, step_s)
    settle(circuit)
    return circuit
