"""How the plant models compare with references, how fast they run, and how their cost grows with the network.

The tests in tests/hil/plant also compare the models with closed forms, hand calculations, and the figures of IEEE 1547
and DEIF's reverse-power relay.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import tempfile
import time
from pathlib import Path

import numpy as np

from hil.plant.build import build_plant
from hil.plant.generate import generate, is_fair, load_step, write_scenario
from hil.run.runner import run_scenario
from hil.scenario.file import Scenario, load_scenario


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def droop_alone(scenario: Scenario, **options):
    """The trace, and the CPU time for each simulated second."""
    plant = build_plant(scenario.spec, scenario.faults, seed=0, **options)
    started = time.process_time()
    plant.advance(scenario.duration_s)
    return plant.take_trace(), (time.process_time() - started) / scenario.duration_s


def accuracy() -> None:
    scenario = load_scenario("four-bus-load-step")
    trace = droop_alone(scenario)[0]
    hz, volts = trace.frequency_hz[-1].mean() - 60, 100 * rms(trace.voltage_pu[-1] - 1)
    print(f"four-bus on droop alone ends at {hz:.4f} Hz and {volts:.3f} % (reference: -0.487 Hz and 4.93 %)")
    for name, options in (("half the step", {"step_s": 5e-5}), ("the phasor model", {"fidelity": "phasor"})):
        other = droop_alone(scenario, **options)[0]
        f, v = other.frequency_hz - trace.frequency_hz, other.voltage_pu - trace.voltage_pu
        print(
            f"  with {name}: differs by at most {np.abs(f).max():.2g} Hz and {np.abs(v).max():.2g} pu, "
            f"RMS {rms(f[90:290]):.2g} Hz and {rms(v[90:290]):.2g} pu in the 2 s after the step"
        )


def generated(ders: int, buses: int, folder: Path) -> Scenario:
    for seed in range(1000):
        tables = generate(seed, ders, buses) | {"fidelity": "phasor"}
        if is_fair(tables, step := load_step(seed, tables)):
            return load_scenario(write_scenario(tables, step, folder / str(buses)))
    raise RuntimeError("no stable plant")


def speed(name: str, scenario: Scenario) -> float:
    plant_s = min(droop_alone(scenario)[1] for _ in range(3))
    started = time.process_time()
    outcome = run_scenario(scenario)
    times_real = scenario.duration_s / (time.process_time() - started)
    print(f"{name:>20}  {1000 * plant_s:22.1f}  {times_real:24.1f}  {outcome.verdict}")
    return plant_s


def main() -> None:
    accuracy()
    print(f"\n{'':>20}  plant, ms for a second  whole loop, × real time  verdict")
    for name in ("four-bus-load-step", "feeder-34-fault"):
        speed(name, load_scenario(name))
    with tempfile.TemporaryDirectory() as folder:
        sizes = ((3, 30), (32, 30), (32, 300), (32, 1500))
        costs = [speed(f"{buses} buses, {ders} DERs", generated(ders, buses, Path(folder))) for ders, buses in sizes]
    print(f"\nTen times the buses costs the plant {costs[2] / costs[1]:.1f} times as much,")
    print(f"and ten times the buses and the DERs {costs[2] / costs[0]:.1f} times.")


if __name__ == "__main__":
    main()
